"""Plain, slow twins of the kernels: what each one computes, with no tricks. Tests compare them.

Where a kernel keeps an array in some clever order, its twin mostly keeps a dictionary from tuples
of photon counts to numbers.
"""

import collections
import functools
import itertools
import math
from collections.abc import Sequence

import mpmath
import numpy as np

from obmps_plugin._base.types import Array

Counts = tuple[int, ...]


def _raised(counts: Counts, j: int) -> Counts:
    """`counts` with one more photon in entry j."""
    return (*counts[:j], counts[j] + 1, *counts[j + 1 :])


def merge(rows: Array, repeats: Sequence[int], caps: Sequence[int]) -> dict[Counts, complex]:
    """Twin of every merge: ⟨t|rows|r⟩ for each input r <= `caps` with as many photons as t.

    `rows` has shape (outputs, sources), and `repeats` is the pattern t. For single photons the
    amplitude of r = (1, ..., 1) is the permanent.
    """
    layer = {(0,) * len(caps): 1 + 0j}
    for row, count in zip(rows, repeats, strict=True):
        for q in range(count):
            merged: dict[Counts, complex] = collections.defaultdict(complex)
            for r, value in layer.items():
                for j, cap in enumerate(caps):
                    if r[j] < cap:
                        merged[_raised(r, j)] += row[j] * math.sqrt((r[j] + 1) / (q + 1)) * value
            layer = merged
    return dict(layer)


def glynn_terms(matrix: Array, counts: Sequence[int]) -> list[complex]:
    """The terms that `glynn.glynn_sum` adds up, with row k repeated ``counts[k]`` times."""
    roots = [np.exp(2j * np.pi * np.arange(count + 1) / (count + 1)) for count in counts[1:]]
    return [np.prod(z) * np.prod(np.append(1, z) @ matrix) for z in itertools.product(*roots)]


def glynn_minors(matrix: Array, counts: Sequence[int]) -> Array:
    """Twin of `samplers.glynn_minors`: Glynn's sum with each column left out in turn."""
    columns = range(matrix.shape[1])
    return np.array([sum(glynn_terms(np.delete(matrix, j, axis=1), counts)) for j in columns])


def lattice_states(caps: Sequence[int], top: int) -> list[Counts]:
    """The states r <= `caps` of up to `top` photons, in the order that `lattice` gives them."""
    states = itertools.product(*(range(cap, -1, -1) for cap in caps))
    return sorted((r for r in states if sum(r) <= top), key=sum)


def add_photon(amplitudes: dict[Counts, complex], column: Array) -> dict[Counts, complex]:
    """Twin of `creation.add_photon`: apply Σ_k column[k]·a†_k to a state."""
    grown: dict[Counts, complex] = collections.defaultdict(complex)
    for pattern, value in amplitudes.items():
        for k, entry in enumerate(column):
            grown[_raised(pattern, k)] += entry * math.sqrt(pattern[k] + 1) * value
    return dict(grown)


def lose_photon(probabilities: dict[Counts, float]) -> dict[Counts, float]:
    """Twin of `creation.lose_photon`: ``fewer[t - e_k] += t_k·probabilities[t]``."""
    fewer: dict[Counts, float] = collections.defaultdict(float)
    for pattern, value in probabilities.items():
        for k, count in enumerate(pattern):
            if count:
                fewer[(*pattern[:k], count - 1, *pattern[k + 1 :])] += count * value
    return dict(fewer)


def polynomial_permanent(forms: Array) -> dict[Counts, complex]:
    """The coefficients of Per(Σ_v z_v·forms[v]), by the powers of the variables z_v.

    Twin of `polynomial.merge_polynomials` and `batch_merge.mixed_permanents`.
    """
    n_variables, n, _ = forms.shape
    terms: dict[Counts, complex] = collections.defaultdict(complex)
    for order in itertools.permutations(range(n)):
        for picks in itertools.product(range(n_variables), repeat=n):
            powers = tuple(picks.count(v) for v in range(n_variables))
            terms[powers] += forms[picks, range(n), order].prod()
    return dict(terms)


def moment_sum(rows: Array, gram: Array) -> complex:
    """Twin of `pair_merge.moment_sum`, for one photon in each input mode."""
    q, n = rows.shape
    return sum(
        (rows[range(q), bra].conj() * rows[range(q), ket] * gram[bra, ket]).prod()
        for bra in itertools.permutations(range(n), q)
        for ket in itertools.permutations(bra)
    )


Table = dict[tuple[Counts, Counts], complex]


