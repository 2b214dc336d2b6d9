"""`apply_interferometer` and `fock_gate`, against plain expansions and generators."""

import mpmath
import numpy as np
import pytest
import quimb.tensor as qtn
from scipy.sparse import csr_array

import obmps_plugin as ob
from obmps_plugin._base.scaled import Scaled
from obmps_plugin._obmps.quimb_objects.unwrapping import unwrapped
from obmps_plugin._obmps.truncated import givens, reading
from tests.circuit import tensors
from tests.state.references import as_array, dense, entry, superposed, two_source_amplitude
from tests.support import SPLITTER, brickwork, gaussian, haar, waveguides


def random_mps(dims, bond, seed=0, real=False, **names):
    rng, bonds = np.random.default_rng(seed), [1, *[bond] * (len(dims) - 1), 1]
    shapes = zip(bonds, bonds[1:], dims, strict=False)
    arrays = [rng.normal(size=s) + (0 if real else 1j * rng.normal(size=s)) for s in shapes]
    arrays[-1], arrays[0] = arrays[-1][:, 0], arrays[0][0]
    return qtn.MatrixProductState(arrays, **names)


def terms_of(mps):
    array = np.asarray(mps.to_dense()).reshape([mps.phys_dim(i) for i in range(mps.L)])
    return {index: array[index] for index in np.ndindex(array.shape) if array[index]}


def in_another_gauge(mps):
    """Its bond states no longer have photon numbers of their own."""
    mps = mps.copy()
    for i, size in enumerate(mps.bond_sizes()):
        mps.insert_gauge(haar(size, i) * np.linspace(1, 2, size), i, i + 1)
    return mps


STATES = {
    "any": lambda: random_mps([2, 3, 2, 2], 2),
    "real": lambda: random_mps([3, 2, 1, 2], 3, real=True, site_ind_id="q{}", site_tag_id="S{}"),
    "definite": lambda: in_another_gauge(ob.OBMPS(0.8 * haar(4, 1), [2, 0, 1, 1]).to_mps()),
    "even": lambda: in_another_gauge(
        ob.OBMPS.from_kets(haar(4, 2), [[0.8, 0, 0.6j], 0, 1, 1]).to_mps()
    ),
    "a product": lambda: qtn.MPS_computational_state("1011"),
}


@pytest.mark.parametrize("modes", [None, [3, 0, 2], [1]])
@pytest.mark.parametrize("name", STATES)
def test_against_a_plain_expansion(name, modes):
    psi = STATES[name]()
    before, sites = [array.copy() for array in psi.arrays], modes or range(4)
    matrix, whole, info = haar(len(sites), 5), np.eye(4, dtype=complex), {}
    whole[np.ix_(sites, sites)] = matrix
    out = ob.apply_interferometer(matrix, psi, modes=modes, info=info)
    reference = superposed(whole, terms_of(psi))
    size = psi.norm()
    assert out.phys_dim(0) == 1 + max(max(p) for p, v in reference.items() if abs(v) > 1e-13 * size)
    np.testing.assert_allclose(
        dense(out), as_array(reference, 4, out.phys_dim(0)), atol=1e-13 * size
    )
    assert info == {"discarded_weight": 0, "discarded_fraction": 0}
    assert sum(out.count_canonized()) == 3
    assert (out.site_ind_id, out.site_tag_id) == (psi.site_ind_id, psi.site_tag_id)
    for old, new in zip(before, psi.arrays, strict=True):
        np.testing.assert_array_equal(old, new, strict=True)


@pytest.mark.parametrize(("name", "modulus"), [("any", 1), ("definite", 0), ("even", 2)])
def test_a_photon_number_or_parity_is_found_in_any_gauge(name, modulus):
    assert reading.from_arrays(unwrapped(STATES[name]()).arrays, Scaled(1.0)).modulus == modulus


