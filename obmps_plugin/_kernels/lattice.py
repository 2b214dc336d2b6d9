"""The masks of a merge, listed with the moves between them."""

import numpy as np

from .._base.types import Array
from .compiling import kernel

#: (levels, starts, sources, slots). States are vectors r of counts, sorted by their total and then
#: in Fock order, and level l begins at state ``levels[l]``. State i has the moves ``starts[i]`` to
#: ``starts[i + 1]``, one per r_j > 0: it comes from the state ``sources[move]``, which is r - e_j,
#: and ``slots[move]`` numbers the photon that was added, counting through all the caps.
Lattice = tuple[Array, Array, Array, Array]


@kernel
def fill_lattice(lattice: Lattice, caps: Array, ways: Array, start: int, stop: int) -> None:
    """List the moves of the states `start` to `stop`, given those of the earlier ones.

    ``ways[j, total]`` is the number of settings of the entries from j on with that total.
    """
    levels, starts, sources, slots = lattice
    n = len(caps)
    shifts = np.empty(n, np.int64)
    level = 0
    move = starts[start]
    for state in range(start, stop):
        while state >= levels[level + 1]:
            level += 1
        # Read the digits off the rank. Beside that, count the states of the level below that an
        # equal prefix would skip: r - e_j skips those before entry j, and the same ones as r after.
        rank, rest, skipped, slot, first = state - levels[level], level, 0, 0, move
        for j in range(n):
            if rest == 0:
                break
            digit = min(caps[j], rest)
            while rank >= ways[j + 1, rest - digit]:
                rank -= ways[j + 1, rest - digit]
                if digit < rest:
                    skipped += ways[j + 1, rest - 1 - digit]
                digit -= 1
            if digit > 0:
                own = ways[j + 1, rest - 1 - digit] if digit < rest else 0
                shifts[move - first] = skipped + own + rank
                slots[move] = slot + digit - 1
                move += 1
            rest -= digit
            slot += caps[j]
        for i in range(first, move):
            sources[i] = levels[level - 1] + shifts[i - first]
        starts[state + 1] = move
