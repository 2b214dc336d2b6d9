"""Every method of a Strawberry Fields state, against the fock backend and closed forms."""

import functools
import math

import mpmath
import numpy as np
import pytest

import obmps_plugin as ob
from obmps_plugin.adapters.strawberryfields import sf
from tests.adapters.test_strawberryfields import fock, ops, program, run, theirs
from tests.support import gaussian, haar

# No state below has more than 3 photons. The fock backend needs one level above those.
LARGE = 5


def ket(n_modes, seed):
    """A complex superposition of all patterns with up to 3 photons."""
    shape = (LARGE,) * n_modes
    array = gaussian(1, LARGE**n_modes, seed).reshape(shape) * (np.indices(shape).sum(axis=0) < 4)
    return ops.Ket(array / np.linalg.norm(array)), *range(n_modes)


TWO, THREE = (ops.Interferometer(haar(2, 3)), 0, 1), (ops.Interferometer(haar(3, 2)), 0, 1, 2)
# The number of modes, whether the state is pure, and the commands.
STATES = {
    "vacuum": (2, True, [TWO]),
    "one photon": (1, True, fock(1)),
    "ket": (1, True, [ket(1, 1), (ops.Rgate(0.4), 0)]),
    "lossy ket": (1, False, [ket(1, 2), (ops.LossChannel(0.7), 0)]),
    "bunched": (2, True, [*fock(2, 1), TWO]),
    "lossy pair": (2, False, [ket(2, 3), (ops.LossChannel(0.6), 1), TWO]),
    "heralded": (2, True, [ket(2, 4), TWO, (ops.MeasureFock(select=1), 0), TWO]),
    "deleted": (3, False, [ket(3, 5), THREE, (ops.Del, 1)]),
    "three kets": (3, True, [ket(3, 6), THREE]),
    "lossy and bunched": (3, False, [*fock(2, 0, 1), THREE, (ops.LossChannel(0.6), 1), THREE]),
}
XS, PS = np.linspace(-3, 2, 7), np.linspace(-1.5, 4, 5)


def polynomial(n_modes, used):
    """An A, d, k and phi that involve only the modes `used`."""
    numbers, mask = gaussian(2 * n_modes, 2 * n_modes, 7), np.isin(range(n_modes), used)
    mask = np.tile(mask, 2)
    return (numbers + numbers.T).real * np.outer(mask, mask), numbers[0].imag * mask, 0.7, 0.4


def calls(n):
    """The arguments to try for each method of a state of `n` modes. None marks an attribute."""
    last, every, ends = n - 1, list(range(n)), sorted({0, n - 1})
    alphas = gaussian(1, n, 8)[0]
    return {
        **dict.fromkeys(["EQ_TOLERANCE", "hbar", "num_modes", "mode_names", "mode_indices"]),
        "all_fock_probs": [()],
        "dm": [()],
        "reduced_dm": [(last,), (ends,)],
        "trace": [()],
        "fock_prob": [([0] * last + [1],), ([2] + [0] * last,), ([1] * n,)],
        "mean_photon": [(0,), (last,)],
        "number_expectation": [([last],), (every,)],
        "parity_expectation": [([0],), (ends,)],
        "diagonal_expectation": [(ends, np.array([0.3, 1, -2, 5, 9]))],
        "fidelity": [(haar(LARGE)[0], 0), (haar(LARGE)[1], last)],
        "fidelity_vacuum": [()],
        "fidelity_coherent": [(alphas,), (alphas * (np.arange(n) == last),), ([0] * n,)],
        "wigner": [(0, XS, PS), (last, PS, XS)],
        "x_quad_values": [(last, XS, PS)],
        "p_quad_values": [(last, XS, PS)],
        "quad_expectation": [(0,), (last, 0.8)],
        "poly_quad_expectation": [
            polynomial(n, [last]),
            polynomial(n, every),
            polynomial(n, ends)[:1],
            (None, polynomial(n, ends)[1]),
            (None, None, 2.5),
        ],
    }


