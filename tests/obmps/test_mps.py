import re
import tracemalloc

import numpy as np
import pytest
import quimb.tensor as qtn
from scipy.sparse import csr_array

import obmps_plugin as ob
from tests.state.references import as_array, dense, entry, heralded
from tests.support import SPLITTER, brickwork, expand, gaussian, haar

CASES = {
    "haar": (haar(5), [1, 1, 0, 1, 1]),
    "bunched": (haar(4, 2), [2, 0, 3, 1]),
    "shallow": (brickwork(8, 2), [1, 0, 1, 0, 2, 0, 1, 0]),
    "tall": (gaussian(5, 2) / 3, [2, 1]),
    "wide": (gaussian(2, 5) / 2, [1, 1, 1, 0, 2]),
    "gaps": (haar(5) * (gaussian(5, 5, 3).real > -0.3), [1, 1, 1, 1, 0]),
    "permutation": (np.eye(4)[[1, 2, 0, 3]] * 1j, [1, 2, 0, 0]),
    "splitter": (SPLITTER, [3, 3]),
    "vacuum": (haar(3), [0, 0, 0]),
}


@pytest.mark.parametrize("kind", [np.array, csr_array])
@pytest.mark.parametrize("name", CASES)
def test_exact_canonical_and_smallest(name, kind):
    matrix, photons = CASES[name]
    mps = ob.OBMPS(kind(matrix), photons).to_mps()
    assert isinstance(mps, qtn.MatrixProductState)
    assert not mps.cyclic
    dim, reference = mps.phys_dim(0), expand(matrix, photons)
    assert dim == 1 + max(max(pattern) for pattern in reference)
    right = as_array(reference, len(matrix), dim)
    np.testing.assert_allclose(dense(mps), right, atol=1e-13)
    ranks = [np.linalg.matrix_rank(right.reshape(dim**k, -1), 1e-13) for k in range(1, mps.L)]
    assert mps.bond_sizes() == ranks
    assert sum(mps.count_canonized()) == mps.L - 1
    assert mps[0].norm() == pytest.approx(np.linalg.norm(right))


def test_one_mode():
    mps = ob.OBMPS([[0.5j, 2]], [2, 1]).to_mps()
    np.testing.assert_allclose(dense(mps), [0, 0, 0, -0.5 * 3**0.5], atol=1e-15)


def test_a_dark_source_gives_the_zero_state():
    info = {}
    mps = ob.OBMPS([[1, 0], [1, 0], [1, 0]], [1, 1]).to_mps(info=info)
    assert not dense(mps).any()
    assert mps.bond_sizes() == [1, 1]
    assert info == {"discarded_weight": 0, "discarded_fraction": 0}


def test_a_hundred_photons_follow_the_light_cone():
    state = ob.OBMPS(csr_array(brickwork(200, 6)), [1, 0] * 100)
    mps = state.to_mps()
    assert (mps.phys_dim(0), mps.max_bond()) == (7, 64)
    assert mps[0].norm() == pytest.approx(1, abs=1e-12)
    for pattern in ([1, 0] * 100, [0, 2, 0, 0] * 50):
        assert entry(mps, pattern) == pytest.approx(state.amplitude(pattern), rel=1e-9, abs=0)


def test_heralds_along_a_long_chip_stay_inside_their_light_cones():
    whole = ob.OBMPS(brickwork(120, 4), [1, 0] * 60)
    state = whole.project(dict.fromkeys(range(1, 120, 4), 1)).project({88: 0, 10: 1})
    with ob.options(max_memory=3e7):
        mps = state.to_mps()
    pattern = state.sample(1, seed=0)[0]
    assert entry(mps, pattern) == pytest.approx(state.amplitude(pattern), rel=1e-9, abs=0)
    assert mps[0].norm() == pytest.approx(state.norm(), rel=1e-9, abs=0)


def test_many_sources_with_few_photons_left():
    state = ob.OBMPS(haar(20), [1] * 18 + [0, 0]).project(dict.fromkeys(range(16), 1))
    with ob.options(max_memory=2e8):
        mps = state.to_mps()
    for pattern in ([1, 0, 0, 1], [0, 2, 0, 0]):
        assert entry(mps, pattern) == pytest.approx(state.amplitude(pattern), rel=1e-9, abs=0)


def test_a_norm_below_the_range_of_a_float_goes_into_the_exponent():
    mps = ob.OBMPS(1e-3 * np.eye(200), [1] * 200).to_mps()
    assert mps.exponent + np.log10(mps[0].norm()) == pytest.approx(-600, abs=1e-10)


@pytest.mark.parametrize(
    "options",
    [{"max_bond": 1}, {"max_bond": 7}, {"cutoff": 0.03}, {"cutoff": 0.01, "max_bond": 12}],
)
@pytest.mark.parametrize("herald", [{}, {3: 1}])
def test_truncation_is_that_of_quimb(options, herald):
    state, info = ob.OBMPS(0.9 * haar(7, 3), [1, 1, 1, 2, 0, 0, 0]).project(herald), {}
    exact, cut = state.to_mps(), state.to_mps(info=info, **options)
    theirs = exact.copy()
    theirs.compress(**{"cutoff": 0.0, "cutoff_mode": "rsum2", **options})
    np.testing.assert_allclose(dense(cut), dense(theirs), atol=1e-12)
    assert cut.max_bond() <= theirs.max_bond()
    lost = exact.norm() ** 2 - cut.norm() ** 2
    assert lost > 1e-4
    assert info["discarded_weight"] == pytest.approx(lost, abs=1e-13)
    assert info["discarded_fraction"] == pytest.approx(lost / state.norm() ** 2, abs=1e-12)


