"""`crosscheck` checks a user's own numbers, and names the usual mistakes."""

import math

import numpy as np
import pytest
import quimb.tensor as qtn

import obmps_plugin as ob
from tests import oracle
from tests.support import SPLITTER, expand, gaussian, haar

U, PHOTONS = haar(3), (2, 1, 0)
EXACT = expand(U, PHOTONS)


def check(values, subject=None, **options):
    subject = ob.OBMPS(U, PHOTONS) if subject is None else subject
    return ob.crosscheck(subject, values=values, **{"against": "thewalrus"} | options)


def mapped(change, values=EXACT):
    return {pattern: change(value) for pattern, value in values.items()}


def as_mps(amplitudes, cutoff_dim=4):
    ket = np.zeros((cutoff_dim,) * 3, complex)
    for pattern, amplitude in amplitudes.items():
        if max(pattern) < cutoff_dim:
            ket[pattern] = amplitude
    return qtn.MatrixProductState.from_dense(ket, dims=cutoff_dim, cutoff=0.0)


def test_amplitudes_probabilities_and_an_mps_pass():
    assert check(EXACT)
    assert check(as_mps(EXACT))
    assert check({"".join(map(str, pattern)): value for pattern, value in EXACT.items()})
    report = check(mapped(lambda value: abs(value) ** 2))
    assert report.ok
    assert "no phase was checked" in str(report)


def test_an_mps_keeps_its_exponent():
    mps = as_mps(mapped(lambda value: 1e-30 * value))
    mps.equalize_norms_(1.0)
    assert check(mps, ob.OBMPS(1e-10 * U, PHOTONS))


@pytest.mark.parametrize("form", [dict, as_mps])
@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (expand(U.T, PHOTONS), "the transposed matrix"),
        (expand(U.conj(), PHOTONS), "the conjugated matrix"),
        (expand(U.conj().T, PHOTONS), "transposed and conjugated"),
        (mapped(lambda value: value * np.exp(0.7j)), "ours, up to a global phase of 0.7 rad"),
        (mapped(lambda value: -value, expand(U.T, PHOTONS)), "U[out, in], up to a global phase"),
        (mapped(lambda value: 2 * value), "factor of 2: check the normalisation"),
        (expand(U[::-1], PHOTONS), "output modes in reversed order"),
        (expand(U[::-1, ::-1], PHOTONS), "all modes in reversed order"),
        ({t: a / math.prod(map(math.factorial, t)) ** 0.5 for t, a in EXACT.items()}, "divided"),
        (expand(U * [[1], [1j], [-1]], PHOTONS), "phases differ"),
        (mapped(lambda value: np.round(value, 6)), "larger `atol`"),
        (expand(haar(3, 9), PHOTONS), "no usual mistake"),
    ],
)
def test_the_cause_is_named(form, values, cause):
    report = check(form(values))
    assert not report.ok
    assert cause in report.diagnosis
    assert report.diagnosis in str(report)


def test_the_cause_is_named_for_probabilities_and_superpositions():
    assert "transposed" in check(oracle.distribution(U.T, PHOTONS)).diagnosis
    state = ob.OBMPS.from_superposition(U, {PHOTONS: 0.6j, (1, 0, 0): 0.8})
    values = mapped(lambda value: 0.6j * value, expand(U.T, PHOTONS))
    assert "transposed" in check(values, state).diagnosis
    values = mapped(lambda value: np.conj(0.6j * value)) | {(1, 0, 0): 0.8 * U[0, 0].conj()}
    assert "conjugated amplitudes" in check(values, state).diagnosis


@pytest.mark.parametrize("transmission", [0.7, 1e-6])
def test_the_cause_is_named_for_an_experiment(transmission):
    states = gaussian(3, 3) / np.linalg.norm(gaussian(3, 3), axis=0)
    gram = states.conj().T @ states
    experiment = ob.Experiment(U, (1, 1, 1), gram=gram, transmission=transmission)

    def report(matrix=U, **changes):
        options = {"gram": gram, "transmission": transmission} | changes
        return check(oracle.distribution(matrix, (1, 1, 1), **options), experiment)

    assert report()
    assert "transposed matrix" in report(U.T).diagnosis
    assert "conjugated Gram" in report(gram=gram.T).diagnosis
    assert "identical photons" in report(gram=None).diagnosis
    assert "as an amplitude" in report(transmission=transmission**2).diagnosis


