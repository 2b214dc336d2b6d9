"""Each operation against its own definition: with and without `.H`, in both kinds of program.

Strawberry Fields' backends share its decompositions and its unrolling, so none is a reference here.
"""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq
from thewalrus import quantum, symplectic

from obmps_plugin._model.symplectic import bloch_messiah, takagi, williamson
from obmps_plugin.adapters.strawberryfields import from_program, sf
from tests.adapters.test_strawberryfields import (
    OPERATIONS,
    CircuitError,
    mz,
    ops,
    program,
    run,
)
from tests.support import gaussian, haar

DIM, SHOWN = 12, 3
LOWER = np.diag(np.arange(1, DIM) ** 0.5, 1)
A, B = np.kron(LOWER, np.eye(DIM)), np.kron(np.eye(DIM), LOWER)
X, P, N = A + A.T, 1j * (A.T - A), A.T @ A
START = np.pad(gaussian(2, 2, 1) / np.linalg.norm(gaussian(2, 2, 1)), (0, DIM - 2))


def minus_adjoint(half):
    return expm(half - half.conj().T)


def passive(matrix):
    """The operator that sends a†_in to Σ matrix[out, in]·a†_out."""
    values, vectors = np.linalg.eig(matrix)
    logarithm, modes = vectors * np.log(values + 0j) @ np.linalg.inv(vectors), (A, B)
    return expm(sum(logarithm[k, j] * modes[k].T @ modes[j] for k, j in np.ndindex(2, 2)))


def smz(a, b):
    sin, cos = np.sin((a - b) / 2), np.cos((a - b) / 2)
    return np.exp(0.5j * (a + b)) * np.array([[sin, cos], [cos, -sin]])


#: The other parameters of each gate, and its operator on the modes (a, b) at ħ = 2.
GATES = {
    "Dgate": ([0.7], lambda r, phi: minus_adjoint(r * np.exp(1j * phi) * A.T)),
    "Xgate": ([], lambda x: expm(-0.5j * x * P)),
    "Zgate": ([], lambda p: expm(0.5j * p * X)),
    "Sgate": ([0.7], lambda r, phi: minus_adjoint(r * np.exp(-1j * phi) * A @ A / 2)),
    "Pgate": ([], lambda s: expm(0.25j * s * X @ X)),
    "Rgate": ([], lambda theta: expm(1j * theta * N)),
    "Kgate": ([], lambda kappa: expm(1j * kappa * N @ N)),
    "Fouriergate": (None, lambda: expm(0.5j * np.pi * N)),
    "BSgate": ([0.7], lambda theta, phi: minus_adjoint(theta * np.exp(1j * phi) * A @ B.T)),
    "MZgate": ([0.7], lambda a, b: passive(mz(a, b))),
    "sMZgate": ([0.7], lambda a, b: passive(smz(a, b))),
    "S2gate": ([0.7], lambda r, phi: minus_adjoint(r * np.exp(1j * phi) * A.T @ B.T)),
    "CXgate": ([], lambda s: expm(0.5 * s * X @ (B.T - B))),
    "CZgate": ([], lambda s: expm(0.5j * s * X @ (B + B.T))),
    "CKgate": ([], lambda kappa: expm(1j * kappa * N @ B.T @ B)),
}
#: The first parameter in each of three bins. Strawberry Fields takes a 0 there for no gate.
VALUES = [0.06, 0.0, -0.04]


def in_bins(kind, make, values, n_modes=2, before=()):
    """``make(value)`` in each bin. The modes move on by one place from bin to bin."""
    if kind == "Program":
        commands = [(make(value), value, t) for t, value in enumerate(values)]
        moved = [
            (op, *((k + t) % n_modes for k in range(op.ns or n_modes))) for op, _, t in commands
        ]
        return [program(n_modes, *before, *moved)]
    prog = sf.TDMProgram(n_modes)
    with prog.context(values) as (p, q):
        op = make(p[0])
        op | q[: op.ns or n_modes]
    return [program(n_modes, *before), prog] if before else [prog]