@pytest.mark.parametrize("name", STATES)
def test_a_fock_cutoff_keeps_what_lies_below_it(name):
    psi, info = STATES[name](), {}
    out = ob.apply_interferometer(haar(4, 5), psi, cutoff_dim=2, info=info)
    right = as_array(superposed(haar(4, 5), terms_of(psi)), 4, 2)
    np.testing.assert_allclose(dense(out), right, atol=1e-13 * psi.norm())
    assert info["discarded_weight"] == pytest.approx(psi.norm() ** 2 - np.vdot(right, right).real)
    with pytest.warns(ob.TruncationWarning):
        ob.apply_interferometer(haar(4, 5), psi, cutoff_dim=2)


@pytest.mark.parametrize("options", [{"max_bond": 20}, {"cutoff": 1e-4}])
@pytest.mark.parametrize("source", [1, [0.8, 0.6j]])
def test_the_account_of_a_truncation(source, options):
    first, second, info = brickwork(12, 3, 1), brickwork(12, 4, 2), {}
    state = ob.OBMPS.from_kets(0.9 * first, [source, 0] * 6)
    out = ob.apply_interferometer(second, state.to_mps(), cutoff_dim=7, info=info, **options)
    exact = state.evolve(second).to_mps(7)
    assert out.max_bond() <= options.get("max_bond", 64)
    assert out.norm() ** 2 + info["discarded_weight"] == pytest.approx(state.norm() ** 2, rel=1e-10)
    infidelity = 1 - abs(out.H @ exact / out.norm() / exact.norm()) ** 2
    assert info["discarded_fraction"] == pytest.approx(infidelity, rel=0.35)


def test_there_and_back_on_a_long_sparse_chip():
    matrix, psi = csr_array(brickwork(600, 3)), qtn.MPS_computational_state("10" * 300)
    there = ob.apply_interferometer(matrix, psi)
    back = ob.apply_interferometer(matrix.conj().T, there, cutoff=1e-22)
    assert (there.max_bond(), back.max_bond(), back.phys_dim(0)) == (8, 1, 2)
    assert entry(back, [1, 0] * 300) == pytest.approx(1, abs=1e-11)


def test_heavy_bunching_keeps_its_digits():
    psi, gate = qtn.MPS_product_state([np.eye(61)[60], np.eye(51)[50]]), haar(2, 5)
    out = ob.apply_interferometer(gate, psi, cutoff_dim=111)
    for k in (0, 31, 55, 110):
        right = two_source_amplitude(gate, (60, 50), (k, 110 - k))
        assert entry(out, (k, 110 - k)) == pytest.approx(right, abs=1e-13)


def test_a_brickwork_needs_no_more_rotations_than_it_has_gates():
    assert givens.n_rotations(givens.steps_of(brickwork(40, 6), np.arange(40))) == 117
    assert givens.n_rotations(givens.steps_of(waveguides(60, 0.1), np.arange(60))) < 60 * 8


def test_a_deep_mesh_of_weak_splitters_is_not_factored_into_strong_ones():
    circ = ob.Circuit([0] * 32)
    for layer, phases in enumerate(np.random.default_rng(1).uniform(0, 6, (14, 32))):
        circ.apply_gates(("BS", 0.3, phases[i], i, i + 1) for i in range(layer % 2, 31, 2))
    steps = givens.steps_of(circ.matrix, np.arange(32))
    sines = [abs(step.matrix[1, 0]) for step in steps if len(step.matrix) == 2]
    assert sines == pytest.approx([np.sin(0.3)] * circ.num_gates, rel=1e-4)


