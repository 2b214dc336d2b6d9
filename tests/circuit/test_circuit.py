import copy
import functools
import io
import pickle

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from scipy.stats import binom

import obmps_plugin as ob
from tests.circuit import fockspace
from tests.support import expand, fit, forcing, gaussian, haar

GATES = [
    ("BS", 0.7, 0.4, 0, 1),
    ("PHASE", 1.1, 1),
    ("MZ", 0.9, -0.5, 2, 0),
    ("INTERFEROMETER", haar(2, 3), 2, 1),
    ("BS", -0.4, 2.0, 1, 0),
]
LOSSY = [GATES[0], ("LOSS", 0.6, 1), *GATES[1:4], ("LOSS", 0.8, 2), GATES[4]]
INPUTS = {"fock": [2, 0, 1], "kets": [np.array([0.6, 0.5j, -0.4]), 0, np.array([0.6j, 0.8])]}
DIM = 4


def built(kets, gates):
    circ = ob.Circuit.from_kets(kets)
    circ.apply_gates(gates)
    return circ


@functools.cache
def reference(name, lossy):
    return fockspace.output_density(INPUTS[name], LOSSY if lossy else GATES, DIM)


@pytest.fixture(params=[(name, lossy) for name in INPUTS for lossy in (False, True)], ids=str)
def case(request):
    name, lossy = request.param
    return built(INPUTS[name], LOSSY if lossy else GATES), reference(name, lossy)


def brick_gates(n_modes, depth):
    rng = np.random.default_rng(0)
    return [
        ("BS", *rng.uniform(0.3, 1.2, 2), i, i + 1)
        for layer in range(depth)
        for i in range(layer % 2, n_modes - 1, 2)
    ]


@pytest.mark.parametrize("name", INPUTS)
def test_pure_queries_follow_the_generators(name):
    circ, ket = built(INPUTS[name], GATES), fockspace.output_ket(INPUTS[name], GATES, DIM)
    assert isinstance(circ.to_dense(), qu.qarray)
    assert isinstance(circ.psi, qtn.MatrixProductState)
    np.testing.assert_allclose(circ.to_dense(), ket[:, None], atol=1e-13)
    np.testing.assert_allclose(circ.psi.to_dense(), ket[:, None], atol=1e-13)
    cube = ket.reshape(DIM, DIM, DIM)
    np.testing.assert_allclose(circ.to_dense(reverse=True).ravel(), cube.T.ravel(), atol=1e-13)
    assert circ.amplitude("012") == pytest.approx(cube[0, 1, 2])
    assert circ.amplitude([2, 1, 0], optimize="greedy") == pytest.approx(cube[2, 1, 0])


@pytest.mark.parametrize("keep", [[1], [2, 0], [0, 1], [1, 2, 0], []])
def test_partial_trace_and_marginal(case, keep):
    circ, rho = case
    expected = fockspace.reduced(rho, keep, 3, DIM)
    np.testing.assert_allclose(circ.partial_trace(keep), expected, atol=1e-13)
    marginal = expected.diagonal().real.reshape((DIM,) * len(keep))
    np.testing.assert_allclose(circ.compute_marginal(keep), marginal, atol=1e-13)


def test_fixed_counts_are_joint(case):
    circ, rho = case
    joint = rho.diagonal().real.reshape(DIM, DIM, DIM)
    for where, fix, expected in [
        ([2], {0: "1"}, joint[1].sum(axis=0)),
        ([2, 0], {1: 0}, joint[:, 0].T),
        ([], {2: 1, 0: 2, 1: 0}, joint[2, 0, 1]),
        ([1], {0: 7}, np.zeros(DIM)),
        ([1], {0: 10**10}, np.zeros(DIM)),
    ]:
        np.testing.assert_allclose(circ.compute_marginal(where, fix), expected, atol=1e-13)