# These say how a state is stored, and the fock backend stores many pure states as mixed ones.
STORAGE = {"cutoff_dim", "data", "is_pure", "ket"}
SHAPED_BY_THE_CUTOFF = {"all_fock_probs", "dm", "reduced_dm"}


def test_the_walk_over_a_states_methods_is_complete():
    public = {name for name in dir(sf.backends.BaseFockState) if not name.startswith("_")}
    assert public == {*calls(2), *STORAGE}


@functools.cache
def reference(name, hbar):
    """The fock backend's state, and its answer to each call."""
    assert sf.hbar == hbar
    n_modes, _, commands = STATES[name]
    state = theirs(program(n_modes, *commands), LARGE)
    return state, {
        method: [getattr(state, method)(*args) for args in arguments]
        for method, arguments in calls(state.num_modes).items()
        if arguments
    }


def padded(array):
    return np.pad(array, (0, LARGE - len(array)))


@pytest.mark.parametrize("cutoff_dim", [None, 2, LARGE])
@pytest.mark.parametrize(
    ("name", "hbar"), [*((name, 2) for name in STATES), ("ket", 0.7), ("lossy pair", 0.7)]
)
def test_every_method_agrees_with_the_fock_backend(name, hbar, cutoff_dim, monkeypatch):
    monkeypatch.setattr(sf, "hbar", hbar)
    n_modes, _, commands = STATES[name]
    state = run(program(n_modes, *commands), cutoff_dim).state
    expected, answers = reference(name, hbar)
    monkeypatch.setattr(sf, "hbar", 5)  # A state keeps the value that it was made with.
    for method, arguments in calls(expected.num_modes).items():
        if arguments is None:
            assert getattr(state, method) == getattr(expected, method), method
            continue
        small = cutoff_dim == 2 and method in {*SHAPED_BY_THE_CUTOFF, "trace"}
        for args, answer in zip(arguments, answers[method], strict=True):
            value = getattr(state, method)(*args, **({"cutoff": LARGE} if small else {}))
            value = padded(value) if method in SHAPED_BY_THE_CUTOFF else value
            assert np.shape(value) == np.shape(answer), method
            np.testing.assert_allclose(value, answer, 1e-12, 1e-13, err_msg=method)


@pytest.mark.parametrize("cutoff_dim", [None, LARGE])
@pytest.mark.parametrize("name", STATES)
def test_how_a_state_is_stored(name, cutoff_dim):
    n_modes, pure, commands = STATES[name]
    state, expected = run(program(n_modes, *commands), cutoff_dim).state, reference(name, 2)[0]
    assert state.is_pure == pure
    assert state.data.shape == (cutoff_dim or state.cutoff_dim,) * state.num_modes * (2 - pure)
    if pure:
        np.testing.assert_array_equal(state.data, state.ket())
        stored = sf.backends.BaseFockState(padded(state.ket()), n_modes, True, LARGE).dm()
    else:
        assert state.ket() is None
        stored = padded(state.data)
    np.testing.assert_allclose(stored, expected.dm(), 0, 1e-13)
    if expected.is_pure:
        np.testing.assert_allclose(padded(state.ket()), expected.ket(), 0, 1e-13)


def test_states_are_equal_across_backends_and_cutoffs():
    prog, other = (program(2, *fock(*photons), TWO) for photons in ([2, 1], [1, 2]))
    state = run(prog).state
    for same in (theirs(prog, 4), theirs(prog, LARGE), run(prog, 6).state):
        assert state == same
        assert same == state
    assert run(prog, 6).state == theirs(prog, 4)
    for different in (theirs(other, 4), run(other).state, run(prog, modes=[0]).state, 1):
        assert state != different


@pytest.mark.parametrize(("n", "cutoff_dim"), [(0, None), (1, None), (1, 2), (1, 1), (40, None)])
def test_the_variance_of_x_squared_in_a_fock_state(n, cutoff_dim):
    state = run(program(1, *fock(n)), cutoff_dim).state
    expected = (2 * n + 1, 2 * (n * n + n + 1))  # (3, 6) for one photon.
    assert state.poly_quad_expectation(np.diag([1, 0])) == pytest.approx(expected, 1e-13, 0)
    assert state.quad_expectation(0, 0.3) == pytest.approx((0, 2 * n + 1), 1e-13, 1e-13)


