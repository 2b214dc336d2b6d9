"""Drawing a process."""

from typing import Any

import numpy as np

from .._base.figures import axes
from .._base.types import Array

# A larger truth table has no room for its numbers.
_MOST_WRITTEN = 8


def process(truth_table: Array, choi: Array, success: float, ax: Any) -> Any:
    """Both are scaled by the success, so an ideal gate has entries of size 1."""
    if ax is None:
        figure = axes(None, (10, 4.4)).figure
        figure.clear()
        ax = figure.subplots(1, 2)
    if np.shape(ax) != (2,):
        raise TypeError(
            "`ax` must be a pair of matplotlib axes: for the truth table, and the matrix"
        )
    left, right = (axes(half, (1, 1)) for half in ax)
    table, choi = (array / (success or 1) for array in (truth_table, choi))
    size = len(table)
    labels = [format(state, f"0{size.bit_length() - 1}b") for state in range(size)]
    rotation = 90 if size > 4 else 0

    top = max(table.max(), 1)
    left.imshow(table, cmap="Blues", vmin=0, vmax=top)
    for (row, column), value in np.ndenumerate(table if size <= _MOST_WRITTEN else []):
        colour = "white" if value > top / 2 else "black"
        left.text(column, row, f"{value:.3f}", ha="center", va="center", color=colour, size=8)
    left.set(xlabel="input", ylabel="output", title=f"Truth table / success ({success:.3g})")
    left.set_xticks(range(size), labels, rotation=rotation)
    left.set_yticks(range(size), labels)

    strengths = np.abs(choi) / (np.abs(choi).max() or 1)
    phases = right.imshow(np.angle(choi), cmap="hsv", vmin=-np.pi, vmax=np.pi, alpha=strengths)
    right.set(xlabel="input of the bra", ylabel="input of the ket")
    right.set_title("Choi matrix: paler is smaller")
    middles = np.arange(size) * size + (size - 1) / 2
    right.set_xticks(middles, labels, rotation=rotation)
    right.set_yticks(middles, labels)
    for edge in np.arange(1, size) * size - 0.5:
        right.axhline(edge, color="0.8", linewidth=0.6)
        right.axvline(edge, color="0.8", linewidth=0.6)
    bar = right.figure.colorbar(phases, ax=right, label="phase")
    bar.set_ticks([-np.pi, 0, np.pi], labels=["−π", "0", "π"])
    return left, right
