"""The report that `validate` returns, as text and as a picture."""

import dataclasses
import math
import textwrap
from typing import Any

import numpy as np

from ..._base.figures import axes
from ..._base.types import Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How well samples fit a model. `validate` describes the attributes."""

    __module__ = "obmps_plugin"

    ok: bool
    verdict: str
    shots: int
    impossible: int
    log_likelihood_ratio: float
    log_likelihood_ratio_stderr: float
    indistinguishability: float
    indistinguishability_stderr: float
    observed_correlators: Array
    predicted_correlators: Array
    correlator_stderr: Array
    _notes: tuple[str, ...] = ()
    likelihood_shots: int = 0

    def _pairs(self) -> tuple[Array, Array, Array]:
        """Observed, predicted and error, for each pair of different modes."""
        upper = np.triu_indices(len(self.observed_correlators), 1)
        observed, predicted = self.observed_correlators[upper], self.predicted_correlators[upper]
        return observed, predicted, self.correlator_stderr[upper]

    def __str__(self) -> str:
        ratio = measured(self.log_likelihood_ratio, self.log_likelihood_ratio_stderr)
        x = measured(self.indistinguishability, self.indistinguishability_stderr)
        lines = [
            textwrap.fill(self.verdict, 100),
            f"  Shots:                 {self.shots}, of which {self.impossible} impossible",
            f"  Log-likelihood ratio:  {ratio} (above 0: the model beats distinguishable photons)",
            f"  Indistinguishability:  {x}",
        ]
        observed, predicted, stderr = self._pairs()
        varying = stderr > 1e-12
        if varying.any():
            gaps = np.abs(observed - predicted)[varying] / stderr[varying]
            lines.append(
                f"  Two-mode correlators:  off by {np.sqrt(np.mean(gaps**2)):.1f} standard errors "
                f"(rms), and by {gaps.max():.1f} at most"
            )
        return "\n".join([*lines, *(textwrap.fill(note, 100) for note in self._notes)])

    __repr__ = __str__

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual of each pair of modes' correlator, in standard errors.

        Returns the matplotlib axes, which are new unless `ax` is given.
        """
        ax = axes(ax, (6.4, 4.4))
        observed, predicted, stderr = self._pairs()
        varying = stderr > 1e-12
        residuals = (observed - predicted)[varying] / stderr[varying]
        ax.axhspan(-2, 2, color="0.9", label="± 2 standard errors")
        ax.axhline(0, color="0.6", linewidth=1)
        size = 4 if len(residuals) < 300 else 1.5
        ax.plot(predicted[varying], residuals, "o", markersize=size, label="Pair of modes")
        reach = 1.25 * max(np.abs(residuals).max(initial=0), 3)
        ax.set_ylim(-reach, reach)
        x = measured(self.indistinguishability, self.indistinguishability_stderr)
        ax.set_title(f"{self.verdict.partition(':')[0]}\nIndistinguishability: {x}")
        ax.set_xlabel(r"Predicted $\langle n_a n_b \rangle$")
        ax.set_ylabel("Residual: observed − predicted, in standard errors")
        ax.legend(loc="upper center", ncols=2, frameon=False)
        return ax


def measured(value: float, error: float) -> str:
    if math.isnan(value):
        return "unknown"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 8) if error > 1e-9 else 2
    return f"{value:z.{digits}f} ± {error:.{digits}f}"