def test_small_coefficients_and_a_large_constant_cost_no_digits():
    state = run(program(1, *fock(1))).state
    assert state.poly_quad_expectation([[1e-20, 0], [0, 0]]) == pytest.approx(
        (3e-20, 6e-40), 1e-13, 0
    )
    assert state.poly_quad_expectation(np.diag([1, 0]), k=1e12)[1] == pytest.approx(6, 1e-13, 0)


def test_a_polynomial_of_more_modes_than_an_array_could_hold():
    """(Σ x² + p²)/4 − M/2 counts the photons, of which each survives with probability 0.7."""
    lossy = ops.PassiveChannel(math.sqrt(0.7) * haar(7))
    state = run(program(7, *fock(2, 1, 0, 1), (lossy, *range(7)))).state
    assert state.poly_quad_expectation(np.eye(14) / 4, k=-3.5) == pytest.approx(
        (4 * 0.7, 4 * 0.7 * 0.3), 1e-11, 0
    )
    with ob.options(max_operations=1e8), pytest.raises(ob.TooLargeError, match="14 quadratures"):
        state.poly_quad_expectation(np.eye(14))


def test_gaussian_inputs_agree_with_the_gaussian_backend():
    start = [(ops.Coherent(0.3, 0.7), 0), (ops.Squeezed(0.05, 1.1), 2)]
    prog = program(3, *start, THREE, (ops.LossChannel(0.8), 1))
    state, expected = run(prog, 12).state, sf.Engine("gaussian").run(prog).state
    for method, args in [
        ("poly_quad_expectation", polynomial(3, [0, 1, 2])[:3]),
        ("quad_expectation", (1, 0.4)),
        ("wigner", (1, XS, PS)),
        ("fidelity_coherent", ([0.2, -0.4j, 0.1 + 0.3j],)),
    ]:
        np.testing.assert_allclose(
            getattr(state, method)(*args), getattr(expected, method)(*args), 1e-9, 1e-10
        )


def test_quadratures_after_a_click():
    """A click is the mixture of the counts from 1 up, which the fock backend can select."""
    start = [ket(3, 9), THREE]
    chances = theirs(program(3, *start), LARGE).all_fock_probs().sum(axis=(0, 2))[1:4]
    rho = sum(
        chance * theirs(program(3, *start, (ops.MeasureFock(select=n), 1), THREE), LARGE).dm()
        for n, chance in enumerate(chances / chances.sum(), 1)
    )
    expected = sf.backends.BaseFockState(rho, 3, False, LARGE)
    state = run(program(3, *start, (ops.MeasureThreshold(select=1), 1), THREE)).state
    for method in ("poly_quad_expectation", "fidelity_coherent", "wigner"):
        for args in calls(3)[method]:
            np.testing.assert_allclose(
                getattr(state, method)(*args), getattr(expected, method)(*args), 1e-12, 1e-13
            )


def test_a_state_of_some_modes_in_another_order():
    prog = program(3, ket(3, 6), THREE)
    rho = theirs(prog, LARGE).reduced_dm([0, 2]).transpose(2, 3, 0, 1)
    state, expected = run(prog, modes=[2, 0]).state, sf.backends.BaseFockState(rho, 2, False, LARGE)
    for method in ("poly_quad_expectation", "fidelity_coherent", "wigner"):
        for args in calls(2)[method]:
            np.testing.assert_allclose(
                getattr(state, method)(*args), getattr(expected, method)(*args), 1e-12, 1e-13
            )


def test_the_overlap_of_twelve_photons_in_24_modes_with_coherent_light():
    matrix, alphas = haar(24), gaussian(1, 24)[0] / 2
    state = run(program(24, *fock(*[1] * 12), (ops.Interferometer(matrix), *range(24)))).state
    inputs = abs(matrix.conj().T @ alphas) ** 2
    expected = np.exp(-inputs.sum()) * inputs[:12].prod()
    assert state.fidelity_coherent(alphas) == pytest.approx(expected, 1e-11, 0)


