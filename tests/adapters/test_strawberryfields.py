import inspect

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin.adapters.strawberryfields import OBMPSBackend, from_program, sf
from tests.support import expand, fit, gaussian, haar

ops, CircuitError = sf.ops, sf.program_utils.CircuitError


def program(n_modes, *commands):
    """Each command is an operation and its modes. A function of the register makes one late."""
    prog = sf.Program(n_modes)
    with prog.context as q:
        for op, *modes in commands:
            (op(q) if callable(op) else op) | [q[mode] for mode in modes]
    return prog


def fock(*photons):
    return [(ops.Fock(n), mode) for mode, n in enumerate(photons)]


def run(prog, cutoff_dim=None, **options):
    return sf.Engine("obmps", backend_options={"cutoff_dim": cutoff_dim, "seed": 1}).run(
        prog, **options
    )


def theirs(prog, cutoff_dim):
    return sf.Engine("fock", backend_options={"cutoff_dim": cutoff_dim}).run(prog).state


def chances(matrix, photons):
    return {pattern: abs(value) ** 2 for pattern, value in expand(matrix, photons).items()}


U = haar(3, 2)
MIXER = (ops.Interferometer(U), 0, 1, 2)
START = [*fock(2, 0, 1), MIXER]
CHANCES = chances(U, [2, 0, 1])

TUTORIAL = """name tutorial
version 1.0

Fock(1) | 0
Fock(1) | 1
Vacuum() | 2
Fock(1) | 3
Rgate(0.5719) | 0
Rgate(-1.9782) | 1
Rgate(2.0603) | 2
Rgate(0.0644) | 3
BSgate(0.7804, 0.8578) | [0, 1]
BSgate(0.06406, 0.5165) | [2, 3]
BSgate(0.473, 0.1176) | [1, 2]
BSgate(0.563, 0.1517) | [0, 1]
BSgate(0.1323, 0.9946) | [2, 3]
BSgate(0.311, 0.3231) | [1, 2]
BSgate(0.4348, 0.0798) | [0, 1]
BSgate(0.4368, 0.6157) | [2, 3]
"""


def test_the_boson_sampling_tutorial_from_a_blackbird_file(tmp_path):
    """The circuit and the numbers are those of Strawberry Fields' boson sampling tutorial."""
    (tmp_path / "tutorial.xbb").write_text(TUTORIAL)
    prog = sf.load(str(tmp_path / "tutorial.xbb"))
    state, table = sf.Engine(OBMPSBackend()).run(prog).state, run(prog, 7).state.all_fock_probs()
    assert table.shape == (7,) * 4
    for pattern, published in [
        ((1, 1, 0, 1), 0.17468916048563926),
        ((2, 0, 0, 1), 0.10644192724642336),
        ((3, 0, 0, 0), 0.0009458483347132482),
    ]:
        assert state.fock_prob(pattern) == pytest.approx(published, abs=1e-12)
        assert table[pattern] == pytest.approx(published, abs=1e-12)
        assert abs(from_program(prog).amplitude(pattern)) ** 2 == pytest.approx(
            published, abs=1e-12
        )
    assert state.obmps.photons == (1, 1, 0, 1)


def test_twelve_photons_in_24_modes():
    matrix = haar(24)
    start = [*fock(*[1] * 12), (ops.Interferometer(matrix), *range(24))]
    result = run(program(24, *start, (ops.MeasureFock(), *range(24))), shots=1000)
    means = (abs(matrix[:, :12]) ** 2).sum(axis=1)
    assert result.samples.shape == (1000, 24)
    assert (result.samples.sum(axis=1) == 12).all()
    assert (abs(result.samples.mean(axis=0) - means) < 4 * result.samples.std(axis=0) / 31).all()
    assert result.state.fidelity_vacuum() == 1
    state = run(program(24, *start)).state
    assert state.mean_photon(5)[0] == pytest.approx(means[5])
    assert state.reduced_dm(5).diagonal() @ np.arange(13) == pytest.approx(means[5])
    with pytest.raises(ob.TooLargeError):
        state.ket()


