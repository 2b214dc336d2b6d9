"""One step of a merge whose entries are polynomials in the detectors' variables."""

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