def test_local_expectation(case):
    circ, rho = case
    G, pair = gaussian(DIM**2, DIM**2), fockspace.reduced(rho, [2, 0], 3, DIM)
    diagonal = np.diag(G[0])
    assert circ.local_expectation(G, (2, 0)) == pytest.approx(np.trace(G @ pair))
    assert circ.local_expectation(G.reshape([DIM] * 4), (2, 0)) == pytest.approx(np.trace(G @ pair))
    assert circ.local_expectation(diagonal, (2, 0)) == pytest.approx(np.trace(diagonal @ pair))
    both = circ.local_expectation([G, G.T], (2, 0))
    assert both == pytest.approx((np.trace(G @ pair), np.trace(G.T @ pair)))
    mean = np.arange(DIM) @ fockspace.reduced(rho, [1], 3, DIM).diagonal()
    assert circ.local_expectation(qu.num(9, sparse=True), 1) == pytest.approx(mean)
    with pytest.raises(ValueError, match="Pad `G`"):
        circ.local_expectation([[0, 1], [1, 0]], 1)


def test_samples_include_the_loss(case):
    circ, rho = case
    expected = dict(np.ndenumerate(rho.diagonal().real.reshape(DIM, DIM, DIM)))
    samples = list(circ.sample(4000, seed=1))
    assert type(samples[0]) is tuple
    assert fit(samples, expected) > 1e-3
    assert list(circ.sample(4000, 1, qubits=[2, 0])) == [(s[2], s[0]) for s in samples]


@pytest.mark.parametrize("kets", [INPUTS["kets"], [[0, 0, 0.5j], 0, 1]])
def test_samples_of_kets_under_an_even_loss(kets):
    gates = [*GATES, *(("LOSS", 0.7, mode) for mode in range(3))]
    chances = fockspace.output_density(kets, gates, DIM).diagonal().real.reshape(DIM, DIM, DIM)
    samples = list(built(kets, gates).sample(4000, seed=1))
    assert fit(samples, dict(np.ndenumerate(chances))) > 1e-3


def test_one_photon_agrees_with_quimbs_own_circuit():
    ours, theirs = ob.Circuit([1, 0, 0]), qtn.Circuit(3)
    theirs.x(0)
    for seed, where in enumerate([(0, 1), (2, 1), (0, 2)]):
        gate = np.eye(4, dtype=complex)
        gate[np.ix_([2, 1], [2, 1])] = haar(2, seed)
        ours.apply_gate(haar(2, seed), *where)
        theirs.apply_gate(gate, *where)
    for method, args in [
        ("amplitude", ["010"]),
        ("to_dense", [True]),
        ("partial_trace", [(2, 0)]),
        ("local_expectation", [gaussian(4, 4), (2, 0)]),
        ("compute_marginal", [(2, 0), {1: 0}]),
    ]:
        np.testing.assert_allclose(
            getattr(ours, method)(*args), getattr(theirs, method)(*args), atol=1e-6, err_msg=method
        )


@pytest.mark.parametrize("keep", [[1], [2, 0], [0, 1, 2]])
def test_the_loop_gives_the_density_matrix(keep):
    with forcing("source by source"):
        rho = built(INPUTS["fock"], LOSSY).partial_trace(keep, cutoff_dim=DIM)
    expected = fockspace.reduced(reference("fock", True), keep, 3, DIM)
    np.testing.assert_allclose(rho, expected, atol=1e-13)


@pytest.mark.parametrize("route", ["table", "source by source"])
def test_a_density_matrix_reports_its_cutoff(route):
    whole = fockspace.reduced(reference("fock", True), [2, 0], 3, DIM).reshape([DIM] * 4)
    expected = whole[:2, :2, :2, :2].reshape(4, 4)
    missing = f"leaves out {1 - expected.trace().real:.3g} of"
    with forcing(route), pytest.warns(ob.TruncationWarning, match=missing):
        rho = built(INPUTS["fock"], LOSSY).partial_trace([2, 0], cutoff_dim=2)
    np.testing.assert_allclose(rho, expected, atol=1e-13)


