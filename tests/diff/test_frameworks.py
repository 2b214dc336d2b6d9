"""JAX and PyTorch, each with its own check of gradients."""

import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin import diff
from tests.support import brickwork, gaussian, haar

MESH, PHOTONS = ob.Circuit.mesh([1, 1, 0], seed=1), [1, 1, 0]
GRAM = np.array([[1, 0.5 + 0.3j], [0.5 - 0.3j, 1]])
ENDS = {"transmission": 1.0, "indistinguishability": 1.0, "g2": 0.0, "dark_counts": 0.0}
CASES = {
    "permanent": (diff.permanent, gaussian(3, 3)),
    "real permanents": (diff.permanent, gaussian(4, 2).real.reshape(2, 2, 2)),
    "amplitudes": (lambda u: diff.amplitudes(u, [2, 1, 0]), brickwork(3, 1)),
    "ends": (
        lambda u, *own: diff.probabilities(u, PHOTONS, **dict(zip(ENDS, own, strict=True))),
        haar(3),
        *map(np.array, ENDS.values()),
    ),
    "logarithms": (
        lambda gram, eta: diff.log_probabilities(
            haar(3), PHOTONS, [[1, 0, 1], [0, 1, 0]], gram=gram, efficiency=eta, brightness=0.9
        ),
        GRAM,
        np.array([0.9, 0.8, 1]),
    ),
    "a qubit": (lambda u: diff.qubit_state(u, PHOTONS, [(2, 0)], herald={1: 1}, g2=0.1), haar(3)),
    "angles": (lambda params: diff.probabilities(diff.matrix(MESH, params), PHOTONS), MESH.params),
}


@pytest.fixture
def jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    yield jax
    jax.config.update("jax_enable_x64", False)


def size(value):
    return (abs(value + 1) ** 2).sum()


@pytest.mark.parametrize("name", CASES)
def test_torch(torch, name):
    function, *arrays = CASES[name]
    tensors = [torch.tensor(array, requires_grad=True) for array in arrays]
    assert function(*tensors).detach().numpy() == pytest.approx(function(*arrays), abs=1e-14)
    assert torch.autograd.gradcheck(function, tensors, atol=1e-8, rtol=1e-6)

    gradient = torch.func.grad(lambda *own: size(function(*own)))
    stack, others = torch.stack([tensors[0], tensors[0].conj()]).detach(), tensors[1:]
    axes = (0, *[None] * len(others))
    with torch.no_grad():
        found = torch.vmap(gradient, axes)(stack, *others)
    stack.requires_grad_()
    size(torch.vmap(function, axes)(stack, *others)).backward()
    for member, mapped, summed in zip(stack.detach(), found, stack.grad, strict=True):
        (right,) = torch.autograd.grad(size(function(member.requires_grad_(), *others)), member)
        assert torch.allclose(mapped, right)
        assert torch.allclose(summed, right)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # The compiler looks at it.
def test_torch_in_single_precision_and_compiled(torch):
    params = torch.tensor(MESH.params, dtype=torch.float32, requires_grad=True)
    function = CASES["angles"][0]
    (right,) = torch.autograd.grad(function(params)[0], params)
    value = torch.compile(function, backend="eager")(params)
    value[0].backward()
    assert value.dtype == params.grad.dtype == torch.float32
    assert torch.allclose(params.grad, right)


