"""Gaussian and Kerr gates, mixed inputs and rounds of measurements, against its own backends."""

import collections
import itertools
import pickle

import numpy as np
import pytest
from thewalrus import quantum, symplectic

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from obmps_plugin.adapters.strawberryfields import _small, from_program, sf
from tests.adapters.test_strawberryfields import CircuitError, fock, ops, program, run, theirs
from tests.support import expand, fit, gaussian, haar

MIXER = (ops.BSgate(0.7, 0.4), 0, 1)
START = [(ops.Coherent(0.2, 0.3), 0), (ops.Squeezed(0.1, 0.9), 1), MIXER]
GRAPH = np.array([[0.3, 1j], [1j, -0.5]])
SYMPLECTIC = symplectic.interferometer(haar(2, 1)) @ symplectic.squeezing([0.1, 0.15], [0.4, 0])
SYMPLECTIC = SYMPLECTIC @ symplectic.interferometer(haar(2, 2))
COVARIANCE = SYMPLECTIC @ np.diag([1.1, 1.2, 1.1, 1.2]) @ SYMPLECTIC.T
GAUSSIAN = {
    "Dgate": (ops.Dgate(0.3, 1.1), 1),
    "Sgate": (ops.Sgate(0.15, 1.1).H, 0),
    "S2gate": (ops.S2gate(0.15, 1.1), 1, 0),
    "Xgate": (ops.Xgate(0.4), 1),
    "Zgate": (ops.Zgate(0.4).H, 0),
    "Pgate": (ops.Pgate(0.2), 1),
    "CXgate": (ops.CXgate(0.2), 1, 0),
    "CZgate": (ops.CZgate(0.2).H, 0, 1),
    "DisplacedSqueezed": (ops.DisplacedSqueezed(0.3, 0.5, 0.15, 1.3), 1),
    "Thermal": (ops.Thermal(0.1), 0),
    "GraphEmbed": (ops.GraphEmbed(GRAPH, 0.02), 0, 1),
    "BipartiteGraphEmbed": (ops.BipartiteGraphEmbed(np.array([[0.7]]), 0.02, edges=True), 0, 1),
    "GaussianTransform": (ops.GaussianTransform(SYMPLECTIC), 0, 1),
    "Gaussian": (ops.Gaussian(COVARIANCE, np.array([0.1, 0.3, -0.2, 0.0])), 0, 1),
}


def assert_close(ours, right, tolerance=1e-11):
    np.testing.assert_allclose(ours, right, rtol=0, atol=tolerance)


@pytest.mark.parametrize("before", [[], START], ids=["on vacuum", "in mid-circuit"])
@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_operations_agree_with_the_gaussian_backend(name, before):
    prog = program(2, *before, GAUSSIAN[name], (ops.LossChannel(0.8), 1), MIXER)
    right = sf.Engine("gaussian").run(prog).state
    rho = quantum.density_matrix(right.means(), right.cov(), cutoff=4)
    with ob.options(max_memory=1e9):
        state = run(prog, 16).state
        assert_close(state.dm(cutoff=7)[:4, :4, :4, :4], rho, 1e-7)
    assert_close(state.mean_photon(0), right.mean_photon(0), 1e-7)
    assert_close(state.quad_expectation(1, 0.3), right.quad_expectation(1, 0.3), 1e-7)
    assert state.fidelity_coherent([0.1, 0.2j]) == pytest.approx(
        right.fidelity_coherent(np.array([0.1, 0.2j])), abs=1e-7
    )


def density(n_modes, levels, rank, dim, seed=1):
    """As the fock backend takes it."""
    kets = gaussian(levels**n_modes, rank, seed)
    rho = (kets @ kets.conj().T / np.vdot(kets, kets)).reshape((levels,) * 2 * n_modes)
    return np.pad(rho.transpose(np.arange(2 * n_modes).reshape(2, -1).T.ravel()), (0, dim - levels))