def test_kets_keep_the_digits_of_a_small_loss_beside_a_dip():
    passing = 1 - 1e-12
    circ = built([[0, 1, 1e-12], 1], [("BS", np.pi / 4, 0.3, 0, 1), ("LOSS", passing, 0)])
    one_of_two_is_lost = pytest.approx(passing * (1 - passing), rel=1e-9, abs=0)
    assert circ.compute_marginal([0])[1] == one_of_two_is_lost
    assert circ.compute_marginal([], {0: 1}) == one_of_two_is_lost
    assert circ.partial_trace(0)[1, 1] == one_of_two_is_lost


@pytest.mark.parametrize("size", [0, 1e-200])
def test_kets_without_weight(size):
    circ = built([[0, size, size], 1], [("BS", 0.3, 0.1, 0, 1)])
    assert not circ.compute_marginal([0]).any()
    assert not circ.partial_trace(0).any()
    for _ in range(2):
        if size:
            assert sum(next(circ.sample(1))) in (2, 3)
        else:
            with pytest.raises(ValueError, match="norm 0"):
                circ.sample(1)
        circ.dephase(0.1, 0)


def test_the_loop_is_stable_under_bunching():
    twins, bright = ob.Circuit([40, 40]), ob.Circuit([150])
    twins.bs(np.pi / 4, np.pi / 2, 0, 1)
    bright.loss(0.36, 0)
    with forcing("source by source"):
        assert twins.partial_trace(0)[40, 40] == pytest.approx(0.015717809314206, rel=1e-11, abs=0)
        rho = bright.partial_trace(0)
    np.testing.assert_allclose(rho.diagonal(), binom.pmf(range(151), 150, 0.36), atol=1e-13)


def test_a_thousand_modes():
    circ = ob.Circuit([1] * 1000)
    circ.apply_gates(brick_gates(1000, 10))
    rows, columns = np.nonzero(circ.matrix)
    assert circ.num_gates == 4995
    assert abs(rows - columns).max() == 10
    circ.loss(0.7, 500)
    a, dim = circ.matrix, 23
    lower = np.diag(np.sqrt(np.arange(1, dim)), 1)
    hop = circ.local_expectation(np.kron(lower.T, lower), (501, 500))
    assert hop == pytest.approx(np.vdot(a[501], a[500]), abs=1e-12)
    rho = circ.partial_trace((501, 500), cutoff_dim=dim)
    p, q = abs(a[501]) ** 2, abs(a[500]) ** 2
    pairs = p.sum() * q.sum() + abs(np.vdot(a[501], a[500])) ** 2 - 2 * p @ q
    assert np.arange(dim) @ rho.diagonal().reshape(dim, dim) @ np.arange(dim) == pytest.approx(
        pairs
    )
    joint = circ.compute_marginal([500], {501: 1, 3: 0, 900: 2})
    far = circ.partial_trace(3)[0, 0] * circ.partial_trace(900)[2, 2]
    np.testing.assert_allclose(joint, far * rho.diagonal().reshape(dim, dim)[1, :21], atol=1e-12)
    np.testing.assert_allclose(
        circ.compute_marginal([500]), circ.partial_trace(500).diagonal().real, atol=1e-12
    )


