"""`validate` of Gaussian light."""

import functools
import itertools

import numpy as np
import pytest

import obmps_plugin as ob
from tests.support import forcing, haar

BUDGET = 1e10
TOTALS = "Rejected: the totals"


def lab(n_modes=4, r=0.6, light=ob.squeezed, matrix=None, **given):
    matrix = haar(n_modes, 1) if matrix is None else matrix
    sources = dict.fromkeys(range(3), light(r))
    return ob.Experiment.from_sources(matrix, sources, **{"efficiency": 0.7} | given)


def validate(samples, model, **more):
    return ob.validate(samples, model, budget=BUDGET, **more)


@functools.cache
def output(r=0.6):
    """The covariance behind `lab`, by thewalrus."""
    from thewalrus import symplectic

    squeezer = symplectic.squeezing(np.array([r, r, r, 0]))
    return symplectic.passive_transformation(
        np.zeros(8), squeezer @ squeezer.T, 0.7**0.5 * haar(4, 1)
    )[1]


def clicks(shots, seed, r=0.6):
    """A click is anything less the vacuum, whose chance is a determinant."""
    patterns, husimi = list(itertools.product((0, 1), repeat=4)), (output(r) + np.eye(8)) / 2
    dark = [np.tile(pattern, 2) == 0 for pattern in patterns]
    vacua = [np.linalg.det(husimi[rows][:, rows]) ** -0.5 for rows in dark]
    chances = functools.reduce(np.kron, [[[1, 0], [-1, 1]]] * 4) @ vacua
    return dict(zip(patterns, np.random.default_rng(seed).multinomial(shots, chances), strict=True))


@pytest.mark.parametrize("route", ["listed", "simulated"])
@pytest.mark.parametrize("seed", range(3))
def test_clicks_of_thewalrus_state(route, seed):
    model = lab(detectors="threshold")
    with forcing(route):
        report, brighter = (validate(clicks(5000, seed, r), model) for r in (0.6, 0.7))
    assert report.ok, report
    assert report.indistinguishability > 1 - 3 * report.indistinguishability_stderr > 0.4
    assert brighter.verdict.startswith(TOTALS)


@pytest.mark.parametrize("detectors", ["counting", "threshold"])
@pytest.mark.parametrize(
    ("truth", "verdict"),
    [
        ({}, "Consistent"),
        ({"r": 0.5}, TOTALS),
        ({"matrix": haar(5, 1).T}, "Rejected"),
        ({"light": lambda r: ob.thermal(np.sinh(r) ** 2)}, TOTALS),
        ({"indistinguishability": 0}, "Rejected"),
    ],
)
def test_wrong_light_is_caught(detectors, truth, verdict):
    samples = lab(5, detectors=detectors, **truth).sample(4000, seed=1)
    assert validate(samples, lab(5, detectors=detectors)).verdict.startswith(verdict)


def test_without_loss_only_the_totals_show_the_squeezing():
    samples = lab(r=0.4, efficiency=1).sample(4000, seed=1)
    report = validate(samples, lab(r=0.5, efficiency=1))
    assert report.verdict == f"{TOTALS} of the shots differ from the predicted ones."
    fourfolds = samples[samples.sum(axis=1) == 4]
    assert validate(fourfolds, lab(r=0.5, efficiency=1)).ok


def test_shots_may_be_selected_by_their_totals():
    samples = lab().sample(20_000, seed=1)
    assert validate(samples[np.isin(samples.sum(axis=1), [2, 4, 5])], lab()).ok


@pytest.mark.parametrize("stray", [[1, 1, 1, 0], [100_000, 0, 0, 0]])
def test_a_stray_shot_is_counted(stray):
    model = lab(efficiency=1)
    report = validate(np.vstack([model.sample(3000, seed=1), [stray]]), model)
    assert report.ok
    assert report.impossible == 1


@pytest.mark.parametrize("light", [ob.squeezed, ob.coherent])
def test_the_indistinguishability_is_found(light):
    given = {"light": light, "detectors": "threshold"}
    report = validate(lab(indistinguishability=0.3, **given).sample(20_000, seed=1), lab(**given))
    assert "indistinguishability" in report.verdict
    assert abs(report.indistinguishability - 0.3) < 3 * report.indistinguishability_stderr < 0.2


def test_the_fringes_of_lasers_give_the_indistinguishability():
    lasers = lab(12, light=ob.coherent, detectors="threshold")
    report = validate(lasers.sample(2000, seed=1), lasers)
    assert report.ok
    assert 1 - report.indistinguishability < 3 * report.indistinguishability_stderr < 0.2


def test_heralded_pairs():
    def pairs(schmidt):
        source, matrix = ob.photon_pairs(0.2, schmidt=schmidt), np.eye(5, dtype=complex)
        matrix[2:, 2:] = haar(3)
        sources = {(0, 2): source, (1, 3): source}
        return ob.Experiment.from_sources(matrix, sources, efficiency=0.6, detectors="threshold")

    herald, impure = {0: 1, 1: 1}, pairs([0.7, 0.3])
    samples = impure.sample(20_000, seed=1, herald=herald)
    assert validate(samples, impure, herald=herald).ok
    assert validate(samples, pairs([1]), herald=herald).verdict.startswith("Rejected")


def test_beside_photons_and_postselected():
    def mixed(x):
        sources = {0: ob.squeezed(0.4), 1: 1, 2: 1}
        return ob.Experiment.from_sources(haar(4), sources, efficiency=0.8, indistinguishability=x)

    rail = {(0, 1): 1}
    samples = mixed(1).sample(3000, seed=1, postselect=rail)
    assert validate(samples, mixed(1), postselect=rail).ok
    assert validate(samples, mixed(0), postselect=rail).verdict.startswith("Rejected")


def test_the_covariance_of_the_output():
    """Its arms never meet, so distinguishable ones are no rival."""
    state = {(0, 1, 2, 3): ob.Gaussian(output())}
    model = ob.Experiment.from_sources(np.eye(4), state, detectors="threshold")
    assert validate(clicks(5000, 0), model).ok
    assert validate(clicks(3, 0), model).verdict.startswith("Cannot tell")
    mirrored = {pattern[::-1]: count for pattern, count in clicks(5000, 0).items()}
    assert validate(mirrored, model).verdict.startswith("Rejected")


def test_one_detector():
    samples = np.random.default_rng(0).geometric(2 / 3, size=(2000, 1)) - 1
    thermal, laser = (
        ob.Experiment.from_sources([[1]], {0: light})
        for light in (ob.thermal(0.5), ob.coherent(0.7))
    )
    assert validate(samples, thermal).ok
    assert validate(samples, laser).verdict.startswith(TOTALS)


def test_light_that_cannot_be_simulated_is_refused():
    sources = dict.fromkeys(range(50), ob.squeezed(1.5))
    bright = ob.Experiment.from_sources(haar(144), sources, efficiency=0.5, detectors="threshold")
    with pytest.raises(ob.TooLargeError, match="`budget`"):
        ob.validate(np.random.default_rng(0).integers(2, size=(100, 144)), bright)


def test_a_fit_refuses_it():
    with pytest.raises(ValueError, match="Gaussian light"):
        ob.fit([[1, 1, 0, 0]], lab(), "efficiency")
