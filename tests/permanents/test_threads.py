"""Large tables are shared among threads. Small ones are made to be, and held against thewalrus."""

import itertools
import math
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.special
from thewalrus import perm

import obmps_plugin as ob
from obmps_plugin._base.team import Team
from obmps_plugin._fock.block import Block
from obmps_plugin._obmps.merge import all_amplitudes
from obmps_plugin._obmps.merge import dense as dense_merge
from obmps_plugin._obmps.merge import light_cone as light_cone_merge
from obmps_plugin._permanents import methods
from tests.support import haar


def permanent(matrix, pattern, photons):
    return perm(matrix.repeat(pattern, axis=0).repeat(photons, axis=1))


def amplitude(matrix, pattern, photons):
    norm = math.prod(map(math.factorial, [*pattern, *photons])) ** 0.5
    return permanent(matrix, pattern, photons) / norm


@pytest.mark.parametrize("uncut", [0, 100, 10**9])
@pytest.mark.parametrize(
    ("n", "width", "doubled"), [(17, 6, 0), (14, 5, 3), (16, 16, 0), (12, 2, 5)]
)
def test_the_light_cone_merge(monkeypatch, n, width, doubled, uncut):
    monkeypatch.setattr(light_cone_merge, "_LONGEST_UNCUT", uncut)
    band, rng = np.triu(np.tril(haar(n, n), width), -width), np.random.default_rng(n)
    photons = 1 + (rng.permutation(n) < doubled)
    pattern = np.append(photons[:-2], photons[:-3:-1])
    block, values = Block.of(band, pattern, photons), []
    for threads in 1, 2:
        with ob.options(threads=threads):
            values.append(methods._light_cone_method(block, False).compute(block).value.value())
    assert values[0] == values[1]
    assert values[0] == pytest.approx(permanent(band, pattern, photons), rel=1e-9, abs=0)


@pytest.mark.parametrize("herald", [{}, {2: 1, 7: 1}])
def test_all_amplitudes(monkeypatch, herald):
    monkeypatch.setattr(all_amplitudes, "_ENTRIES_PER_CALL", 7)
    matrix, photons = haar(8, 3), np.array([2, 0, 1, 1, 0, 0, 1, 0])
    with ob.options(threads=2):
        found = all_amplitudes.all_amplitudes(matrix, photons, herald)
    patterns = [p for p in ob.fock_basis(8, 5) if all(p[k] == n for k, n in herald.items())]
    expected = [amplitude(matrix, pattern, photons) for pattern in patterns]
    assert found == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.fixture
def short_runs(monkeypatch):
    """Many runs and many chunks, at a size that has cheap references."""
    monkeypatch.setattr(dense_merge, "_LOW_BITS", 5)
    monkeypatch.setattr(dense_merge, "_UNCUT_COLUMNS", 0)
    monkeypatch.setattr(dense_merge, "CHUNK_OPERATIONS", 20_000)
    yield
    dense_merge.cost.cache_clear()


@pytest.mark.parametrize("n", [7, 8, 11, 14, 17])
def test_the_dense_merge(short_runs, n):
    matrix, values = haar(2 * n, n)[:n, :n], []
    for threads in 1, 2:
        with ob.options(threads=threads):
            values.append(dense_merge.merge(matrix))
    assert values[0] == values[1] == pytest.approx(perm(matrix), rel=1e-9, abs=0)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("k", [0, 1, 4, 7, 12, 13])
def test_the_stopped_dense_merge(short_runs, k, threads):
    rows, weights = haar(13, k)[:k], np.linspace(0.2, 0.9, 13)
    right = sum(
        abs(perm(rows[:, kept]) if k else 1) ** 2 * np.delete(weights, kept).prod()
        for kept in map(list, itertools.combinations(range(13), k))
    )
    with ob.options(threads=threads):
        assert dense_merge.stopped(rows, weights) == pytest.approx(right, rel=1e-10, abs=0)


@pytest.mark.parametrize("n", [17, 20, 24, 29])
def test_no_run_overwrites_what_is_still_to_be_read(n):
    low = dense_merge._low_bits(n)
    firsts, room = dense_merge._layout(n, low, n - 2, True)
    n_high = np.array([run.bit_count() for run in range(1 << n - 2 - low)])
    old_ends = None
    for level, first in enumerate(firsts):
        lengths = scipy.special.comb(low, level - n_high).round()
        ends = first + lengths.cumsum()
        assert ends[-1] <= room
        if level and room < 2 * math.comb(n - 2, (n - 2) // 2):
            assert (ends - lengths - old_ends).min() == 0
        old_ends = ends
    assert n < 24 or 4 * room < 1.3 * math.comb(n, n // 2)


def test_threads_give_way_to_max_memory():
    matrix = haar(44, 1)[:22, :22]
    with ob.options(threads=2):
        right, limit = ob.permanent(matrix, method="merge"), 1.2 * dense_merge.cost(22).memory
        with ob.options(max_memory=limit):
            tracemalloc.start()
            found, peak = ob.permanent(matrix, method="merge"), tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    assert found == right == pytest.approx(perm(matrix), rel=1e-8, abs=0)
    assert peak <= limit


def test_a_team_answers_in_order_and_shares_the_work():
    both = threading.Barrier(2, timeout=60)

    def square(k):
        if k < 2:
            both.wait()
        return k * k

    with Team(2) as team:
        for tasks in range(50), (k for k in range(50)):
            assert list(team.map(square, tasks)) == [k * k for k in range(50)]
        assert list(team.map(square, [])) == []


@pytest.mark.parametrize("in_caller", [True, False])
def test_a_team_passes_an_error_on_and_leaves_no_thread(in_caller):
    both, before = threading.Barrier(2, timeout=60), set(threading.enumerate())

    def fail(k):
        if k < 2:
            both.wait()
            if (threading.current_thread() in before) == in_caller:
                raise MemoryError

    with pytest.raises(MemoryError), Team(2) as team:
        list(team.map(fail, range(50)))
    assert set(threading.enumerate()) <= before