def random_program(seed):
    """Rounds in which few enough photons are inside that a cutoff of 5 loses nothing."""
    rng = np.random.default_rng(seed)
    first = [*fock(1, 0, 1)]
    if seed % 3 == 1:
        first = [(ops.DensityMatrix(density(2, 2, 3, 5, seed)), 2, 0)]
    elif seed % 3 == 2:
        first = [(ops.Ket(np.pad(haar(2, seed)[0], (0, 3))), 1), (ops.Fock(1), 2)]
    commands, inside = first, 2
    for _ in range(rng.integers(1, 6)):
        i, j, k = rng.permutation(3).tolist()
        commands += [(ops.BSgate(*rng.random(2) + 0.3), a, b) for a, b in (sorted((i, j)), (1, 2))]
        others = [(ops.Kgate(0.7), i), (ops.CKgate(0.4), j, k), (ops.LossChannel(0.7), j)]
        commands += [own for own in others[2 * (seed % 2) :] if rng.random() < 0.5]
        if rng.random() < 0.8:
            count = int(rng.random() < 0.7)
            commands.append((ops.MeasureFock(select=count), sorted((i, j))[0]))
            inside -= count
        if inside < 4:
            commands.append((ops.Fock(1), k))
            inside += 1
    return program(3, *commands, (ops.BSgate(0.5, 0.1), 0, 1))


@pytest.mark.parametrize("seed", range(36))
def test_random_programs_agree_with_the_fock_backend(seed):
    prog = random_program(seed)
    try:
        right = sf.Engine("fock", backend_options={"cutoff_dim": 5, "pure": False}).run(prog).state
    except ZeroDivisionError:
        with pytest.raises(ZeroDivisionError):
            run(prog, 5)
        return
    state = pickle.loads(pickle.dumps(run(prog, 5).state))
    assert_close(state.dm(), right.dm())
    assert_close(state.all_fock_probs(), right.all_fock_probs())
    assert_close(state.reduced_dm([0, 2]), right.reduced_dm([0, 2]))
    assert_close(state.fock_prob([1, 0, 1]), right.fock_prob([1, 0, 1]))
    assert_close(state.mean_photon(1), right.mean_photon(1))
    assert_close(state.parity_expectation([0, 1]), right.parity_expectation([0, 1]))
    assert state.trace() == pytest.approx(1)
    if state.is_pure:
        assert_close(np.einsum("abc,def->adbecf", state.ket(), state.ket().conj()), right.dm())


def test_sources_keep_the_exact_routes():
    sources = [(ops.Sgate(0.2), 0), (ops.Dgate(0.2), 0), (ops.S2gate(0.2), 1, 2)]
    prog = program(3, MIXER, *sources, (ops.Interferometer(haar(3)), 0, 1, 2))
    state = run(prog, 8).state
    with watching() as routes:
        assert state.obmps.amplitude([1, 1, 0]) == pytest.approx(state.ket(cutoff=12)[1, 1, 0])
    assert "rotations" not in routes
    assert state.fock_prob([1, 1, 0]) == pytest.approx(theirs(prog, 8).fock_prob([1, 1, 0]))


KERR = [*fock(1, 2, 0), MIXER, (ops.Kgate(0.8), 1), (ops.CKgate(0.5), 0, 1)]
KERR += [(ops.Interferometer(haar(3)), 0, 1, 2)]
SAMPLED = {
    "Kerr": KERR,
    "lossy Kerr": [*KERR, (ops.LossChannel(0.6), 0), MIXER, (ops.Fock(0), 2)],
    "thermal": [(ops.Thermal(0.1), 0), (ops.Sgate(0.1), 1), MIXER, (ops.LossChannel(0.7), 1)],
    "mixed": [(ops.DensityMatrix(density(2, 3, 2, 6)), 2, 1), MIXER],
    "of high rank": [(ops.DensityMatrix(density(3, 3, 20, 6)), 0, 1, 2), (ops.Rgate(1), 0)],
}


@pytest.mark.parametrize("name", SAMPLED)
def test_samples_follow_the_fock_backend(name):
    expected = dict(np.ndenumerate(theirs(program(3, *SAMPLED[name]), 6).all_fock_probs()))
    result = run(program(3, *SAMPLED[name], (ops.MeasureFock(), 0, 1, 2)), 6, shots=3000)
    assert fit(result.samples.clip(max=5), expected) > 1e-3
    assert result.state.fidelity_vacuum() == 1