def apply_series(table: Table, form: Array, weights: Sequence[float], caps: Sequence[int]) -> Table:
    """Twin of `doubled_merge.apply_series`, on the entries ``table[bra, ket]``.

    A lone photon is one whose row and column of `form` are 0 off the diagonal.
    """
    total: Table = collections.defaultdict(complex)
    for power, weight in enumerate(weights):
        following: Table = collections.defaultdict(complex)
        for (bra, ket), value in table.items():
            total[bra, ket] += weight * value
            for i, j in itertools.product(range(len(caps)), repeat=2):
                if bra[i] < caps[i] and ket[j] < caps[j]:
                    factor = form[i, j] * math.sqrt((bra[i] + 1) * (ket[j] + 1)) / (power + 1)
                    following[_raised(bra, i), _raised(ket, j)] += factor * value
        table = following
    return dict(total)


def apply_line(
    table: Array,
    widths: Array,
    bond: tuple[Array, Array, Array],
    new_bond: tuple[Array, Array, Array],
    entries: tuple[Array, Array, Array, Array],
    rule: tuple[int, int, int, int],
) -> tuple[Array, Array, Array]:
    """Twin of `sectors.apply_line`: dense products of sectors, set side by side."""
    (sizes, sector, _), (new_sizes, new_sector, _) = bond, new_bond
    old, new, counts, values = entries
    shift, slope, low, high = rule
    line = np.zeros((max(high, counts.max()) + 1, len(new_sector), len(sector)), complex)
    np.add.at(line, (counts, new, old), values)
    blocks = [np.zeros((size, 0), complex) for size in new_sizes]
    offsets = np.full((len(sizes), high - low + 1), -1)
    for from_sector, flat in enumerate(np.split(table, np.cumsum(sizes * widths)[:-1])):
        for count in range(low, high + 1):
            to_sector = from_sector + shift + slope * count
            if widths[from_sector] and 0 <= to_sector < len(blocks) and new_sizes[to_sector]:
                offsets[from_sector, count - low] = blocks[to_sector].shape[1]
                part = line[count][new_sector == to_sector][:, sector == from_sector]
                product = part @ flat.reshape(sizes[from_sector], widths[from_sector])
                blocks[to_sector] = np.hstack([blocks[to_sector], product])
    new_widths = np.array([block.shape[1] for block in blocks])
    return np.concatenate([block.ravel() for block in blocks]), new_widths, offsets


def index_blocks(
    ranks: Array,
    new_ranks: Array,
    heights: Array,
    offsets: Array,
    rule: tuple[int, int, int, int],
) -> Array:
    """Twin of `sectors.index_blocks`: list every index that the rule allows, and sort them."""
    shift, slope, low, _ = rule
    sector = np.repeat(np.arange(len(ranks)), ranks)
    new_sector = np.repeat(np.arange(len(new_ranks)), new_ranks)
    listed = sorted(
        (to_sector, from_sector, low + above_low, i, j)
        for i, from_sector in enumerate(sector)
        for j, to_sector in enumerate(new_sector)
        for above_low in np.flatnonzero(offsets[from_sector] >= 0)
        if to_sector == from_sector + shift + slope * (low + above_low)
    )
    return np.array([(i, j, count) for _, _, count, i, j in listed]).reshape(-1, 3).T


def rotation(matrix: Array, counts: tuple[int, int]) -> dict[Counts, complex]:
    """Twin of `rotation_entries`: the amplitude of each pair of counts that `counts` leads to."""
    total = sum(counts)
    return {(k, total - k): merge(matrix, (k, total - k), counts)[counts] for k in range(total + 1)}


def mix(state: dict[Counts, Array], slot: int, gate: Array) -> dict[Counts, Array]:
    """Twin of `memory_modes.mix`: a `rotation` of the last mode and `slot`."""
    mixed: dict[Counts, Array] = {}
    for pattern, value in state.items():
        for (on_top, in_slot), entry in rotation(gate, (pattern[-1], pattern[slot])).items():
            after = (*pattern[:slot], in_slot, *pattern[slot + 1 : -1], on_top)
            mixed[after] = mixed.get(after, 0) + entry * value
    return mixed


def gate_on_pair(matrix: Array, pair: Array) -> Array:
    """Twin of `apply_to_pair` for a rotation, on a dense ``pair[left, c1, c2, right]``."""
    n_left, first, second, n_right = pair.shape
    result = np.zeros((n_left, first + second - 1, first + second - 1, n_right), complex)
    for c1, c2 in itertools.product(range(first), range(second)):
        for (k1, k2), value in rotation(matrix, (c1, c2)).items():
            result[:, k1, k2] += value * pair[:, c1, c2]
    return result


