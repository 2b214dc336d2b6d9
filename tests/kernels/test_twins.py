"""Each kernel against its plain twin."""

import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

from obmps_plugin._base.scaled import root_factorials
from obmps_plugin._doubled.layout import Layout
from obmps_plugin._fock import orders
from obmps_plugin._fock.block import Block
from obmps_plugin._fock.masks import Masks
from obmps_plugin._kernels import (
    batch_merge,
    doubled_merge,
    glynn,
    memory_modes,
    pair_merge,
    pairs,
    samplers,
)
from obmps_plugin._kernels.glynn_in_pairs import glynn_sum_in_pairs
from obmps_plugin._kernels.matching import cheapest_flow, sinkhorn
from obmps_plugin._kernels.small_merge import small_merge
from obmps_plugin._model.factors import Factor
from obmps_plugin._obmps.merge import all_amplitudes
from obmps_plugin._obmps.merge import dense as dense_merge
from obmps_plugin._obmps.truncated import gates, reading
from obmps_plugin._obmps.truncated.budget import Budget
from obmps_plugin._obmps.truncated.cutting import Cutter
from obmps_plugin._obmps.truncated.givens import Step
from obmps_plugin._permanents import methods
from obmps_plugin._permanents.amplitudes import slot_rows
from tests.kernels import twins
from tests.support import gaussian, haar


def close(value):
    return pytest.approx(value, rel=1e-11, abs=1e-13)


def plain_permanent(matrix):
    ones = (1,) * len(matrix)
    return twins.merge(matrix, ones, ones)[ones]


@pytest.mark.parametrize("n", range(9))
def test_small_merge(n):
    matrix = gaussian(n, n, n)
    assert small_merge(matrix) == close(plain_permanent(matrix))
    assert small_merge(matrix.real.copy()) == close(plain_permanent(matrix.real))


@pytest.mark.parametrize("n", [6, 7, 9, 12, 13, 14, 15])
def test_dense_merge(n):
    matrix = gaussian(n, n, n)
    assert dense_merge.merge(matrix) == close(plain_permanent(matrix))


@pytest.mark.parametrize(("n", "k"), [(6, 0), (6, 1), (6, 5), (7, 7), (9, 4), (14, 3), (14, 9)])
def test_stopped_dense_merge(n, k):
    rows, weights = gaussian(k, n, k), np.random.default_rng(n).random(n)
    layer = twins.merge(rows, [1] * k, [1] * n)
    total = sum(abs(v) ** 2 * weights[np.equal(r, 0)].prod() for r, v in layer.items())
    assert dense_merge.stopped(rows, weights) == close(total)


@pytest.mark.parametrize("counts", [[1], [1] * 3, [1] * 7, [1] * 14, [1, 2, 2, 3], [2, 3, 5, 40]])
def test_glynn(counts):
    counts, n = np.array(counts), sum(counts)
    matrix = gaussian(len(counts), n + 1, n) / len(counts) ** 0.5
    settings = int(glynn.split_rows(counts)[1])
    for square in [matrix[:, :n].copy()] + [matrix.real[:, :n].copy()] * (n == len(counts)):
        terms = np.array(twins.glynn_terms(square, counts))
        halves = [glynn.glynn_sum(square, counts, *s) for s in ((0, 1), (1, settings))]
        total, size = np.sum(halves, axis=0)
        assert abs(total - terms.sum()) < 1e-13 * np.abs(terms).sum()
        assert size.real == close(np.abs(terms.real).sum() + np.abs(terms.imag).sum()) or (
            counts.max() > 1 and 0.5 <= size.real / np.abs(terms).sum() <= 2
        )
    if n < 14:
        minors = samplers.glynn_minors(matrix, counts, 0, settings)
        assert minors == close(twins.glynn_minors(matrix, counts))


@pytest.mark.parametrize("counts", [[1], [1] * 2, [1] * 15, [1] * 16, [1, 2, 2, 3], [2] * 9 + [3]])
def test_glynn_in_pairs(counts):
    counts, n = np.array(counts), sum(counts)
    matrix, settings = gaussian(len(counts), n, n), int(glynn.split_rows(counts)[1])
    terms = np.array(twins.glynn_terms(matrix, counts))
    spans = (0, 1), (1, settings)
    total, size = np.sum([glynn_sum_in_pairs(matrix, counts, *span) for span in spans], axis=0)
    assert abs(total - terms.sum()) < 1e-15 * np.abs(terms).sum()
    assert size.real == close(glynn.glynn_sum(matrix, counts, 0, settings)[1])


