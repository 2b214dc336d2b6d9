"""Drawing a distribution."""

from typing import Any

import numpy as np

from .._base.figures import axes
from .._base.types import Array

# More labels than this would overlap.
_MOST_LABELS = 60


def bars(patterns: Array, probabilities: Array, n_patterns: int, ax: Any) -> Any:
    """A bar per pattern, coloured by its total where the totals differ."""
    joint = "" if patterns.max(initial=0) < 10 else ","
    step = max(1, -(-len(patterns) // _MOST_LABELS))
    labels = [joint.join(map(str, pattern)) for pattern in patterns[::step].tolist()]
    upright = sum(map(len, labels)) > 40
    height = 3.0 + 0.07 * upright * max(map(len, labels), default=0)
    ax = axes(ax, (min(12.0, 4 + 0.2 * len(patterns)), min(height, 100.0)))
    totals = patterns.sum(axis=1)
    if patterns.shape[1] == 1:  # A single count has a scale of its own.
        ax.bar(totals, probabilities)
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        for total in np.unique(totals)[::-1]:
            places = np.flatnonzero(totals == total)
            ax.bar(places, probabilities[places], label=str(total))
        ticks = range(0, len(patterns), step)
        ax.set_xticks(ticks, labels, rotation=90 * upright, family="monospace", size=8)
        if len(set(totals.tolist())) > 1:
            style = {"frameon": False, "fontsize": 8, "title_fontsize": 8}
            ax.legend(title="detected", loc="upper left", bbox_to_anchor=(1, 1), **style)
    cut = (
        f" (the {len(patterns)} likeliest of {n_patterns:,})" if len(patterns) < n_patterns else ""
    )
    ax.set_xlabel(("count" if patterns.shape[1] == 1 else "pattern") + cut)
    ax.set_ylabel("probability")
    ax.set_ylim(bottom=0)
    return ax
