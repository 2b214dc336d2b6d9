"""What the reports of `validate` and `fit` share: a value with its error, and the residuals."""

import math
from typing import Any

import numpy as np

from .._base.figures import axes
from .._base.types import Array

# More points than this are drawn smaller.
_FEW_POINTS = 300


def measured(value: float, error: float) -> str:
    """To two digits of the error."""
    if math.isnan(value):
        return "unknown"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 8) if error > 1e-9 else 2
    return f"{value:z.{digits}f} ± {error:.{digits}f}"


def draw_residuals(
    ax: Any, predicted: Array, residuals: Array, label: str, zero_line: bool = False
) -> Any:
    """The `residuals` are in standard errors. Returns the axes, which are new if `ax` is None."""
    ax = axes(ax, (6.4, 4.4))
    ax.axhspan(-2, 2, color="0.9", label="± 2 standard errors")
    if zero_line:
        ax.axhline(0, color="0.6", linewidth=1)
    size = 4 if len(residuals) < _FEW_POINTS else 1.5
    ax.plot(predicted, residuals, "o", markersize=size, label=label)
    reach = 1.25 * max(np.abs(residuals).max(initial=0), 3)
    ax.set_ylim(-reach, reach)
    ax.legend(loc="upper center", ncols=2, frameon=False)
    return ax