def state_behind(programs, cutoff_dim=DIM):
    engine = sf.Engine("obmps", backend_options={"cutoff_dim": cutoff_dim})
    return [engine.run(prog, compile_options={"warn_connected": False}) for prog in programs][
        -1
    ].state


KINDS = pytest.mark.parametrize("kind", ["Program", "TDMProgram"])


@KINDS
@pytest.mark.parametrize("is_inverted", [False, True], ids=["plain", "H"])
@pytest.mark.parametrize("name", GATES)
def test_every_gate(name, is_inverted, kind):
    others, operator = GATES[name]

    def arguments(value):
        return [] if others is None else [value, *others]

    def make(value):
        op = getattr(ops, name)(*arguments(value))
        return op.H if is_inverted else op

    ket = START
    for value in VALUES:
        gate = operator(*arguments(value))
        ket = ((gate.conj().T if is_inverted else gate) @ ket.ravel()).reshape(DIM, DIM).T
    state = state_behind(in_bins(kind, make, VALUES, before=[(ops.Ket(START), 0, 1)]))
    # A decomposition may give the whole ket another phase.
    ours, right = state.ket()[:SHOWN, :SHOWN], ket.T[:SHOWN, :SHOWN]
    assert np.outer(ours, ours.conj()) == pytest.approx(np.outer(right, right.conj()), abs=1e-9)


def squeezing(r, phi=0.0, seed=None):
    """Squeezers, between random interferometers if there is a `seed`."""
    middle = symplectic.squeezing(np.array(r, float), np.broadcast_to(phi, len(r)))
    if seed is None:
        return middle
    first, last = (symplectic.interferometer(haar(len(r), seed + k)) for k in range(2))
    return last @ middle @ first


