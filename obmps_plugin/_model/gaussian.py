"""`Gaussian`: a state of light that its covariance describes, with no cutoff."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.accuracy import EPSILON
from .._base.types import Array
from .factors import Factor, ket_factors
from .field import Field
from .symplectic import omega, williamson

# An entry printed to six digits is off by this share of itself, or by a tenth of it in all.
_PRINTED = 5e-6
#: With more photons in a mode, a float no longer holds the squeezed quadrature.
MOST_SQUEEZED_PHOTONS = 1e12


class Gaussian:
    """A Gaussian state of one or more modes. It is immutable.

    `squeezed`, `coherent`, `thermal` and `photon_pairs` give the usual ones.

    Parameters
    ----------
    cov : array_like
        The covariance, in thewalrus's order x…x p…p. Rounding to six digits is repaired.
    means : array_like, optional
        Those of the quadratures, in the same order. By default 0.
    hbar : float
        The vacuum has the covariance ``hbar / 2`` times the identity.

    Examples
    --------
    >>> import obmps_plugin as ob
    >>> warm = Gaussian(3 * np.eye(2))
    >>> round(ob.Experiment.from_sources([[1]], {0: warm}).probability([2]), 12)
    0.125
    """

    __module__ = "obmps_plugin"
    _layers: tuple[Field, ...]
    _no_array = "is a Gaussian state, which has no last photon number. A `cutoff_dim` gives a ket."

    def __init__(self, cov: ArrayLike, means: ArrayLike | None = None, *, hbar: float = 2) -> None:
        if not (hbar := checks.real(hbar, "hbar", 0)):
            raise ValueError("`hbar` must be above 0")
        covariance = checks.reals(cov, "cov") * (2 / hbar)
        if covariance.ndim != 2 or len(set(covariance.shape)) > 1 or len(covariance) % 2:
            raise ValueError(
                "`cov` must be square, with the rows x…x p…p of its modes, "
                f"but has shape {covariance.shape}"
            )
        if not (size := len(covariance)):
            raise ValueError("`cov` must have at least one mode")
        shift = np.zeros(size) if means is None else checks.reals(means, "means")
        if shift.shape != (size,):
            raise ValueError(
                f"`means` must have the {size} entries x…x p…p, but has shape {shift.shape}"
            )
        covariance, is_pure = _repaired(covariance, hbar)
        self._layers = (Field.of_covariance(covariance, shift * math.sqrt(2 / hbar), is_pure),)

    @classmethod
    def _of(cls, *layers: Field) -> Self:
        """With a field for each spectral mode."""
        state = object.__new__(cls)
        state._layers = layers
        return state

    def __getstate__(self) -> dict[str, Any]:
        return {"spectral_modes": fields_as_data(self._layers)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._layers = fields_from_data(state["spectral_modes"])

    @property
    def n_modes(self) -> int:
        """The number of modes. Spectral modes do not count."""
        return self._layers[0].n_modes

    @property
    def cov(self) -> Array:
        """The covariance at ħ = 2, in the order x…x p…p."""
        return 2 * self._field("`cov`").excess + np.eye(2 * self.n_modes)

    @property
    def means(self) -> Array:
        """The means of the quadratures at ħ = 2, in that order."""
        return self._field("`means`").quadratures

    def _field(self, wanted: str) -> Field:
        if len(self._layers) > 1:
            raise ValueError(
                f"{wanted} needs light of one spectral mode, but `schmidt` gave this "
                f"{len(self._layers)}. `Experiment.from_sources` takes it."
            )
        return self._layers[0]

    def __repr__(self) -> str:
        photons = sum(float(layer.photons.sum()) for layer in self._layers)
        modes = "1 mode" if self.n_modes == 1 else f"{self.n_modes} modes"
        spectral = f", in {len(self._layers)} spectral modes" if len(self._layers) > 1 else ""
        return f"<Gaussian: {modes}, {photons:.6g} photons in the mean{spectral}>"


def pure_field(state: Gaussian, name: str) -> Field:
    """That of a state which stands in place of a ket. `name` is that of the argument."""
    field = state._field(f"`{name}`")
    if field.is_pure:
        return field
    covariance = state.cov
    if field.pairing.any() and (pure := _nearest_pure(covariance)) is not None:
        return Field.of_covariance(pure, field.quadratures, True)
    purity = math.exp(-np.linalg.slogdet(covariance)[1] / 2)
    raise ValueError(
        f"`{name}` must be a ket, but is a mixed state of purity {purity:.6g}. "
        "`Experiment.from_sources` takes mixed states."
    )


def input_kets(kets: Any, n_inputs: int) -> "tuple[Factor | GaussianFactor, ...]":
    """`ket_factors`, where a pure `Gaussian` state of one mode may stand for a ket."""
    if isinstance(kets, str | bytes | Mapping | set) or not np.iterable(kets):
        return ket_factors(kets, n_inputs)
    listed, gaussians = list(kets), []
    for mode, ket in enumerate(listed):
        if isinstance(ket, Gaussian):
            if ket.n_modes != 1:
                raise ValueError(
                    f"`kets[{mode}]` must be a state of one mode, but has {ket.n_modes}. "
                    "`Experiment.from_sources` takes any. A `Circuit` has `two_mode_squeeze`."
                )
            gaussians.append(GaussianFactor((mode,), (pure_field(ket, f"kets[{mode}]"),)))
            listed[mode] = 0
    factors = ket_factors(listed, n_inputs)
    if not all(ket.amplitudes.any() for ket in factors):  # The state is 0, whatever else enters.
        return factors
    return tuple(sorted([*factors, *gaussians], key=lambda source: source.modes))


def _slack(covariance: Array) -> Array:
    """Printing to six digits takes no more from the matrix than a diagonal one of these entries."""
    return np.asarray(2 * math.sqrt(len(covariance)) * _PRINTED * (covariance.diagonal() + 0.1))


def _repaired(covariance: Array, hbar: float) -> tuple[Array, bool]:
    """The covariance without what printing has spoilt, and whether it is pure."""
    variances = covariance.diagonal()
    if not 0 < variances.min() <= variances.max() <= 4 * MOST_SQUEEZED_PHOTONS:
        worst = variances.min() if variances.min() <= 0 else variances.max()
        raise ValueError(
            f"`cov` must have variances above 0 and up to {2 * hbar * MOST_SQUEEZED_PHOTONS:g} on "
            f"its diagonal, but holds {worst * hbar / 2:g}"
        )
    slack = _slack(covariance)
    scales = np.sqrt(np.outer(slack, slack))
    if (skew := np.abs(covariance - covariance.T) / scales).max() > 1:
        i, j = divmod(int(skew.argmax()), len(covariance))
        raise ValueError(
            f"`cov` must be symmetric, but has {covariance[i, j] * hbar / 2:g} at [{i}, {j}] and "
            f"{covariance[j, i] * hbar / 2:g} at [{j}, {i}]"
        )
    covariance = (covariance + covariance.T) / 2
    # V + iΩ has no negative eigenvalue. Half of them are 0 if the state is pure.
    margins = np.linalg.eigvalsh((covariance + 1j * omega(len(covariance) // 2)) / scales)
    rounding = 32 * len(covariance) * EPSILON * margins[-1]
    if margins[0] < -1:
        raise ValueError(
            f"`cov` breaks the uncertainty relation at `hbar`={hbar:g}. Its order must be x…x p…p, "
            f"and the vacuum has the variance {hbar / 2:g}."
        )
    if margins[0] >= -rounding:
        return covariance, bool(margins[len(margins) // 2 - 1] <= rounding)
    covariance = covariance + np.diag((rounding - margins[0]) * slack)
    pure = _nearest_pure(covariance)
    return (covariance, False) if pure is None else (pure, True)


def _nearest_pure(covariance: Array) -> Array | None:
    """The covariance without its thermal noise, if printing explains that."""
    slack = _slack(covariance)
    scaled = (covariance + 1j * omega(len(covariance) // 2)) / np.sqrt(np.outer(slack, slack))
    if np.linalg.eigvalsh(scaled)[len(covariance) // 2 - 1] > 2:
        return None
    symplectic = williamson(covariance)[1]
    return np.asarray(symplectic @ symplectic.T)


class GaussianFactor(NamedTuple):
    """Gaussian light in some input `modes`, with a field for each spectral mode.

    Behind a squeezer in mid-circuit, the field also has hidden modes, after the others. The
    `photons` that entered the circuit are factors of those, which are numbered from 0. In a
    ket, `phase` is that of the amplitude with no photon in any mode, hidden or not.
    """

    modes: tuple[int, ...]
    layers: tuple[Field, ...]
    photons: tuple[Factor, ...] = ()
    phase: complex = 1

    def part(self, places: dict[int, int]) -> "GaussianFactor":
        """The modes in `places`, under their new numbers, and the photons that reach them."""
        kept = [i for i, mode in enumerate(self.modes) if mode in places]
        modes, first = tuple(places[self.modes[i]] for i in kept), len(self.modes)
        if len(kept) == first:
            return self._replace(modes=modes)
        field, photons = self.layers[0], list[Factor]()
        is_linked = (field.number[kept] != 0).any(axis=0) | (field.pairing[kept] != 0).any(axis=0)
        for ket in self.photons:
            if is_linked[(hidden := [first + mode for mode in ket.modes])].any():
                start = len(kept) - len(modes)
                photons.append(ket._replace(modes=tuple(range(start, start + len(hidden)))))
                kept += hidden
        layers = tuple(layer.part(np.array(kept, np.int64)) for layer in self.layers)
        return GaussianFactor(modes, layers, tuple(photons))


def fields_as_data(fields: Sequence[Field]) -> list[tuple[Any, ...]]:
    """Plain data for pickles: (N, M, mean, is_pure). That layout must not change."""
    return [(field.number, field.pairing, field.mean, field.is_pure) for field in fields]


def fields_from_data(data: Sequence[tuple[Any, ...]]) -> tuple[Field, ...]:
    return tuple(Field(*moments) for moments in data)
