"""Why a model was rejected: its detectors, its second photons, or the indistinguishability.

Each blurs the counts, so a fit of x alone takes the blame for the others. Sets of them are
therefore fitted, and the best counts, once each has paid for its parameters. That is `listed_fit`.
Where the distribution cannot be listed, `means` looks for dark counts and efficiencies instead.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._model.model import Model
from .likelihood import Estimate

X, DARK, EFFICIENCY = "indistinguishability", "dark counts", "efficiencies"
G2, RESOLUTION = "second photons (`g2`)", "`detectors`"


class Fault(NamedTuple):
    """What speaks against a model, and the causes that it `blames`."""

    text: str
    blames: tuple[str, ...] = ()


def better_x(estimate: Estimate) -> Fault:
    return Fault(f"an indistinguishability of {estimate.x:.3f} fits better", (X,))


class Finding(NamedTuple):
    """The `causes` that the shots call for, with their values.

    Attributes
    ----------
    dark : float
        Added to every detector's dark counts, or only to those of the `noisy` mode.
    factors : array
        On each detector's efficiency.
    suffices : bool
        Whether the model fits with them.
    x_would_do : bool
        Whether another indistinguishability alone would fit about as well.
    resolved : float
        How often two photons in a mode are told apart, relative to the model.
    """

    causes: tuple[str, ...]
    estimate: Estimate
    dark: float
    factors: Array
    suffices: bool
    x_would_do: bool = False
    noisy: int | None = None
    g2: float = 0.0
    resolved: float = 1.0

    def faults(self) -> list[Fault]:
        """For the causes but x."""
        low, high = int(self.factors.argmin()), int(self.factors.argmax())
        ratio = self.factors[low] / self.factors[high]
        where = "per detector and shot" if self.noisy is None else f"per shot in mode {self.noisy}"
        change = f"{abs(self.dark):.2g} {'more' if self.dark > 0 else 'fewer'}"
        texts = {
            DARK: f"{change} dark counts {where} fit better",
            EFFICIENCY: f"unequal efficiencies fit better (the ratio of mode {low} to mode {high} "
            f"is {ratio:.2f} times the model's)",
            G2: f"a `g2` of {self.g2:.2g}, with loss, fits better",
            RESOLUTION: f"other `detectors` fit better (they resolve {self.resolved:.0%} of the "
            "model's pairs of photons)",
        }
        return [Fault(texts[cause], (cause,)) for cause in self.causes if cause != X]


def amended(model: Model, dark: float | Array, factors: Array) -> Model:
    """With more `dark` counts, and with `factors` on the efficiencies."""
    detectors = dataclasses.replace(model.detectors, dark=(model.detectors.dark + dark).clip(0))
    transfer = model.transfer.with_efficiency(factors) if np.ptp(factors) else model.transfer
    return dataclasses.replace(model, detectors=detectors, transfer=transfer)


def price(n_parameters: int) -> float:
    """The log-likelihood that so many needless parameters gain once in 1000 runs."""
    from scipy.special import chdtri

    return float(chdtri(max(n_parameters, 1), 1e-3)) / 2


def inverse_of(information: Array, is_free: Array | bool = True) -> Array:
    """That of the free parameters, without the directions that the shots cannot show."""
    is_shown, inverse = is_free & (information.diagonal() > 1e-100), np.zeros_like(information)
    shown = np.ix_(is_shown, is_shown)
    diagonal = information.diagonal()[is_shown]
    sizes = np.sqrt(np.outer(diagonal, diagonal))
    inverse[shown] = np.linalg.pinv(information[shown] / sizes, 1e-9, hermitian=True) / sizes
    return inverse
