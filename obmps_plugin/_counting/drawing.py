"""Drawing a distribution."""

from typing import Any

import numpy as np

from .._base.figures import axes
from .._base.types import Array


def bars(patterns: Array, probabilities: Array, n_patterns: int, ax: Any) -> Any:
    """A bar per pattern, coloured by its total where the totals differ."""
    ax = axes(ax, (min(12.0, 3 + 0.22 * len(patterns)), 3.6))
    totals = patterns.sum(axis=1)
    by_total = patterns.shape[1] > 1 and len(set(totals.tolist())) > 1
    for total in np.unique(totals)[::-1] if by_total else [None]:
        places = np.flatnonzero(totals == total) if by_total else np.arange(len(patterns))
        ax.bar(places, probabilities[places], label=f"{total} detected")
    joint = "" if patterns.max(initial=0) < 10 else ","
    labels = [joint.join(map(str, pattern)) for pattern in patterns.tolist()]
    upright = sum(map(len, labels)) > 40
    ax.set_xticks(range(len(labels)), labels, rotation=90 * upright, family="monospace", size=8)
    ax.set_ylabel("probability")
    cut = (
        f" (the {len(patterns)} likeliest of {n_patterns:,})" if len(patterns) < n_patterns else ""
    )
    ax.set_xlabel(f"pattern{cut}")
    if patterns.shape[1] == 1:
        ax.invert_xaxis()  # A single count reads upwards from the left.
    if by_total:
        ax.legend(frameon=False, fontsize=8)
    return ax