@pytest.mark.parametrize("n", [1, 60, 400])
def test_the_wigner_function_of_many_photons(n):
    xs = np.linspace(0, 2.1 * math.sqrt(n), 9)
    with mpmath.workdps(60):
        squares = [mpmath.mpf(x) ** 2 + 0.25 for x in xs]
        expected = [float(mpmath.exp(-s / 2) * mpmath.laguerre(n, 0, s)) for s in squares]
    values = run(program(1, *fock(n))).state.wigner(0, xs, [0.5])
    np.testing.assert_allclose(values[0] * (-1) ** n * 2 * np.pi, expected, 1e-9)


def test_the_wigner_function_of_bright_coherent_light():
    xs, centre = np.linspace(-4, 20, 13), 2 * 8 * np.exp(0.7j)
    values = run(program(1, (ops.Coherent(8, 0.7), 0)), 200).state.wigner(0, xs, xs)
    expected = np.exp(-(abs(xs + 1j * xs[:, None] - centre) ** 2) / 2) / (2 * np.pi)
    np.testing.assert_allclose(values, expected, 0, 1e-13)


def test_rows_columns_and_lists_of_one_mode_are_taken():
    state = run(program(1, (ops.Ket(np.array([0.6, 0.8j])), 0))).state
    for shape in [(2,), (2, 1), (1, 2)]:
        assert state.fidelity(np.reshape([0.8, 0.6j], shape), 0) == pytest.approx(0.96**2)
    assert state.quad_expectation([0], np.pi / 2)[0] == pytest.approx(0.96)
    assert state.poly_quad_expectation(np.eye(2, dtype=complex))[0] == pytest.approx(2 + 4 * 0.64)
    assert state.fidelity_coherent(0.5j) == pytest.approx(np.exp(-0.25))


def test_too_few_values_are_refused_even_if_little_lies_past_them():
    prog = program(1, (ops.Ket(np.sqrt([0.5, 0.5 - 1e-6, 1e-6])), 0))
    for cutoff_dim in (None, 3):
        with pytest.raises(ValueError, match=r"`values` has 2 entries.* 1e-06"):
            run(prog, cutoff_dim).state.diagonal_expectation([0], [0, 1])
    assert run(prog, 2).state.diagonal_expectation([0], [0, 1]) == pytest.approx(
        0.5 - 1e-6, 1e-12, abs=0
    )


@pytest.mark.parametrize(
    ("method", "args", "argument"),
    [
        ("fidelity", (np.diag([0.3, 0.7, 0]), 0), "other_state"),
        ("fidelity", (1, 0), "other_state"),
        ("fidelity", ([], 0), "other_state"),
        ("fidelity", ((np.zeros(2), np.eye(2)), 0), "other_state"),
        ("fidelity", ([0, 1], [0, 1]), "mode"),
        ("fidelity_coherent", ([0.1],), "alpha_list"),
        ("fidelity_coherent", (np.eye(2),), "alpha_list"),
        ("fidelity_coherent", ([0.1, np.nan],), "alpha_list"),
        ("diagonal_expectation", ([0, 1], np.eye(4)), "values"),
        ("fock_prob", ([[2, 1]],), "n"),
        ("wigner", ([0, 1], XS, PS), "mode"),
        ("wigner", (0, 1j * XS, PS), "xvec"),
        ("x_quad_values", (2, XS, PS), "mode"),
        ("quad_expectation", ([0, 1],), "mode"),
        ("quad_expectation", (-1,), "mode"),
        ("quad_expectation", (0, XS), "phi"),
        ("poly_quad_expectation", (np.eye(2),), "A"),
        ("poly_quad_expectation", (np.tri(4),), "A"),
        ("poly_quad_expectation", (1j * np.eye(4),), "A"),
        ("poly_quad_expectation", (None, np.eye(2)), "d"),
        ("poly_quad_expectation", (None, None, [1, 2]), "k"),
    ],
)
def test_an_argument_of_another_kind_is_refused_by_name(method, args, argument):
    state = run(program(2, *fock(2, 1), TWO)).state
    with pytest.raises((ValueError, TypeError), match=f"`{argument}`"):
        getattr(state, method)(*args)