def test_torch_has_no_second_derivative(torch):
    matrix = torch.tensor(gaussian(3, 3).real, requires_grad=True)
    (first,) = torch.autograd.grad(diff.permanent(matrix), matrix, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        (first.sum() + matrix.sum()).backward()


@pytest.mark.parametrize("name", CASES)
def test_jax(jax, name):
    from jax.test_util import check_grads

    function, *plain = CASES[name]
    arrays = list(map(jax.numpy.asarray, plain))
    assert np.asarray(jax.jit(function)(*arrays)) == pytest.approx(function(*plain), abs=1e-14)
    for own in (function, jax.jit(function)):
        check_grads(
            lambda *given, own=own: own(*map(jax.numpy.asarray, given)),
            arrays, 1, ["rev"], atol=1e-7, rtol=1e-7, eps=1e-5,
        )  # fmt: skip

    gradient = jax.grad(lambda *own: size(function(*own)))
    stack, others = jax.numpy.stack([arrays[0], arrays[0].conj()]), arrays[1:]
    axes = (0, *[None] * len(others))
    mapped = jax.jit(jax.vmap(gradient, axes))(stack, *others)
    summed = jax.grad(lambda own: size(jax.vmap(function, axes)(own, *others)))(stack)
    right = np.array([gradient(member, *others) for member in stack])
    assert np.allclose(mapped, right)
    assert np.allclose(summed, right)


def test_jax_in_single_precision():
    import jax

    function = CASES["angles"][0]
    found = jax.jit(jax.grad(lambda params: function(params)[0]))(MESH.params)
    matrix, by_params = diff.vjp(diff.matrix, MESH, MESH.params)
    value, by_matrix = diff.vjp(diff.probabilities, matrix, PHOTONS)
    right = by_params(by_matrix(np.eye(len(value))[0])["matrix"])["params"]
    assert found.dtype == np.float32
    assert np.asarray(found) == pytest.approx(right, abs=1e-5)


def test_jax_asks_only_for_the_gradients_that_it_needs(jax):
    def chance(matrix, x):
        return diff.probabilities(matrix, PHOTONS, indistinguishability=x)[0]

    arrays = jax.numpy.asarray(haar(3)), jax.numpy.zeros(3)
    assert np.isfinite(jax.jit(jax.grad(chance))(*arrays)).all()
    with pytest.raises(ValueError, match="infinite"):
        jax.grad(chance, 1)(*arrays)


def test_jax_has_no_second_derivative(jax):
    matrix = jax.numpy.asarray(gaussian(3, 3).real)
    for second in (
        jax.hessian(diff.permanent),
        jax.grad(lambda u: jax.grad(diff.permanent)(u)[0, 0]),
    ):
        with pytest.raises(NotImplementedError, match="second derivative"):
            second(matrix)


def test_two_frameworks_are_not_mixed(jax, torch):
    with pytest.raises(TypeError, match="`g2` is from JAX"):
        diff.probabilities(torch.eye(2), [1, 1], g2=jax.numpy.asarray(0.1))
    with pytest.raises(TypeError, match="`matrix` is from torch"):
        diff.vjp(diff.permanent, torch.eye(2))


def test_what_jax_cannot_trace_is_named(jax):
    with pytest.raises(TypeError, match="`photons` cannot be traced"):
        jax.jit(lambda photons: diff.probabilities(haar(3), photons))(np.array(PHOTONS))
    with pytest.raises(TypeError, match="`patterns` cannot be traced"):
        jax.jit(lambda own: diff.probabilities(haar(3), PHOTONS, own))(np.array([PHOTONS]))
    with pytest.raises(TypeError, match=r"`matrix`.*stack them"):
        jax.grad(lambda t: diff.permanent([[t, 1.0], [1.0, t]]))(0.5)


def test_a_circuit_takes_no_angles_with_a_gradient(torch):
    with pytest.raises(TypeError, match=r"`params`.*diff\.matrix"):
        MESH.with_params(torch.tensor(MESH.params, requires_grad=True))


def test_the_widest_type_wins_in_torch(torch):
    share, ones = torch.tensor(0.05), [1] * 40
    found = diff.probabilities(np.eye(40), ones, [ones], transmission=share)
    assert found.item() == pytest.approx(share.item() ** 40, rel=1e-12, abs=0)
    for efficiency, dtype in (np.full(3, 0.9), torch.float64), ([0.9] * 3, torch.float32):
        assert diff.probabilities(torch.eye(3), PHOTONS, efficiency=efficiency).dtype == dtype


def test_the_widest_type_wins_in_jax():
    import jax

    def chance(share):
        return diff.probabilities(np.eye(40), [1] * 40, [[1] * 40], transmission=share)

    share = np.float32(0.05)
    with jax.enable_x64(True):
        found = chance(jax.numpy.asarray(share)).item()
    assert found == pytest.approx(float(share) ** 40, rel=1e-12, abs=0)
    with pytest.raises(FloatingPointError, match=r"9\.09e-53.*`jax_enable_x64`"):
        chance(jax.numpy.asarray(share))


def test_doubles_that_hold_only_in_this_thread():
    """An input that is still being computed sends the callback to another thread."""
    import jax

    matrix = haar(3)
    value, pullback = diff.vjp(diff.permanent, matrix)
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(lambda own: diff.permanent(own).real))
        for _ in range(3):
            ones = jax.numpy.ones((1024, 1024))
            found, gradient = both(jax.numpy.asarray(matrix) * (ones @ ones)[0, 0] / 1024)
            assert found.item() == pytest.approx(value.real, rel=1e-14)
            assert np.asarray(gradient) == pytest.approx(pullback(1.0)["matrix"].conj(), rel=1e-14)


def test_strict_promotion(jax):
    def chance(matrix, share):
        return diff.probabilities(matrix, PHOTONS, [PHOTONS], transmission=share)[0]

    arrays = jax.numpy.asarray(haar(3)), jax.numpy.float32(0.5)
    with jax.numpy_dtype_promotion("strict"):
        found, slope = jax.jit(jax.value_and_grad(chance, 1))(*arrays)
    assert (found.item(), slope.item()) == pytest.approx(chance(haar(3), 0.5) * np.array([1, 4]))


def test_counts_as_tensors_under_a_transform(torch):
    patterns = torch.tensor([PHOTONS])

    def chance(share):
        return diff.probabilities(haar(3), torch.tensor(PHOTONS), patterns, transmission=share)[0]

    slope = diff.probabilities(haar(3), PHOTONS, [PHOTONS])[0]  # That of share**2 at 0.5.
    assert torch.func.grad(chance)(torch.tensor(0.5)).item() == pytest.approx(slope, rel=1e-6)


def test_tensors_outside_diff(torch):
    psi = ob.OBMPS(haar(3), PHOTONS).to_mps()
    right = ob.apply_interferometer(haar(3, 1), psi.H).to_dense()
    psi.apply_to_arrays(torch.tensor)
    found = ob.apply_interferometer(torch.tensor(haar(3, 1).conj()).conj(), psi.H).to_dense()
    assert np.asarray(found) == pytest.approx(np.asarray(right), abs=1e-14)
    assert ob.Circuit.from_mps(psi.H).amplitude(PHOTONS) == pytest.approx(
        psi.H.amplitude(PHOTONS).item()
    )
    assert ob.permanent(torch.ones(3, 3, dtype=torch.bfloat16)) == 6
    with pytest.raises(TypeError, match="`matrix` requires a gradient"):
        ob.permanent(torch.ones(3, 3, requires_grad=True))
