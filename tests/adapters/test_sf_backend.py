"""Every method and option of a Strawberry Fields backend, called as the fock backend's are."""

# ruff: noqa: NPY002 (Strawberry Fields is seeded through NumPy's global state)

import inspect
import multiprocessing

import numpy as np
import pytest
from scipy.linalg import expm

from obmps_plugin.adapters.strawberryfields import OBMPSBackend, from_program, sf
from obmps_plugin.adapters.strawberryfields._backend import _global_stream
from tests.adapters.test_strawberryfields import CircuitError, fock, ops, program, run
from tests.support import fit, gaussian, haar


class FockBackend(type(sf.Engine("fock").backend)):
    def prepare_displaced_squeezed_state(self, r_d, phi_d, r_s, phi_s, mode):
        """By its definition, since the fock backend adds 1e-10 to a denominator."""
        a, alpha, z = (
            np.diag(np.arange(1, 40) ** 0.5, 1),
            r_d * np.exp(1j * phi_d),
            r_s * np.exp(1j * phi_s),
        )
        squeezed = expm((z.conj() * a @ a - z * a.T @ a.T) / 2)[:, 0]
        ket = expm(alpha * a.T - alpha.conj() * a) @ squeezed
        self.prepare_ket_state(ket[: self.get_cutoff_dim()], mode)


LARGE = 9
PAIR = np.pad(gaussian(2, 2, 1) / np.linalg.norm(gaussian(2, 2, 1)), (0, LARGE - 2))

# The arguments of each method that works. Each is called on an entangled state of two modes.
RIGHT = {
    "add_mode": [(), (0,)],
    "beamsplitter": [(0.4, 1.3, 0, 1)],
    "begin_circuit": [(1,)],
    "cross_kerr_interaction": [(0.4, 1, 0)],
    "displacement": [(0.3, 0.7, 1)],
    "kerr_interaction": [(0.4, 1)],
    "prepare_displaced_squeezed_state": [(0.1, 0.7, 0.02, 1.1, 0)],
    "prepare_dm_state": [(np.diag(np.arange(LARGE)) / 36, 1), (np.ones((LARGE, LARGE)) / LARGE, 0)],
    "prepare_thermal_state": [(0.3, 1), (0, 0)],
    "squeeze": [(0.05, 0.7, 1)],
    "two_mode_squeeze": [(0.1, 0.7, 1, 0)],
    "del_mode": [(0,), ([1],)],
    "get_cutoff_dim": [()],
    "get_modes": [()],
    "is_vacuum": [(), (0.999,)],
    "loss": [(0.6, 1), (0, 0), (1, 0)],
    "measure_fock": [([1], 1, [1]), ([1, 0], 1, [2, 0])],
    "mzgate": [(0.4, 1.3, 0, 1), (0, 0.7, 0, 1)],
    "prepare_coherent_state": [(0.3, 0.7, 1)],
    "prepare_fock_state": [(3, 0)],
    "prepare_ket_state": [(haar(LARGE)[0], 1), (PAIR, [1, 0]), (PAIR.ravel(), [1, 0])],
    "prepare_squeezed_state": [(0.2, 0.7, 0)],
    "prepare_vacuum_state": [(1,), (0,)],
    "reset": [(), (False,)],
    "rotation": [(0.4, 1)],
    "state": [(), (1,), ([0],)],
    "supports": [("mixed_states",), ("fock_basis",), ("gaussian",), ("batched",)],
}
REFUSED = {
    "cubic_phase": "Vgate",
    "measure_homodyne": "MeasureHomodyne",
    "prepare_gkp": "GKP",
}


def test_the_walk_over_a_backends_methods_is_complete():
    methods = inspect.getmembers(FockBackend, inspect.isfunction)
    public = {name for name, _ in methods if not name.startswith("_")}
    # The fock backend cannot run the last two, so they have tests of their own.
    assert public == {*RIGHT, *REFUSED, "measure_threshold", "thermal_loss"}


