"""What `fit` returns, as text and as a picture."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..._base.types import Array
from ..._counting.experiment import Experiment
from ..residuals import draw_residuals, measured

# A pattern that is expected less often than this has no residual worth drawing.
_FEWEST_EXPECTED = 5
# A space at which no line is wrapped.
_UNBROKEN = "\N{NO-BREAK SPACE}"


class Misfit(NamedTuple):
    """Pearson's χ² of the frequent patterns, and of all the others as one."""

    chi_squared: float
    n_cells: int
    #: The share of the events that have a frequent pattern.
    covered: float

    @property
    def p_value(self) -> float:
        """Too high if anything, since the fitted numbers are not taken off the cells."""
        return float(chdtrc(self.n_cells, self.chi_squared)) if self.n_cells else 1.0

    def __str__(self) -> str:
        return f"χ² = {self.chi_squared:.1f} on {self.n_cells} classes of events"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The likeliest experiments. `fit` describes the attributes."""

    __module__ = "obmps_plugin"

    experiments: tuple[Experiment, ...]
    stderr: dict[str, Any]
    log_likelihood: float
    converged: bool
    unidentified: tuple[str, ...]
    #: For each distinct event: how often it was seen, and how often the fit expects it.
    _seen: Array
    _expected: Array
    _note: str = ""

    @property
    def experiment(self) -> Experiment:
        """The first of `experiments`."""
        return self.experiments[0]

    @property
    def _misfit(self) -> Misfit:
        # Only the patterns that were seen are known, and a rarer one may well have been missed.
        is_frequent, total = self._expected >= 2 * _FEWEST_EXPECTED, self._seen.sum()
        seen, expected = self._seen[is_frequent], self._expected[is_frequent]
        covered = float(seen.sum() / total)
        if total - expected.sum() >= 2 * _FEWEST_EXPECTED:
            seen, expected = (np.append(cells, total - cells.sum()) for cells in (seen, expected))
        return Misfit(float(((seen - expected) ** 2 / expected).sum()), len(seen), covered)

    def __str__(self) -> str:
        state = "Converged" if self.converged else "NOT converged"
        lines = [
            f"{state}: {self._seen.sum():.0f} events, log-likelihood {self.log_likelihood:.2f}, "
            f"{self._misfit}"
        ]
        for name, stderr in self.stderr.items():
            text = _with_errors(np.asarray(getattr(self.experiment, name)), np.asarray(stderr))
            lines.append(textwrap.fill(f"  {name}: {text}", 100, subsequent_indent="    "))
        if self.unidentified:
            lines.append(
                textwrap.fill(f"The counts cannot fix: {', '.join(self.unidentified)}", 100)
            )
        lines += textwrap.wrap(self._note, 100)
        return "\n".join(lines).replace(_UNBROKEN, " ")

    __repr__ = __str__

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual of each pattern that was seen, in standard errors.

        Returns the matplotlib axes, which are new unless `ax` is given.
        """
        is_frequent = self._expected >= _FEWEST_EXPECTED
        seen, expected = self._seen[is_frequent], self._expected[is_frequent]
        ax = draw_residuals(ax, expected, (seen - expected) / np.sqrt(expected), "Pattern")
        ax.set(xscale="log", xlabel=f"Expected events, from {_FEWEST_EXPECTED} up")
        ax.set_xlim(0.8 * _FEWEST_EXPECTED, 1.5 * max(self._expected.max(), 10))
        ax.set_ylabel("Residual: seen − expected, in standard errors")
        state = "" if self.converged else ": not converged"
        ax.set_title(f"Fit of {', '.join(self.stderr)}{state}")
        return ax


def _with_errors(value: Array, errors: Array) -> str:
    if value.ndim == 2:
        known = errors[errors > 0]
        return f"its entries have errors up to {known.max():.2g}" if known.size else "unknown"
    shown = map(measured, np.where(np.isnan(errors), np.nan, value).flat, errors.flat)
    texts = [text.replace(" ", _UNBROKEN) for text in shown]
    return texts[0] if len(set(texts)) == 1 else ", ".join(texts)