def test_thermal_light_in_a_large_mesh_is_sampled():
    matrix, means = haar(16), np.linspace(0.1, 0.4, 10)
    sources = [(ops.Thermal(mean), mode) for mode, mean in enumerate(means)]
    mesh = (ops.Interferometer(matrix), *range(16)), (ops.MeasureFock(), *range(16))
    samples = run(program(16, *sources, *mesh), 10, shots=4000).samples
    assert_close(samples.mean(axis=0), np.abs(matrix[:, :10]) ** 2 @ means, 0.035)


def test_a_click_after_a_kerr_gate_leaves_a_mixture():
    state = run(program(3, *KERR, (ops.MeasureThreshold(select=1), 0))).state
    rho = np.einsum("aa...->...", theirs(program(3, *KERR), 4).dm()[1:, 1:])
    assert_close(state.reduced_dm([1, 2], cutoff=4), rho / np.einsum("aabb", rho))
    assert not state.is_pure
    with pytest.raises(ValueError, match="no `obmps`"):
        _ = state.obmps


def loop(source, measurement, n_bins=4, transmission=1.0):
    prog = sf.TDMProgram(N=2)
    with prog.context(ANGLES[:n_bins], PHASES[:n_bins]) as (p, q):
        source | q[1]
        ops.BSgate(p[0], p[1]) | (q[0], q[1])
        ops.LossChannel(transmission) | q[1]
        measurement | q[0]
    return prog


ANGLES, PHASES = [0.9, 0.6, 1.1, 0.7], [0.0, 0.4, 1.3, 2.0]


@pytest.mark.usefixtures("any_carrier")
@pytest.mark.parametrize(("transmission", "most"), [(1.0, 9), (0.7, 1)])
def test_the_bins_of_a_loop_follow_its_matrix(transmission, most):
    bins = ob.Circuit([0, 1, 1, 1, 1])
    for k in range(4):
        bins.bs(ANGLES[k], PHASES[k], k, k + 1)
        bins.loss(transmission, k + 1)
    matrix = np.array(bins.matrix)[:4, 1:]
    weights, vectors = np.linalg.eigh(np.eye(4) - matrix.conj().T @ matrix)
    whole, expected = np.vstack([matrix, (vectors * weights.clip(0) ** 0.5).conj().T]), {}
    for pattern, amplitude in expand(whole, [1] * 4).items():
        seen = tuple(min(count, most) for count in pattern[:4])
        expected[seen] = expected.get(seen, 0) + abs(amplitude) ** 2
    measurement = ops.MeasureFock() if most > 1 else ops.MeasureThreshold()
    engine, samples = sf.Engine("obmps", backend_options={"seed": 1}), []
    for _ in range(400):
        samples.append(engine.run(loop(ops.Fock(1), measurement, 4, transmission)).samples[0, 0])
        engine.reset()
    assert fit(samples, expected) > 1e-3


@pytest.mark.parametrize(
    ("source", "mean"),
    [(ops.Fock(1), 1), (ops.Sgate(0.3), np.sinh(0.3) ** 2), (ops.Thermal(0.2), 0.2)],
    ids=str,
)
def test_a_loop_forgets_the_photons_that_it_has_measured(source, mean):
    engine = sf.Engine("obmps", backend_options={"seed": 1, "cutoff_dim": 6})
    result = engine.run(loop(source, ops.MeasureFock()), shots=150)
    assert result.samples.shape == (150, 1, 4)
    assert result.samples.mean() == pytest.approx(mean, abs=0.07)
    wires = engine.backend._wires
    assert len(wires._small._wires if wires._small else wires._mps.wires) <= 6
    assert result.state.trace(cutoff=40) == pytest.approx(1, abs=1e-3)


@pytest.fixture(params=[2**20, 3, 0], ids=["one array", "an array, then an MPS", "an MPS"])
def any_carrier(request, monkeypatch):
    monkeypatch.setattr(_small, "_MOST_ENTRIES", request.param)