# Inputs hold few enough photons that a cutoff of 4 loses nothing, or meet no gate that mixes them.
RIGHT = {
    "Vacuum": [*START, (ops.Vacuum(), 1), MIXER],
    "Fock": [*fock(1, 0, 1), MIXER, (ops.Fock(1), 2), MIXER],
    "Coherent": [(ops.Coherent(0.2, 0.7), 1), MIXER],
    "Squeezed": [(ops.Squeezed(0.1, 0.7), 1), MIXER],
    "Catstate": [(ops.Catstate(0.2, 0.4, 0.3), 2), MIXER],
    "Ket": [(ops.Ket(np.pad(haar(4)[0].reshape(2, 2), (0, 2))), 2, 0), (ops.Fock(1), 1), MIXER],
    "BSgate": [*START, (ops.BSgate(0.4, 1.3), 2, 0), (ops.BSgate(0.9, 0.2).H, 0, 1)],
    "Rgate": [*START, (ops.Rgate(0.4), 2), (ops.Rgate(1.0).H, 0)],
    "Fouriergate": [*START, (ops.Fouriergate(), 2), (ops.Fourier.H, 0)],
    "MZgate": [*START, (ops.MZgate(0.4, 1.3), 2, 0)],
    "sMZgate": [*START, (ops.sMZgate(0.4, 1.3), 2, 0), (ops.sMZgate(0.2, 2.0).H, 0, 1)],
    "Interferometer": [*START, (ops.Interferometer(haar(2)), 2, 0)],
    "LossChannel": [*START, (ops.LossChannel(0.6), 1), MIXER],
    "MeasureFock": [*START, (ops.MeasureFock(select=[1, 0]), 2, 0), MIXER],
    "All": [(ops.All(ops.Fock(1)), 0, 1, 2), MIXER],
    "_Delete": [*START, (ops.Del, 1)],
}
# Its own Fock backend has none of these, so the tests below check them by other means.
RIGHT_ELSEWHERE = {"PassiveChannel", "MeasureThreshold", "_New_modes"}
# Those of `test_sf_gates`.
RIGHT_ELSEWHERE |= {
    *(f"{name}gate" for name in ("D", "S", "S2", "K", "CK", "X", "Z", "P", "CX", "CZ"))
}
RIGHT_ELSEWHERE |= {
    "DisplacedSqueezed",
    "Thermal",
    "ThermalLossChannel",
    "DensityMatrix",
    "Gaussian",
}
RIGHT_ELSEWHERE |= {"GaussianTransform", "GraphEmbed", "BipartiteGraphEmbed"}
PAIR = np.array([[0.0, 1], [1, 0]])
ARGUMENTS = {"Ggate": [np.eye(2), np.zeros(2)]}
OPERATIONS = [
    name
    for name, kind in vars(ops).items()
    if inspect.isclass(kind) and issubclass(kind, ops.Operation) and not kind.__subclasses__()
]


@pytest.mark.parametrize("name", sorted(set(OPERATIONS) - RIGHT_ELSEWHERE))
def test_every_operation_is_right_or_refused_by_name(name):
    if name in RIGHT:
        prog = program(3, *RIGHT[name])
        expected = theirs(prog, 4).dm()
        np.testing.assert_allclose(run(prog, 4).state.dm(), expected, atol=1e-12)
        if name not in ("Vacuum", "Fock", "MeasureFock", "_Delete"):
            rho = from_program(prog, cutoff_dim=4).partial_trace([0, 1, 2], cutoff_dim=4)
            expected = expected.transpose(0, 2, 4, 1, 3, 5).reshape(64, 64)
            np.testing.assert_allclose(rho, expected, atol=1e-12)
            return
        queries = [from_program]
    else:
        kind = getattr(ops, name)
        needed = [p for p in inspect.signature(kind).parameters.values() if p.default is p.empty]
        op = kind(*ARGUMENTS.get(name, [0.3] * len(needed)))
        prog, queries = program(3, (op, *range(op.ns or 1))), [run, from_program]
    for query in queries:
        with pytest.raises(CircuitError, match=f"operation {name.replace('_Delete', 'Del')} "):
            query(prog)


def test_the_walk_is_complete():
    assert {*RIGHT, *RIGHT_ELSEWHERE, *ARGUMENTS, "Vgate"} <= set(OPERATIONS)
    assert {name for name in ops.__all__ if name not in ops.shorthands} <= set(OPERATIONS)


def mz(a, b):
    a, b = np.exp(1j * a), np.exp(1j * b)
    return np.array([[(a - 1) * b, 1j * (1 + a)], [1j * (1 + a) * b, 1 - a]]) / 2


