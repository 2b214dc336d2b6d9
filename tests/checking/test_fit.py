"""`fit`: closed forms, the coverage of its errors, and what the counts cannot fix."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.linalg import expm

import obmps_plugin as ob
from tests import oracle
from tests.support import SPLITTER, brickwork, gaussian, haar

U, PHOTONS = haar(5, 1), [1, 1, 1, 0, 0]
ETA = np.array([0.9, 0.6, 0.75, 0.8, 0.7])
X = "indistinguishability"


def events(matrix, photons, size, seed=0, keep=lambda pattern: True, **given):
    """A tally, drawn from the plain oracle."""
    key = repr((matrix, photons, given))
    if key not in events.known:
        events.known[key] = oracle.distribution(matrix, photons, **given)
    chances = {t: p for t, p in events.known[key].items() if keep(t)}
    weights = np.array(list(chances.values()))
    drawn = np.random.default_rng(seed).multinomial(size, weights / weights.sum())
    return {pattern: n for pattern, n in zip(chances, drawn.tolist(), strict=True) if n}


events.known = {}


def near(matrix, distance, seed=0):
    step = gaussian(len(matrix), len(matrix), seed)
    return expm(distance * (step - step.conj().T) / 2) @ matrix


def assert_covered(pulls):
    """Deviations in units of their errors have the spread of a standard normal."""
    pulls = np.abs(pulls).ravel()
    assert 0.88 < np.sqrt(np.mean(pulls**2)) < 1.12
    assert np.mean(pulls < 2) > 0.92


def test_a_hong_ou_mandel_dip_has_a_closed_form():
    tally, lab = {(1, 1): 50, (2, 0): 460, (0, 2): 490}, ob.Experiment(SPLITTER, [1, 1])
    result = pickle.loads(pickle.dumps(ob.fit(tally, lab, X)))
    assert result.experiment.indistinguishability == pytest.approx(0.9, abs=1e-5)
    assert result.stderr[X] == pytest.approx(2 * (0.05 * 0.95 / 1000) ** 0.5, rel=1e-3)
    assert result.log_likelihood == pytest.approx(50 * np.log(0.05) + 950 * np.log(0.475))
    assert (result.converged, result.unidentified, lab.indistinguishability) == (True, (), None)
    assert "indistinguishability: 0.900 ± 0.014" in str(result)
    points = result.plot(Figure().subplots()).lines[0]
    assert sorted(points.get_ydata()) == pytest.approx(np.array([-15, 0, 15]) / 475**0.5, abs=1e-3)


def test_the_end_of_a_range():
    result = ob.fit({(2, 0): 460, (0, 2): 490}, ob.Experiment(SPLITTER, [1, 1], **{X: 0.5}), X)
    assert (result.experiment.indistinguishability, result.converged) == (1, True)


def test_errors_cover_the_truth_with_complete_events():
    truth, pulls = {"efficiency": ETA, X: 0.85, "g2": 0.05, "dark_counts": 0.01}, []
    lab = ob.Experiment(U, PHOTONS, detectors="threshold")
    for seed in range(40):
        tally = events(U, PHOTONS, 100_000, seed, detectors="threshold", **truth)
        result = ob.fit(tally, lab, list(truth), complete=True)
        assert not result.unidentified
        for name, value in truth.items():
            pulls += np.ravel(
                (getattr(result.experiment, name) - value) / result.stderr[name]
            ).tolist()
    assert_covered(pulls)


def test_coincidences_show_only_the_ratios_of_the_efficiencies():
    lab, pulls = ob.Experiment(U, PHOTONS, efficiency=0.5), []
    for seed in range(60):
        tally = events(U, PHOTONS, 20_000, seed, lambda t: sum(t) == 3, efficiency=ETA, **{X: 0.85})
        result = ob.fit(tally, lab, ["efficiency", X])
        found = result.experiment.efficiency
        assert (result.unidentified, found.max()) == (("overall efficiency",), pytest.approx(0.5))
        pulls += list((found - ETA * found.mean() / ETA.mean()) / result.stderr["efficiency"])
        pulls.append((result.experiment.indistinguishability - 0.85) / result.stderr[X])
    assert_covered(pulls)


def rephased(matrix, like):
    for axis in (0, 1) * 30:
        matrix = matrix * np.exp(1j * np.angle((like * matrix.conj()).sum(axis, keepdims=True)))
    return matrix


def test_errors_cover_a_matrix_from_several_runs():
    truth, inputs, pulls = haar(4, 2), [[1, 1, 1, 0], [0, 1, 1, 1]], []
    labs = [ob.Experiment(near(truth, 0.02), own, **{X: 0.9}) for own in inputs]
    for seed in range(25):
        tallies = [events(truth, own, 30_000, 2 * seed + own[0], **{X: 0.9}) for own in inputs]
        result = ob.fit(tallies, labs, ["matrix"])
        first, second = result.experiments
        assert (first.matrix == second.matrix).all()
        assert (second.photons, result.unidentified) == ((0, 1, 1, 1), ("phases of matrix",))
        assert first.matrix.conj().T @ first.matrix == pytest.approx(np.eye(4), abs=1e-12)
        pulls.append((first.matrix - rephased(truth, first.matrix)) / result.stderr["matrix"])
    assert_covered(pulls)


@pytest.mark.parametrize("loss", [1, [0.9, 0.7, 0.8, 1, 0.9]], ids=["unitary", "lossy"])
def test_a_matrix_stays_physical_and_its_dark_columns_are_named(loss):
    truth = U * loss @ haar(5, 2)
    start = near(truth, 0.02) * (1 if loss == 1 else 0.95)
    result = ob.fit(
        events(truth, PHOTONS, 10**7), ob.Experiment(start, PHOTONS), "matrix", complete=True
    )
    found, errors = result.experiment.matrix, result.stderr["matrix"]
    assert (abs(found[:, :3] - rephased(truth[:, :3], found[:, :3])) < 4 * errors[:, :3]).all()
    assert errors[:, :3].max() < 2e-3
    assert abs(found - start).max() < 0.2
    sizes = np.linalg.svd(found, compute_uv=False)
    assert sizes.max() < 1 + 1e-12
    assert loss != 1 or sizes.min() > 1 - 1e-12
    assert np.isnan(errors[:, 3:]).all()
    assert result.unidentified == ("phases of matrix", "matrix[:, 3]", "matrix[:, 4]")


def test_an_ideal_design_is_a_start():
    design = np.kron(np.eye(2), SPLITTER)
    truth = near(design, 0.1)
    result = ob.fit(events(truth, [1] * 4, 10**6), ob.Experiment(design, [1] * 4), "matrix")
    assert abs(result.experiment.matrix) == pytest.approx(abs(truth), abs=0.01)


def test_a_complex_gram_matrix():
    states = np.eye(3)[:, :1] + 0.4 * gaussian(3, 3)
    states /= np.linalg.norm(states, axis=0)
    gram = states.conj().T @ states
    result = ob.fit(events(U, PHOTONS, 10**7, gram=gram), ob.Experiment(U, PHOTONS), ["gram"])
    found = result.experiment.gram
    assert (abs(abs(found) - abs(gram)) <= 4 * result.stderr["gram"] + 1e-12).all()
    triads = [own[0, 1] * own[1, 2] * own[2, 0] for own in (found, gram)]
    assert triads[0] == pytest.approx(triads[1], abs=0.005)
    assert result.unidentified == ("phases of gram",)


@pytest.mark.parametrize("complete", [False, True])
def test_heralded_events_with_unequal_detectors(complete):
    given = {"detectors": ["threshold", "counting"] * 2 + ["counting"], "dark_counts": ETA / 100}
    tally = events(U, PHOTONS, 10**6, 0, lambda t: t[2] == 1, efficiency=ETA, **{X: 0.8}, **given)
    tally = {t[:2] + t[3:]: n for t, n in tally.items()}
    lab = ob.Experiment(U, PHOTONS, efficiency=0.8, **given)
    result = ob.fit(tally, lab, [X, "efficiency"], herald={2: 1}, complete=complete)
    assert abs(result.experiment.indistinguishability - 0.8) < 4 * result.stderr[X] < 0.03
    if complete:
        assert (abs(result.experiment.efficiency - ETA) < 4 * result.stderr["efficiency"]).all()


def test_what_the_counts_cannot_fix_has_no_error_bar():
    lab = ob.Experiment(U, PHOTONS, transmission=0.6)
    tally = events(U, PHOTONS, 50_000, transmission=0.4)
    result = ob.fit(tally, lab, ["transmission", X], uniform=["transmission"])
    assert result.unidentified == ("transmission",)
    assert np.isnan(result.stderr["transmission"]).all()
    assert result.experiment.transmission == pytest.approx([0.6] * 5)

    result = ob.fit(tally, lab, ["transmission"], complete=True)
    assert result.unidentified == ("transmission[3]", "transmission[4]")
    assert (abs(result.experiment.transmission - 0.4) < 4 * result.stderr["transmission"])[:3].all()

    both = ["transmission", "efficiency"]
    result = ob.fit(tally, lab, both, complete=True, uniform=both)
    assert set(result.unidentified) == set(both)
    product = result.experiment.transmission[0] * result.experiment.efficiency[0]
    assert product == pytest.approx(0.4, abs=0.005)


def test_complete_events_of_a_long_chain():
    matrix, photons = brickwork(40, 2), [1, 0] * 20
    samples = ob.Experiment(matrix, photons, transmission=0.7).sample(20, seed=1)
    free = ["transmission"]
    result = ob.fit(samples, ob.Experiment(matrix, photons), free, complete=True, uniform=free)
    assert result.experiment.transmission[0] == pytest.approx(samples.sum() / 400, abs=1e-4)


def test_it_says_when_it_has_not_converged():
    with pytest.warns(RuntimeWarning, match="not converged"):
        result = ob.fit(
            events(U, PHOTONS, 10**5), ob.Experiment(near(U, 0.1), PHOTONS), "matrix", max_steps=2
        )
    assert not result.converged
    assert str(result).startswith("NOT converged")


LAB, SHOTS = ob.Experiment(SPLITTER, [1, 1]), [[2, 0]]


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((SHOTS, LAB, ["x"]), {}, "`free`"),
        ((SHOTS, LAB, []), {}, "`free`"),
        ((SHOTS, LAB, [X, "gram"]), {}, "`free`"),
        ((SHOTS, LAB, [X]), {"uniform": ["efficiency"]}, "`uniform`"),
        ((SHOTS, LAB, [X]), {"complete": "yes"}, "`complete`"),
        ((SHOTS, LAB, [X]), {"herald": {0: 2}}, "`samples`"),
        ((SHOTS, SPLITTER, [X]), {}, "`lab`"),
        (([SHOTS], [LAB, LAB], [X]), {}, "`samples`"),
        (([SHOTS] * 2, [LAB, LAB], [X]), {"herald": {0: 1}}, "`herald`"),
        (([[2, 1]], LAB, [X]), {}, "1 of the `samples` cannot occur"),
        (([[1, 0]], LAB, [X]), {}, "1 of the `samples` cannot occur"),
        (([[1, 0]], ob.Experiment(haar(2, 3), [1, 1]), [X]), {}, "cannot occur"),
        (([[1, 1]], LAB, ["efficiency"]), {}, "cannot occur"),
        ((SHOTS, ob.Experiment.from_sources(SPLITTER, {0: [0.6, 0.8]}), [X]), {}, "`lab`"),
    ],
)
def test_bad_input_is_named(arguments, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ob.fit(*arguments, **keywords)


@pytest.mark.parametrize("start", [1.0, 0.7])
@pytest.mark.parametrize("seed", range(4))
def test_equal_detectors_leave_the_overall_loss_open_in_lossy_events(seed, start):
    matrix, photons = haar(5, seed), [1, 1, 1, 0, 0]
    samples = ob.Experiment(matrix, photons, efficiency=0.7).sample(20_000, seed=seed)
    result = ob.fit(samples, ob.Experiment(matrix, photons, efficiency=start), ["efficiency"])
    found, errors = result.experiment.efficiency, result.stderr["efficiency"]
    assert result.unidentified == ("overall efficiency",)
    assert (np.abs(found - found.mean()) < 4 * errors).all()
    assert 1e-3 < (errors / found).min() < (errors / found).max() < 0.05


def test_unequal_detectors_are_found_from_an_ideal_start():
    matrix, photons, truth = haar(6, 4), [1, 1, 1, 0, 0, 0], np.linspace(0.6, 0.9, 6)
    samples = ob.Experiment(matrix, photons, efficiency=truth).sample(20_000, seed=4)
    result = ob.fit(samples, ob.Experiment(matrix, photons), ["efficiency"])
    assert (np.abs(result.experiment.efficiency - truth) < 4 * result.stderr["efficiency"]).all()
    assert result.unidentified == ()


@pytest.mark.parametrize("start", [2e-4, 0.0])
def test_ratios_are_found_from_a_tiny_efficiency(start):
    matrix, photons, truth = haar(4, 1), [1, 1, 0, 0], np.linspace(0.6, 0.9, 4)
    samples = ob.Experiment(matrix, photons, efficiency=truth).sample(50_000, seed=1, min_photons=2)
    result = ob.fit(samples, ob.Experiment(matrix, photons, efficiency=start), ["efficiency"])
    found = result.experiment.efficiency
    assert result.unidentified == ("overall efficiency",)
    assert found / found.max() == pytest.approx(truth / 0.9, rel=0.05)
    assert (result.stderr["efficiency"] / found).max() < 0.02


def test_the_gram_of_sources_keeps_their_order():
    gram = [[1, 0.95, 0.3, 0], [0.95, 1, 0.4, 0], [0.3, 0.4, 1, 0], [0, 0, 0, 1]]
    sources = {2: 1, 0: 1, 1: 1, 3: 0}
    lab = ob.Experiment.from_sources(haar(4, 1), sources, gram=gram, efficiency=0.8)
    samples = lab.sample(50_000, seed=1)
    result = ob.fit(samples, lab, ["efficiency"], uniform=["efficiency"], complete=True)
    expected = lab.distribution().probabilities
    assert result.experiment.distribution().probabilities == pytest.approx(expected, rel=0.05)


def test_runs_on_different_chips_share_no_matrix():
    labs = [ob.Experiment(haar(3, seed), [1, 1, 0]) for seed in (1, 2)]
    with pytest.raises(ValueError, match="`matrix`, each `lab`"):
        ob.fit([lab.sample(100, seed=1) for lab in labs], labs, ["matrix"])


def test_the_error_at_the_end_of_a_range_comes_from_the_slope():
    lab = ob.Experiment(np.array([[1, 1], [1, -1]]) / np.sqrt(2), [1, 1])
    result = ob.fit([[2, 0], [0, 2]], lab, ["indistinguishability"], counts=[5000, 5000])
    assert result.stderr["indistinguishability"] == pytest.approx(2e-4, rel=0.01)


def test_a_lossy_matrix_keeps_its_errors_at_fixed_column_norms():
    matrix, photons = haar(5, 1), [1, 1, 1, 0, 0]
    samples = ob.Experiment(matrix, photons).sample(50_000, seed=1)
    result = ob.fit(samples, ob.Experiment(0.9 * matrix, photons), ["matrix"])
    assert "column norms of matrix" in result.unidentified
    assert result.stderr["matrix"][:, :3].max() < 0.05