def entangled(kind, cutoff_dim):
    backend = kind()
    backend.begin_circuit(2, cutoff_dim=cutoff_dim)
    backend.prepare_ket_state(PAIR, [0, 1])
    backend.beamsplitter(0.7, 0.3, 0, 1)
    return backend


@pytest.mark.parametrize("cutoff_dim", [None, LARGE])
@pytest.mark.parametrize("method", RIGHT)
def test_every_method_agrees_with_the_fock_backend(method, cutoff_dim):
    for args in RIGHT[method]:
        ours, expected = entangled(OBMPSBackend, cutoff_dim), entangled(FockBackend, LARGE)
        if cutoff_dim is None and method == "get_cutoff_dim":
            with pytest.raises(ValueError, match="`cutoff_dim`"):
                getattr(ours, method)(*args)
            continue
        options = {"cutoff_dim": LARGE} if method == "begin_circuit" else {}
        value, answer = (getattr(each, method)(*args, **options) for each in (ours, expected))
        if method == "state":
            # The fock backend labels a reduced state as pure, so only its `data` can be trusted.
            rho = answer.data if args else answer.dm()
            np.testing.assert_allclose(value.dm(cutoff=LARGE), rho, 0, 1e-13)
            assert value.mode_names == answer.mode_names
        else:
            np.testing.assert_array_equal(value, answer)
        assert ours.get_modes() == expected.get_modes()
        np.testing.assert_allclose(ours.state().dm(cutoff=LARGE), expected.state().dm(), 0, 1e-13)


@pytest.mark.parametrize("cutoff_dim", [None, LARGE])
@pytest.mark.parametrize(("method", "most"), [("measure_fock", 2), ("measure_threshold", 1)])
def test_direct_measurements_keep_the_order_of_their_modes(method, most, cutoff_dim):
    expected = {}
    for pattern, chance in np.ndenumerate(entangled(FockBackend, LARGE).state().all_fock_probs()):
        reading = tuple(min(count, most) for count in pattern[::-1])
        expected[reading] = expected.get(reading, 0) + chance
    backend = entangled(lambda: OBMPSBackend(1), cutoff_dim)
    assert fit(getattr(backend, method)([1, 0], shots=3000), expected) > 1e-3
    assert backend.is_vacuum()


@pytest.mark.parametrize("cutoff_dim", [None, LARGE])
@pytest.mark.parametrize("method", REFUSED)
def test_every_other_method_is_refused_by_name(method, cutoff_dim):
    parameters = list(inspect.signature(getattr(FockBackend, method)).parameters.values())[1:]
    arguments = {p.name: 0 for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD}
    with pytest.raises(CircuitError, match=f" {REFUSED[method]} .*`{method}`"):
        getattr(entangled(OBMPSBackend, cutoff_dim), method)(**arguments)


def test_no_batch_is_the_only_batch_size():
    engine = sf.Engine("obmps", backend_options={"batch_size": None})
    for _ in range(2):
        assert engine.run(program(1, *fock(2))).state.fock_prob([2]) == pytest.approx(1)
        engine.reset()
    with pytest.raises(ValueError, match="`batch_size` must be None"):
        OBMPSBackend().begin_circuit(1, batch_size=2)


def test_a_refusal_keeps_its_words_behind_another_compiler():
    with pytest.raises(CircuitError, match=r"Vgate .* obmps backend, which takes Vacuum"):
        run(program(1, (ops.Vgate(0.3), 0)), compile_options={"compiler": "fock"})