@pytest.mark.parametrize("first", [1, np.array([0.5, 0.7j])])
def test_marginals_across_separate_light_cones(first):
    kets, other = [first, 1, 0, first, 0, 0], haar(2, 1)
    circ = built(kets, [(haar(2), 0, 1), (other, 3, 4), ("LOSS", 0.5, 4)])
    left, right = (
        fockspace.output_density(own, gates, 3).diagonal().real.reshape(3, 3)
        for own, gates in [
            (kets[:2], [("INTERFEROMETER", haar(2), 0, 1)]),
            (kets[3:5], [("INTERFEROMETER", other, 0, 1), ("LOSS", 0.5, 1)]),
        ]
    )
    for where, fix, expected in [
        ([4, 1, 3], {0: 1, 2: 0}, np.einsum("b,ca->abc", left[1], right)),
        ([1], {4: 1}, left.sum(axis=0) * right[:, 1].sum()),
        ([3], {0: 2}, right.sum(axis=1) * left[2].sum()),
        ([5, 0], None, np.outer([1, 0, 0], left.sum(axis=1)) * right.sum()),
        ([3], {0: 5}, np.zeros(3)),
        ([0, 3], {5: 1}, np.zeros((3, 3))),
    ]:
        np.testing.assert_allclose(circ.compute_marginal(where, fix), expected, atol=1e-14)


def test_many_fixed_counts():
    circ = built([1, 2, 0, 1, 0], [(haar(5),)])
    expected = np.zeros(5)
    for pattern, amplitude in expand(haar(5), [1, 2, 0, 1, 0]).items():
        expected[pattern[3]] += abs(amplitude) ** 2 * (pattern[:3] == (1, 0, 1))
    np.testing.assert_allclose(circ.compute_marginal([3], {2: 1, 0: 1, 1: 0}), expected, atol=1e-14)


def test_kets_in_a_thousand_modes():
    alphas = 0.1 * np.exp(1j * np.arange(1000))
    circ = ob.Circuit.from_kets([ob.coherent(alpha, 7) for alpha in alphas])
    circ.apply_gates([*brick_gates(1000, 1), ("LOSS", 0.5, 300)])
    ket = ob.coherent(circ.matrix[300] @ alphas, 4)
    rho = circ.partial_trace(300, cutoff_dim=4)
    np.testing.assert_allclose(rho, np.outer(ket, ket.conj()), atol=1e-9)


def test_a_dense_state_of_a_wide_circuit_reports_its_cutoff():
    circ = ob.Circuit([1] * 16)
    circ.apply_gates(brick_gates(16, 1))
    with pytest.warns(ob.TruncationWarning, match="`cutoff_dim` 2"):
        ket = circ.to_dense(cutoff_dim=2)
    expected = np.prod([np.cos(2 * gate.params[0]) for gate in circ.gates])
    assert ket[-1, 0] == pytest.approx(expected, abs=1e-13)
    with pytest.raises(ob.TooLargeError):
        ob.Circuit([1] * 100).to_dense()


def test_a_lossy_circuit_has_no_ket():
    circ, joint = built([2, 0, 1], LOSSY), reference("fock", True).diagonal().real.reshape(4, 4, 4)
    for query in (lambda: circ.psi, circ.to_mps, circ.to_dense, lambda: circ.amplitude("100")):
        with pytest.raises(ValueError, match="mixed"):
            query()
    assert abs(circ.amplitude("111")) ** 2 == pytest.approx(joint[1, 1, 1])
    assert circ.experiment().probability([0, 1, 0]) == pytest.approx(joint[0, 1, 0])
    with pytest.raises(ValueError, match="mixed"):
        built([1, 0], [(0.5 * haar(2),)]).to_mps()


def test_rounding_and_loss_in_the_dark_leave_a_state_pure():
    matrix = haar(3).round(4)
    ket = built([1, 1, 0], [(matrix,)]).psi.to_dense().reshape(3, 3, 3)
    assert ket[0, 1, 1] == pytest.approx(expand(matrix, [1, 1, 0])[0, 1, 1])
    assert built([1, 0], [("LOSS", 0.5, 1)]).psi.norm() == pytest.approx(1)


def test_the_vacuum():
    circ = built([0, 0], [("BS", 1, 2, 0, 1), ("LOSS", 0.5, 0)])
    assert circ.partial_trace(0).tolist() == [[1]]
    assert circ.compute_marginal([1]).tolist() == [1]
    assert circ.amplitude("00") == 1
    circ.dephase(1, 0)
    assert list(circ.sample(2)) == [(0, 0), (0, 0)]


