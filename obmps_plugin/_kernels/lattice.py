"""The states of a merge and the moves between them, listed once for other kernels to walk.

When a source holds several photons, the mask of `small_merge` becomes a *state* r: r_j of the
``caps[j]`` photons of source j have been placed. That gives Π(caps[j] + 1) states in place of 2^n.

- *Level* l holds the states with Σ r = l, in Fock order, which is descending lexicographic order.
- A *move* leads to r from r - e_j. There is one for each j with r_j > 0.
- A *slot* numbers the photon that a move adds, counting through all the sources. The move into r
  along j has the slot ``sum(caps[:j]) + r_j - 1``. It tells both j and r_j, so a coefficient such
  as U[k, j]·√r_j takes a single look-up.

For caps = (2, 1), source 0 has the slots 0 and 1, and source 1 has slot 2::

    level                 0       1               2               3
    state                 0       1       2       3       4       5
    r                     (0,0)   (1,0)   (0,1)   (2,0)   (1,1)   (2,1)
    moves: from state             0       0       1       2, 1    4, 3
           with slot              0       2       1       0, 2    1, 2

The same structure lists the patterns of output modes, and the monomials of a polynomial.
"""

import numpy as np

from .._base.types import Array
from .compiling import kernel

#: (levels, starts, sources, slots). Level l has the states ``levels[l]`` to ``levels[l + 1]``, and
#: state i has the moves ``starts[i]`` to ``starts[i + 1]``. A move comes from the state
#: ``sources[move]`` (a state, not a source of photons) and has the slot ``slots[move]``.
Lattice = tuple[Array, Array, Array, Array]


@kernel
def fill_lattice(lattice: Lattice, caps: Array, ways: Array, start: int, stop: int) -> None:
    """List the moves of the states `start` to `stop`, given `levels` and the earlier states' moves.

    ``ways[j, total]`` counts the settings of r_j, r_{j+1}, ... that add up to `total`. It has a
    row for each entry of `caps`, and one more for no entries at all.
    """
    levels, starts, sources, slots = lattice
    n = len(caps)
    source_ranks = np.empty(n, np.int64)
    level = 0
    move = starts[start]
    for state in range(start, stop):
        while state >= levels[level + 1]:
            level += 1
        # Read the digits r_j off the state's rank in its level, trying the largest first. The rank
        # of r - e_j in the level below counts the states ahead of it, which are of three sorts:
        #   skipped:     larger than r at the first entry that differs, which is j or an earlier one
        #   same_digit:  equal to r up to and including entry j
        #   rank:        equal to r - e_j that far, and ahead of it in the later entries
        rank, left, skipped, slot, first_move = (state - levels[level], level, 0, 0, move)
        for j in range(n):
            if left == 0:
                break
            digit = min(caps[j], left)
            while rank >= ways[j + 1, left - digit]:
                rank -= ways[j + 1, left - digit]
                if digit < left:
                    skipped += ways[j + 1, left - 1 - digit]
                digit -= 1
            if digit > 0:
                same_digit = ways[j + 1, left - 1 - digit] if digit < left else 0
                source_ranks[move - first_move] = skipped + same_digit + rank
                slots[move] = slot + digit - 1
                move += 1
            left -= digit
            slot += caps[j]
        for i in range(first_move, move):
            sources[i] = levels[level - 1] + source_ranks[i - first_move]
        starts[state + 1] = move
