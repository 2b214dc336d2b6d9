"""Polynomials in the detectors' variables: merging them, and the points that pick a coefficient."""

import cmath

import numpy as np

from .._base.types import Array
from .compiling import kernel
from .lattice import Lattice
from .vectors import at


@kernel
def merge_polynomials(
    new: Array,
    old: Array,
    masks: Lattice,
    level: int,
    kinds: Array,
    forms: Array,
    monomials: Lattice,
    windows: Array,
    saturate: bool,
    task: tuple[int, int, int, int],
) -> None:
    """``new[r] = Σ_j form_j·old[r - e_j]``, for the masks and the monomials that `task` spans.

    Rows are the masks of `level` and of the one below, and slot i of `masks` is of kind
    ``kinds[i]``. ``forms[j]`` has a coefficient per slot of `monomials`, then the constant term.
    ``windows`` has the lowest and highest degree held in `old`, then in `new`. With `saturate`,
    z·z is z, which is how a threshold detector counts.
    """
    mask_levels, mask_starts, mask_sources, mask_slots = masks
    levels, starts, sources, slots = monomials
    old_first, new_first = levels[windows[0]], levels[windows[2]]
    for row in range(task[0], task[1]):
        out = new[row]
        out[task[2] : task[3]] = 0
        state = mask_levels[level] + row
        for move in range(mask_starts[state], mask_starts[state + 1]):
            form, source = (
                forms[kinds[mask_slots[move]]],
                old[mask_sources[move] - mask_levels[level - 1]],
            )
            constant = form[-1]
            for degree in range(windows[2], windows[3] + 1):
                stays = windows[0] <= degree <= windows[1]
                grows = windows[0] < degree <= windows[1] + 1
                first = max(levels[degree], new_first + task[2])
                for x in range(first, min(levels[degree + 1], new_first + task[3])):
                    total = at(out, x - new_first)
                    if stays:
                        factor = constant
                        if saturate:
                            for e in range(at(starts, x), at(starts, x + 1)):
                                factor += at(form, at(slots, e))
                        total += factor * at(source, x - old_first)
                    if grows:
                        for e in range(at(starts, x), at(starts, x + 1)):
                            total += at(form, at(slots, e)) * at(source, at(sources, e) - old_first)
                    out[x - new_first] = total


@kernel
def contour_points(orders: Array, clicks: bool, start: int, stop: int) -> tuple[Array, Array]:
    """Some of the points of a grid, and their weights.

    Variable v takes the ``orders[v]``-th roots of unity, with itself as its weight. One of order 1
    is 0, and one of order -1 is 1. For `clicks` it takes 1 and 0, with the weights 1 and -1.
    """
    points = np.ones((stop - start, len(orders)), np.complex128)
    weights = np.ones(stop - start, np.complex128)
    stride = 1
    for v in range(len(orders)):
        order = orders[v]
        if order == 1 and not clicks:
            points[:, v] = 0
        if order > 1:
            digit, left = start // stride % order, stride - start % stride
            roots = np.empty(order, np.complex128)
            for i in range(order):
                roots[i] = -1 if 2 * i == order else cmath.exp(2j * cmath.pi * i / order)
            for p in range(stop - start):
                points[p, v] = 1 - digit if clicks else roots[digit]
                weights[p] *= roots[digit]
                left -= 1
                if left == 0:
                    digit, left = (digit + 1 if digit + 1 < order else 0), stride
            stride *= order
    return points, weights
