"""Density matrices and qubits behind Gaussian light."""

import itertools
import math

import numpy as np
import pytest
from scipy.linalg import block_diag
from thewalrus import quantum, symplectic

import obmps_plugin as ob
from tests import oracle
from tests.densities.test_states import dense
from tests.gaussian.labs import KET, NOISY, both, close, gram, lab_of, state
from tests.gaussian.truth import Truth
from tests.support import expand, haar


def test_a_density_matrix_and_its_mpo_against_thewalrus():
    """A photon is the herald of a pair source. thewalrus gives the transpose of ρ."""
    _, cov, means = source = state(2, 3)
    matrix, passing = haar(3, 1), np.array([0.9, 0.6, 0.8])
    lab = lab_of(matrix, {(0, 1): source, 2: 1}, transmission=passing)
    pair, own = symplectic.expand(symplectic.two_mode_squeezing(0.5, 0), [2, 3], 4), [0, 1, 4, 5]
    whole, shift = pair @ pair.T, np.zeros(8)
    whole[np.ix_(own, own)], shift[own] = cov, means
    shift, whole = symplectic.passive_transformation(
        shift, whole, block_diag(matrix * passing**0.5, 1)
    )
    patterns = list(np.ndindex(3, 3))
    right = [
        [
            quantum.density_matrix_element(shift, whole, [m[0], 1, m[1], 1], [n[0], 1, n[1], 1])
            for n in patterns
        ]
        for m in patterns
    ]
    right = np.transpose(right) * (math.cosh(0.5) / math.tanh(0.5)) ** 2
    rho = lab.density_matrix(herald={1: 1})
    places = [rho.patterns.tolist().index(list(pattern)) for pattern in patterns]
    assert rho.matrix[places][:, places] == close(right, 1e-13)
    chance = Truth(matrix, {(0, 1): source, 2: 1}, transmission=passing).exactly({1: 1})
    assert rho.matrix.trace() == close(chance)

    info = {}
    assert np.asarray(lab.density_mpo(3, herald={1: 1}, info=info).to_dense()) == close(
        right, 1e-13
    )
    assert info["trace"] == close(right.trace().real)
    assert info["discarded_fraction"] > 0
    with pytest.warns(ob.TruncationWarning):
        lab.density_mpo(2, herald={1: 1})


def test_the_mpo_is_whole_by_default():
    alpha = haar(2)[:, 0] * (0.2 + 0.1j)
    mpo = lab_of(haar(2), {0: ("coherent", 0.2 + 0.1j)}).density_mpo()
    n = np.arange(mpo.phys_dim(0))
    roots = np.sqrt([float(math.factorial(k)) for k in n])
    ket = np.kron(alpha[0] ** n / roots, alpha[1] ** n / roots) * math.exp(-0.025)
    assert np.asarray(mpo.to_dense()) == pytest.approx(np.outer(ket, ket.conj()), abs=1e-6)
    assert mpo.trace() == pytest.approx(1, abs=1e-12)


def test_a_density_matrix_against_long_kets():
    """The ket of this faint light is right to 1e-11."""
    alpha = 0.003 - 0.002j
    ket = {
        (n,): alpha**n * math.exp(-(abs(alpha) ** 2) / 2) / math.factorial(n) ** 0.5
        for n in range(4)
    }
    sources = {0: KET, 1: ("coherent", alpha), 2: [0.4, 0.6]}
    given = {"efficiency": [0.9, 1, 0.6], "detectors": NOISY, "dark_counts": 0.02}
    phases = np.exp([0, 0.7j, 2j])  # Of the internal states, which are otherwise the same.
    exact = oracle.reduced_state(
        haar(3) * phases, sources | {1: ket}, [2, 0], herald={1: 1}, **given
    )
    given["gram"] = np.outer(phases.conj(), phases)
    rho = lab_of(haar(3), sources, **given).density_matrix([2, 0], herald={1: 1})
    patterns = list(np.ndindex(7, 7))
    places = [patterns.index(tuple(pattern)) for pattern in rho.patterns.tolist()]
    assert rho.matrix == close(dense(exact, patterns)[places][:, places], 2e-11)