def test_a_distribution_is_read_as_probabilities():
    right = ob.Experiment(U, PHOTONS, indistinguishability=0.9)
    assert check(right.distribution(), right)
    wrong = ob.Experiment(U, PHOTONS, indistinguishability=0.81)
    assert "visibility" in check(wrong.distribution(), right).diagnosis
    assert check(ob.Experiment(U, PHOTONS).distribution())


def test_amplitudes_are_squared_for_an_experiment():
    for values in (EXACT, as_mps(EXACT)):
        assert check(values, ob.Experiment(U, PHOTONS))
        assert not check(values, ob.Experiment(U, PHOTONS, indistinguishability=0.9))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_value_that_is_no_number_fails(bad):
    report = check(EXACT | {(1, 1, 1): bad}, atol=1.0)
    assert not report.ok
    assert report.max_error == np.inf
    assert "NaN" in report.diagnosis


def test_a_loose_tolerance_admits_rounding_but_not_zeros():
    exact = oracle.distribution(U, PHOTONS, transmission=0.05)
    experiment = ob.Experiment(U, PHOTONS, transmission=0.05)
    assert check(mapped(lambda p: round(p, 4), exact), experiment, atol=1e-4)
    assert not check(mapped(lambda p: 0.0, exact), experiment, atol=1.0)
    assert not check(mapped(lambda a: 0j), ob.OBMPS(1e-9 * U, PHOTONS))


def test_rounding_noise_where_ours_vanish_passes():
    assert check(EXACT | {(1, 0, 0): 1e-17})
    assert not check(EXACT | {(1, 0, 0): 1e-8})
    assert check({(1, 1): 1e-16}, ob.OBMPS(SPLITTER, (1, 1)))


def test_zeros_alone_need_an_engine():
    assert not check({(1, 1, 1): 0.0}, ob.OBMPS(1e-120 * U, PHOTONS))


def test_given_patterns_that_the_mapping_lacks_count_as_zero():
    values = {(3, 0, 0): EXACT[3, 0, 0], (1, 1, 1): 5.0}
    assert check(values, patterns=[(3, 0, 0), (1, 0, 0)])
    assert not check(values, patterns=[(3, 0, 0), (0, 3, 0)])


def test_one_fault_in_a_long_mapping_is_found_and_shown():
    photons = (1, 1, 1, 1) + (0,) * 8
    values, state = expand(haar(12), photons), ob.OBMPS(haar(12), photons)
    assert check(values, state)
    rare = min(values, key=lambda pattern: abs(values[pattern]))
    values[rare] += 1e-8
    report = check(values, state)
    assert not report.ok
    assert report.max_error == pytest.approx(1e-8, rel=1e-6, abs=0)
    assert list(rare) in report.patterns.tolist()
    assert "differs on 1 of 1365" in str(report)
    assert report.references["thewalrus"].shape == report.values.shape


def test_values_are_checked_where_no_engine_reaches():
    state = ob.OBMPS(SPLITTER, (171, 0))
    exact = math.sqrt(math.comb(171, 85) / 2**171)
    report = ob.crosscheck(state, values={(85, 86): exact})
    assert report.ok
    assert len(report.skipped) == 2
    assert not ob.crosscheck(state, values={(85, 86): 1.001 * exact})


def test_an_mps_with_missing_or_stray_weight_fails():
    assert "Fock cutoff" in check(as_mps(EXACT, 3)).diagnosis
    assert "norm" in check(as_mps(EXACT | {(1, 0, 0): 0.01})).diagnosis
    with pytest.raises(ValueError, match="`values` has 3 sites"):
        check(as_mps(EXACT), ob.OBMPS(SPLITTER, (1, 1)))


@pytest.mark.parametrize("decimals", [3, 4])
def test_numbers_printed_to_a_few_decimals_are_diagnosed(decimals):
    matrix, photons = haar(4, 3), [1, 2, 0, 0]
    for theirs, cause in ((matrix, "were rounded"), (matrix.T, "transposed matrix")):
        values = {t: np.round(value, decimals) for t, value in expand(theirs, photons).items()}
        report = ob.crosscheck(ob.OBMPS(matrix, photons), values=values, against=())
        assert cause in report.diagnosis