@pytest.mark.parametrize("seed", range(40))
def test_banded_merge_on_either_side(seed):
    rng = np.random.default_rng(seed)
    m, k = rng.integers(1, 8, 2)
    flow = rng.poisson(0.25, (m, k))
    flow[np.arange(m), rng.integers(k, size=m)] += 1
    flow[rng.integers(m, size=k), np.arange(k)] += 1
    matrix = gaussian(m, k, seed) * ((flow > 0) | (rng.random((m, k)) < 0.3))
    t, s = flow.sum(axis=1), flow.sum(axis=0)
    expected = twins.merge(matrix, t, s)[tuple(s)] * root_factorials(np.append(t, s)).value()
    block = Block.of(matrix, t, s)
    for flip in (False, True):
        route = methods._light_cone_method(block.transposed() if flip else block, flip)
        assert route.compute(block).value.value() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "masks",
    [Masks((), 0), Masks((1,) * 6, 3), Masks((2, 1, 3), 6), Masks((1, 2, 4, 4, 4), 5, 2, 2)],
)
def test_lattice(masks):
    states = twins.lattice_states(masks.caps, masks.top)
    if masks.free >= 0:
        states = [r for r in states if sum(r[masks.free :]) <= masks.free_total]
    levels, starts, sources, slots = masks.build()
    entries, counts = masks.slots()
    assert np.diff(levels).tolist() == np.bincount(list(map(sum, states))).tolist()
    assert starts[-1] == len(sources) == masks.moves.sum()
    for i, state in enumerate(states):
        moves = slice(starts[i], starts[i + 1])
        assert entries[slots[moves]].tolist() == np.flatnonzero(state).tolist()
        assert counts[slots[moves]].tolist() == [count for count in state if count]
        for source, j in zip(sources[moves], entries[slots[moves]], strict=True):
            assert np.subtract(state, states[source]).tolist() == np.eye(len(state))[j].tolist()


@pytest.mark.parametrize("caps", [(1, 1, 1, 1, 1), (2, 1, 2)])
def test_batch_merges(caps):
    matrix, sinks = gaussian(4, len(caps), 1), gaussian(2, len(caps), 2)
    masks = Masks(caps, 5)
    rows, rng = slot_rows(matrix, masks), np.random.default_rng(0)
    whole, part = rng.multinomial(5, [0.25] * 4, 7), rng.multinomial(2, [0.25] * 4, 7)

    amplitudes = batch_merge.pattern_amplitudes(masks.build(), rows, whole)
    assert amplitudes == close([twins.merge(matrix, t, caps)[caps] for t in whole])

    top = [r for r in twins.lattice_states(caps, 2) if sum(r) == 2]
    weights = rng.random(len(top))
    stopped = batch_merge.stopped_probabilities(Masks(caps, 2).build(), rows, part, weights)
    layers = [twins.merge(matrix, t, caps) for t in part]
    assert stopped == close([weights @ np.abs([layer[r] for r in top]) ** 2 for layer in layers])

    sunk = batch_merge.sunk_probabilities(
        masks.build(), rows, part, slot_rows(sinks, masks), np.zeros(2, int)
    )
    both = np.vstack([matrix, sinks])
    assert sunk == close(
        [
            sum(abs(twins.merge(both, [*t, m, 3 - m], caps)[caps]) ** 2 for m in range(4))
            for t in part
        ]
    )


def test_mixed_permanents():
    forms, points = gaussian(12, 4, 3).reshape(3, 4, 4), gaussian(6, 3, 4)
    masks = Masks((1,) * 4, 4)
    terms = twins.polynomial_permanent(forms)
    expected = [sum(c * np.prod(z ** np.array(p)) for p, c in terms.items()) for z in points]
    assert batch_merge.mixed_permanents(masks.build(), forms, masks.slots()[0], points) == close(
        expected
    )