def covariance(gate, variances=1.0):
    return gate * np.tile(np.broadcast_to(variances, len(gate) // 2), 2) @ gate.T


def of_graph(graph, mean):
    """The pure state exp(a†·cG·a†/2)|0⟩, with the c that gives `mean` photons a mode."""
    values = np.linalg.svd(graph, compute_uv=False) ** 2
    squared = brentq(
        lambda c: np.mean(c * values / (1 - c * values)) - mean, 0, 0.99 / values[0], xtol=1e-16
    )
    pairing, one = graph * squared**0.5, np.eye(len(graph))
    counts = np.linalg.inv(one - pairing.conj() @ pairing)
    n, m = counts - one, pairing @ counts
    return np.eye(2 * len(one)) + 2 * np.block(
        [[(n + m).real, (m + n).imag], [(m - n).imag, (n - m).real]]
    )


def bipartite(edges):
    return np.block([[0 * edges, edges], [edges.T, 0 * edges]])


# Rounding splits its two equal values, and Strawberry Fields' own unitary is then wrong.
NEARLY_EQUAL = haar(3, 1) * [1, 1 + 3e-12, 0.4] @ haar(3, 1).T
UNEVEN = np.array([[1, 0.3j], [0.3j, 0.2]])
COVARIANCES = {
    "stretched in x": np.diag([2, 0.5]) ** 0.25,
    "turned past a right angle": covariance(squeezing([0.1], 2.0)),
    "turned by a right angle": covariance(squeezing([0.1], np.pi / 2)),
    "two apart": covariance(squeezing([0.1, -0.05], [-2.5, 0])),
    "one squeezer in three modes": covariance(squeezing([0.1, 0, 0], seed=1)),
    "equal squeezers": covariance(squeezing([0.1, 0.1], seed=2)),
    "squeezed thermal": covariance(squeezing([0.1], 2.0), 1.05),
    "thermal and vacuum": covariance(squeezing([0, 0], seed=3), [1.05, 1]),
    "equally thermal": covariance(squeezing([0.05, 0.02], seed=4), 1.02),
}
TRANSFORMS = {
    "one squeezer in three modes": squeezing([0.1, 0, 0], seed=1),
    "equal squeezers": squeezing([0.05, 0.05], seed=2),
    "one mode": squeezing([0.1], 2.0, seed=3),
    "passive": squeezing([0, 0, 0], seed=4),
    "two apart": squeezing([0.1, -0.05], [-2.5, 0]),
}
GRAPHS = {
    "uneven": (lambda: ops.GraphEmbed(UNEVEN, 0.01), UNEVEN),
    "traceless": (lambda: ops.GraphEmbed(UNEVEN, 0.01, True), UNEVEN - 0.6 * np.eye(2)),
    "nearly equal": (lambda: ops.GraphEmbed(NEARLY_EQUAL, 0.01), NEARLY_EQUAL),
    "twice the identity": (lambda: ops.GraphEmbed(2 * np.eye(2), 0.01), np.eye(2)),
    "identity edges": (
        lambda: ops.BipartiteGraphEmbed(np.eye(2), 0.01, True),
        bipartite(np.eye(2)),
    ),
    "complex edges": (
        lambda: ops.BipartiteGraphEmbed(gaussian(2, 2), 0.01, True),
        bipartite(gaussian(2, 2)),
    ),
    "both sides": (lambda: ops.BipartiteGraphEmbed(bipartite(UNEVEN), 0.01), bipartite(UNEVEN)),
}


def assert_gaussian(state, means, cov):
    """At ħ = 2, on the counts 0 and 1 of each mode and on the variance of one quadrature."""
    n_modes = len(cov) // 2
    right = quantum.density_matrix(means, cov, cutoff=2)
    assert state.dm(cutoff=DIM if n_modes < 3 else 2)[(slice(2),) * 2 * n_modes] == pytest.approx(
        right, abs=1e-9
    )
    assert state.quad_expectation(0)[1] * 2 / sf.hbar == pytest.approx(cov[0, 0], abs=1e-8)


@pytest.fixture(params=[2, 0.7], ids="hbar={}".format)
def hbar(request, monkeypatch):
    monkeypatch.setattr(sf, "hbar", request.param)
    return request.param


LENIENT = pytest.mark.filterwarnings("ignore:`cutoff_dim` 2 leaves out")


@LENIENT
@KINDS
@pytest.mark.parametrize("decomp", [True, False])
@pytest.mark.parametrize("name", COVARIANCES)
def test_a_gaussian_state(name, decomp, kind, hbar):
    cov = COVARIANCES[name]
    means = np.linspace(-0.1, 0.2, len(cov))
    op = ops.Gaussian(cov * hbar / 2, means * (hbar / 2) ** 0.5, decomp=decomp)
    assert_gaussian(state_behind(in_bins(kind, lambda _: op, [0], op.ns)), means, cov)


def test_the_variances_of_two_squeezed_states():
    for cov in np.diag([2, 0.5]), covariance(squeezing([0.3], 2.0)):
        state = run(program(1, (ops.Gaussian(cov), 0)), 40).state
        assert state.quad_expectation(0)[1] == pytest.approx(cov[0, 0], rel=1e-12)


@LENIENT
@KINDS
@pytest.mark.parametrize("on_vacuum", [True, False])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_gaussian_gate(name, on_vacuum, kind):
    gate = TRANSFORMS[name]
    op, means = ops.GaussianTransform(gate, vacuum=on_vacuum), np.zeros(len(gate))
    before = [] if on_vacuum else [(ops.Coherent(0.1), 0)]
    means[0] = 0.2 * (not on_vacuum)
    state = state_behind(in_bins(kind, lambda _: op, [0], op.ns, before))
    assert_gaussian(state, gate @ means, covariance(gate))


@LENIENT
@KINDS
@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph(name, kind):
    make, graph = GRAPHS[name]
    state = state_behind(
        in_bins(kind, lambda _: make(), [0], len(graph)), 14 if len(graph) < 3 else 10
    )
    assert_gaussian(state, np.zeros(2 * len(graph)), of_graph(graph, 0.01))
    assert np.mean([state.mean_photon(k)[0] for k in range(len(graph))]) == pytest.approx(0.01)


#: Those that act the same on every bin's modes, or whose first parameter changes with the bin.
OTHERS = {
    "Vacuum": lambda _: ops.Vac,
    "Fock": lambda _: ops.Fock(2),
    "Coherent": lambda value: ops.Coherent(value, 0.7),
    "Squeezed": lambda value: ops.Squeezed(value, 0.7),
    "DisplacedSqueezed": lambda value: ops.DisplacedSqueezed(value, 0.7, 0.05, 0.2),
    "Thermal": lambda value: ops.Thermal(value),
    "Catstate": lambda value: ops.Catstate(value, 0.7, 1),
    "Ket": lambda _: ops.Ket(START),
    "DensityMatrix": lambda _: ops.DensityMatrix(np.einsum("ij,kl->ikjl", START, START.conj())),
    "LossChannel": lambda value: ops.LossChannel(1 - value),
    "ThermalLossChannel": lambda value: ops.ThermalLossChannel(1 - value, 0.2),
    "PassiveChannel": lambda _: ops.PassiveChannel(0.9 * haar(2)),
    "Interferometer": lambda _: ops.Interferometer(0.98 * haar(2), "triangular", tol=0.1),
}


@pytest.mark.parametrize("name", OTHERS)
def test_the_other_operations_act_in_bins_as_in_a_program(name):
    """`test_strawberryfields` has them in a `Program`."""
    before = [(ops.Ket(START), 0, 1)]
    plain, binned = (
        state_behind(in_bins(kind, OTHERS[name], [0.05, 0.03], before=before)).dm()
        for kind in ("Program", "TDMProgram")
    )
    assert binned == pytest.approx(plain, abs=1e-13)


def test_the_walk_is_complete():
    compiler = sf.Engine("obmps").backend.compiler
    taken = {*compiler.primitives, *compiler.decompositions} & set(OPERATIONS)
    below = {"Gaussian", "GaussianTransform", "GraphEmbed", "BipartiteGraphEmbed"}
    below |= {"MeasureFock", "MeasureThreshold"}
    assert taken - {*GATES, *OTHERS, *below} == {"_New_modes", "_Delete"}
    assert {name for name in taken if hasattr(getattr(ops, name), "H")} == set(GATES)


def undone(n_bins=6, measurement=None, **context):
    """A splitter and its inverse, so each bin's photon leaves at once."""
    prog = sf.TDMProgram(2)
    with prog.context([0.5] * n_bins, **context) as (p, q):
        ops.Fock(1) | q[0]
        ops.BSgate(p[0], 0) | (q[0], q[1])
        ops.BSgate(p[0], 0).H | (q[0], q[1])
        (measurement or ops.MeasureFock()) | q[0]
    return prog


@pytest.mark.parametrize("is_unrolled", [False, True])
def test_a_splitter_and_its_inverse_in_every_bin(is_unrolled):
    prog = undone()
    if is_unrolled:
        prog.unroll(shots=10)
    assert run(prog, shots=10).samples.tolist() == [[[1] * 6]] * 10
    assert type(prog) is sf.TDMProgram


@pytest.mark.parametrize("by_hand", [False, True])
def test_unrolling_in_space(by_hand):
    prog = sf.TDMProgram(2)
    with prog.context([0.5, 0.3, 0.9]) as (p, q):
        ops.Fock(1) | q[0]
        ops.MZgate(p[0], 0.2) | (q[0], q[1])
        ops.MZgate(p[0], 0.2).H | (q[0], q[1])
    if by_hand:
        prog.space_unroll()
    state = run(prog, space_unroll=not by_hand).state
    assert state.fock_prob([1, 1, 1]) == pytest.approx(1)


def test_a_measurement_in_bins_keeps_its_keywords():
    dark = run(undone(200, ops.MeasureFock(dark_counts=3))).samples
    assert dark.mean() == pytest.approx(4, abs=0.8)
    for kind in ops.MeasureFock, ops.MeasureThreshold:
        with pytest.raises(ZeroDivisionError, match="`select`"):
            run(undone(measurement=kind(select=0)))


def test_readings_belong_to_their_spatial_modes():
    prog, firsts = sf.TDMProgram([3, 5, 1]), {0: 1, 3: 2, 8: 3}
    with prog.context([0, 0]) as (_, q):
        for mode, photons in firsts.items():
            ops.Fock(photons) | q[mode]
            ops.MeasureFock() | q[mode]
    found = run(prog, compile_options={"warn_connected": False}).samples_dict
    assert {mode: set(readings.ravel()) for mode, readings in found.items()} == {
        mode: {photons} for mode, photons in firsts.items()
    }


def test_what_cannot_follow_its_definition_is_refused():
    shifted = sf.TDMProgram(3)
    with shifted.context([0, 1, 2], shift=2) as (p, q):
        ops.Fock(p[0]) | q[0]
        ops.MeasureFock() | q[0]
    with pytest.raises(CircuitError, match=r"wrong bins.*`shift`"):
        run(shifted)
    assert run(undone(shift=1)).samples.tolist() == [[[1] * 6]]

    for op, message in [
        (ops.GraphEmbed(np.eye(2), 0.1), "`mean_photon_per_mode`.*twice that matrix"),
        (ops.Gaussian(np.diag([0.5, 2, 0.5, 2])), "`Gaussian` breaks the uncertainty"),
        (ops.GaussianTransform(np.diag([1.0, 1, 1, -1])), "`GaussianTransform` must be symplectic"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(program(2, (op, 0, 1)), DIM)


def test_merged_fourier_gates():
    prog = program(1, (ops.Ket([0.6, 0.8]), 0), (ops.Fourier, 0), (ops.Fourier, 0))
    assert run(prog.optimize()).state.ket() == pytest.approx([0.6, -0.8])


def test_a_weak_quadratic_phase_keeps_its_digits():
    chance = run(program(1, (ops.Pgate(1e-8), 0)), 4).state.fock_prob([2])
    assert chance == pytest.approx(1e-16 / 8, rel=1e-9, abs=0)


def test_a_failed_run_leaves_an_inverse_gate_as_it_was():
    prog = program(1, (ops.Dgate(0.3).H, 0))
    with pytest.raises(ValueError, match="`cutoff_dim`"):
        run(prog, 2000)
    assert run(prog, DIM).state.quad_expectation(0)[0] == pytest.approx(-0.6)


def test_a_pure_gaussian_state_is_a_source():
    op = ops.Gaussian(COVARIANCES["equal squeezers"], [0.1, 0, 0.2, 0.3])
    circ = from_program(program(2, (op, 0, 1)), cutoff_dim=8)
    assert circ.state.norm() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_the_factors_multiply_back(seed):
    rng = np.random.default_rng(seed)
    r = rng.choice([0, 0, 1e-9, 0.5, 0.5, 0.5 + 1e-12, 3], rng.integers(1, 7))
    gate = squeezing(r, seed=seed)
    before, found, after = bloch_messiah(gate)
    back = symplectic.interferometer(after) @ squeezing(-found) @ symplectic.interferometer(before)
    assert back == pytest.approx(gate, abs=1e-9)
    assert before @ before.conj().T == pytest.approx(np.eye(len(r)), abs=1e-10)

    values, unitary = takagi(matrix := haar(len(r), seed) * r @ haar(len(r), seed).T)
    assert unitary * values @ unitary.T == pytest.approx(matrix, abs=1e-13)

    cov = covariance(gate, rng.choice([1, 1, 2.5], len(r)))
    variances, normal = williamson(cov)
    assert covariance(normal, variances) == pytest.approx(cov, abs=1e-9)
    assert symplectic.is_symplectic(normal)
