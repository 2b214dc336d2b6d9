"""Merges that carry a bra and a ket together.

The merge of `small_merge` holds a vector over the masks. These hold a matrix, with one mask for
the bra and one for the ket, and each step places a photon on both sides::

    |    bra mask ---[ conj(row) ]--- bra mask with photon i
    |                      |
    |                 gram[i, j]
    |                      |
    |    ket mask ---[    row    ]--- ket mask with photon j

``gram[i, j]`` is the overlap of two single-photon states. `overlaps` has only the middle of this
picture, `sandwich` only the rows, and `moment_sum` both. The first two walk the states r of a
`lattice`, which defines *level*, *move* and *slot*.
"""

import numpy as np

from .._base.types import Array
from .compiling import helper, kernel
from .creation import add_raised
from .lattice import Lattice
from .vectors import at, bit_count, lowest_bit


@kernel
def overlaps(
    old: Array, lattice: Lattice, level: int, gram: Array, entries: Array, roots: Array
) -> Array:
    """The matrix Per(gram[r', r]) / √(r'! r!) over the states r', r of `level`.

    It is the overlap of r'_j photons in each single-photon state j with r_j in each. `old` is the
    same matrix for the level below, and `gram` is Hermitian. A slot that raises entry j to r_j has
    ``entries[slot]`` = j and ``roots[slot]`` = √r_j.
    """
    levels, starts, sources, slots = lattice
    first, below, size = levels[level], levels[level - 1], levels[level + 1] - levels[level]
    new = np.empty((size, size), np.complex128)
    for bra in range(size):
        # Expand the permanent along one photon of the bra, which pairs with any of the ket.
        bra_move = starts[first + bra]
        gram_row, minors = gram[entries[slots[bra_move]]], old[sources[bra_move] - below]
        for ket in range(bra + 1):
            total = 0j
            for ket_move in range(at(starts, first + ket), at(starts, first + ket + 1)):
                slot = at(slots, ket_move)
                factor = at(gram_row, at(entries, slot)) * at(roots, slot)
                total += factor * at(minors, at(sources, ket_move) - below)
            new[bra, ket] = total * (1 / roots[slots[bra_move]])
            new[ket, bra] = new[bra, ket].conjugate()
    return new


@helper
def _raised_rows(old: Array, lattice: Lattice, level: int, factors: Array) -> Array:
    """The adjoint of b† `old`. Applied twice to a Hermitian ρ, it gives b† ρ b."""
    levels = lattice[0]
    new = np.zeros((levels[level + 1] - levels[level], old.shape[1]), np.complex128)
    add_raised(new, old, lattice, level, factors)
    adjoint = np.empty((new.shape[1], new.shape[0]), np.complex128)
    for row in range(len(new)):
        for i in range(new.shape[1]):
            adjoint[i, row] = new[row, i].conjugate()
    return adjoint


@kernel
def sandwich(density: Array, lattice: Lattice, level: int, factors: Array) -> Array:
    """b† ρ b over the states of `level`, for a Hermitian `density` ρ over those of the level below.

    b† = Σ_j u_j a†_j creates one photon, and `factors` has u_j·√r_j for each slot.
    """
    for _ in range(2):
        density = _raised_rows(density, lattice, level, factors)
    return density


@kernel
def moment_sum(
    rows: Array, gram: Array, sizes: Array, members: Array, weights: Array, following: Array
) -> complex:
    """The factorial moment ⟨a†_1 ... a†_q a_q ... a_1⟩ of q output modes, which may repeat.

    Photons of one *kind* share an input mode and an internal state. `rows`, of shape (q, kinds),
    has each kind's amplitude to reach each of the modes, and `gram` has shape (kinds, kinds).

    Only q photons take part in a term, so the sum is over the ways to choose them. An *option* o
    takes ``sizes[o]`` photons from one input mode, with the weight ``weights[o]``: the kinds
    ``members[o, 0]`` in the bra, and ``members[o, 1]`` in the ket. Options are sorted by input
    mode, and those of the next mode begin at ``following[o]``. Each choice of at most one option
    per mode, with q photons in all, adds the product of its weights times its `_pair_merge`.
    """
    q = len(rows)
    # The choices are walked depth first. Each depth has the option to try next, and the photons
    # and the product of weights of the options above it.
    next_option, filled = np.zeros(q + 1, np.int64), np.zeros(q + 1, np.int64)
    products = np.ones(q + 1, np.complex128)
    kinds = np.empty((2, q), np.int64)
    table = np.ones((1 << q, 1 << q), np.complex128)
    total, depth = 0j, 0
    while depth >= 0:
        option = next_option[depth]
        if option == len(sizes):
            depth -= 1
            continue
        next_option[depth] += 1
        n_taken = filled[depth] + sizes[option]
        if n_taken > q:
            continue
        for i in range(sizes[option]):
            for side in range(2):
                kinds[side, filled[depth] + i] = members[option, side, i]
        if n_taken == q:
            total += products[depth] * weights[option] * _pair_merge(table, rows, gram, kinds)
        else:
            depth += 1
            next_option[depth], filled[depth] = following[option], n_taken
            products[depth] = products[depth - 1] * weights[option]
    return total


@helper
def _pair_merge(table: Array, rows: Array, gram: Array, kinds: Array) -> complex:
    """Σ Π_k conj(rows[k, i_k])·gram[i_k, j_k]·rows[k, j_k], over all orders of q photons.

    i runs over the orders of ``kinds[0]``, and j over those of ``kinds[1]``. `table` is work space
    of shape (2^q, 2^q), indexed [bra mask, ket mask], with 1 at [0, 0].
    """
    for bra in range(1, len(table)):
        row = rows[bit_count(bra) - 1]
        for ket in range(1, len(table)):
            if bit_count(ket) == bit_count(bra):
                total, bra_bits = 0j, bra
                while bra_bits:
                    i, part, ket_bits = kinds[0, lowest_bit(bra_bits)], 0j, ket
                    while ket_bits:
                        j = kinds[1, lowest_bit(ket_bits)]
                        before = table[bra ^ (bra_bits & -bra_bits), ket ^ (ket_bits & -ket_bits)]
                        part += row[j] * gram[i, j] * before
                        ket_bits &= ket_bits - 1
                    total += row[i].conjugate() * part
                    bra_bits &= bra_bits - 1
                table[bra, ket] = total
    return table[-1, -1]
