"""Programs with Gaussian light and no `cutoff_dim`, against the gaussian backend and thewalrus."""

import inspect
import pickle

import numpy as np
import pytest
from thewalrus import quantum, symplectic, threshold_detection_prob

import obmps_plugin as ob
from obmps_plugin._base.jobs import watching
from obmps_plugin.adapters.strawberryfields import OBMPSBackend, from_program, sf
from tests.adapters.test_sf_definitions import (
    COVARIANCES,
    GRAPHS,
    TRANSFORMS,
    covariance,
    hbar,  # noqa: F401
    of_graph,
    squeezing,
)
from tests.adapters.test_sf_gates import GAUSSIAN
from tests.adapters.test_strawberryfields import (
    CircuitError,
    binned,
    one_by_one,
    ops,
    program,
    run,
    theirs,
)
from tests.support import fit, gaussian, haar

ANY_HBAR = pytest.mark.usefixtures("hbar")
CUT_ARRAYS = pytest.mark.filterwarnings("ignore:`cutoff_dim` . leaves out")

MIXER = (ops.Interferometer(haar(3, 2)), 0, 1, 2)
PURE = [
    (ops.DisplacedSqueezed(0.4, 0.7, 0.3, 2.1), 2),
    (ops.Coherent(0.3, -1.0), 0),
    (ops.S2gate(0.25, 0.9), 1, 0),
    MIXER,
    (ops.Sgate(0.2, -0.6), 1),
    (ops.Zgate(0.3), 0),
]
MIXED = [*PURE, (ops.LossChannel(0.7), 2), (ops.ThermalLossChannel(0.8, 0.4), 0), MIXER]
BOTH = pytest.mark.parametrize("commands", [PURE, MIXED], ids=["pure", "mixed"])


def peer(prog):
    """Its own `ThermalLossChannel` warms all modes, so thermal light comes in by a splitter."""
    n_modes = prog.num_subsystems
    commands, bath = [], n_modes
    for command in prog.circuit:
        op, modes = command.op, [ref.ind for ref in command.reg]
        if isinstance(op, ops.ThermalLossChannel):
            splitter = ops.BSgate(np.arccos(op.p[0] ** 0.5))
            commands += [(ops.Thermal(op.p[1]), bath), (splitter, *modes, bath)]
        elif not isinstance(op, ops.MetaOperation):
            commands.append((op, *modes))
    whole = program(n_modes + 1, *commands)
    return sf.Engine("gaussian").run(whole, modes=list(range(n_modes))).state


def assert_close(ours, right, tolerance=1e-11):
    """Relative to the largest entry."""
    assert np.shape(ours) == np.shape(right)
    np.testing.assert_allclose(ours, right, rtol=0, atol=tolerance * np.abs(right).max())


def assert_moments(state, means, cov):
    assert_close(np.vstack([state.means(), state.cov()]), np.vstack([means, cov]))


OPERATIONS = GAUSSIAN | {
    "Vacuum": (ops.Vac, 1),
    "Coherent": (ops.Coherent(2.0, 0.4), 2),
    "Squeezed": (ops.Squeezed(1.5, 2.4), 0),
    "bright Thermal": (ops.Thermal(50.0), 1),
    "ThermalLossChannel": (ops.ThermalLossChannel(0.8, 0.3), 1),
    "all thermal": (ops.ThermalLossChannel(0, 2.0), 1),
    "PassiveChannel": (ops.PassiveChannel(haar(2, 1) * [0.9, 0.4] @ haar(2, 2)), 2, 0),
    "MZgate": (ops.MZgate(0.4, 1.3), 2, 0),
}


@ANY_HBAR
@pytest.mark.parametrize("before", [[], MIXED], ids=["on vacuum", "in mid-circuit"])
@pytest.mark.parametrize("name", OPERATIONS)
def test_operations(name, before):
    prog = program(3, *before, OPERATIONS[name], MIXER)
    right = peer(prog)
    assert_moments(run(prog).state, right.means(), right.cov())