@pytest.mark.parametrize("kind", ["haar", "guides", "loop", "reversed loop", "permutation"])
def test_the_rotations_multiply_to_the_matrix(kind):
    loop = np.eye(60, dtype=complex)
    for k in range(59):
        loop[k : k + 2] = haar(2, k) @ loop[k : k + 2]
    order = np.random.default_rng(0).permutation(60)
    matrices = haar(60), waveguides(60, 1), loop, loop.T, 1j * np.eye(60)[order]
    matrix = dict(
        zip(["haar", "guides", "loop", "reversed loop", "permutation"], matrices, strict=True)
    )[kind]
    steps, product = givens.steps_of(matrix, np.arange(60)), np.eye(60, dtype=complex)
    for mode, block, _ in steps:
        product[mode : mode + len(block)] = block @ product[mode : mode + len(block)]
    np.testing.assert_allclose(product, matrix, atol=3e-12)
    assert "loop" not in kind or givens.n_rotations(steps) == 59


@pytest.mark.parametrize(
    ("noise", "options"),
    [(1e-12, {"max_bond": 16}), (1e-9, {"cutoff": 1e-10}), (1e-4, {"max_bond": 16})],
)
def test_faint_noise_in_a_matrix_costs_only_its_own_weight(noise, options):
    matrix, info = ob.nearest_unitary(brickwork(24, 4) + noise * gaussian(24, 24)), {}
    out = ob.apply_interferometer(
        matrix, qtn.MPS_computational_state("10" * 12), info=info, **options
    )
    assert info["discarded_fraction"] < 1e-8 + 1e4 * noise**2
    finer = ob.OBMPS(matrix, [1, 0] * 12).to_mps(out.phys_dim(0), cutoff=1e-11)
    infidelity = 1 - abs(out.H @ finer / out.norm() / finer.norm()) ** 2
    assert infidelity == pytest.approx(info["discarded_fraction"], rel=0.5, abs=1e-8)


@pytest.mark.parametrize("length", [1e-5, 1e-4, 1e-3, 0.02])
def test_a_weak_coupling_is_not_taken_for_noise(length):
    matrix, info = waveguides(12, length), {}
    psi = qtn.MPS_computational_state("1" + "0" * 11)
    out = ob.apply_interferometer(matrix, psi, max_bond=8, info=info)
    assert [entry(out, row) for row in np.eye(12, dtype=int)] == pytest.approx(
        matrix[:, 0], abs=2e-12
    )
    assert info["discarded_fraction"] == 0