def test_coherences_are_counts_behind_another_splitter():
    sources = {(0, 3): ("pairs", 0.2, 0.5, [1]), 1: 2, 2: ("squeezed", 0.1, 2.0)}
    given = {"detectors": ["counting", "counting", "threshold"], "dark_counts": [0, 0, 0.01]}
    rho = lab_of(haar(4)[:3], sources, **given).density_matrix([0, 1], herald={2: 1})
    amplitudes = expand(haar(2).conj().T, [2, 1])
    ket = np.array([amplitudes.get(tuple(pattern), 0) for pattern in rho.patterns.tolist()])
    truth = Truth(block_diag(haar(2), 1) @ haar(4)[:3], sources, **given)
    assert ket.conj() @ rho.matrix @ ket == close(truth.exactly({0: 2, 1: 1, 2: 1}))


def test_a_cone_without_gaussian_light():
    matrix, given = block_diag(1, haar(3)), {"brightness": [1, 0.7, 1, 1], "efficiency": 0.8}
    lab = lab_of(matrix, {0: ("squeezed", 0.5, 0), 1: 2, 3: KET}, **given)
    rho = lab.density_matrix([3, 1], herald={2: 1})
    exact = oracle.reduced_state(matrix, {1: 2, 3: KET}, [3, 1], herald={2: 1}, **given)
    assert rho.matrix == close(dense(exact, rho.patterns), 1e-14)
    exact = oracle.qubit_state(matrix, {1: 2, 3: KET}, [(3, 1)], herald={2: 1}, **given)
    assert lab.qubit_state([(3, 1)], herald={2: 1}) == close(exact)


@pytest.mark.parametrize(
    ("name", "source", "given"),
    [
        ("schmidt", ("pairs", 0.2, 0, [0.5, 0.5]), {}),
        ("indistinguishability", ("pairs", 0.2, 0, [1]), {"indistinguishability": 0.9}),
        ("gram", ("pairs", 0.2, 0, [1]), {"gram": gram(3)}),
        ("g2", ("pairs", 0.2, 0, [1]), {"g2": [0, 0, 0.1]}),
    ],
)
def test_distinguishable_light_has_no_density_matrix(name, source, given):
    with pytest.raises(ValueError, match=f"identical photons, but `{name}`"):
        lab_of(haar(3), {(0, 1): source, 2: 1}, **given).density_matrix([0])


def test_two_qubits_are_what_their_tomography_shows():
    sources = {(0, 2): ("pairs", 0.3, 0.5, [0.7, 0.3]), 1: 1, 3: ("coherent", 0.3j)}
    given = {"gram": gram(4), "g2": [0, 0.1, 0, 0, 0], "transmission": [0.9, 0.6, 0.7, 1, 1]}
    lab = lab_of(haar(5), sources, detectors="threshold", dark_counts=0.02, **given)
    rho = lab.qubit_state([(0, 1), (3, 2)], herald={4: 1})
    given |= {"detectors": ["counting"] * 4 + ["threshold"], "dark_counts": [0] * 4 + [0.02]}
    for seed in range(2):
        first, second = haar(2, seed), haar(2, seed + 2)
        truth = Truth(block_diag(first, second, 1) @ haar(5)[[0, 1, 3, 2, 4]], sources, **given)
        bra = np.kron(first[0], second[1])
        assert bra @ rho @ bra.conj() == close(truth.exactly(dict(enumerate([1, 0, 0, 1, 1]))))


def test_a_gate_beside_squeezed_light():
    given = {"indistinguishability": 0.8, "transmission": [0.9, 0.6, 0.7]}
    sources = {0: 1, 2: ("squeezed", 0.3, 1.0)}
    gate = lab_of(haar(3), sources, **given).qubit_process([(0, 1)], herald={2: 1})
    table = np.empty((2, 2))
    for out, rail in itertools.product(range(2), repeat=2):
        _, truth = both(haar(3), {rail: 1, 2: sources[2]}, **given)
        table[out, rail] = truth.exactly({out: 1, 1 - out: 0, 2: 1})
    assert gate.success == close(table.sum() / 2)
    assert gate.truth_table / gate.truth_table.sum(axis=0) == close(table / table.sum(axis=0))
