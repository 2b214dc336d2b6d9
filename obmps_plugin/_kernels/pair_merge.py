"""Merges that carry a ket mask and a bra mask together."""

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
    """Per(gram[r', r]) / √(r'! r!) for the states of `level`, from those of the level below.

    Slot i of the lattice belongs to entry ``entries[i]``, and ``roots[i]`` is √count.
    """
    levels, starts, sources, slots = lattice
    first, below, size = levels[level], levels[level - 1], levels[level + 1] - levels[level]
    new = np.empty((size, size), np.complex128)
    for bra in range(size):
        move = starts[first + bra]
        row, minors = gram[entries[slots[move]]], old[sources[move] - below]
        for ket in range(bra + 1):
            total = 0j
            for e in range(at(starts, first + ket), at(starts, first + ket + 1)):
                slot = at(slots, e)
                factor = at(row, at(entries, slot)) * at(roots, slot)
                total += factor * at(minors, at(sources, e) - below)
            new[bra, ket] = total * (1 / roots[slots[move]])
            new[ket, bra] = new[bra, ket].conjugate()
    return new


@helper
def _raised_rows(old: Array, lattice: Lattice, level: int, factors: Array) -> Array:
    """``(b† old)†``, where slot i of the lattice has the amplitude ``factors[i]`` in b†."""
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
    """b† ρ b on `level`, for a Hermitian ρ on the level below."""
    for _ in range(2):
        density = _raised_rows(density, lattice, level, factors)
    return density


@kernel
def moment_sum(
    rows: Array, gram: Array, sizes: Array, members: Array, weights: Array, following: Array
) -> complex:
    """The factorial moment of the modes whose `rows` are given, as a sum over few photons.

    An *option* takes ``sizes[o]`` photons from one input mode: the kinds ``members[o, 0]`` in the
    bra and ``members[o, 1]`` in the ket. Those of the next mode begin at ``following[o]``. Every
    choice of options with a photon per row adds its weights times a pair merge of the rows.
    """
    q = len(rows)
    chosen, filled = np.zeros(q + 1, np.int64), np.zeros(q + 1, np.int64)
    products = np.ones(q + 1, np.complex128)
    kinds = np.empty((2, q), np.int64)
    table = np.ones((1 << q, 1 << q), np.complex128)
    total, depth = 0j, 0
    while depth >= 0:
        o = chosen[depth]
        if o == len(sizes):
            depth -= 1
            continue
        chosen[depth] += 1
        end = filled[depth] + sizes[o]
        if end > q:
            continue
        for i in range(sizes[o]):
            for side in range(2):
                kinds[side, filled[depth] + i] = members[o, side, i]
        if end == q:
            total += products[depth] * weights[o] * _pair_merge(table, rows, gram, kinds)
        else:
            depth += 1
            chosen[depth], filled[depth] = following[o], end
            products[depth] = products[depth - 1] * weights[o]
    return total


@helper
def _pair_merge(table: Array, rows: Array, gram: Array, kinds: Array) -> complex:
    for bra in range(1, len(table)):
        row = rows[bit_count(bra) - 1]
        for ket in range(1, len(table)):
            if bit_count(ket) == bit_count(bra):
                total, bras = 0j, bra
                while bras:
                    i, part, kets = kinds[0, lowest_bit(bras)], 0j, ket
                    while kets:
                        j = kinds[1, lowest_bit(kets)]
                        before = table[bra ^ (bras & -bras), ket ^ (kets & -kets)]
                        part += row[j] * gram[i, j] * before
                        kets &= kets - 1
                    total += row[i].conjugate() * part
                    bras &= bras - 1
                table[bra, ket] = total
    return table[-1, -1]