@pytest.mark.parametrize(
    ("op", "matrix"),
    [
        (ops.MZgate(0, 0.7), mz(0, 0.7)),
        (ops.MZgate(0.3, 0.7).H, mz(0.3, 0.7).conj().T),
        (ops.sMZgate(0, 0), PAIR),
        (ops.Interferometer(haar(2), mesh="triangular"), haar(2)),
        (ops.Interferometer(PAIR, mesh="rectangular_symmetric"), PAIR),
        (ops.Interferometer(haar(2).round(4)), haar(2).round(4)),
    ],
    ids=str,
)
def test_gates_that_its_own_backend_gets_wrong(op, matrix):
    ket = run(program(2, *fock(1, 2), (op, 1, 0))).state.ket(cutoff=4)
    for pattern, amplitude in expand(matrix, [2, 1]).items():
        assert ket[pattern[::-1]] == pytest.approx(amplitude, abs=1e-13)


def test_a_passive_channel_is_loss_between_interferometers():
    left, right, powers = haar(2, 1), haar(2, 2), np.array([0.9, 0.3])
    losses = [(ops.LossChannel(0.9), 2), (ops.LossChannel(0.3), 0)]
    parts = [(ops.Interferometer(right), 2, 0), *losses, (ops.Interferometer(left), 2, 0)]
    whole = program(3, *START, (ops.PassiveChannel(left * powers**0.5 @ right), 2, 0))
    expected = theirs(program(3, *START, *parts), 4)
    np.testing.assert_allclose(run(whole).state.dm(), expected.dm(), atol=1e-12)
    assert from_program(whole).experiment().probability([1, 0, 0]) == pytest.approx(
        expected.fock_prob([1, 0, 0])
    )


@pytest.mark.parametrize(
    "name", ["BSgate", "LossChannel", "Ket", "MeasureFock", "Fock", "Coherent"]
)
def test_the_states_methods(name):
    prog = program(3, *RIGHT[name])
    state, expected, grid = run(prog, 4).state, theirs(prog, 4), np.linspace(-1, 1, 3)
    # The fock backend gets the variance of a quadratic polynomial right only with a level to spare.
    roomy = sf.backends.BaseFockState(np.pad(expected.dm(), (0, 1)), 3, False, 5)
    for method, args in [
        ("all_fock_probs", []),
        ("fock_prob", [[1, 0, 1]]),
        ("fock_prob", [[1, 2, 0]]),
        ("mean_photon", [1]),
        ("reduced_dm", [2]),
        ("reduced_dm", [[0, 2]]),
        ("trace", []),
        ("fidelity", [haar(4)[0], 0]),
        ("fidelity_vacuum", []),
        ("fidelity_coherent", [[0.1, 0.2j, 0.3]]),
        ("number_expectation", [[0, 2]]),
        ("parity_expectation", [[1]]),
        ("diagonal_expectation", [[0, 1], np.array([0.3, 1, -2, 5])]),
        ("quad_expectation", [1, 0.3]),
        ("poly_quad_expectation", [np.diag([1.0, 0, 0, 2, 0, 0])]),
        ("wigner", [1, grid, grid]),
    ]:
        np.testing.assert_allclose(
            getattr(state, method)(*args),
            getattr(roomy if method == "poly_quad_expectation" else expected, method)(*args),
            0,
            1e-12,
            err_msg=method,
        )
    assert state.is_pure == (name not in ("LossChannel", "Fock"))
    if state.is_pure:
        ket = state.ket()
        rho = np.einsum("ace,bdf->abcdef", ket, ket.conj())
        np.testing.assert_allclose(rho, expected.dm(), atol=1e-12)
    else:
        assert state.ket() is None


def test_coherent_light_stays_coherent():
    alphas = np.array([0.3j, 0.2, -0.25])
    start = [(ops.Coherent(abs(alpha), np.angle(alpha)), k) for k, alpha in enumerate(alphas)]
    state = run(program(3, *start, MIXER), 10).state
    assert state.fidelity_coherent(U @ alphas) == pytest.approx(1)
    assert state.mean_photon(1) == pytest.approx([abs(U[1] @ alphas) ** 2] * 2)
    samples = run(program(3, *start, MIXER, (ops.MeasureFock(), 1)), 10, shots=5000).samples
    assert fit(samples, dict(np.ndenumerate(abs(ob.coherent(U[1] @ alphas, 9)) ** 2))) > 1e-3


def test_free_parameters():
    prog = sf.Program(2)
    with prog.context as q:
        ops.Fock(1) | q[0]
        ops.MZgate(2 * prog.params("a"), prog.params("b")).H | q
    for a, b in [(0.0, 0.4), (0.3, -1.0)]:
        matrix = mz(2 * a, b).conj().T
        np.testing.assert_allclose(
            run(prog, args={"a": a, "b": b}).state.obmps.matrix, matrix, 0, 1e-15
        )
        np.testing.assert_allclose(from_program(prog, {"a": a, "b": b}).matrix, matrix, 0, 1e-15)


