"""The picture of a circuit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.figures import axes
from .._networks.definition import Factor
from .gates import Gate
from .loops import Loop, with_loops

_INK = "#222222"
_STYLES = {
    "BS": ("BS", "#a9cdee"),
    "MZ": ("MZ", "#b5e0bd"),
    "INTERFEROMETER": ("U", "#d3c4ea"),
    "PHASE": ("φ", "#fbe3a1"),
    "LOSS": ("T", "#d9d9d9"),
    "DEPHASE": ("σ", "#f4b6ae"),
    "KERR": ("K", "#f7c58f"),
    "CROSS_KERR": ("CK", "#f7c58f"),
    "DISPLACE": ("D", "#a8e0dc"),
    "SQUEEZE": ("S", "#f2bfe0"),
    "TWO_MODE_SQUEEZE": ("S2", "#f2bfe0"),
}
# Beyond this many modes or columns, labels would overlap.
_MOST_LABELS = 30
_HALF = 0.36
_LOOP_COLOUR, _LOOP_COLUMNS = "#c9e4f6", 2


def draw(n_modes: int, factors: Sequence[Factor] | None, gates: Sequence[Gate], ax: Any) -> Any:
    """`factors` is None if the input is an MPS."""
    parts = list(with_loops(n_modes, [gate for gate in gates if gate.qubits]))
    columns, depth = _columns(n_modes, parts)
    ax = axes(ax, (min(1.6 + 0.62 * depth, 20), min(0.6 + 0.55 * n_modes, 17)))
    from matplotlib.collections import PolyCollection
    from matplotlib.ticker import MaxNLocator

    labelled = max(n_modes, depth) <= _MOST_LABELS
    line = 1.0 if labelled else 0.2
    ax.hlines(range(n_modes), -0.8, depth - 0.2, color=_INK, linewidth=line, zorder=1)
    boxes, colours = [], []
    for gate, x in zip(parts, columns, strict=True):
        if isinstance(gate, Loop):
            _draw_loop(ax, gate, x, n_modes, has_label=depth <= _MOST_LABELS)
            continue
        runs = _runs(gate.qubits)
        if len(runs) > 1:  # The wires in between pass by.
            ax.vlines(x, runs[0][0], runs[-1][1], color=_INK, linewidth=line, zorder=2)
        for first, last in runs:
            top, bottom = first - _HALF, last + _HALF
            boxes.append([(x - 0.4, top), (x + 0.4, top), (x + 0.4, bottom), (x - 0.4, bottom)])
            colours.append(_STYLES[gate.label][1])
            if labelled:
                text = _text(gate) if first == runs[0][0] else _STYLES[gate.label][0]
                ax.text(x, (first + last) / 2, text, ha="center", va="center", size=8, zorder=4)
        if labelled and list(gate.qubits) != sorted(gate.qubits):
            for port, mode in enumerate(gate.qubits):  # Otherwise ports run from the top down.
                ax.text(x - 0.42, mode, str(port), ha="right", va="bottom", size=6)
    ax.add_collection(
        PolyCollection(boxes, facecolors=colours, edgecolors=_INK, linewidths=0.8 * line, zorder=3)
    )
    inputs = ["ψ"] * n_modes if factors is None else _inputs(n_modes, factors)
    if labelled:
        for mode, text in enumerate(inputs):
            ax.text(-0.9, mode, f"|{text}⟩", ha="right", va="center")
        ax.set_yticks(range(n_modes))
    else:
        lit = [mode for mode, text in enumerate(inputs) if text != "0"]
        ax.scatter([-0.9] * len(lit), lit, s=6, color=_INK)
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlim=(-1.6, depth), ylim=(max(n_modes, 1) - 0.5, -0.5), xticks=[], ylabel="mode")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def _draw_loop(ax: Any, loop: Loop, x: float, n_modes: int, has_label: bool) -> None:
    """One box over all time bins, with a coil of fibre and the loop's settings in it."""
    from matplotlib.patches import Rectangle

    size, middle = (_LOOP_COLUMNS - 0.2, n_modes - 1 + 2 * _HALF), (n_modes - 1) / 2
    corner = x - size[0] / 2, -_HALF
    ax.add_patch(Rectangle(corner, *size, fc=_LOOP_COLOUR, ec=_INK, lw=0.8, zorder=3))
    if not has_label:
        return
    thetas, phis = zip(*(splitter.params for splitter in loop.splitters), strict=True)
    lines = ["loop", f"length {loop.length}", _setting("θ", thetas)]
    lines += [_setting("φ", phis)] * any(phis)
    lines += [_setting("T", loop.transmissions)] * (min(loop.transmissions) < 1)
    placed = {"xy": (x, middle), "textcoords": "offset points", "ha": "center", "zorder": 4}
    ax.annotate("↻", xytext=(0, 2), va="bottom", size=20, **placed)
    ax.annotate("\n".join(lines), xytext=(0, 4), va="top", size=8, **placed)


def _setting(name: str, values: Sequence[float]) -> str:
    return f"{name} = {values[0]:.3g}" if min(values) == max(values) else f"{name} varies"


def _columns(n_modes: int, parts: Sequence[Gate | Loop]) -> tuple[list[float], int]:
    """The middle of each part, as far left as the wires that it covers allow, and the depth."""
    free, columns = np.zeros(n_modes, np.int64), []
    for part in parts:
        if isinstance(part, Loop):
            covered, width = free, _LOOP_COLUMNS
        else:
            covered, width = free[min(part.qubits) : max(part.qubits) + 1], 1
        columns.append(int(covered.max()) + (width - 1) / 2)
        covered[:] = covered.max() + width
    return columns, int(free.max(initial=1))


def _runs(modes: Sequence[int]) -> list[tuple[int, int]]:
    """The first and last mode of each stretch of neighbours."""
    held = set(modes)
    firsts = sorted(mode for mode in held if mode - 1 not in held)
    return list(zip(firsts, sorted(mode for mode in held if mode + 1 not in held), strict=True))


def _text(gate: Gate) -> str:
    values = [f"{value:.3g}" for value in gate.params if isinstance(value, float)]
    return "\n".join([_STYLES[gate.label][0], *values])


def _inputs(n_modes: int, factors: Sequence[Factor]) -> list[str]:
    texts = ["0"] * n_modes
    for modes, counts, _ in factors:
        for mode, count in zip(modes, counts[0].tolist(), strict=True):
            texts[mode] = str(count) if len(counts) == 1 else "ψ"
    return texts