def test_every_way_to_write_a_gate():
    expected = built([2, 0, 1], GATES)
    circ = ob.Circuit([2, 0, 1])
    circ.bs(0.7, 0.4, 0, 1)
    circ.phase(1.1, 1)
    stale = circ.matrix
    circ.mz(0.9, -0.5, 2, 0)
    circ.interferometer(haar(2, 3).tolist(), [2, 1])
    circ.bs(-0.4, 2.0, 1, 0, gate_round=3)
    other = ob.Circuit([2, 0, 1])
    other.apply_gate(0, "bs", 0.7, 0.4, 0, 1)
    other.apply_gate(qtn.Gate("PHASE", [1.1], [1]))
    other.apply_gate("MZgate", params=[0.9, -0.5], qubits=[2, 0])
    other.apply_gate(haar(2, 3), 2, 1)
    other.apply_gate(GATES[4])
    for twin in (circ, other, built([2, 0, 1], circ.gates), pickle.loads(pickle.dumps(circ))):
        np.testing.assert_array_equal(twin.matrix, expected.matrix)
    assert stale[2, 2] == 1
    assert (circ.gates[-1].round, circ.N, circ.state.photons) == (3, 3, (2, 0, 1))


@pytest.mark.parametrize("name", INPUTS)
def test_a_pickle_holds_plain_data(name):
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            if not module.startswith("numpy"):
                named.add(name)
            return super().find_class(module, name)

    circ = built(INPUTS[name], LOSSY)
    circ.note = "chip 3"
    rho = circ.partial_trace([2, 0])
    twin = Reader(io.BytesIO(pickle.dumps(circ))).load()
    assert named == {"Circuit"}
    np.testing.assert_array_equal(twin.partial_trace([2, 0]), rho)
    assert twin.note == "chip 3"
    assert not twin.gates[4].params[0].flags.writeable


def test_the_layout_of_a_pickle_is_kept():
    circ = object.__new__(ob.Circuit)
    circ.__setstate__(
        {
            "n_modes": 3,
            "kets": [((0, 2), np.array([[1, 0], [0, 2]]), np.array([0.6, 0.8j]))],
            "gates": [("BS", (0.3, 0.5), (0, 1), 7)],
            "attributes": {},
        }
    )
    assert circ.amplitude("010") == pytest.approx(0.6 * np.sin(0.3) * np.exp(0.5j))
    assert circ.amplitude("002") == pytest.approx(0.8j)
    assert circ.gates[0].round == 7


