"""States whose amplitudes or terms are beyond a float, and kets too long for an MPS."""

import math

import numpy as np
import pytest
from scipy.sparse import csr_array, eye_array
from scipy.stats import binom

import obmps_plugin as ob
from tests.state.references import dense, product, superposed
from tests.support import SPLITTER, fit, forcing, gaussian, haar


def test_a_product_of_kets_keeps_its_exponent():
    state = ob.OBMPS.from_kets(eye_array(100), [ob.coherent(5, 3)] * 100)
    mantissa, power = state.amplitude([0] * 100, strip_exponent=True)
    assert math.log(mantissa.real) + power * math.log(10) == pytest.approx(-1250, abs=1e-9)

    state = ob.OBMPS.from_kets(SPLITTER, [ob.coherent(30, 5), ob.coherent(30j, 5)])
    mantissa, power = state.amplitude([1, 0], strip_exponent=True)
    assert mantissa * math.exp(power * math.log(10) + 900) == pytest.approx((30 + 30j) / 2**0.5)


@pytest.mark.parametrize("power", [-2, 2])
def test_uniform_loss_or_gain_changes_only_the_exponent(power):
    matrix = gaussian(2, 2) / 2
    plain, state = (ob.OBMPS(matrix * scale, [100, 100]) for scale in (1, 10.0**power))
    assert state.expectation([0], [1]) == pytest.approx(plain.expectation([0], [1]), rel=1e-10)
    assert np.array_equal(state.sample(20, seed=1), plain.sample(20, seed=1))
    mps = state.to_mps()
    mps.exponent -= 200 * power
    assert np.abs(dense(mps) - dense(plain.to_mps())).max() < 1e-11 * plain.norm()
    ours, theirs = {}, {}
    state.to_mps(199, info=ours)
    plain.to_mps(199, info=theirs)
    assert ours["discarded_fraction"] == pytest.approx(theirs["discarded_fraction"], abs=1e-10)


def test_results_too_large_for_a_float_are_errors():
    state = ob.OBMPS(100 * gaussian(2, 2), [100, 100])
    for query in (state.amplitudes, state.norm):
        with pytest.raises(OverflowError, match="float"):
            query()


@pytest.mark.parametrize("kind", [np.array, csr_array])
@pytest.mark.parametrize(
    ("column", "count"), [([1e-3, 0.6, 0.8j], 148), ([1, 6e-4, 8e-4j], 2), ([1, 6e-4, 8e-4j], 0)]
)
def test_a_herald_rarer_than_any_float(kind, column, count):
    state = ob.OBMPS(kind(np.array(column)[:, None]), [150]).project({0: count})
    left = 150 - count
    shares = binom.pmf(range(left + 1), left, 0.36)
    assert state.expectation([0], [1]) == pytest.approx(0.48j * left, rel=1e-10)
    assert fit(state.sample(500, seed=0), {(k, left - k): p for k, p in enumerate(shares)}) > 1e-3
    mps = state.to_mps()
    mps.exponent -= math.log10(math.comb(150, count)) / 2 + count * math.log10(column[0])
    mps.exponent -= left * math.log10(math.hypot(column[1], abs(column[2])))
    expected = np.sqrt(shares) * 1j ** ((left - np.arange(left + 1)) % 4)
    assert np.abs(dense(mps)[:, ::-1].diagonal() - expected).max() < 1e-11


def test_weak_kets_are_sampled_however_long_they_are():
    matrix, alphas = haar(8, 3), 0.25 * np.exp(1j * np.arange(8))
    samples = ob.OBMPS.from_kets(matrix, [ob.coherent(a, 12) for a in alphas]).sample(4000, seed=0)
    means = np.abs(matrix @ alphas) ** 2
    assert (np.abs(samples.mean(axis=0) - means) < 4 * np.sqrt(means / 4000)).all()


def test_sampling_by_photon_number_against_the_plain_expansion():
    matrix = haar(4, 1)[:, :3] * [0.5, 1.2, 0.9j]
    kets = [ob.coherent(0.9j, 4), [0, 0.6, 0.8j], ob.squeezed(0.7, 1.0, 3)]
    with forcing("photon number"):
        samples = ob.OBMPS.from_kets(matrix, kets).sample(20_000, seed=0)
    expected = superposed(matrix, product(kets))
    assert fit(samples, {pattern: abs(value) ** 2 for pattern, value in expected.items()}) > 1e-3


def test_a_million_photons_are_refused_before_their_table_is_made():
    with pytest.raises(ob.TooLargeError):
        ob.OBMPS(SPLITTER, [10**6, 0]).to_mps()


@pytest.mark.parametrize("method", ["to_mps", "to_mpo", "to_tn", "photon_mpos"])
@pytest.mark.parametrize("power", [13, 200])
def test_a_huge_cutoff_dim_is_named_as_the_cause(method, power):
    with pytest.raises(ob.TooLargeError, match="smaller `cutoff_dim`"):
        getattr(ob.OBMPS(SPLITTER, [1, 1]), method)(10**power)