@pytest.mark.parametrize(("n_modes", "n"), [(1, 3), (2, 5), (3, 4), (7, 3), (12, 2)])
def test_adding_and_losing_a_photon(n_modes, n, monkeypatch):
    monkeypatch.setattr(all_amplitudes, "_ENTRIES_PER_CALL", 5)  # Resume often.
    matrix = gaussian(n_modes, n, n)
    state = {(0,) * n_modes: 1}
    for column in matrix.T:
        state = twins.add_photon(state, column)
    listed = sorted(state, reverse=True)
    assert all_amplitudes.all_amplitudes(matrix, np.ones(n, int)) == close(
        [state[t] for t in listed]
    )

    fewer = twins.lose_photon({t: abs(state[t]) for t in listed})
    out = np.zeros(len(fewer))
    all_amplitudes.lose_photon(out, np.abs([state[t] for t in listed]), n_modes, n)
    assert out == close([fewer[t] for t in sorted(fewer, reverse=True)])


def test_pair_merges():
    caps, root = (2, 1, 2), gaussian(3, 3, 0)
    masks, gram = Masks(caps, 3), root.conj().T @ root
    (entries, counts), lattice = masks.slots(), masks.build()
    form = density = np.ones((1, 1), complex)
    state = {(0, 0, 0): 1}
    for level in (1, 2, 3):
        states = [r for r in twins.lattice_states(caps, level) if sum(r) == level]
        form = pair_merge.overlaps(form, lattice, level, gram, entries, np.sqrt(counts))
        assert form == close(
            np.array([[twins.merge(gram, a, caps)[b] for b in states] for a in states])
        )
        factors = root[level - 1][entries] * np.sqrt(counts)
        density = pair_merge.sandwich(density, lattice, level, factors)
        state = twins.add_photon(state, root[level - 1])
        ket = np.array([state[r] for r in states])
        assert density == close(np.outer(ket, ket.conj()))


def test_moment_sum():
    rows, gram = gaussian(3, 5, 1), gaussian(5, 5, 2)
    members = np.zeros((5, 2, 3), int)
    members[:, :, 0] = np.arange(5)[:, None]
    options = np.ones(5, int), members, np.ones(5, complex), np.arange(1, 6)
    assert pair_merge.moment_sum(rows, gram, *options) == close(twins.moment_sum(rows, gram))


@pytest.mark.parametrize("seed", range(20))
def test_cheapest_flow_and_sinkhorn(seed):
    rng = np.random.default_rng(seed)
    t, s = 1 + rng.multinomial(4, [1 / 6] * 6), 1 + rng.multinomial(5, [1 / 5] * 5)
    prices = rng.integers(1, 30, (6, 5)) * (rng.random((6, 5)) < 0.6)
    block = Block.of(prices, t, s)
    starts, columns, column_starts, _ = block.graph
    possible, flow, u, v = cheapest_flow(
        starts, block.rows, columns, column_starts, block.by_column, block.values, t, s
    )
    square = np.where(prices, prices, 10**6).repeat(t, axis=0).repeat(s, axis=1)
    best = square[linear_sum_assignment(square)].sum()
    assert possible == (best < 10**6)
    if possible:
        assert flow @ block.values == best == u @ t + v @ s
        assert (block.values >= u[block.rows] + v[columns]).all()

    full = Block.of(prices + 1.0, t, s)
    x, y = sinkhorn(full.rows, full.columns, full.values, t, s, 200)
    assert (x[:, None] * (prices + 1) * y).sum(axis=1) == close(t)


def test_every_candidate_order_is_a_permutation():
    matrix = gaussian(30, 30) * (np.random.default_rng(1).random((30, 30)) < 0.05) + np.eye(30)
    block = Block.of(matrix, np.ones(30, int), np.ones(30, int))
    candidates = [sorted(candidate) for candidate in orders._candidates(block)]
    assert len(candidates) > 3
    assert all(candidate == list(range(30)) for candidate in candidates)


@pytest.mark.parametrize("room", [3, 100])
def test_rotation_entries(room):
    matrix = gaussian(2, 2)
    starts, targets, values = pairs.rotation_entries(matrix, (3, 5), (2, 5), room)
    for counts in np.ndindex(3, 5):
        entries = slice(*starts[counts])
        right = twins.rotation(matrix, counts) if 2 <= sum(counts) <= 5 else {}
        right = {target: value for target, value in right.items() if max(target) < room}
        assert dict(
            zip(map(tuple, targets[entries].tolist()), values[entries], strict=True)
        ) == close(right)