@pytest.mark.usefixtures("any_carrier")
def test_rounds_of_a_ket_and_thermal_light_follow_one_large_circuit():
    ket, rounds = np.array([0.6, 0, 0.8j]), []
    for k, source in enumerate(
        [ops.Ket(ket), ops.DensityMatrix(np.diag([0.3, 0.7])), ops.Ket(ket)]
    ):
        rounds += [(source, 0), (ops.BSgate(ANGLES[k], PHASES[k]), 0, 1), (ops.MeasureFock(), 0)]
    whole, expected = ob.Circuit([0] * 4), collections.Counter()
    for k in range(3):
        whole.bs(ANGLES[k], PHASES[k], k, 3)
    for middle, chance in enumerate([0.3, 0.7]):
        amplitudes = collections.Counter()
        for first, last in itertools.product([0, 2], repeat=2):
            for pattern, value in expand(whole.matrix, [first, middle, last, 0]).items():
                amplitudes[pattern] += ket[first] * ket[last] * value
        for pattern, value in amplitudes.items():
            expected[pattern[:3]] += chance * abs(value) ** 2
    engine, samples = sf.Engine("obmps", backend_options={"seed": 1}), []
    for _ in range(400):
        samples.append(np.ravel(engine.run(program(2, *rounds)).samples_dict[0]))
        engine.reset()
    assert fit(samples, expected) > 1e-3