def test_copies_and_arguments_are_independent():
    matrix, circ = haar(2), ob.Circuit([1, 0])
    circ.interferometer(matrix)
    matrix[:] = 0
    before = circ.matrix
    for twin in (circ.copy(), copy.copy(circ), copy.deepcopy(circ)):
        twin.phase(1.0, 0)
        assert twin.matrix[0, 0] == pytest.approx(np.exp(1j) * haar(2)[0, 0])
    np.testing.assert_array_equal(circ.matrix, haar(2))
    assert not before.flags.writeable


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.apply_gate("Vgate", 0.1, 0), "'Vgate' is not known.*quimb.*from_mps"),
        (lambda c: c.apply_gates([("KERR", 1, 0), ("Sgate", 100, 0, 0)]), "`r` must"),
        (lambda c: c.cross_kerr(0.1, 1, 1), "`i` and `j`"),
        (lambda c: c.kerr(np.inf, 1), "`kappa`"),
        (lambda c: ob.Circuit([1], cutoff=8), "`cutoff` is the share"),
        (lambda c: ob.Circuit.from_kets([1], max_bond=0), "`max_bond`"),
        (lambda c: ob.Circuit.from_superposition({(1, 0): 1, (1,): 1}), "`terms` has inputs of 1"),
        (lambda c: ob.Circuit.from_superposition([1, 0]), "`terms` must map"),
        (lambda c: ob.Circuit.from_mps(np.eye(2)), "`psi` must be a quimb"),
        (lambda c: c.apply_gates([("PHASE", 1, 0), ("H", 0)]), "'H' is not known"),
        (lambda c: c.apply_gate("BS", 0.1, 0, 1), r"takes \(theta, phi, i, j\)"),
        (lambda c: c.bs(0.1, 0, 1, 1), "`i` and `j`"),
        (lambda c: c.bs(np.nan, 0, 0, 1), "`theta`"),
        (lambda c: c.phase(1j, 0), "`phi`"),
        (lambda c: c.phase(1, -1), "`i`"),
        (lambda c: c.loss(1.2, 0), "`transmission`"),
        (lambda c: c.dephase(-1, 0), "`sigma`"),
        (lambda c: c.interferometer(1.05 * haar(2)), "singular value 1.05"),
        (lambda c: c.interferometer(haar(3)), "`matrix` has shape"),
        (lambda c: c.amplitude("1"), "`b`"),
        (lambda c: c.amplitude("1x"), "`b`"),
        (lambda c: c.amplitude("11", optimise=1), "optimise"),
        (lambda c: c.amplitude("11", rehearse=True), "`rehearse`"),
        (lambda c: c.compute_marginal([0], {0: 1}), "`where` and `fix`"),
        (lambda c: c.partial_trace([0, 0]), "`keep`"),
        (lambda c: c.local_expectation(np.eye(3), (0, 1)), "`G`"),
        (lambda c: c.sample(1.5), "`C`"),
        (lambda c: ob.Circuit(3), "`photons`"),
        (lambda c: ob.Circuit.from_kets(3), "`kets`"),
        (lambda c: ob.Circuit.from_kets([[0.6, 0.9]]).experiment(), "input.*weight"),
    ],
)
def test_refusals(call, message):
    circ = ob.Circuit([1, 1])
    with pytest.raises((ValueError, TypeError), match=message):
        call(circ)
    assert circ.gates == ()


def test_drawing():
    from matplotlib import pyplot

    ax = built(INPUTS["kets"], [*LOSSY, ("DEPHASE", 0.25, 0)]).draw()
    texts = {text.get_text(): text.get_position() for text in ax.texts}
    assert texts["BS\nθ=0.7\nφ=0.4"] == (0, 0.5)
    assert texts["loss\nT=0.6"] == (1, 1)
    assert {"|ψ⟩", "|0⟩", "noise\nσ=0.25"} <= texts.keys()
    wide = built([1] * 200, brick_gates(200, 4)).draw(pyplot.subplots()[1])
    assert not wide.texts
    assert len(wide.collections[1].get_paths()) == 398
    assert [text.get_text() for text in wide.get_legend().texts] == ["beam splitter"]
    pyplot.close("all")


@pytest.mark.parametrize(("n_modes", "depth"), [(5, 1), (32, 6), (32, 32)])
def test_each_label_of_a_drawing_stays_in_its_box(n_modes, depth):
    from matplotlib import pyplot

    circ = built([1] * n_modes, brick_gates(n_modes, depth))
    circ.mz(-0.312, -1.23e-5, n_modes - 1, 0)
    ax = circ.draw()
    ax.figure.draw_without_rendering()
    boxes = [path.get_extents(ax.transData) for path in ax.collections[-1].get_paths()]
    labels = [text for text in ax.texts if text.get_text()[:2] in ("BS", "MZ")]
    for box, label in zip(boxes, labels, strict=True):
        assert all(box.contains(*corner) for corner in label.get_window_extent().corners())
    assert sum(text.get_text() == "|1⟩" for text in ax.texts) == n_modes
    pyplot.close("all")
