import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor
from operator import methodcaller

import numpy as np
import pytest

import obmps_plugin as ob
from tests.circuit import fockspace
from tests.support import fit, forcing, haar

SIGMA = 0.45


def interferometer(photons):
    circ = ob.Circuit(photons)
    circ.bs(np.pi / 4, 0, 0, 1)
    circ.dephase(SIGMA, 0)
    circ.dephase(SIGMA, 1)
    circ.bs(np.pi / 4, 0, 0, 1)
    return circ


@pytest.mark.parametrize(
    ("photons", "pattern", "expected"),
    [
        ((1, 0), (0, 1), (1 + np.exp(-(SIGMA**2))) / 2),
        ((1, 1), (1, 1), (1 + np.exp(-4 * SIGMA**2)) / 2),
    ],
)
def test_closed_forms(photons, pattern, expected):
    circ = interferometer(photons)
    mean, stderr = circ.average(lambda c: abs(c.amplitude(pattern)) ** 2, 3000, seed=1)
    assert type(mean) is float
    assert abs(mean - expected) < 4 * stderr < 0.03
    share = np.mean([shot == pattern for shot in circ.sample(100_000, seed=2)])
    assert abs(share - expected) < 4 * np.sqrt(expected * (1 - expected) / 100_000)


@pytest.mark.parametrize(
    ("kets", "lossy", "route", "shots"),
    [
        ([2, 0, 1], False, "clifford/glynn", 30_000),
        ([2, 0, 1], True, "clifford/glynn", 30_000),
        ([2, 0, 1], True, "each draw", 600),
        ([[0.6, 0.8j], 0, 1], True, "each draw", 600),
    ],
)
def test_samples_follow_the_dephasing_channel(kets, lossy, route, shots):
    before = [("INTERFEROMETER", haar(3, 1), 0, 1, 2)]
    after = [("BS", 0.6, 1, 1, 2), *[("LOSS", 0.4, 1)] * lossy, (*before[0][:2], 2, 0, 1)]
    rho = fockspace.output_density(kets, before, 4)
    counts = np.indices((4, 4, 4)).reshape(3, -1)
    for mode, sigma in [(1, 1.2), (0, 0.3)]:
        rho *= np.exp(-((sigma * np.subtract.outer(counts[mode], counts[mode])) ** 2) / 2)
    for gate in after:
        rho = sum(op @ rho @ op.conj().T for op in fockspace.kraus(gate, 3, 4))
    circ = ob.Circuit.from_kets(kets)
    circ.apply_gates([*before, ("DEPHASE", 1.2, 1), ("DEPHASE", 0.3, 0), *after])
    expected = dict(np.ndenumerate(rho.diagonal().real.reshape(4, 4, 4)))
    with forcing(route):
        assert fit(list(circ.sample(shots, seed=0)), expected) > 1e-3


def test_no_query_ignores_the_noise():
    circ = ob.Circuit([1, 1])
    assert circ.amplitude("11") == pytest.approx(1)
    circ.dephase(0, 0)
    assert circ.amplitude("11") == pytest.approx(1)
    circ.dephase(0.1, 0)
    queries = {
        **dict.fromkeys(["matrix", "state", "psi", "to_mps", "to_dense", "experiment"], ()),
        "density_mpo": (),
        "gaussian": (),
        "amplitude": ["11"],
        "compute_marginal": [[0]],
        "partial_trace": [0],
        "local_expectation": [np.eye(3), 0],
    }
    building = {"bs", "phase", "mz", "interferometer", "loss", "dephase", "apply_gate"}
    building |= {"apply_gates", "gates", "num_gates", "N", "copy", "from_kets", "draw"}
    building |= {"mesh", "params", "with_params"}
    building |= {"kerr", "cross_kerr", "displace", "squeeze", "two_mode_squeeze"}
    building |= {"from_mps", "from_superposition", "loop"}
    public = {name for name in dir(circ) if not name.startswith("_")}
    assert public == {*queries, *building, "sample", "average", "plan", "fidelity_estimate"}
    for name, args in queries.items():
        with pytest.raises(ValueError, match=f"`{name}`.*average"):
            getattr(circ.copy(), name)(*args)
    with pytest.raises(ValueError, match=r"`amplitude`.*average"):
        circ.plan("amplitude", "11")


