"""Pictures of a state. Only this module of the layer imports matplotlib."""

from typing import Any

import numpy as np

from .._base import limits
from .._base.figures import NEEDS_MATPLOTLIB, axes
from .._base.matrices import dense
from .._base.types import Array
from .._obmps.definition import Definition
from .._obmps.sierpinski import sierpinski

try:
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import BoundaryNorm
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(NEEDS_MATPLOTLIB) from error

_GREEN, _INK = "#2e9e4f", "#222222"
# Beyond this, labels would overlap and only some are shown.
_MOST_LABELS = 24


def _fock_input(definition: Definition, method: str) -> Array:
    if definition.light.single_term is None:
        raise ValueError(
            f"`{method}` needs a Fock input: a superposition has no one set of photons"
        )
    return definition.light.single_term[0]


def draw_lines(definition: Definition, pattern: Array, ax: Any) -> Any:
    """The lines of the modes that detect photons. The others are the identity."""
    n = int(_fock_input(definition, "draw").sum())
    if int(pattern.sum()) + definition.n_heralded != n:
        raise ValueError(
            f"`pattern` holds {pattern.sum()} photons, but the state has "
            f"{max(n - definition.n_heralded, 0)}, so it has no diagram"
        )
    whole = np.concatenate([pattern, definition.herald_counts])
    rows = np.flatnonzero(whole)
    limits.require(f"A diagram of {n} photons", memory=600 * n * len(rows))
    scale = min(0.45, 9 / max(n, 1))
    ax = axes(ax, (max(scale * n + 1.8, 3), max(scale * len(rows) + 1.1, 2)))

    owners = np.arange(len(rows)).repeat(whole[rows])
    ys, xs = np.divmod(np.arange(len(rows) * n), max(n, 1))
    corners = 0.36 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    squares = np.column_stack([xs, ys])[:, None] + corners
    colours = np.where(owners[xs] == ys, _GREEN, "white").tolist()
    width = min(1.0, 3 * scale)
    ax.add_collection(
        PolyCollection(list(squares), facecolors=colours, edgecolors=_INK, linewidths=width)
    )
    brackets = [
        [(x + lip, y - 0.43), (x, y - 0.43), (x, y + 0.43), (x + lip, y + 0.43)]
        for y in range(len(rows))
        for x, lip in ((-0.68, 0.15), (n - 0.32, -0.15))
    ]
    ax.add_collection(LineCollection(brackets, colors=_INK, linewidths=1.3 * width))

    labels = [str(row) if row < definition.n_modes else "herald" for row in rows]
    every = len(rows) // _MOST_LABELS + 1
    ax.set_yticks(range(0, len(rows), every), labels[::every])
    ax.set(xlim=(-0.9, n - 0.1), ylim=(len(rows) - 0.4, -0.6), xticks=[], aspect="equal")
    ax.set(xlabel=f"{n} photon{'' if n == 1 else 's'}", ylabel="output mode")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def draw_tensor(definition: Definition, mode: int, ax: Any) -> Any:
    """Each entry that is not 0, in the colour of the photons that it puts into the mode."""
    photons = _fock_input(definition, "draw_tensor")
    n = int(photons.sum())
    limits.require(f"A picture of the tensor of {n} photons", memory=80 * 4 ** min(n, 600))
    reaches = dense(definition.matrix[mode : mode + 1])[0].repeat(photons) != 0
    entries = sierpinski(reaches).tocoo()
    image = np.full((2**n, 2**n), -1, np.int8)
    image[entries.row, entries.col] = np.bitwise_count(entries.row ^ entries.col)

    ax = axes(ax, (5.6, 4.8))
    shown = ax.imshow(
        np.ma.masked_less(image, 0),
        cmap=colormaps["viridis"].resampled(n + 1),
        norm=BoundaryNorm(np.arange(n + 2) - 0.5, n + 1),
        interpolation="nearest" if n <= 8 else "antialiased",
    )
    ax.figure.colorbar(
        shown, ax=ax, ticks=range(n + 1), label="photons in the mode"
    ).minorticks_off()
    n_ticks = 2**n if n <= 4 else 8  # Longer labels need more room.
    ticks = range(0, 2**n, 2**n // n_ticks)
    labels = [format(tick, f"0{n}b") for tick in ticks]
    ax.set_xticks(ticks, labels, rotation=90, family="monospace")
    ax.set_yticks(ticks, labels, family="monospace")
    ax.set(xlabel="mask without this mode's photons", ylabel="mask with this mode's photons")
    ax.set_title(f"Tensor of mode {mode}")
    return ax


def draw_profile(mps: Any, discarded: float, ax: Any) -> Any:
    """log₂ of each bond's size, which bounds the entropy drawn below it. `mps` is overwritten."""
    cuts, entropies = np.arange(1, mps.L), []
    mps.exponent, centre = 0.0, {"cur_orthog": (0, 0)}
    if not mps[0].data.any():
        raise ValueError("The state has norm 0, so it has no entropy")
    mps[0].normalize_()
    for cut in cuts.tolist():
        entropies.append(max(float(mps.entropy(cut, info=centre)), 0.0))
    bits = np.log2([mps.bond_size(cut - 1, cut) for cut in cuts.tolist()])

    ax = axes(ax, (6.4, 3.6))
    ax.bar(cuts, bits, 0.8 if mps.L < 80 else 1.0, color="#c9d6e3", label="log₂ of the bond size")
    ax.plot(cuts, entropies, "o-" if mps.L < 80 else "-", color=_GREEN, ms=4, label="entropy")
    ax.set(xlabel="modes left of the bond", ylabel="bits", xlim=(0, mps.L))
    ax.set_ylim(0, 1.25 * max(bits.max(initial=0), 1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    sizes = ax.secondary_yaxis("right")
    powers = range(0, int(ax.get_ylim()[1]) + 1)
    sizes.set_yticks(powers, [str(2**power) for power in powers])
    sizes.set_ylabel("bond size")
    ax.legend(loc="upper center", ncols=2, frameon=False)
    if discarded:
        ax.set_title(f"{100 * discarded:.3g}% of the weight discarded")
    return ax
