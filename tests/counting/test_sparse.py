"""Shallow circuits of many modes stay sparse, and give what their dense form gives."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import csr_array, issparse

import obmps_plugin as ob
from obmps_plugin._base import banded
from obmps_plugin._counting.experiment import statistics_of
from tests import oracle
from tests.circuit import fockspace
from tests.support import brickwork, fit, gaussian, haar

N = 160
PHOTONS = np.array([1, 0, 2, 0] * (N // 4))
ORDER = np.random.default_rng(1).permutation(N)
MATRICES = {
    "unitary": brickwork(N, 2, 1),
    "inner loss": brickwork(N, 1, 2)[np.roll(range(N), 1)]
    * np.linspace(0.6, 1, N)
    @ np.roll(brickwork(N, 1, 3), 1, 0),
    "rounded": brickwork(N, 2, 4).round(4),
    "shuffled": (np.linspace(0.7, 1, N)[:, None] * brickwork(N, 2, 5))[ORDER],
}
NOISES = {
    "ideal": {},
    "noisy": {"indistinguishability": 0.8, "g2": 0.1, "transmission": np.linspace(1, 0.5, N)},
    "clicks": {"efficiency": np.linspace(0.5, 0.9, N), "detectors": "threshold"},
}


def close(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


def in_the_cone(matrix, modes, noise):
    """The plain expansion, of only the sources that reach `modes`."""
    occupied = matrix[:, PHOTONS > 0]
    matrix = matrix / max(np.linalg.norm(occupied, 2), 1)
    cone = np.flatnonzero(matrix[modes].any(axis=0) & (PHOTONS > 0))
    cut = {"transmission": cone, "efficiency": modes}
    noise = {name: value[cut[name]] if name in cut else value for name, value in noise.items()}
    return oracle.distribution(matrix[np.ix_(modes, cone)], PHOTONS[cone], **noise)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("kind", MATRICES)
def test_marginals_moments_and_samples(kind, noise):
    matrix = MATRICES[kind]
    lab = ob.Experiment(csr_array(matrix) if noise == "noisy" else matrix, PHOTONS, **NOISES[noise])
    assert issparse(statistics_of(lab).model.transfer.core)
    samples = lab.sample(3000, seed=0)
    for modes in ([0, 1], [82, 81], [N - 1]):
        modes = np.argsort(ORDER)[modes].tolist() if kind == "shuffled" else modes
        exact, marginal = in_the_cone(matrix, modes, NOISES[noise]), lab.marginal(modes)
        assert [marginal[pattern] for pattern in exact] == close(list(exact.values()))
        moment = sum(p * np.prod(pattern) * pattern[0] for pattern, p in exact.items())
        assert lab.moment([*modes, modes[0]]) == close(moment)
        assert fit(samples[:, modes], exact) > 1e-4


@pytest.mark.parametrize(
    "noise",
    [{}, {"transmission": 0.8}, {"efficiency": [0.9, 0.6, 0.8]}, {"indistinguishability": 0}],
)
def test_single_patterns_are_products_over_separate_chips(noise):
    chips, photons = [haar(3, seed) for seed in range(50)], [1, 2, 0]
    wide = {name: np.tile(value, 50) if np.ndim(value) else value for name, value in noise.items()}
    lab = ob.Experiment(csr_array(block_diag(*chips)), photons * 50, **wide)
    each = [oracle.distribution(chip, photons, **noise) for chip in chips]
    patterns = [[(0, 2, 1)] * 50, [(1, 1, 1)] * 50]
    if (0, 0, 0) in each[0]:
        patterns += [[(0, 1, 1)] * 50, [(0, 0, 0)] * 48 + [(1, 0, 0), (0, 1, 1)]]
    right = [sum(np.log(law[t]) for law, t in zip(each, row, strict=True)) for row in patterns]
    assert lab.log_probabilities(np.reshape(patterns, (len(patterns), -1))) == close(right, 1e-11)


def test_gain_is_found_in_a_sparse_matrix():
    with pytest.raises(ValueError, match=r"singular value 1\.01\b"):
        ob.Experiment(csr_array(1.01 * MATRICES["unitary"]), PHOTONS)


def test_banded_factorisations():
    band = np.triu(np.tril(gaussian(N, N), 2), -1)[:, ORDER]
    overlaps = band.conj().T @ band + np.eye(N)
    assert banded.largest_eigenvalue(csr_array(overlaps)) == close(
        np.linalg.eigvalsh(overlaps)[-1], 1e-13
    )
    factor = banded.cholesky(csr_array(overlaps), np.arange(N))
    assert factor.nnz < 8 * N
    np.testing.assert_allclose((factor.conj().T @ factor).toarray(), overlaps, atol=1e-13)


GATES = [
    ("BS", 0.7, 0.3, 0, 1),
    ("LOSS", 0.8, 1),
    ("MZ", 0.4, 1.1, 2, 1),
    ("INTERFEROMETER", haar(3, 1) * [1, 0.9, 0.7], 2, 0, 1),
    ("PHASE", 0.5, 0),
]
UNITARY_GATES = [
    *GATES[:3],
    ("LOSS", 0.9**2, 0),
    ("LOSS", 0.7**2, 1),
    ("INTERFEROMETER", haar(3, 1), 2, 0, 1),
    GATES[4],
]


def on_modes(gates, modes):
    return [(gate[0], *(modes[a] if type(a) is int else a for a in gate[1:])) for gate in gates]


@pytest.mark.parametrize("kets", [[1, 0, 2], [[0.6, 0.8j], 1, 0]], ids=["fock", "kets"])
def test_a_large_circuit_of_copies_of_a_small_one(kets):
    circ, rho = ob.Circuit.from_kets(kets * 200), fockspace.output_density(kets, UNITARY_GATES, 4)
    for half in (GATES[:2], GATES[2:]):  # The second half goes on from the first one's matrix.
        for start in range(0, 600, 3):
            circ.apply_gates(on_modes(half, range(start, start + 3)))
        assert circ.compute_marginal([0]).sum() == close(1)
    np.testing.assert_allclose(circ.partial_trace([300, 301, 302], cutoff_dim=4), rho, atol=1e-13)
    law = dict(np.ndenumerate(rho.diagonal().real.reshape(4, 4, 4)))
    assert fit(np.reshape(list(circ.sample(20, seed=0)), (-1, 3)), law) > 1e-3


def test_users_get_arrays_from_a_large_circuit():
    circ, right = ob.Circuit([1, 1] + [0] * 598), np.eye(600, dtype=complex)
    circ.interferometer(haar(2), [599, 0])
    right[np.ix_([599, 0], [599, 0])] = haar(2)
    copies = pickle.loads(pickle.dumps((circ.state, circ.experiment())))
    for holder in (circ, circ.state, circ.experiment(), *copies):
        assert type(holder.matrix) is np.ndarray
        assert not holder.matrix.flags.writeable
        assert np.array_equal(holder.matrix, right)
    assert np.array_equal(circ.state.project({1: 1}).matrix, np.delete(right, 1, axis=0))


@pytest.mark.parametrize("form", [csr_array, np.array])
def test_a_large_sparse_interferometer(form):
    inner = np.linspace(0.6, 1, 600)[:, None] * brickwork(600, 2)
    circ, order = ob.Circuit([1, 0] * 301), np.arange(1, 601)[::-1]
    circ.bs(0.7, 0.2, 0, 1)
    right = circ.matrix.copy()
    circ.interferometer(form(inner), order)
    right[order] = inner @ right[order]
    circ = pickle.loads(pickle.dumps(circ))
    np.testing.assert_allclose(circ.matrix, right, atol=1e-15)
    assert type(circ.gates[1].params[0]) is np.ndarray
    exact = oracle.distribution(right[[300], 296:305:2], [1] * 5)
    assert circ.compute_marginal([300])[:3] == close([exact[(count,)] for count in range(3)])
    with pytest.raises(ValueError, match=r"it has the singular value 1\.01\b"):
        circ.interferometer(form(1.01 * brickwork(602, 2)))


def test_kets_on_a_lossy_ring_of_shuffled_modes():
    n_modes, order = 160, ORDER.tolist()
    circ = ob.Circuit.from_kets([[0.6, 0.8j] if k % 2 else 0 for k in np.argsort(order)])
    for start in (0, 1):
        for k in range(start, n_modes, 2):
            circ.bs(0.7, 0.3, order[k], order[(k + 1) % n_modes])
            circ.loss(0.8, order[k])
    modes, samples = [order[-1], order[0]], np.array(list(circ.sample(2000, seed=0)))
    assert fit(samples[:, modes], dict(np.ndenumerate(circ.compute_marginal(modes)))) > 1e-3


def test_a_large_circuit_that_fills_up_turns_dense():
    circ, right = ob.Circuit([1] + [0] * 519), np.eye(520, dtype=complex)
    for i in range(519):
        circ.interferometer(gate := haar(2, i % 7), [i, i + 1])
        right[i : i + 2] = gate @ right[i : i + 2]
    np.testing.assert_allclose(circ.matrix, right, rtol=1e-11)


def test_dephasing_in_a_large_circuit():
    circ = ob.Circuit([1, 0] * 300)
    for gate in (("BS", np.pi / 4, 0), ("DEPHASE", 0.8), ("BS", np.pi / 4, 0)):
        circ.apply_gates((*gate, *[i, i + 1][: len(gate) - 1]) for i in range(0, 600, 2))
    bright = (1 + np.exp(-(0.8**2) / 2)) / 2
    assert (
        fit(np.reshape(list(circ.sample(4, seed=0)), (-1, 2)), {(0, 1): bright, (1, 0): 1 - bright})
        > 1e-3
    )
    mean, stderr = circ.average(lambda drawn: drawn.compute_marginal([1])[1], 20, seed=0)
    assert abs(mean - bright) < 4 * stderr < 0.2


def test_memory_is_linear_in_the_modes():
    peaks = []
    for n_modes in (600, 1000, 4000):  # The first run compiles and imports.
        tracemalloc.start()
        circ = ob.Circuit([1, 0] * (n_modes // 2))
        circ.apply_gates(
            ("BS", 0.7, 0.2, i, i + 1) for k in (0, 1) for i in range(k, n_modes - 1, 2)
        )
        circ.loss(0.9, 5)
        lab = circ.experiment(
            indistinguishability=0.9, g2=0.01, efficiency=np.linspace(0.5, 1, n_modes)
        )
        circ.compute_marginal([4, 5]), lab.marginal([4, 5]), lab.moment([4, 5, 6])
        for query in (("sample", 1), ("distribution",), ("probability", [1, 0] * (n_modes // 2))):
            lab.plan(*query)
        clicks = ob.Circuit([1, 0] * (n_modes // 2)).experiment(detectors="threshold")
        assert clicks.probability([1, 0] * (n_modes // 2)) == 1
        circ.plan("compute_marginal", [0], dict.fromkeys(range(2, n_modes, 2), 1))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 5 * peaks[1] < 5e7