@pytest.mark.parametrize(
    ("method", "args", "argument"),
    [
        ("add_mode", (-1,), "n"),
        ("begin_circuit", (1.5,), "num_subsystems"),
        ("reset", ("no",), "pure"),
        ("prepare_fock_state", ([1, 1], 0), "Fock"),
        ("prepare_fock_state", (1, [0, 1]), "mode"),
        ("prepare_coherent_state", (0.1, 0, [0, 1]), "mode"),
        ("prepare_squeezed_state", ([0.1, 0.2], 0, 0), "r"),
        ("prepare_ket_state", ([1], []), "modes"),
        ("prepare_gaussian_state", ([0, 0], np.eye(4), [0, 1]), "V"),
        ("thermal_loss", (1.5, 0.1, 0), "T"),
        ("thermal_loss", (0.5, -0.1, 0), "nbar"),
        ("measure_fock", ([0, 1], 1, [[1, 0], [0, 1]]), "select"),
    ],
)
def test_an_argument_of_another_kind_is_refused_by_name(method, args, argument):
    with pytest.raises((ValueError, TypeError), match=f"`{argument}`"):
        getattr(entangled(OBMPSBackend, LARGE), method)(*args)


def prepared(array, n_modes, cutoff_dim):
    return run(program(n_modes, (ops.Ket(array), *range(n_modes))), cutoff_dim).state


@pytest.mark.parametrize(
    ("array", "n_modes", "cutoff_dim", "message"),
    [
        (np.eye(9)[4], 2, 9, "must have length 81 .* but has 9"),
        (np.eye(8)[1], 3, 8, "must have length 512 .* but has 8"),
        (np.eye(5)[1], 2, None, "does not fit"),
        (np.eye(4)[:3], 3, 4, "does not fit"),
        (np.diag([0.0, 1, 0]), 1, 3, "does not fit"),
        (np.diag([0.0, 1, 0, 0]), 2, 2, "density matrix of two modes"),
        (np.diag([0.0, 0.5, 0.5, 0]), 2, 2, "density matrix of two modes"),
        (np.diag([0.0, 0.9, 0, 0]), 2, 2, "density matrix of two modes"),
        (np.array(1), 1, None, "does not fit"),
        (np.eye(4)[1:3], 2, 4, "squared norm of 2\\..* not a row per mode"),
        (np.ones(2), 1, None, "squared norm of 2"),
        (np.eye(9)[5], 2, 5, "must have length 25"),
        (np.eye(8)[1:3].ravel(), 2, 8, "must have length 64"),
        (np.eye(4)[:, [3]], 2, None, r"reshape it to \(2, 2\)"),
    ],
)
def test_a_ket_of_another_kind_is_refused(array, n_modes, cutoff_dim, message):
    with pytest.raises(ValueError, match=f"`Ket`.*{message}"):
        prepared(array, n_modes, cutoff_dim)
    with pytest.raises(ValueError, match=f"`Ket`.*{message}"):
        from_program(program(n_modes, (ops.Ket(array), *range(n_modes))), cutoff_dim=cutoff_dim)


@pytest.mark.parametrize(
    ("array", "cutoff_dim", "pattern"),
    [
        (np.eye(9)[5], None, [1, 2]),
        (np.eye(9)[5], 3, [1, 2]),
        (np.eye(8)[6].reshape(2, 4), 4, [1, 2]),
        (np.diag([0.0, 1, 0, 0]), None, [1, 1]),
        (np.diag([0.0, 1, 0, 0]), 4, [1, 1]),
        (np.eye(3)[2], 7, [2]),
    ],
)
def test_a_plain_ket_is_taken_without_a_word(array, cutoff_dim, pattern):
    assert prepared(array, len(pattern), cutoff_dim).fock_prob(pattern) == pytest.approx(1)


@pytest.mark.parametrize("pure", [True, False])
@pytest.mark.parametrize("start", [ops.Fock(2), ops.Coherent(0.2, 0.5), ops.Ket(haar(4)[0])])
def test_pure_chooses_between_a_ket_and_a_density_matrix(start, pure):
    prog, options = program(1, (start, 0), (ops.Rgate(0.3), 0)), {"cutoff_dim": 4, "pure": pure}
    engines = [sf.Engine(name, backend_options=options) for name in ("obmps", "fock")]
    for change in ({}, {"pure": not pure}, {}):
        state, expected = (engine.run(prog).state for engine in engines)
        assert state.is_pure == expected.is_pure
        assert (state.ket() is None) == (expected.ket() is None)
        assert state.data.shape == expected.data.shape
        np.testing.assert_allclose(state.data, expected.data, 0, 1e-14)
        for engine in engines:
            engine.reset(change)