def binned(reading, given=lambda pattern: True, source=CHANCES):
    result = {}
    for pattern, chance in source.items():
        if given(pattern):
            result[reading(pattern)] = result.get(reading(pattern), 0) + chance
    return result


def test_samples_are_in_order_of_mode_however_they_are_measured():
    result = run(program(3, *START, (ops.MeasureFock(), 2, 0)), shots=4000)
    assert fit(result.samples, binned(lambda t: (t[0], t[2]))) > 1e-3
    np.testing.assert_array_equal(result.samples_dict[2][0], result.samples[:, 1])
    assert result.state.mean_photon(2) == (0, 0)
    assert result.state.fock_prob([0, 1, 0]) == pytest.approx(binned(lambda t: t[1])[1])


def test_separate_measurements_share_their_shots():
    later = np.eye(3, dtype=complex)
    later[:2, :2] = haar(2)
    commands = [(ops.MeasureThreshold(), 2), (ops.Interferometer(haar(2)), 0, 1)]
    prog = program(3, *START, *commands, (ops.MeasureFock(), 1), (ops.MeasureFock(), 0))
    expected = binned(lambda t: (*t[:2], min(t[2], 1)), source=chances(later @ U, [2, 0, 1]))
    assert fit(run(prog, shots=4000).samples, expected) > 1e-3


def one_by_one(prog, runs):
    engine, samples = sf.Engine("obmps", backend_options={"seed": 3}), []
    for _ in range(runs):
        samples.append(engine.run(prog).samples[0])
        engine.reset()
    return np.array(samples)


@pytest.mark.parametrize("kind", [ops.MeasureFock, ops.MeasureThreshold])
def test_select_conditions_the_other_measurements(kind):
    def passes(pattern):
        return pattern[1] == 1 or (kind is ops.MeasureThreshold and pattern[1] > 1)

    samples = one_by_one(program(3, *START, (ops.MeasureFock(), 2, 0), (kind(select=1), 1)), 200)
    assert fit(samples, binned(lambda t: (t[0], 1, t[2]), passes)) > 1e-3
    state = run(program(3, *START, (kind(select=1), 1))).state
    expected = binned(lambda t: (t[0], 0, t[2]), passes)
    for pattern, chance in expected.items():
        chance /= sum(expected.values())
        assert state.fock_prob(pattern) == pytest.approx(chance)
        assert state.all_fock_probs()[pattern] == pytest.approx(chance)
        assert state.reduced_dm([2, 0])[pattern[2], pattern[2], pattern[0], pattern[0]] == (
            pytest.approx(chance)
        )


def test_one_shot_collapses_the_state():
    result = run(program(3, *START, (ops.MeasureFock(), 1)))
    count = int(result.samples[0, 0])
    expected = theirs(program(3, *START, (ops.MeasureFock(select=count), 1)), 4)
    np.testing.assert_allclose(result.state.dm(cutoff=4), expected.dm(), atol=1e-12)
    assert result.state.obmps.norm() ** 2 == pytest.approx(binned(lambda t: t[1])[count])


def test_feed_forward():
    swap = (lambda q: ops.BSgate(q[2].par * np.pi / 2, 0), 0, 1)
    prog = program(3, *START, (ops.MeasureFock(), 2), swap, (ops.MeasureFock(), 0, 1))
    expected = binned(lambda t: (t[1], t[0], t[2]) if t[2] % 2 else t)
    assert fit(one_by_one(prog, 150), expected) > 1e-3


def test_a_measured_mode_can_be_used_again():
    again = [(ops.MeasureFock(), 0), (ops.Fock(1), 0), MIXER, (ops.MeasureFock(), 0, 1, 2)]
    prog = program(3, *START, *again)
    for seed in range(8):
        result = sf.Engine(OBMPSBackend(seed)).run(prog)
        assert result.samples.sum() == 4 - result.samples_dict[0][0].item()
    with pytest.raises(ValueError, match="`shots`"):
        run(prog, shots=5)
    with pytest.raises(CircuitError, match="Fock follows a measurement"):
        from_program(prog)