@pytest.mark.parametrize("cutoff_dim", [None, 20])
def test_thermal_loss_warms_only_its_own_mode(cutoff_dim):
    prog = program(2, (ops.Fock(1), 0), (ops.BSgate(), 0, 1), (ops.ThermalLossChannel(0.6, 0.3), 1))
    state = run(prog, cutoff_dim).state
    assert_close([state.mean_photon(k)[0] for k in range(2)], [0.5, 0.3 + 0.12])
    assert state.fock_prob([1, 0]) == pytest.approx(0.5 / 1.12, 1e-11)


@ANY_HBAR
@pytest.mark.parametrize("name", COVARIANCES)
def test_a_gaussian_state_replaces_what_was_there(name):
    cov = np.linalg.matrix_power(COVARIANCES[name], 5) * sf.hbar / 2
    means, modes = np.linspace(-1, 2, len(cov)), [2, 0, 1][: len(cov) // 2]
    state = run(program(3, *MIXED, (ops.Gaussian(cov, means), *modes))).state
    assert_close(np.vstack(state.reduced_gaussian(modes)), np.vstack([means, cov]))


@ANY_HBAR
def test_a_gaussian_state_behind_another_compiler():
    cov = covariance(squeezing([0.8, 0.3], seed=1), [1.5, 1.1]) * sf.hbar / 2
    prog = program(3, *MIXED, (ops.Gaussian(cov, [1, 2, -0.5, 0.3], decomp=False), 2, 0), MIXER)
    right = peer(prog)
    state = run(prog, compile_options={"compiler": "gaussian"}).state
    assert_moments(state, right.means(), right.cov())


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_gaussian_gate(name):
    gate = np.linalg.matrix_power(TRANSFORMS[name], 7)
    modes, before = [2, 0, 1][: len(gate) // 2], peer(program(3, *MIXED))
    state = run(program(3, *MIXED, (ops.GaussianTransform(gate), *modes))).state
    whole = symplectic.expand(gate, modes, 3)
    assert_moments(state, whole @ before.means(), whole @ before.cov() @ whole.T)


@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph(name):
    make, graph = GRAPHS[name]
    state = run(program(len(graph), (make(), *range(len(graph))))).state
    assert_close(
        state.cov() - np.eye(2 * len(graph)), of_graph(graph, 0.01) - np.eye(len(state.cov())), 1e-9
    )


def test_samples_of_a_graph_have_its_photons_and_its_edges():
    edges = np.triu(np.random.default_rng(1).random((12, 12)) < 0.4, 1)
    graph = (edges | edges.T) * 1.0
    prog = program(12, (ops.GraphEmbed(graph, 0.2), *range(12)), (ops.MeasureFock(), *range(12)))
    samples = run(prog, shots=3000).samples
    totals = samples.sum(axis=1)
    assert abs(totals.mean() - 2.4) < 4 * totals.std() / 3000**0.5
    pairs = samples[totals == 2]
    assert len(pairs) > 300
    assert (np.einsum("si,ij,sj->s", pairs, graph, pairs) == 2).all()


@ANY_HBAR
def test_new_and_deleted_modes():
    prog = sf.Program(3)
    with prog.context as q:
        for op, *modes in MIXED:
            op | [q[mode] for mode in modes]
        (new,) = ops.New(1)
        ops.CXgate(0.6) | (q[1], new)
    means, cov = peer(prog).reduced_gaussian([0, 2, 3])
    later, engine = sf.Program(prog), sf.Engine("obmps")
    with later.context as q:
        ops.Del | q[1]
    state = engine.run([prog, later]).state
    assert_moments(state, means, cov)
    assert state.mode_names == {0: "q[0]", 1: "q[2]", 2: "q[3]"}
    right = quantum.density_matrix_element(means, cov, [1, 0, 2], [1, 0, 2], hbar=sf.hbar)
    assert state.fock_prob([1, 0, 2]) == pytest.approx(right.real, rel=1e-10)


def test_a_long_noisy_run_keeps_few_modes():
    layer = [(ops.Sgate(0.05, 0.3), 0), (ops.BSgate(0.4, 1.0), 0, 1)]
    layer += [(ops.ThermalLossChannel(0.9, 0.1), 1), (ops.Squeezed(0.2), 2), MIXER]
    prog = program(3, *layer * 100)
    with ob.options(max_memory=2e6):
        state = run(prog).state
        assert state.fock_prob([1, 0, 1]) == pytest.approx(peer(prog).fock_prob([1, 0, 1]), 1e-10)


GRID = np.linspace(-2, 1, 4), np.linspace(-1, 1, 3)
QUADRATIC = gaussian(6, 6, 1).real + gaussian(6, 6, 1).real.T
CALLS = {
    "all_fock_probs": [{"cutoff": 3}],
    "cov": [()],
    "displacement": [(), (1,), ([2, 0],)],
    "fidelity_coherent": [(np.array([0.1, 0.4j, -0.2]),)],
    "fidelity_vacuum": [()],
    "fock_prob": [([2, 0, 1],), ([0, 0, 0],)],
    "is_coherent": [(0,), (0, 10.0)],
    "is_squeezed": [(1,), (1, 10.0)],
    "mean_photon": [(0,), (2,)],
    "means": [()],
    "number_expectation": [([1],), ([2, 0],), ([0, 1, 2],)],
    "p_quad_values": [(1, *GRID)],
    "parity_expectation": [([0, 1, 2],)],
    "poly_quad_expectation": [(None, np.arange(6.0), 2.0, 0.4), (np.diag([1.0, 0, 0, 2, 0, 0]),)],
    "quad_expectation": [(1,), (2, 0.7)],
    "wigner": [(2, *GRID)],
    "x_quad_values": [(1, *GRID)],
}


@ANY_HBAR
@CUT_ARRAYS
@BOTH
@pytest.mark.parametrize("method", CALLS)
def test_the_states_methods(method, commands):
    state, right = run(prog := program(3, *commands)).state, peer(prog)
    for call in CALLS[method]:
        args, keywords = ((), call) if isinstance(call, dict) else (call, {})
        ours, expected = (getattr(each, method)(*args, **keywords) for each in (state, right))
        # thewalrus takes a root of rounding errors for a fidelity.
        assert_close(
            1.0 * np.array(ours), 1.0 * np.array(expected), 1e-6 if "fid" in method else 1e-11
        )


def test_the_walk_over_the_states_methods_is_complete():
    state, right = run(prog := program(3, *MIXED)).state, peer(prog)
    methods = dict(inspect.getmembers(type(right), inspect.isfunction))
    public = {name for name in methods if not name.startswith("_")}
    below = {"ket", "dm", "reduced_dm", "reduced_gaussian", "fidelity", "squeezing"}
    assert public == {*CALLS, *below}
    for name in public:
        ours = inspect.signature(getattr(type(state), name)).parameters.values()
        wanted = inspect.signature(methods[name]).parameters.values()
        assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in wanted]
    assert isinstance(state, type(right))


@ANY_HBAR
@CUT_ARRAYS
@BOTH
def test_arrays(commands):
    state, right = run(prog := program(3, *commands)).state, peer(prog)
    assert_close(np.vstack(state.data), np.vstack(right.data))
    assert state.is_pure == (commands is PURE)
    moments, unit = (right.means(), right.cov()), {"hbar": sf.hbar}
    assert_close(state.dm(cutoff=3), quantum.density_matrix(*moments, cutoff=3, **unit))
    part = quantum.density_matrix(*right.reduced_gaussian([0, 2]), cutoff=4, **unit)
    assert_close(state.reduced_dm([2, 0], cutoff=4), part.transpose(2, 3, 0, 1))
    assert state.reduced_dm(1).shape == right.reduced_dm(1).shape
    if state.is_pure:
        assert_close(state.ket(cutoff=4), quantum.state_vector(*moments, cutoff=4, **unit))
        assert_close(state.ket(), right.ket(), 1e-4)  # Theirs is renormalised.
    else:
        assert state.ket() is None


def test_a_state_is_pure_if_its_covariance_is():
    lossy = program(2, (ops.Coherent(0.8, 0.3), 0), (ops.BSgate(), 0, 1), (ops.LossChannel(0.5), 0))
    state = run(lossy, modes=[0]).state
    assert_close(state.ket(), ob.coherent(0.4 * np.exp(0.3j), 10))
    assert state.is_coherent(0)
    assert run(program(1, (ops.Sgate(0.7, 0.2), 0), (ops.Sgate(0.7, 0.2).H, 0))).state.is_pure
    assert not run(program(1, (ops.Sgate(3.0), 0), (ops.LossChannel(1 - 1e-8), 0))).state.is_pure
    assert not run(program(3, *PURE), modes=[2, 0]).state.is_pure


@pytest.mark.parametrize("op", [ops.Sgate(0), ops.Dgate(0.0).H, ops.Thermal(0), ops.Coherent(0)])
def test_a_sweep_may_start_at_zero(op):
    state, right = run(prog := program(2, (op, 0), (ops.BSgate(), 0, 1))).state, peer(prog)
    assert_close(state.all_fock_probs(), right.all_fock_probs())
    assert_close(np.vstack(state.data), np.vstack(right.data))
    assert run(program(2, (op, 0), (ops.Fock(2), 1))).state.ket().shape == (3, 3)


def test_bright_light_warns_of_a_small_array():
    state = run(program(1, (ops.Coherent(3.0), 0))).state
    for query in state.ket, state.dm, state.all_fock_probs:
        with pytest.warns(ob.TruncationWarning, match="10 leaves out 0.413"):
            query()
    assert state.fock_prob([40]) == pytest.approx(abs(ob.coherent(3, 41)[40]) ** 2, 1e-11, 0)


@ANY_HBAR
@pytest.mark.parametrize("phi", [0, 0.4, np.pi / 2, 2.5, -2.0])
def test_squeezing_has_the_whole_angle(phi):
    """The gaussian backend's lies within π/2 of 0, and it rescales a state of one mode."""
    state = run(program(1, (ops.DisplacedSqueezed(0.3, 0.1, 0.6, phi), 0))).state
    for _ in range(2):
        assert state.is_squeezed(0)
        assert_close(state.squeezing(), [(0.6, phi)])


def test_squeezing_of_a_mixed_mode():
    prog = program(2, (ops.Sgate(0.6, 0.9), 1), (ops.LossChannel(0.6), 1))
    assert_close(run(prog).state.squeezing([1, 0]), peer(prog).squeezing([1, 0]))


WEAK = [(ops.DisplacedSqueezed(0.2, 0.7, 0.1, 2.1), 1), (ops.S2gate(0.1, 0.9), 1, 0)]
WEAK += [(ops.BSgate(0.4, 1.0), 0, 1), (ops.LossChannel(0.7), 0)]


@ANY_HBAR
def test_what_the_gaussian_backend_gets_wrong():
    """The parity of some modes, and the variance of a polynomial that links two."""
    state, cut = run(prog := program(2, *WEAK)).state, run(prog, 16).state
    for method, args in [
        ("parity_expectation", ([1],)),
        ("poly_quad_expectation", (QUADRATIC[:4, :4], np.arange(4.0), 0.5, 0.8)),
        ("fidelity", (haar(4)[0], 1)),
        ("fidelity_coherent", ([0.3j, 0.2],)),
        ("diagonal_expectation", ([0, 1], np.cos(np.arange(16)))),
    ]:
        assert_close(getattr(state, method)(*args), getattr(cut, method)(*args), 1e-10)


@ANY_HBAR
def test_fidelity_with_a_gaussian_state():
    state, unit = run(program(3, *MIXED)).state, sf.hbar / 2
    means = np.array([0.3, -0.2, 0.1, 0.5])
    warm = covariance(squeezing([0.3, 0.1], seed=1), [1.3, 1.8]) * unit
    right = quantum.fidelity(*state.reduced_gaussian([2, 0]), means, warm, hbar=sf.hbar)
    assert state.fidelity((means, warm), [2, 0]) == pytest.approx(right, 1e-10)
    rho = state.reduced_dm(1, cutoff=40)
    other = run(program(1, (ops.DisplacedSqueezed(0.2, 0.7, 0.3, 2.1), 0))).state
    right = np.vdot(ket := other.ket(cutoff=40), rho @ ket).real
    assert state.fidelity([other.means(), other.cov()], 1) == pytest.approx(right, 1e-11)
    root = np.diag(ob.thermal(0.5, 40).probabilities ** 0.5)
    right = np.sqrt(np.linalg.eigvalsh(root @ rho @ root).clip(0)).sum() ** 2
    assert state.fidelity((np.zeros(2), 2 * unit * np.eye(2)), 1) == pytest.approx(right, 1e-6)
    for itself in state, run(program(3, *PURE)).state:
        assert itself.fidelity((itself.means(), itself.cov()), [0, 1, 2]) == pytest.approx(1, 1e-9)


def test_faint_light_keeps_its_digits():
    state = run(program(1, (ops.Sgate(1e-9), 0), (ops.ThermalLossChannel(0.5, 1e-18), 0))).state
    assert state.mean_photon(0)[0] == pytest.approx(1e-18, 1e-9, 0)
    assert state.fock_prob([1]) == pytest.approx(0.75e-18, 1e-9, 0)


def test_equality_and_pickles():
    engine, prog = sf.Engine("obmps"), program(3, *MIXED)
    state = engine.run(prog).state
    assert state == peer(prog)
    assert peer(prog) == pickle.loads(pickle.dumps(state))
    assert state != run(program(3, *PURE)).state
    assert state != run(prog, modes=[0]).state
    assert b"_gaussian_state" not in pickle.dumps(state)
    assert pickle.loads(pickle.dumps(engine.backend)).state() == state
    warm = program(1, (ops.Thermal(0.1), 0))
    assert run(warm).state == theirs(warm, 16) != run(program(1, (ops.Thermal(0.11), 0))).state
    assert_moments(run(program(3, MIXER)).state, np.zeros(6), np.eye(6))


def lossy_squeezers(n_modes, r):
    """The commands, and the covariance that they make."""
    phases, shares = np.arange(n_modes), np.linspace(0.4, 0.8, n_modes)
    commands = [(ops.Sgate(r, phi), k) for k, phi in enumerate(phases)]
    commands += [(ops.Interferometer(haar(n_modes)), *range(n_modes))]
    commands += [(ops.LossChannel(share), k) for k, share in enumerate(shares)]
    pure = covariance(squeezing([r] * n_modes, phases))
    matrix = np.sqrt(shares)[:, None] * haar(n_modes)
    return commands, symplectic.passive_transformation(np.zeros(2 * n_modes), pure, matrix)[1]


def test_a_hundred_bright_modes():
    commands, cov = lossy_squeezers(100, 1.5)
    state, means = run(program(100, *commands)).state, np.zeros(200)
    assert_close(state.cov(), cov)
    pattern = [2, 1, 0, 1] + [0] * 96
    right = quantum.density_matrix_element(means, cov, pattern, pattern).real
    assert state.fock_prob(pattern) == pytest.approx(right, 1e-9, 0)
    # Whole shots of 270 photons are out of reach, so only the measured modes may be drawn.
    prog = program(100, *commands, (ops.MeasureFock(), 3), (ops.MeasureThreshold(), 70))
    table = quantum.probabilities(*symplectic.reduced_state(means, cov, [3]), 50)
    samples = run(prog, shots=1000).samples
    assert fit(samples[:, :1], dict(np.ndenumerate(table))) > 1e-3
    assert set(samples[:, 1]) == {0, 1}


@pytest.mark.parametrize("kind", [ops.MeasureFock, ops.MeasureThreshold])
def test_many_shots_of_twenty_lossy_modes(kind):
    commands, cov = lossy_squeezers(20, 0.5)
    prog = program(20, *commands, *((kind(), k) for k in range(20)))
    with watching() as routes:
        samples = run(prog, shots=3000).samples
    assert routes.count(routes[0]) == 1
    assert (samples.shape, samples.dtype) == ((3000, 20), np.int64)
    np.testing.assert_array_equal(sf.Engine(OBMPSBackend(1)).run(prog, shots=3000).samples, samples)
    assert (sf.Engine(OBMPSBackend(2)).run(prog, shots=3000).samples != samples).any()
    part = symplectic.reduced_state(np.zeros(40), cov, [4, 11, 19])
    clicks = {t: threshold_detection_prob(*part, np.array(t)).real for t in np.ndindex(2, 2, 2)}
    assert fit(samples[:, [4, 11, 19]].clip(max=1), clicks) > 1e-3
    if kind is ops.MeasureFock:
        spread = quantum.photon_number_covmat(np.zeros(40), cov).sum()
        assert samples.sum(axis=1).var() == pytest.approx(spread, rel=0.15)


@pytest.fixture(scope="module")
def chances():
    right = peer(program(3, *MIXED))
    rho = quantum.density_matrix(right.means(), right.cov(), cutoff=10)
    return dict(np.ndenumerate(np.einsum("iijjkk->ijk", rho).real))


def test_counts_clicks_and_dark_counts_share_their_shots(chances):
    counted = (ops.MeasureFock(), 2), (ops.MeasureThreshold(), 0)
    result = run(program(3, *MIXED, *counted), shots=4000)
    assert fit(result.samples, binned(lambda t: (min(t[0], 1), t[2]), source=chances)) > 1e-3
    assert_close(
        result.state.reduced_gaussian(1)[1], peer(program(3, *MIXED)).reduced_gaussian(1)[1]
    )
    assert result.state.mean_photon(2) == (0, 0)
    dark = run(program(3, *MIXED, (ops.MeasureFock(dark_counts=[0, 50]), 2, 0)), shots=500).samples
    assert dark[:, 0].min() > 10 > dark[:, 1].mean()


@pytest.mark.parametrize(("kind", "reading"), [(ops.MeasureFock, 2), (ops.MeasureThreshold, 1)])
def test_select(kind, reading, chances):
    def passes(pattern):
        return pattern[1] == 2 if kind is ops.MeasureFock else pattern[1] > 0

    expected = binned(lambda t: (t[0], t[2]), passes, chances)
    expected = {pattern: chance / sum(expected.values()) for pattern, chance in expected.items()}
    engine = sf.Engine(OBMPSBackend(1))
    state = engine.run(program(3, *MIXED, (kind(select=reading), 1))).state
    assert state.fock_prob([1, 0, 2]) == pytest.approx(expected[1, 2], 1e-4)
    mean = sum(chance * i * j for (i, j), chance in expected.items())
    assert state.number_expectation([0, 2])[0] == pytest.approx(mean, 1e-2)
    assert not hasattr(state, "cov")
    # The engine takes `select` only with one shot, but its backend goes on with any number.
    assert fit(engine.backend.measure_fock([0, 2], shots=3000), expected) > 1e-3


def test_a_rare_click_is_not_waited_for():
    pairs = (ops.S2gate(1e-6), 0, 1), (ops.MeasureThreshold(select=1), 0), (ops.MeasureFock(), 1)
    assert run(program(2, *pairs)).samples.tolist() == [[1, 1]]


def test_a_herald_leaves_a_ket():
    pairs = (ops.S2gate(1.2, 0.5), 1, 0), (ops.MeasureFock(select=3), 0), (ops.Dgate(0.2, 1.0), 1)
    state = run(program(2, *pairs)).state
    right = theirs(program(2, (ops.Ket(np.eye(20)[3]), 1), pairs[-1]), 20)
    assert_close(np.abs(ket := state.ket(cutoff=20)) ** 2, right.all_fock_probs())
    assert_close(np.outer(ket[0], ket[0].conj()), right.reduced_dm(1))
    assert_close(state.mean_photon(1), (3.04, 7 * 0.04))


PHOTONS = [
    (ops.Fock(1), 0),
    (ops.Ket(np.pad([0.6, 0, 0.8j], (0, 19))), 1),
    (ops.BSgate(0.7, 0.4), 0, 1),
]
PHOTONS += [(ops.Sgate(0.05, 1.0), 0), (ops.Dgate(0.2, 2.0), 1), (ops.S2gate(0.05, 0.3), 0, 1)]


@pytest.mark.parametrize(
    "last",
    [
        [],
        [(ops.LossChannel(0.6), 1), (ops.BSgate(0.3, 1.0), 0, 1)],
        [(ops.Thermal(0.1), 1), (ops.BSgate(0.3, 1.0), 0, 1)],
        [(ops.Kgate(0.4), 1), (ops.BSgate(0.3, 1.0), 0, 1), (ops.Dgate(0.1), 0)],
        [(ops.MeasureFock(select=2), 0), (ops.Squeezed(0.05), 0), (ops.BSgate(0.3, 1.0), 0, 1)],
    ],
    ids=["pure", "lossy", "thermal", "Kerr", "heralded"],
)
def test_photons_behind_gaussian_gates(last):
    state, right = run(prog := program(2, *PHOTONS, *last)).state, theirs(prog, 22)
    for method, args in [
        ("fock_prob", [[2, 1]]),
        ("mean_photon", [0]),
        ("number_expectation", [[0, 1]]),
        ("parity_expectation", [[0, 1]]),
        ("quad_expectation", [1, 0.3]),
        ("poly_quad_expectation", [np.diag([1.0, 0.5, 0, 2]), np.arange(4.0)]),
        ("fidelity", [np.pad(haar(4)[0], (0, 18)), 0]),
        ("fidelity_coherent", [[0.3, 0.5j]]),
        ("trace", []),
    ]:
        assert_close(getattr(state, method)(*args), getattr(right, method)(*args), 1e-8)
    assert_close(state.dm(cutoff=10), right.dm()[:10, :10, :10, :10], 1e-8)
    assert_close(state.wigner(1, *GRID), right.wigner(1, *GRID), 1e-8)
    assert state.all_fock_probs().sum() == pytest.approx(1, abs=1e-11)
    engine = sf.Engine(OBMPSBackend(1))
    engine.run(prog)
    expected = dict(np.ndenumerate(right.all_fock_probs()))
    assert fit(engine.backend.measure_fock([0, 1], shots=2000), expected) > 1e-3


def test_a_strongly_squeezed_photon_is_exact():
    state = run(program(1, (ops.Fock(1), 0), (ops.Sgate(3.0, 0.4), 0))).state
    assert state.mean_photon(0)[0] == pytest.approx(1 + 3 * np.sinh(3) ** 2, 1e-12)
    assert state.fock_prob([1]) == pytest.approx(np.cosh(3) ** -3, 1e-12)


def test_a_polynomial_of_bright_light_and_a_photon():
    """A gate moves the quadratures, so the photon alone gives the answer."""
    gate, photon = squeezing([2.0, 1.0, 0.5], seed=1), (ops.Ket([0.6, 0.8j]), 1)
    state = run(program(3, photon, (ops.GaussianTransform(gate), 0, 1, 2))).state
    linear, alone = np.arange(6.0), run(program(3, photon)).state
    right = alone.poly_quad_expectation(gate.T @ QUADRATIC @ gate, gate.T @ linear)
    assert state.poly_quad_expectation(QUADRATIC, linear) == pytest.approx(right, 1e-10)


def test_a_measured_mode_is_squeezed_again():
    first = [(ops.S2gate(0.5, 0.3), 0, 1), (ops.LossChannel(0.7), 0), (ops.MeasureFock(), 0)]
    again = [(ops.Squeezed(0.4), 0), (ops.BSgate(0.6, 1.0), 0, 1), (ops.MeasureThreshold(), 0, 1)]
    right = peer(program(2, *first[:2], *again[:2]))
    moments = right.means(), right.cov()
    clicks = {t: threshold_detection_prob(*moments, np.array(t)).real for t in np.ndindex(2, 2)}
    assert fit(one_by_one(program(2, *first, *again), 150), clicks) > 1e-3
    with pytest.raises(ValueError, match="`shots`"):
        run(program(2, *first, *again), shots=2)


@pytest.mark.parametrize("source", [ops.Squeezed(0.3), ops.Thermal(0.1), ops.Coherent(0.2)])
def test_a_loop_of_many_bins(source):
    prog = sf.TDMProgram(2)
    with prog.context([0.6] * 300) as (p, q):
        source | q[1]
        ops.BSgate(p[0], np.pi / 2) | (q[0], q[1])
        ops.MeasureFock() | q[0]
    counts = run(prog).samples.ravel()
    # No light is lost, so the bins show what the source makes.
    mean, variance = peer(program(1, (source, 0))).mean_photon(0)
    assert counts.sum() > 0
    assert abs(counts.mean() - mean) < 4 * (2 * variance / 300) ** 0.5


def test_lossy_loops_of_several_modes():
    def in_bins(measurement):
        prog = sf.TDMProgram(4)
        with prog.context([0.6] * 10) as (p, q):
            ops.Sgate(0.6) | q[3]
            for pair in (q[2], q[3]), (q[0], q[2]):
                ops.BSgate(p[0], 1.0) | pair
                ops.LossChannel(0.9) | pair[1]
            measurement | q[0]
        return prog

    state = run(in_bins(ops.MeasureFock()), shots=None, space_unroll=True).state
    right = sf.Engine("gaussian").run(in_bins(ops.MeasureFock()), shots=None, space_unroll=True)
    assert_moments(state, right.state.means(), right.state.cov())
    engine, totals = sf.Engine(OBMPSBackend(1)), []
    for _ in range(25):
        totals.append(engine.run(in_bins(ops.MeasureFock())).samples.sum())
        engine.reset()
    mean = sum(state.mean_photon(k)[0] for k in range(10))
    assert abs(np.mean(totals) - mean) < 3 * np.std(totals) / 5


def test_runs_without_a_reset_stay_apart():
    engine, prog = sf.Engine(OBMPSBackend(1)), program(3, *MIXED, (ops.MeasureFock(), 0, 1, 2))
    with watching() as routes:
        for _ in range(6):
            assert_moments(engine.run(prog).state, np.zeros(6), np.eye(6))
    assert routes.count(routes[0]) == 6


def test_a_program_as_a_circuit():
    lossy = program(3, *PURE, (ops.LossChannel(0.7), 2))
    assert_close(from_program(lossy, max_bond=2).gaussian.cov, peer(lossy).cov())
    prog = program(2, *WEAK[:3])
    assert from_program(prog).amplitude("21") == pytest.approx(
        run(prog, 16).state.ket()[2, 1], 1e-10
    )
    sources = program(3, (ops.Squeezed(0.5, 0.3), 0), (ops.Coherent(0.4), 2), MIXER)
    right = peer(sources).ket(cutoff=25)[1, 2, 0]
    assert run(sources).state.obmps.amplitude([1, 2, 0]) == pytest.approx(right, 1e-7)
    for op in ops.Thermal(0.3), ops.ThermalLossChannel(0.5, 0.3):
        with pytest.raises(CircuitError, match="mixed state"):
            from_program(program(1, (op, 0)))
        with pytest.raises(ValueError, match="no `obmps`"):
            _ = run(program(1, (op, 0))).state.obmps


@pytest.mark.parametrize(
    ("command", "error", "message"),
    [
        ((ops.MeasureFock(select=[1, 0]), 0, 1), ZeroDivisionError, "zero probability"),
        ((ops.Sgate(100.0), 0), ValueError, "`r`"),
        ((ops.Dgate(np.nan), 0), ValueError, "`r`"),
        ((ops.Thermal(-0.1), 0), ValueError, "`nbar`"),
        ((ops.Catstate(0.5), 0), ValueError, "`cutoff_dim`.*`Catstate`"),
        ((ops.MeasureX, 0), CircuitError, "MeasureHomodyne"),
    ],
)
def test_refusals(command, error, message):
    with pytest.raises(error, match=message):
        run(program(2, (ops.Sgate(0.5), 0), (ops.BSgate(0.3, 0.2), 0, 1), command))


@pytest.mark.parametrize(
    ("method", "args", "argument"),
    [
        ("reduced_gaussian", ([0, 0],), "modes"),
        ("displacement", (3,), "modes"),
        ("mean_photon", (-4,), "mode"),
        ("fock_prob", ([1, 0],), "n"),
        ("fidelity", ((np.zeros(2), np.eye(2)), [0, 1]), "other_state"),
        ("fidelity", ((np.zeros(2), 0.5 * np.eye(2)), 0), "other_state"),
        ("fidelity_coherent", ([0.1],), "alpha_list"),
    ],
)
def test_a_bad_argument_is_named(method, args, argument):
    with pytest.raises(ValueError, match=f"`{argument}`"):
        getattr(run(program(3, *PURE)).state, method)(*args)


def test_too_many_photons_are_refused():
    commands, _ = lossy_squeezers(100, 1.5)
    with pytest.raises(ob.TooLargeError):
        run(program(100, *commands, (ops.MeasureFock(), *range(100))), shots=10)