def test_a_density_matrix_on_request_costs_nothing_until_it_is_read():
    prog = program(20, *fock(1, 1), (ops.Interferometer(haar(20)), *range(20)))
    state = sf.Engine("obmps", backend_options={"pure": False}).run(prog).state
    assert (state.is_pure, state.ket()) == (False, None)
    expected = 2 * abs(haar(20)[0, :2].prod()) ** 2
    assert state.fock_prob([2] + [0] * 19) == pytest.approx(expected, 1e-12, 0)
    np.testing.assert_allclose(state.obmps.matrix, haar(20), 0, 1e-15)


def test_modes_after_a_deletion_keep_their_names():
    prog = program(3, *fock(0, 1, 2), (ops.Interferometer(np.eye(3)), 0, 1, 2), (ops.Del, 0))
    with pytest.warns(UserWarning, match=r"`modes`.* would return modes \[2\]"):
        assert run(prog, modes=[1]).state.mean_photon(0) == pytest.approx((1, 0))
    assert run(prog, modes=[1, 2]).state.fock_prob([1, 2]) == pytest.approx(1)


@pytest.fixture
def _own_global_state():
    before = np.random.get_bit_generator()
    np.random.set_bit_generator(np.random.MT19937(0))
    yield
    np.random.set_bit_generator(before)


def shots(engine, seed=None, **measurement):
    if seed is not None:
        np.random.seed(seed)
    mixer = ops.Interferometer(haar(3)), 0, 1, 2
    prog = program(3, *fock(2, 0, 1), mixer, (ops.MeasureFock(**measurement), 0, 1, 2))
    samples = engine.run(prog, shots=40).samples.tolist()
    engine.reset()
    return samples


@pytest.mark.usefixtures("_own_global_state")
@pytest.mark.parametrize("measurement", [{}, {"dark_counts": [0.5] * 3}])
def test_without_a_seed_samples_follow_numpys(measurement):
    engine = sf.Engine("obmps")
    first, second = shots(engine, 42, **measurement), shots(engine, **measurement)
    assert first != second
    assert first != shots(engine, 43, **measurement)
    for again in (engine, sf.Engine(OBMPSBackend())):
        assert [shots(again, 42, **measurement), shots(again, **measurement)] == [first, second]


@pytest.mark.usefixtures("_own_global_state")
def test_a_seed_of_ours_neither_reads_nor_moves_numpys():
    samples = shots(sf.Engine(OBMPSBackend(1)), 42)
    assert np.random.random() == np.random.RandomState(42).random()
    assert samples == shots(sf.Engine("obmps", backend_options={"seed": 1}), 43)


def draw_in_a_fork(seed):
    def work():
        if seed is not None:
            np.random.seed(seed)
        queue.put(_global_stream().random())

    context = multiprocessing.get_context("fork")
    queue, worker = context.SimpleQueue(), context.Process(target=work)
    worker.start()
    worker.join()
    assert worker.exitcode == 0
    return queue.get()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.usefixtures("_own_global_state")
def test_forked_workers_repeat_each_other_only_when_seeded():
    assert draw_in_a_fork(None) != draw_in_a_fork(None)
    assert draw_in_a_fork(42) == draw_in_a_fork(42)


def test_a_symmetric_ket_with_spare_levels_is_no_density_matrix():
    state = prepared(np.diag([0.6, 0.8, 0, 0]), 2, 2)
    assert [state.fock_prob([n, n]) for n in (0, 1)] == pytest.approx([0.36, 0.64])