def test_edges():
    one = ob.apply_interferometer([[1j]], qtn.MPS_product_state([[0.6, 0, 0.8]]))
    np.testing.assert_allclose(dense(one), [0.6, 0, -0.8], atol=1e-15)
    assert ob.apply_interferometer(SPLITTER, qtn.MPS_product_state([[0, 0], [0, 1]])).norm() == 0
    faint = qtn.MPS_computational_state("11")
    faint.exponent = -400.0
    out = ob.apply_interferometer(SPLITTER, faint)
    assert out.exponent + np.log10(out[0].norm()) == pytest.approx(-400, abs=1e-11)
    rounded = ob.apply_interferometer(haar(4).round(4), STATES["a product"]())
    exact = ob.apply_interferometer(haar(4), STATES["a product"]())
    assert rounded.H @ exact == pytest.approx(1, abs=5e-4)
    lazy = STATES["any"]().gate(np.diag([1, 1j]), 0, contract=False)
    right = ob.apply_interferometer(haar(4), lazy ^ "I0")
    np.testing.assert_allclose(
        dense(ob.apply_interferometer(haar(4), lazy)), dense(right), atol=1e-12
    )


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"matrix": 0.999 * haar(4)}, ValueError, "`matrix` must be unitary, but is lossy"),
        ({"matrix": (1 - 1e-6) * haar(4)}, ValueError, "`matrix` must be unitary"),
        ({"matrix": 0.9999 * np.eye(4)}, ValueError, "`matrix` must be unitary"),
        ({"matrix": haar(3)}, ValueError, "`matrix` has shape.*4 sites"),
        ({"modes": [0, 1]}, ValueError, "`modes` names 2"),
        ({"modes": [0, 1, 2, 2]}, ValueError, "`modes`"),
        ({"psi": qtn.MPS_rand_state(4, 2, cyclic=True)}, ValueError, "`psi` is a cyclic"),
        ({"psi": np.ones(16)}, TypeError, "`psi`"),
        ({"psi": qtn.MPO_identity(4)}, TypeError, "`psi`"),
        ({"psi": qtn.MPS_product_state([[1, np.nan]] * 4)}, ValueError, "`psi` must be finite"),
        ({"psi": qtn.MPS_rand_state(4, 2).gate(np.eye(4), (0, 2))}, ValueError, "`psi` must be an"),
        ({"cutoff": 5}, ValueError, "`cutoff`"),
        ({"cutoff_dim": 10**12}, ob.TooLargeError, "max_memory"),
        ({"info": []}, TypeError, "`info`"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        ob.apply_interferometer(**{"matrix": haar(4), "psi": STATES["any"](), **arguments})


def test_a_growing_bond_is_refused():
    psi = ob.OBMPS(brickwork(20, 1), [1] * 20).to_mps()
    with ob.options(max_memory=1e7), pytest.raises(ob.TooLargeError, match=r"grown.*max_bond="):
        ob.apply_interferometer(haar(20), psi)
    with pytest.raises(ob.TooLargeError, match="A `max_bond` limits"):
        ob.apply_interferometer(haar(40), qtn.MPS_computational_state("10" * 20))


@pytest.mark.parametrize(
    ("label", "params", "n_modes", "room"),
    [
        ("BS", (0.7, 0.4), 2, 7),
        ("MZ", (0.9, -0.5), 2, 7),
        ("PHASE", (1.1,), 1, 4),
        ("INTERFEROMETER", (haar(3),), 3, 7),
        ("KERR", (0.3,), 1, 4),
        ("CROSS_KERR", (0.3,), 2, 4),
        ("DISPLACE", (0.8, 0.4), 1, 60),
        ("DISPLACE", (-0.8, 0.4), 1, 60),
        ("SQUEEZE", (0.5, 1.4), 1, 120),
        ("SQUEEZE", (0.0, 1.4), 1, 8),
        ("TWO_MODE_SQUEEZE", (-0.2, 0.9), 2, 20),
    ],
)
def test_fock_gates_are_corners_of_the_uncut_ones(label, params, n_modes, room):
    dim = 3 if n_modes == 3 else 4
    (whole,) = tensors.operators(label, params, n_modes, room)
    corner = whole.reshape((room,) * 2 * n_modes)[(slice(dim),) * 2 * n_modes]
    ours = ob.fock_gate(label.lower(), *params, cutoff_dim=dim)
    np.testing.assert_allclose(ours, corner.reshape(dim**n_modes, -1), atol=1e-13)


def test_displacement_and_squeezing_keep_their_digits_at_hundreds_of_photons():
    displace = ob.fock_gate("DISPLACE", 5.0, 0.0, cutoff_dim=500)
    squeeze = ob.fock_gate("SQUEEZE", 0.4, 0.3, cutoff_dim=600)
    for matrix in (displace[:, :200], squeeze[:, :200]):
        np.testing.assert_allclose(matrix.conj().T @ matrix, np.eye(200), atol=1e-11)
    with mpmath.workdps(60):
        right = mpmath.sqrt(mpmath.factorial(150) / mpmath.factorial(180)) * 5**30
        right *= mpmath.exp(-12.5) * mpmath.laguerre(150, 30, 25)
    assert displace[180, 150] == pytest.approx(float(right), rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("LOSS", 0.5), "`name` is LOSS"),
        (("H",), "'H' is not known"),
        (("BS", 0.1, 0.2, 0, 1), "no modes"),
        (("INTERFEROMETER", gaussian(2, 2) / 9), "must be unitary"),
        (("SQUEEZE", 1j, 0), "`r`"),
        ((haar(2),), "`name`"),
    ],
)
def test_bad_fock_gates(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ob.fock_gate(*arguments, cutoff_dim=3)