@pytest.mark.parametrize("modulus", [0, 1, 2])
def test_a_gate_on_a_pair_of_sites(modulus):
    totals = np.indices((3,) * 4).sum(axis=0)
    ket = gaussian(9, 9).reshape(totals.shape) * ((totals - 4) % (modulus or 99) == 0)
    factor = Factor((0, 1, 2, 3), np.argwhere(ket), ket[ket != 0])
    budget = Budget("a test", 4)
    state = reading.from_factors([factor], 4, Cutter(None, 0.0, budget))
    assert state.modulus == modulus
    gates.apply_steps(state, [Step(1, haar(2))], Cutter(None, 0.0, budget))
    arrays = [site.dense(dim) for site, dim in zip(state.sites, (3, 5, 5, 3), strict=True)]
    ours = np.einsum("aib,bjc,ckd,dle->ijkl", *arrays) * state.scale.value()
    assert ours == close(twins.gate_on_pair(haar(2), ket))


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize(("n_slots", "slot"), [(2, 0), (3, 1), (7, 0), (7, 2), (7, 5), (8, 1)])
def test_a_gate_on_memory_modes(n_slots, slot, width):
    gate, held = gaussian(2, 2), [4, 0, 2]
    fewer = memory_modes.count_patterns(n_slots, max(held))
    states = []
    for n in held:
        picks = itertools.combinations_with_replacement(range(n_slots), n)
        patterns = [tuple(pick.count(k) for k in range(n_slots)) for pick in picks]
        patterns.sort(key=lambda pattern: np.cumsum(pattern)[::-1].tolist())
        states.append(dict(zip(patterns, gaussian(len(patterns), width, n), strict=True)))
    vectors = np.concatenate([row for state in states for row in state.values()])
    table = memory_modes.splitter_table(gate, max(held), max(held))
    memory_modes.mix(vectors, np.array(held), np.full(3, width), n_slots, slot, table, fewer)
    mixed = [twins.mix(state, slot, gate) for state in states]
    right = [after[t] for state, after in zip(states, mixed, strict=True) for t in state]
    assert vectors == close(np.concatenate(right))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("imbalance", [0, 2])
def test_a_series_of_the_doubled_merge(imbalance, direction):
    caps, lone_caps = (2, 1, 1), (1, 2)
    layout = Layout(Masks(caps, 4), Masks(lone_caps, 3), imbalance)
    states, lone_states = twins.lattice_states(caps, 4), twins.lattice_states(lone_caps, 3)
    keys = [
        (bra + lone, ket + lone)
        for bra, ket, lone in itertools.product(states, states, lone_states)
        if abs(sum(bra) - sum(ket)) <= imbalance
    ]
    form, chances = gaussian(3, 3) + gaussian(3, 3).conj().T, np.array([0.3, 0.7])
    old, weights = gaussian(5, len(keys)), abs(gaussian(5, 4)) * [1, 0, 1, 1]
    if not imbalance:
        old = old + old[:, [keys.index(key[::-1]) for key in keys]].conj()
    (slots, digits), (lone_slots, lone_digits) = layout.masks.slots(), layout.lone.slots()
    new = np.zeros_like(old)
    doubled_merge.apply_series(
        *(new, old, np.array([[0, 7, 0]] * 2), weights, direction, layout.entries),
        *(layout.moves(False, direction), form[slots][:, slots] * np.outer(digits, digits) ** 0.5),
        *(layout.moves(True, direction), chances[lone_slots] * lone_digits + 0j),
        *(not imbalance, np.empty((3, 4 * len(keys)), complex)),
    )

    def by_twin(values, series):
        table = dict(zip(keys, values, strict=True))
        table = twins.apply_series(table, block_diag(form, *chances), series, caps + lone_caps)
        return np.array([table[key] for key in keys])

    for before, after, series in zip(old, new, weights, strict=True):
        if direction > 0:
            assert after == close(by_twin(before, series))
        else:
            assert after @ old[0] == close(before @ by_twin(old[0], series))
