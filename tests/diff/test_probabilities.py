"""Gradients of probabilities and of qubit states, against differences of the plain oracle."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin import diff
from tests import oracle
from tests.counting import labs
from tests.counting.test_combinations import every_pair
from tests.diff.differences import assert_gradients, direction, slope
from tests.support import SPLITTER, brickwork, forcing, gaussian, haar

MATRICES = {
    "unitary": haar(4),
    "lossy": haar(4, 1) * [0.9, 0.6, 1, 0.8] @ haar(4, 2),
    "zeros": brickwork(4, 1),
    "equal rows": haar(4)[[0, 1, 1, 2]] * 0.7,
}
EACH = np.array([0.9, 0.6, 0.8, 0.7])
AXES = {
    "matrix": list(MATRICES),
    "photons": [(1, 1, 0, 1), (2, 0, 1, 0)],
    "transmission": [None, 1.0, EACH * [1, 1, 1, 0]],
    "efficiency": [None, 1.0, EACH * [1, 0, 1, 1]],
    "overlap": [None, 1.0, 0.8, EACH, "gram", "equal"],
    "g2": [None, 0.0, EACH / 5],
    "brightness": [None, 1.0, EACH],
    "dark_counts": [None, 0.0, EACH / 50],
    "detectors": list(labs.DETECTORS),
    "herald": [{}, {2: 1}, {0: 0}],
    "route": ["listed", "polynomial merge", "each pattern"],
}


def arrays_of(case):
    given = {"matrix": MATRICES[case["matrix"]]}
    given |= {name: case[name] for name in list(AXES)[2:8] if case[name] is not None}
    if isinstance(overlap := given.pop("overlap", None), str):
        given["gram"] = np.ones((3, 3)) + (overlap == "gram") * direction(
            "gram", np.ones((3, 3)), 5
        )
        given["gram"] = given["gram"] + 0j
        if max(case["photons"]) > 1:
            given.pop("brightness", None)
    elif overlap is not None:
        given["indistinguishability"] = overlap
    return given


def named(case):
    return "-".join("each" if isinstance(own, np.ndarray) else str(own) for own in case.values())


@pytest.mark.parametrize("case", every_pair(AXES), ids=named)
def test_every_gradient_in_every_combination(case):
    photons, herald, described = case["photons"], case["herald"], labs.DETECTORS[case["detectors"]]
    fixed = {"herald": herald, "detectors": labs.detectors(described)}
    patterns = diff.patterns(4, photons, max_photons=4, min_photons=1, **fixed)
    if case["route"] == "listed":
        fixed |= {"max_photons": 4, "min_photons": 1}
    else:
        fixed["patterns"] = patterns = patterns[::-1][:: max(len(patterns) // 6, 1)]
    for mode, reading in herald.items():
        patterns = np.insert(patterns, mode, reading, axis=1)

    def exact(given):
        found = oracle.distribution(photons=photons, detectors=described, **given)
        return np.array([found.get(tuple(pattern), 0) for pattern in patterns.tolist()])

    with forcing(*[case["route"]] * (case["route"] != "listed")):
        assert_gradients(diff.probabilities, exact, arrays_of(case), photons, **fixed)


@pytest.mark.parametrize("herald", [{}, {1: 1}, {3: 0, 0: 2}])
def test_ideal_photons_take_their_amplitudes(herald):
    lowest = 3 - sum(herald.values())
    patterns = diff.patterns(4, [2, 0, 1, 0], herald=herald, min_photons=lowest)
    for mode, reading in sorted(herald.items()):
        patterns = np.insert(patterns, mode, reading, axis=1)

    def exact(given):
        found = oracle.distribution(given["matrix"], [2, 0, 1, 0])
        return np.array([found[tuple(pattern)] for pattern in patterns.tolist()])

    with forcing("all amplitudes"):
        fixed = {"herald": herald, "min_photons": lowest}
        assert_gradients(diff.probabilities, exact, {"matrix": haar(4)}, [2, 0, 1, 0], **fixed)


@pytest.mark.parametrize(
    "given",
    [
        {"matrix": haar(5), "indistinguishability": 1.0, "g2": 0.0, "dark_counts": 0.0},
        {"matrix": brickwork(5, 2), "efficiency": np.linspace(0.6, 1, 5), "transmission": 0.8},
        {"matrix": 0.9 * haar(5), "g2": np.eye(5)[0] / 9, "brightness": np.linspace(1, 0.5, 5)},
        {"matrix": haar(5), "gram": np.eye(3) + direction("gram", np.eye(3), 5)},
    ],
    ids=lambda given: "-".join(given),
)
@pytest.mark.parametrize("qubits", [[(4, 0), (1, 3)], [(3, 4)]], ids=len)
def test_qubit_states(given, qubits):
    fixed = {"herald": {2: 1}, "detectors": "threshold"}

    def exact(own):
        own = dict(own)
        return oracle.qubit_state(own.pop("matrix"), {0: 1, 2: 1, 3: 1}, qubits, **own, **fixed)

    assert_gradients(diff.qubit_state, exact, given, [1, 0, 1, 1, 0], qubits, **fixed)


NOISE = {"indistinguishability": 0.9, "transmission": 0.8, "g2": 0.02, "dark_counts": 1e-3}


def test_a_long_shallow_circuit_keeps_to_its_light_cones():
    order = np.random.default_rng(0).permutation(120)
    matrix, photons = brickwork(120, 3)[order][:, order], (order % 2 == 0) * 1
    lab = ob.Experiment(matrix, photons, detectors="threshold", **NOISE)
    shots, fixed = lab.sample(2, seed=1), {"detectors": "threshold", "fixed_zeros": True}
    value, pullback = diff.vjp(diff.log_probabilities, matrix, photons, shots, **fixed, **NOISE)
    assert value == pytest.approx(lab.log_probabilities(shots), rel=1e-12)
    gradients = pullback([1, 2])
    for name, start in {"matrix": matrix, **NOISE}.items():
        way = direction(name, start) * (matrix != 0 if name == "matrix" else start)

        def loss(step, name=name, start=start, way=way):
            given = {"matrix": matrix, **NOISE, name: start + step * way}
            other = ob.Experiment(photons=photons, detectors="threshold", **given)
            return other.log_probabilities(shots) @ [1, 2]

        assert np.vdot(gradients[name], way).real == pytest.approx(slope(loss), rel=1e-6)


@pytest.mark.parametrize("x", [1, 0.9])
def test_zeros_far_outside_the_light_cones(x):
    matrix, photons = 0.9 * brickwork(40, 2), [1, 0] * 20
    shot = ob.Experiment(matrix, photons).sample(1, seed=1, min_photons=20 if x == 1 else 17)
    given = {"indistinguishability": x} if x < 1 else {}
    gradient = diff.vjp(diff.log_probabilities, matrix, photons, shot, **given)[1](1)["matrix"]
    assert np.count_nonzero(abs(gradient[matrix == 0]) > 1e-3) > 5
    way = gaussian(40, 40) * (matrix == 0) * (abs(np.subtract.outer(range(40), range(40))) < 7)
    way[:, np.arange(40) % 8 > 0] = 0

    def loss(step):
        return ob.Experiment(matrix + step * way, photons, **given).log_probabilities(shot)[0]

    assert np.vdot(gradient, way).real == pytest.approx(slope(loss, 1e-4), rel=1e-6)


def test_logarithms_beyond_a_float():
    given = {"transmission": 1e-3, "fixed_zeros": True}
    patterns = [[2, 0] * 100, [0, 2] * 100]
    value, pullback = diff.vjp(
        diff.log_probabilities, np.kron(np.eye(100), SPLITTER), [1] * 200, patterns, **given
    )
    assert value == pytest.approx([100 * np.log(0.5e-6)] * 2, rel=1e-12)
    assert pullback([1, 0])["transmission"] == pytest.approx(200e3, rel=1e-12)


def test_terms_that_underflow_warn():
    with pytest.warns(ob.AccuracyWarning):
        diff.log_probabilities(haar(6), [1] * 6, [[1, 1, 1, 1, 0, 0]], transmission=1e-200)


def test_one_x_has_a_derivative_at_0():
    pullback = diff.vjp(diff.probabilities, SPLITTER, [1, 1], [[1, 1]], indistinguishability=0)[1]
    assert pullback([1])["indistinguishability"] == pytest.approx(-0.5, rel=1e-12)


@pytest.mark.parametrize(
    ("function", "listed", "given", "name"),
    [
        (diff.probabilities, [[1, 1]], {"indistinguishability": [0, 1]}, "`indistinguishability`"),
        (diff.probabilities, [[1, 1]], {"g2": 1, "brightness": 0.5}, "`g2`"),
        (diff.log_probabilities, [[1, 0], [3, 0]], {"transmission": 0.5}, "row 1 of `patterns`"),
        (diff.qubit_state, [(0, 1)], {"efficiency": [0, 0.5]}, "`efficiency`"),
    ],
)
def test_an_infinite_derivative_is_named(function, listed, given, name):
    with pytest.raises(ValueError, match=f"(?=.*infinite).*{name}"):
        diff.vjp(function, SPLITTER, [1, 1], listed, **given)[1](1)
    if function is not diff.log_probabilities:
        pullback = diff.vjp(function, SPLITTER, [1, 1], listed, wrt="matrix", **given)[1]
        assert np.isfinite(pullback(1)["matrix"]).all()


def test_the_list_of_patterns():
    lab = ob.Experiment(haar(4), [2, 0, 1, 0], transmission=0.5, detectors="threshold")
    listed = diff.patterns(4, [2, 0, 1, 0], herald={1: 1}, detectors="threshold")
    assert listed.tolist() == lab.distribution(herald={1: 1}).patterns.tolist()
    assert diff.patterns(2, [1, 0], herald={0: 2}).shape == (0, 1)
    assert diff.probabilities(SPLITTER, [1, 0], herald={0: 2}).shape == (0,)
    assert diff.probabilities(SPLITTER, [0, 0], dark_counts=0.1) == pytest.approx([np.exp(-0.2)])
    assert diff.probabilities(SPLITTER, [1, 1], herald={0: 2, 1: 0}) == pytest.approx([0.5])


def test_a_batch_is_its_members_wherever_it_runs():
    stack = np.array([haar(7, seed) for seed in range(24)]).reshape(2, 12, 7, 7)
    photons, weights = [1] * 5 + [0] * 2, gaussian(24, 792).real.reshape(2, 12, -1)
    each = [diff.vjp(diff.probabilities, u, photons, **NOISE) for u in stack.reshape(-1, 7, 7)]
    right = [pullback(w) for (_, pullback), w in zip(each, weights.reshape(24, -1), strict=True)]
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for where in ({"threads": 2}, {"executor": pool}):
            with ob.options(**where):
                value, pullback = diff.vjp(diff.probabilities, stack, photons, **NOISE)
                found = pullback(weights)
            assert (value.reshape(24, -1) == [own[0] for own in each]).all()
            assert (found["matrix"].reshape(-1, 7, 7) == [own["matrix"] for own in right]).all()
            assert found["g2"] == pytest.approx(sum(own["g2"] for own in right), rel=1e-12)
    assert diff.vjp(diff.permanent, np.zeros((0, 3, 3)))[1](1)["matrix"].shape == (0, 3, 3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: diff.permanent(haar(70)),
        lambda: diff.amplitudes(haar(60), [1] * 60),
        lambda: diff.probabilities(haar(30), [1] * 30, [[1] * 30], indistinguishability=0.9),
        lambda: diff.probabilities(np.stack([haar(30)] * 2), [1] * 30, [[1] * 30], g2=0.1),
        lambda: diff.qubit_state(haar(60), [1] * 60, [(0, 1)]),
    ],
)
def test_a_hopeless_job_is_refused(call):
    with pytest.raises(ob.TooLargeError):
        call()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"transmission": 1.5}, "`transmission`"),
        ({"efficiency": [1, 1, 1]}, "`efficiency`"),
        ({"g2": 0.6}, "`g2`"),
        ({"dark_counts": np.nan}, "`dark_counts`"),
        ({"brightness": 1j}, "`brightness`"),
        ({"gram": np.eye(3)}, "`gram`"),
        ({"gram": [[1, 2], [2, 1]]}, "`gram`"),
        ({"gram": np.eye(2), "indistinguishability": 1}, "`gram` or"),
        ({"loss": 0.1}, "`loss`"),
        ({"patterns": [[2, 0]], "detectors": "threshold"}, "`patterns`"),
        ({"patterns": [[2, 0]], "min_photons": 1}, "`min_photons`"),
        ({"herald": {2: 1}}, "`herald`"),
        ({"wrt": ["g2"]}, "`wrt`"),
        ({"fixed_zeros": "yes"}, "`fixed_zeros`"),
        ({}, "`cotangent`"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        diff.vjp(diff.probabilities, SPLITTER, [1, 1], **given)[1]([1, 2])


@pytest.mark.parametrize("seed", range(8))
def test_a_loss_behind_a_unitary_has_no_logarithm_whatever_its_rounding(seed):
    patterns = [[1, 1, 0, 0], [1, 1, 1, 0]]
    logs, pullback = diff.vjp(diff.log_probabilities, haar(4, seed), [1, 1, 1, 0], patterns)
    assert np.isfinite(logs).tolist() == [False, True]
    with pytest.raises(ValueError, match=r"infinite|logarithm"):
        pullback([1.0, 1.0])


@pytest.mark.parametrize("light", [[ob.squeezed(0.3), 1], {0: ob.thermal(1)}, ob.photon_pairs(0.3)])
def test_gaussian_light_is_refused(light):
    with pytest.raises(TypeError, match="Gaussian light has no gradients"):
        ob.diff.probabilities(np.eye(2), light, [[1, 1]])
