"""The picture of a circuit."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.figures import axes
from .._model.factors import Factor
from .._model.light import Emitter
from .gates import Gate
from .loops import Loop, with_loops

_INK = "#222222"


class _Style(NamedTuple):
    letters: str
    name: str
    colour: str
    params: tuple[str, ...] = ()


_STYLES = {
    "BS": _Style("BS", "beam splitter", "#a9cdee", ("θ", "φ")),
    "MZ": _Style("MZ", "Mach–Zehnder", "#b5e0bd", ("φin", "φex")),
    "INTERFEROMETER": _Style("U", "interferometer", "#d3c4ea"),
    "PHASE": _Style("R", "phase", "#fbe3a1", ("φ",)),
    "LOSS": _Style("loss", "loss", "#d9d9d9", ("T",)),
    "DEPHASE": _Style("noise", "dephasing", "#f4b6ae", ("σ",)),
    "KERR": _Style("K", "Kerr", "#f7c58f", ("κ",)),
    "CROSS_KERR": _Style("CK", "cross-Kerr", "#e8a765", ("κ",)),
    "DISPLACE": _Style("D", "displacement", "#a8e0dc", ("r", "φ")),
    "SQUEEZE": _Style("S", "squeezer", "#f2bfe0", ("r", "φ")),
    "TWO_MODE_SQUEEZE": _Style("S2", "two-mode squeezer", "#dd9cc6", ("r", "φ")),
}
# A box takes this share of its column and of its wire's row, on either side of the middle.
_HALF = 0.42
# In points: a line of text, a column that holds a parameter, and one that holds only letters.
_LINE, _WIDE, _NARROW = 9.5, 60, 20
# Larger circuits are drawn without their parameters, or the page would shrink them anyway.
_MOST_MODES, _MOST_COLUMNS = 40, 18
_LOOP_COLOUR, _LOOP_COLUMNS = "#c9e4f6", 2


class _Box(NamedTuple):
    """The part of a gate on the wires from `first` to `last`, with its lines of text."""

    x: float
    first: int
    last: int
    style: _Style
    lines: list[str]

    @property
    def height(self) -> float:
        return self.last - self.first + 2 * _HALF

    @property
    def corners(self) -> list[tuple[float, float]]:
        left, right, top = self.x - _HALF, self.x + _HALF, self.first - _HALF
        return [(left, top), (right, top), (right, top + self.height), (left, top + self.height)]


def draw(n_modes: int, factors: Sequence[Emitter] | None, gates: Sequence[Gate], ax: Any) -> Any:
    """`factors` is None if the input is an MPS. Each label appears if the axes have room for it."""
    parts = list(with_loops(n_modes, [gate for gate in gates if gate.qubits]))
    columns, depth = _columns(n_modes, parts)
    placed = list(zip(parts, columns, strict=True))
    boxes = [box for gate, x in placed if isinstance(gate, Gate) for box in _boxes(gate, x)]
    is_ours = ax is None
    ax = axes(ax, _figure_size(n_modes, depth, boxes))
    from matplotlib.collections import PolyCollection

    # In points. New axes fill their figure but for the margins.
    frame, margins = (ax.figure, 36) if is_ours else (ax, 0)
    width, height = frame.bbox.size * 72 / ax.figure.dpi - margins
    column, row = width / (depth + 1), height / max(n_modes, 1)
    line = float(np.clip(min(row, column) / 20, 0.2, 1))
    ax.hlines(range(n_modes), -0.8, depth - 0.2, color=_INK, linewidth=line, zorder=1)
    for gate, x in placed:
        if isinstance(gate, Loop):
            _draw_loop(ax, gate, x, n_modes, has_label=column > 1.5 * _NARROW)
            continue
        if len(_runs(gate.qubits)) > 1:  # The wires in between pass by.
            ax.vlines(x, min(gate.qubits), max(gate.qubits), color=_INK, linewidth=line, zorder=2)
        if column > 0.9 * _WIDE and list(gate.qubits) != sorted(gate.qubits):
            for port, mode in enumerate(gate.qubits):  # Otherwise ports run from the top down.
                ax.text(x - _HALF, mode, str(port), ha="right", va="bottom", size=6)
    corners, colours = [box.corners for box in boxes], [box.style.colour for box in boxes]
    ax.add_collection(PolyCollection(corners, fc=colours, ec=_INK, lw=0.8 * line, zorder=3))
    if sum(_label(ax, box, column, row) for box in boxes) < len(boxes):
        _add_legend(ax, dict.fromkeys(box.style for box in boxes))
    _label_inputs(ax, ["ψ"] * n_modes if factors is None else _inputs(n_modes, factors), row)
    left = -0.9 - 22 / column
    ax.set(xlim=(left, depth - 0.2), ylim=(max(n_modes, 1) - 0.5, -0.5), xticks=[], ylabel="mode")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def _boxes(gate: Gate, x: float) -> list[_Box]:
    """A box for each stretch of neighbouring modes. Two boxes share the parameters."""
    style, runs = _STYLES[gate.label], _runs(gate.qubits)
    values = [f"{name}={value:.3g}" for name, value in zip(style.params, gate.params, strict=False)]
    return [
        _Box(x, *run, style, [style.letters, *values[k :: len(runs)]]) for k, run in enumerate(runs)
    ]


def _figure_size(n_modes: int, depth: int, boxes: Sequence[_Box]) -> tuple[float, float]:
    if n_modes <= _MOST_MODES and depth <= _MOST_COLUMNS:
        row = max([24.0, *((_LINE * len(box.lines) + 4) / box.height for box in boxes)])
        return 0.9 + (depth + 1) * _WIDE / 72, 0.5 + max(n_modes, 1) * row / 72
    return min(2.5 + (depth + 1) * _NARROW / 72, 16), min(1.2 + n_modes * 14 / 72, 12)


def _label(ax: Any, box: _Box, column: float, row: float) -> bool:
    """Write as much into a box as fits, and say whether that is all."""
    room = box.height * row / _LINE
    is_whole = column > 0.9 * _WIDE and room >= len(box.lines)
    if is_whole or (column > 8 * max(len(box.style.letters), 2) and room >= 1):
        text = "\n".join(box.lines) if is_whole else box.style.letters
        size = min(7.5, 1.3 * column / max(map(len, text.split())))
        middle = (box.first + box.last) / 2
        ax.text(box.x, middle, text, ha="center", va="center", size=size, zorder=4)
    return is_whole


def _add_legend(ax: Any, styles: Iterable[_Style]) -> None:
    from matplotlib.patches import Patch

    patches = [Patch(fc=style.colour, ec=_INK, lw=0.5, label=style.name) for style in styles]
    ax.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


def _label_inputs(ax: Any, inputs: Sequence[str], row: float) -> None:
    from matplotlib.ticker import MaxNLocator

    if row >= _LINE:
        for mode, text in enumerate(inputs):
            ax.text(-0.9, mode, f"|{text}⟩", ha="right", va="center", size=9)
        ax.set_yticks(range(len(inputs)))
    else:
        lit = [mode for mode, text in enumerate(inputs) if text != "0"]
        ax.scatter([-0.9] * len(lit), lit, s=6, color=_INK)
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))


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
    if any(phis):
        lines.append(_setting("φ", phis))
    if min(loop.transmissions) < 1:
        lines.append(_setting("T", loop.transmissions))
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


def _inputs(n_modes: int, factors: Sequence[Emitter]) -> list[str]:
    texts = ["0"] * n_modes
    for source in factors:
        for place, mode in enumerate(source.modes):
            texts[mode] = "ψ"
            if isinstance(source, Factor) and len(source.counts) == 1:
                texts[mode] = str(source.counts[0, place])
    return texts