def test_a_second_run_goes_on_and_reset_starts_anew():
    engine = sf.Engine("obmps")
    first = engine.run(program(3, *START)).state
    second = engine.run(program(3, MIXER)).state
    np.testing.assert_allclose(first.obmps.matrix, U)
    np.testing.assert_allclose(second.obmps.matrix, U @ U)
    for _ in range(3):
        assert engine.run(program(3, *START, (ops.MeasureFock(), 0, 1, 2))).samples.sum() == 3
    engine.reset({"cutoff_dim": 5})
    assert engine.backend.is_vacuum()
    assert engine.run(program(3, *START)).state.ket().shape == (5, 5, 5)


def test_new_modes():
    prog = sf.Program(1)
    with prog.context as q:
        ops.Fock(2) | q[0]
        (new,) = ops.New(1)
        ops.BSgate(0.3, 0.8) | (q[0], new)
    np.testing.assert_allclose(run(prog).state.dm(), theirs(prog, 3).dm(), atol=1e-13)
    with pytest.raises(CircuitError, match="New"):
        from_program(prog)


def test_a_state_of_some_modes():
    prog = program(3, *START)
    state, whole = run(prog, modes=[2, 0]).state, theirs(prog, 4)
    expected = whole.reduced_dm([0, 2]).transpose(2, 3, 0, 1)
    np.testing.assert_allclose(state.dm(), expected, atol=1e-13)
    assert state.fock_prob([2, 0]) == pytest.approx(expected[2, 2, 0, 0])
    assert (state.ket(), state.mode_names) == (None, {0: "q[2]", 1: "q[0]"})
    with pytest.raises(ValueError, match="mixed"):
        _ = state.obmps
    turned = run(prog, modes=[2, 0, 1]).state.ket()
    np.testing.assert_allclose(turned, run(prog).state.ket().transpose(2, 0, 1), atol=1e-14)
    assert run(prog, modes=[]).state is None


def test_a_small_cutoff_is_reported_and_changes_no_probability():
    state = run(program(2, *fock(1, 1), (ops.BSgate(), 0, 1)), 2).state
    assert state.fock_prob([2, 0]) == pytest.approx(0.5)
    assert state.mean_photon(0) == pytest.approx((1, 1))
    assert state.trace() == pytest.approx(0)
    for query in (state.ket, state.all_fock_probs, state.dm):
        with pytest.warns(ob.TruncationWarning, match="`cutoff_dim` 2"):
            query()
    with pytest.warns(ob.TruncationWarning, match="`cutoff_dim`"):
        run(program(1, (ops.Coherent(2.0), 0)), 4)


def test_a_seed_fixes_the_samples():
    prog = program(3, *START, (ops.MeasureFock(), 0, 1, 2))
    samples = [sf.Engine(OBMPSBackend(seed)).run(prog, shots=50).samples for seed in (1, 2)]
    np.testing.assert_array_equal(run(prog, shots=50).samples, samples[0])
    assert (samples[0] != samples[1]).any()


@pytest.mark.parametrize(
    ("command", "error", "message"),
    [
        ((ops.MeasureFock(select=1), 0), ZeroDivisionError, "zero probability"),
        ((ops.MeasureFock(select=[1, 1]), 0, 1), ZeroDivisionError, "zero probability"),
        ((ops.MeasureThreshold(select=[1, 1]), 0, 1), ZeroDivisionError, "zero probability"),
        ((ops.MeasureFock(select=[1]), 0, 1), ValueError, "`select`"),
        ((ops.MeasureThreshold(select=2), 0), ValueError, "`select`"),
        ((ops.Catstate(0.3), 0), ValueError, "`cutoff_dim`"),
        ((ops.Fock(1.5), 0), ValueError, "`Fock`"),
        ((ops.Ket(gaussian(2, 2)), 0), ValueError, "`Ket`"),
        ((ops.Interferometer(0.5 * haar(2)), 0, 1), ValueError, "unitary"),
        ((ops.PassiveChannel(1.05 * haar(2)), 0, 1), ValueError, "1.05"),
        ((ops.LossChannel(1.5), 0), ValueError, "`transmission`"),
    ],
)
def test_refusals(command, error, message):
    with pytest.raises(error, match=message):
        run(program(2, *fock(1, 1), (ops.BSgate(), 0, 1), command))


def test_foreign_options_are_refused():
    prog = program(2, *fock(1, 1), (ops.MZgate(0.3, 0.2).H, 0, 1))
    with pytest.raises(ValueError, match="no option `dtype`"):
        sf.Engine("obmps", backend_options={"dtype": float}).run(prog)
    with pytest.raises(CircuitError, match="MZgate"):
        run(prog, compile_options={"compiler": "fock"})