def test_the_error_of_a_large_complex_array_keeps_its_digits():
    seen = []

    def f(drawn):
        rebuilt = ob.Circuit([1, 0])
        rebuilt.apply_gates(drawn.gates)
        np.testing.assert_allclose(drawn.matrix, rebuilt.matrix, atol=1e-15)
        seen.append(drawn.matrix)
        return 1e9 + drawn.matrix

    with ob.options(threads=1):
        result = interferometer([1, 0]).average(f, 333, seed=0)
    assert len({matrix.tobytes() for matrix in seen}) == len(seen) == 333
    np.testing.assert_allclose(result.mean - 1e9, np.mean(seen, axis=0), atol=1e-5)
    np.testing.assert_allclose(result.stderr, np.std(seen, axis=0, ddof=1) / 333**0.5, rtol=1e-5)


def test_distributions_that_list_different_patterns_are_aligned():
    seen = []

    def f(drawn):
        efficiency = 0.5 if drawn.gates[1].params[0] > 0 else 1.0
        seen.append(drawn.experiment(efficiency=efficiency).distribution())
        return seen[-1]

    with ob.options(threads=1):
        mean, stderr = interferometer([2, 1]).average(f, 150, seed=0)
    assert {len(own) for own in seen} == {4, 10}
    assert mean.total == pytest.approx(1)
    for pattern in mean:
        values = [own[pattern] for own in seen]
        assert mean[pattern] == pytest.approx(np.mean(values))
        assert stderr[pattern] == pytest.approx(np.std(values, ddof=1) / 150**0.5)


def results(f=methodcaller("compute_marginal", [0])):
    circ = interferometer([2, 1])
    circ.loss(0.8, 0)
    return np.array(circ.average(f, 70, seed=5)).tolist(), list(circ.sample(25_000, seed=5))


@pytest.mark.parametrize("scale", [1e-200, 1e200j])
def test_the_standard_error_of_extreme_values(scale):
    values = []

    def scaled(drawn):
        values.append(abs(drawn.amplitude("11")))
        return scale * values[-1]

    stderr = interferometer([1, 1]).average(scaled, 200, seed=1).stderr
    assert stderr / abs(scale) == pytest.approx(np.std(values, ddof=1) / 200**0.5, rel=1e-12, abs=0)


@pytest.mark.parametrize(("n", "shots"), [(50, 1), (32, 10**6)])
def test_too_many_dephased_shots_are_refused_at_once(n, shots):
    circ = ob.Circuit([1] * n + [0] * n)
    circ.interferometer(haar(2 * n))
    circ.dephase(SIGMA, 0)
    with pytest.raises(ob.TooLargeError, match="operations"):
        circ.sample(shots)


def test_threads_and_processes_change_nothing():
    with ob.options(threads=1):
        expected = results()
    with ob.options(threads=3):
        assert results() == expected
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # noqa: SIM117
        with ob.options(executor=pool):
            assert results() == expected
            with pytest.raises(TypeError, match="`f` cannot be pickled"):
                results(lambda c: 1.0)


def test_dask_takes_a_lambda():
    distributed = pytest.importorskip("distributed")
    expected, lock = results(), threading.Lock()
    with (
        distributed.Client(processes=False, n_workers=2, dashboard_address="127.0.0.1:0") as client,
        ob.options(executor=client),
    ):
        assert results(lambda c: c.compute_marginal([0])) == expected
        with pytest.raises(TypeError, match="`f` cannot be pickled"):
            results(lambda c: lock.locked())


@pytest.mark.parametrize(
    ("f", "draws", "message"),
    [
        (3, 10, "`f`"),
        (lambda c: 1.0, 1, "`draws`"),
        (lambda c: None, 4, "`f` must return"),
        (lambda c: np.nan, 4, "must be finite"),
        (lambda c: [1.0] * (1 + (c.gates[1].params[0] > 0)), 40, "shape"),
    ],
)
def test_refusals(f, draws, message):
    with pytest.raises((TypeError, ValueError), match=message):
        interferometer([1, 0]).average(f, draws, seed=0)