def step(old: Array, coefficients: Array, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
    """Twin of `take_step`, with each list of moves as an array [new state, old state, slot]."""
    arrays = []
    for axis, (starts, sources, slots) in enumerate((rows, columns)):
        targets = np.arange(len(starts) - 1).repeat(np.diff(starts))
        arrays.append(np.zeros((len(starts) - 1, old.shape[axis], coefficients.shape[axis])))
        np.add.at(arrays[-1], (targets, sources, slots), 1)
    return np.asarray(np.einsum("aip,bjq,pq,ij->ab", *arrays, coefficients, old))


def signed_hafnian(matrix: Array, loops: Array) -> complex:
    """The mean over all signs, with no power dropped. Entry [j, k, d] is that of x^d in B_jk."""
    n_pairs, total = len(matrix) // 2, 0j

    def times(a: Array, b: Array) -> Array:
        return np.convolve(a, b)[: n_pairs + 1]

    for signs in itertools.product((1, -1), repeat=n_pairs):
        one, x = np.eye(2, n_pairs + 1)
        entries, singles, closed = matrix[:, :, None] * one, loops[:, None] * one, one
        for pair, sign in enumerate(signs):
            u, v, step = 2 * pair, 2 * pair + 1, sign * x
            closing = entries[u, v] + times(singles[u], singles[v])
            closed = times(closed, one + times(step, closing))
            for j in range(v + 1, len(matrix)):
                ju, jv = times(step, entries[u, j]), times(step, entries[v, j])
                singles[j] += times(ju, singles[v]) + times(jv, singles[u])
                for k in range(j + 1, len(matrix)):
                    entries[j, k] += times(ju, entries[v, k]) + times(jv, entries[u, k])
        total += math.prod(signs) * closed[n_pairs]
    return total / 2**n_pairs


def wick_mean(pairs: Array, singles: Array, lines: Sequence[Array]) -> complex:
    """Twin of `wick_merge`: the mean of Π (line·v), as a sum over all the ways to pair them."""
    if not len(lines):
        return 1
    first, *rest = lines
    total = first @ singles * wick_mean(pairs, singles, rest) if singles.any() else 0
    for place, other in enumerate(rest):
        total += first @ pairs @ other * wick_mean(pairs, singles, rest[:place] + rest[place + 1 :])
    return complex(total)


def total_counts(ratios: Array, shifts: Array, length: int) -> Array:
    """The series of Π (1 - ratio·z)^(-½)·exp(shift·z / (1 - ratio·z)), factor by factor."""
    series = np.eye(1, length)[0]
    for ratio, shift in zip(ratios, shifts, strict=True):
        factor = [
            sum(
                shift**k
                / math.factorial(k)
                * ratio ** (n - k)
                * math.gamma(n + 0.5)
                / (math.gamma(k + 0.5) * math.factorial(n - k))
                for k in range(n + 1)
            )
            for n in range(length)
        ]
        series = np.convolve(series, factor)[:length]
    return series


def no_click(excess: Array, shift: Array) -> mpmath.mpf:
    """Twin of one leaf of `no_clicks`: exp(-½ sᵀW⁻¹s) / √det W, for W = I + `excess`."""
    if not len(excess):
        return mpmath.mpf(1)
    w, s = mpmath.eye(len(excess)) + mpmath.matrix(excess.tolist()), mpmath.matrix(shift.tolist())
    return mpmath.exp(-(s.T * mpmath.lu_solve(w, s))[0] / 2) / mpmath.sqrt(mpmath.det(w))


def row_amplitudes(bargmann: Array, loops: Array, counts: Sequence[int], n_levels: int) -> Array:
    """Twin of a step of `gaussian_shots.draw`: those of the row that follows the `counts`."""

    @functools.cache
    def loop_hafnian(rows: Counts) -> complex:
        if not rows:
            return 1
        first, rest = rows[0], rows[1:]
        return complex(
            loops[first] * loop_hafnian(rest)
            + sum(
                bargmann[first, j] * loop_hafnian(rest[:i] + rest[i + 1 :])
                for i, j in enumerate(rest)
            )
        )

    earlier = tuple(np.repeat(range(len(counts)), counts).tolist())
    return np.array(
        [
            loop_hafnian(earlier + (len(counts),) * n) / float(math.factorial(n)) ** 0.5
            for n in range(n_levels)
        ]
    )