@pytest.mark.parametrize("herald", [{}, {1: 2}])
@pytest.mark.parametrize("dim", [1, 2, 3, 8])
def test_cutoff_dim_keeps_what_lies_below_it(dim, herald):
    matrix, photons, info = gaussian(5, 3) / 3, [2, 2, 1], {}
    reference = heralded(expand(matrix, photons), herald)
    state = ob.OBMPS(matrix, photons).project(herald)
    right = as_array(reference, state.n_modes, dim)
    np.testing.assert_allclose(dense(state.to_mps(dim, info=info)), right, atol=1e-13)
    weight = sum(abs(value) ** 2 for value in reference.values())
    assert info["discarded_weight"] == pytest.approx(weight - np.vdot(right, right).real, abs=1e-13)
    cut = state.to_mps(dim, max_bond=2, info=info)
    assert info["discarded_weight"] == pytest.approx(weight - cut.norm() ** 2, abs=1e-13)


def test_no_truncation_is_silent():
    with pytest.warns(ob.TruncationWarning, match="100%") as caught:
        assert ob.OBMPS(SPLITTER, [1, 1]).to_mps(2).norm() < 1e-15
    assert caught[0].filename == __file__
    with pytest.warns(ob.TruncationWarning, match="50%"):
        ob.OBMPS(SPLITTER, [1, 1]).to_mps(max_bond=1)


def test_a_tiny_discarded_weight_keeps_its_digits():
    info = {}
    ob.OBMPS([[1], [1e-10]], [1]).to_mps(max_bond=1, info=info)
    assert info["discarded_weight"] == pytest.approx(1e-20, rel=1e-12, abs=0)


def peak_memory(job):
    tracemalloc.start()
    try:
        return job(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("limit", [2e7, 5e7])
def test_a_refusal_names_a_bond_that_fits(limit):
    ob.OBMPS(SPLITTER, [1, 1]).to_mps()  # Imports and compilation are not the job's memory.
    state = ob.OBMPS(haar(16), [1] * 8 + [0] * 8)
    with ob.options(max_memory=limit):
        with pytest.raises(ob.TooLargeError, match="max_bond=") as caught:
            state.to_mps()
        bond = int(re.search(r"max_bond=(\d+)", str(caught.value))[1])
        mps, peak = peak_memory(lambda: state.to_mps(max_bond=bond, info={}))
        with pytest.raises(ob.TooLargeError, match="max_bond="):
            state.to_mps(cutoff=1e-12)
    assert mps.max_bond() == bond
    assert limit / 5 < peak < limit


def test_little_memory_costs_time_but_changes_nothing():
    state = ob.OBMPS(haar(30), [1] * 9 + [0] * 21)
    state.to_mps(max_bond=2, info={})
    roomy, ample = peak_memory(lambda: state.to_mps(max_bond=8, info={}))
    with ob.options(max_memory=0.8 * ample):
        tight, peak = peak_memory(lambda: state.to_mps(max_bond=8, info={}))
    assert peak < 0.8 * ample
    for a, b in zip(roomy.arrays, tight.arrays, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


@pytest.mark.parametrize("n", [18, 40, 300])
def test_a_hopeless_job_is_refused_before_it_allocates(n):
    ob.OBMPS(SPLITTER, [1, 1]).to_mps()
    state = ob.OBMPS(gaussian(2 * n, n), [1] * n)

    def job():
        with ob.options(max_memory=1e10), pytest.raises(ob.TooLargeError, match="max_bond="):
            state.to_mps()

    assert peak_memory(job)[1] < 3e7


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"cutoff": 4}, ValueError, "cutoff_dim"),
        ({"cutoff": -0.1}, ValueError, "`cutoff`"),
        ({"cutoff_dim": 0}, ValueError, "cutoff_dim"),
        ({"cutoff_dim": 1e-8}, ValueError, "cutoff_dim"),
        ({"max_bond": 0}, ValueError, "max_bond"),
        ({"info": []}, TypeError, "info"),
        ({"cutoff_dim": 10**13}, ob.TooLargeError, "max_memory"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        ob.OBMPS(SPLITTER, [1, 1]).to_mps(**options)


@pytest.mark.parametrize("length", [1e-3, 0.1, 30])
def test_loss_or_gain_on_many_photons_only_scales_the_state(length):
    column = haar(3)[:, :1]
    mps, plain = (ob.OBMPS(scale * column, [120]).to_mps() for scale in (length, 1))
    size = mps[0].norm()
    assert mps.exponent + np.log10(size) == pytest.approx(120 * np.log10(length), abs=1e-11)
    mps.exponent = 0.0
    assert plain.H @ mps / size == pytest.approx(1, abs=1e-12)


def test_a_herald_whose_rate_no_float_holds():
    mps = ob.OBMPS([[0.6], [1e-4], [0.8]], [61]).project({1: 60}).to_mps()
    size, mps.exponent = 10.0**mps.exponent, 0.0
    assert size * entry(mps, (1, 0)) == pytest.approx(61**0.5 * 0.6e-240, rel=1e-12, abs=0)
