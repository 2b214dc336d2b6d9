"""A gate on two neighbouring sites of an MPS in photon-number sectors.

`_obmps.truncated.sites` describes labels, offsets and the modulus. The two sites are contracted
for each label of the bond between them, which gives ``pair[middle, left, k1, k2, right]``. A gate
moves photons across that bond, and so mixes the entries of different middle labels.

A gate is a sparse matrix on pairs of counts, given as (starts, targets, values). The counts
(c1, c2) lead to ``targets[e]`` with the amplitude ``values[e]``, for each e in
``range(*starts[c1, c2])``.
"""

import numpy as np

from .._base.types import Array
from .compiling import kernel


@kernel
def rotation_entries(
    matrix: Array, dims: tuple[int, int], totals: tuple[int, int], room: int
) -> tuple[Array, Array, Array]:
    """The gate of a 2×2 ``U[out, in]``, on counts below `dims` whose sum lies within `totals`.

    It leaves out targets with `room` or more photons in a mode. The block ⟨k, n − k|U|r, n − r⟩
    grows from that of n − 1 photons. Averaging over the last photon's source keeps it stable.
    """
    fewest, most = totals
    u00, u01, u10, u11 = matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]
    n_entries = 0
    for n in range(fewest, most + 1):
        n_entries += (n + 1) * max(0, min(n, dims[0] - 1) - max(0, n - dims[1] + 1) + 1)
    starts = np.zeros((dims[0], dims[1], 2), np.int64)
    targets, values = np.empty((n_entries, 2), np.int64), np.empty(n_entries, np.complex128)
    roots = np.sqrt(np.arange(most + 2.0))
    # Both have a border of zeros: block[r + 1, k + 1].
    block = np.zeros((most + 2, most + 2), np.complex128)
    grown = np.zeros((most + 2, most + 2), np.complex128)
    block[1, 1] = 1
    filled = 0
    for n in range(most + 1):
        lowest, highest = max(0, n - dims[1] + 1), min(n, dims[0] - 1)
        if n > 0:
            for r in range(lowest, highest + 1):
                first, second = roots[r] / n, roots[n - r] / n
                for k in range(n + 1):
                    # The last photon came from either input, and goes to either output.
                    to_first = first * u00 * block[r, k] + second * u01 * block[r + 1, k]
                    to_second = first * u10 * block[r, k + 1] + second * u11 * block[r + 1, k + 1]
                    grown[r + 1, k + 1] = roots[k] * to_first + roots[n - k] * to_second
            block, grown = grown, block
        if n < fewest:
            continue
        for r in range(lowest, highest + 1):
            starts[r, n - r, 0] = filled
            for k in range(max(0, n - room + 1), min(n, room - 1) + 1):
                if block[r + 1, k + 1] != 0:
                    targets[filled, 0], targets[filled, 1] = k, n - k
                    values[filled] = block[r + 1, k + 1]
                    filled += 1
            starts[r, n - r, 1] = filled
    return starts, targets[:filled], values[:filled]


@kernel
def apply_to_pair(
    pair: Array,
    labels: tuple[Array, Array, Array],
    rule: tuple[int, int, int, int],
    gate: tuple[Array, Array, Array],
    result: Array,
) -> None:
    """Add the `gate` times `pair` to `result`, whose middle labels rise by 1 from `lowest`.

    `labels` has (label, first state, stop) for each left sector, the middle labels of `pair`, and
    the same three numbers for each right sector. `rule` is (the first site's offset, the second
    one's, modulus, lowest).
    """
    lefts, middles, rights = labels
    first_offset, second_offset, modulus, lowest = rule
    starts, targets, values = gate
    for place in range(len(middles)):
        for a in range(len(lefts)):
            for b in range(len(rights)):
                # The labels fix the two counts, up to k1 and k2 times the modulus.
                first = middles[place] - lefts[a, 0] + first_offset
                second = rights[b, 0] - middles[place] + second_offset
                if modulus:
                    first, second = first % modulus, second % modulus
                elif first < 0 or second < 0:
                    continue
                columns = range(np.uint64(rights[b, 1]), np.uint64(rights[b, 2]))
                for k1 in range(pair.shape[2]):
                    for k2 in range(pair.shape[3]):
                        c1, c2 = first + modulus * k1, second + modulus * k2
                        if c1 >= starts.shape[0] or c2 >= starts.shape[1]:
                            continue
                        for entry in range(starts[c1, c2, 0], starts[c1, c2, 1]):
                            middle = lefts[a, 0] + targets[entry, 0] - first_offset
                            j1 = j2 = 0
                            if modulus:
                                middle %= modulus
                                j1, j2 = targets[entry, 0] // modulus, targets[entry, 1] // modulus
                            value = values[entry]
                            for left in range(lefts[a, 1], lefts[a, 2]):
                                old = pair[place, left, k1, k2]
                                new = result[middle - lowest, left, j1, j2]
                                for right in columns:
                                    new[right] += value * old[right]
