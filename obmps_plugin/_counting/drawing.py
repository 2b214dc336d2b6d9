"""Drawing a distribution."""

from typing import Any

import numpy as np

from .._base.figures import axes
from .._base.types import Array

# More labels than this would overlap.
_MOST_LABELS = 60
# A bar that is lower than the tallest by more than this would vanish on a linear scale.
_LINEAR_RANGE = 20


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
    peaks = [probabilities[totals == total].max() for total in np.unique(totals)]
    is_grouped, cut = patterns.shape[1] > 1 and len(peaks) > 1, ""
    if len(patterns) < n_patterns:
        cut = f" (the {len(patterns)} likeliest of {n_patterns:,})"
        if is_grouped:
            cut = f" ({len(patterns)} of {n_patterns:,}: the likeliest of each total)"
    ax.set_xlabel(("count" if patterns.shape[1] == 1 else "pattern") + cut)
    ax.set_ylabel("probability")
    lowest = min(filter(None, peaks), default=0)
    if is_grouped and 0 < lowest < max(peaks) / _LINEAR_RANGE:
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(probabilities[probabilities > 0].min() / 2, lowest / 1000))
    else:
        ax.set_ylim(bottom=0)
    return ax