@pytest.mark.usefixtures("any_carrier")
@pytest.mark.parametrize("is_lossy", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_state_behind_drawn_rounds_is_that_of_their_readings(seed, is_lossy):
    def rounds(readings):
        for k, reading in enumerate(readings):
            yield from [(ops.Ket(np.pad(haar(2, k)[0], (0, 5))), 0), (ops.BSgate(0.7, k), 0, 1)]
            yield from [(ops.LossChannel(0.8), 1), (ops.CKgate(0.3), 1, 0)][not is_lossy :]
            yield from [(ops.Kgate(0.4), 1), (ops.BSgate(0.5, 0.2), 1, 2)]
            yield from [(ops.LossChannel(0.7), 0), (ops.LossChannel(0.9), 2)] * is_lossy
            yield ops.MeasureFock(select=reading), 0

    result = sf.Engine("obmps", backend_options={"seed": seed}).run(program(3, *rounds([None] * 5)))
    readings = np.ravel(result.samples_dict[0]).tolist()
    engine = sf.Engine("fock", backend_options={"cutoff_dim": 7, "pure": False})
    assert_close(result.state.dm(cutoff=7), engine.run(program(3, *rounds(readings))).state.dm())
    assert result.state.is_pure or is_lossy


@pytest.mark.parametrize("measurement", [ops.MeasureFock, ops.MeasureThreshold])
def test_a_loss_before_each_reading_thins_it(measurement):
    one = [(ops.Fock(2), 0), (ops.BSgate(0.6, 0.3), 0, 1), (ops.LossChannel(0.6), 0)]
    whole, expected = ob.Circuit([0] * 5), collections.Counter()
    for k in range(2):
        whole.bs(0.6, 0.3, k, 2)
        whole.bs(np.arccos(0.6**0.5), 0, k, 3 + k)
    most = 9 if measurement is ops.MeasureFock else 1
    for pattern, amplitude in expand(whole.matrix, [2, 2, 0, 0, 0]).items():
        expected[tuple(min(count, most) for count in pattern[:3])] += abs(amplitude) ** 2
    first = [(ops.Fock(1), 0), (measurement(), 0)]  # So that all that follows is in rounds.
    commands = [*first, *[*one, (measurement(), 0)] * 2, (measurement(), 1)]
    engine, samples = sf.Engine("obmps", backend_options={"seed": 1}), []
    for _ in range(600):
        found = engine.run(program(2, *commands)).samples_dict
        samples.append([*np.ravel(found[0])[1:], *np.ravel(found[1])])
        engine.reset()
    assert fit(samples, expected) > 1e-3


def test_separate_measurements_keep_their_correlation_behind_a_herald():
    engine = sf.Engine("obmps", backend_options={"seed": 1, "cutoff_dim": 8})
    engine.run(program(4, (ops.S2gate(0.3), 2, 3), (ops.MeasureFock(select=1), 3)))
    pair = [(ops.S2gate(0.5), 0, 1), (ops.MeasureFock(), 0), (ops.MeasureFock(), 1, 2)]
    signal, idler, heralded = engine.run(program(4, *pair), shots=500).samples.T
    assert signal.tolist() == idler.tolist()
    assert signal.any()
    assert (heralded == 1).all()


def test_three_modes_go_on_for_many_rounds():
    one = [(ops.Fock(1), 0), (ops.Interferometer(haar(3)), 0, 1, 2), (ops.MeasureFock(), 0)]
    result = run(program(3, *one * 100))
    left = 100 - np.sum(result.samples_dict[0])
    assert sum(result.state.mean_photon(mode)[0] for mode in range(3)) == pytest.approx(left)


def test_the_compiler_is_known_by_name():
    prog = program(3, *KERR, (ops.Pgate(0.1), 2))
    compiled = prog.compile(compiler="obmps")
    assert {type(command.op).__name__ for command in compiled.circuit} >= {"Sgate", "Rgate"}
    assert_close(run(compiled, 10).state.ket(), run(prog, 10).state.ket())
    with pytest.raises(CircuitError, match="MeasureHomodyne"):
        program(1, (ops.MeasureX, 0)).compile(compiler="obmps")


def test_the_truncation_is_heard_and_reported():
    prog = program(3, *KERR)
    engine = sf.Engine("obmps", backend_options={"max_bond": 2})
    with pytest.warns(ob.TruncationWarning):
        ket = engine.run(prog).state.ket(cutoff=4)
    assert np.linalg.matrix_rank(ket.reshape(4, -1), 1e-10) == 2
    with pytest.warns(ob.TruncationWarning):
        assert from_program(prog, max_bond=2).psi.max_bond() == 2
    with pytest.warns(ob.TruncationWarning, match="input of modes"):
        run(program(1, (ops.Sgate(1.0), 0)), 3)
    for name, value in ("max_bond", 0), ("cutoff", 5):
        with pytest.raises(ValueError, match=f"`{name}`"):
            sf.Engine("obmps", backend_options={name: value}).run(prog)


def test_from_program_keeps_the_gates_and_refuses_mixed_inputs():
    prog = program(2, (ops.Sgate(0.1), 0), MIXER, (ops.Kgate(0.3), 1), (ops.Dgate(0.1), 0))
    circuit = from_program(prog, cutoff_dim=12)
    assert [gate.label for gate in circuit.gates] == ["SQUEEZE", "BS", "KERR", "DISPLACE"]
    assert circuit.amplitude([2, 1]) == pytest.approx(theirs(prog, 12).ket()[2, 1], rel=1e-7)
    with pytest.raises(CircuitError, match="Thermal prepares a mixed state"):
        from_program(program(1, (ops.Thermal(0.1), 0)), cutoff_dim=5)


def test_a_density_matrix_may_be_flat_in_either_order():
    rho = density(2, 3, 2, 3)
    for flat in rho.reshape(9, 9), rho.transpose(0, 2, 1, 3).reshape(9, 9):
        assert_close(run(program(2, (ops.DensityMatrix(flat), 0, 1)), 3).state.dm(), rho)


@pytest.mark.parametrize(
    "array", [np.ones(3), np.eye(3), np.diag([1.5, -0.5]), [[0.5, 1], [0, 0.5]]]
)
def test_what_is_no_density_matrix_is_refused(array):
    with pytest.raises(ValueError, match="`DensityMatrix`"):
        run(program(1, (ops.DensityMatrix(np.array(array)), 0)))


def test_a_flat_density_matrix_that_is_two_states_is_refused():
    """Its middle entries are two chances as ρ[ket, bra], and two coherences when reshaped."""
    flat = np.array([[3, 0, 0, 2], [0, 1, 0, 0], [0, 0, 1, 0], [2, 0, 0, 3]]) / 10
    with pytest.raises(ValueError, match="`DensityMatrix` is one state"):
        run(program(2, (ops.DensityMatrix(flat), 0, 1)), 2)
