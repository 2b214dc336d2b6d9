"""The report that `validate` returns, as text and as a picture."""

import dataclasses
import textwrap
from typing import Any

import numpy as np

from ..._base.types import Array
from ..residuals import draw_residuals, measured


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

    def _residuals(self) -> tuple[Array, Array]:
        """The predicted correlator and its residual, for each pair of modes in which it varies."""
        pairs = np.triu(self.correlator_stderr > 1e-12, 1)
        observed, predicted = self.observed_correlators[pairs], self.predicted_correlators[pairs]
        return predicted, (observed - predicted) / self.correlator_stderr[pairs]

    def __str__(self) -> str:
        ratio = measured(self.log_likelihood_ratio, self.log_likelihood_ratio_stderr)
        x = measured(self.indistinguishability, self.indistinguishability_stderr)
        lines = [
            textwrap.fill(self.verdict, 100),
            f"  Shots:                 {self.shots}, of which {self.impossible} impossible",
            f"  Log-likelihood ratio:  {ratio} (above 0: the model beats distinguishable photons)",
            f"  Indistinguishability:  {x}",
        ]
        if len(gaps := np.abs(self._residuals()[1])):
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
        ax = draw_residuals(ax, *self._residuals(), "Pair of modes", zero_line=True)
        x = measured(self.indistinguishability, self.indistinguishability_stderr)
        ax.set_title(f"{self.verdict.partition(':')[0]}\nIndistinguishability: {x}")
        ax.set_xlabel(r"Predicted $\langle n_a n_b \rangle$")
        ax.set_ylabel("Residual: observed − predicted, in standard errors")
        return ax
