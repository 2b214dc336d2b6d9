"""The public functions. Each checks its arguments and gives a `Call`, which is then answered."""

import functools
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.types import Array
from .._circuit.angles import Product
from .._circuit.circuit import Circuit
from .._counting.conditions import require_apart
from .._counting.state_queries import checked_pairs
from .._fock.basis import Basis
from .._model.detector import Detector
from . import _arguments, _functions
from ._calls import Call, framework_of, is_complex
from ._functions import HeraldedDetectors, OnPatterns

Arguments = ParamSpec("Arguments")
#: For each function with gradients, the one that gives its `Call`.
_CALLS: dict[Callable[..., Any], Callable[..., Call]] = {}


def _answered(checked: Callable[Arguments, Call]) -> Callable[Arguments, Any]:
    """The function that gives the value of a call, as the kind of array that came in."""

    @functools.wraps(checked)
    def function(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        return _answer(checked, args, kwargs)

    vars(function)["__signature__"] = inspect.signature(checked).replace(return_annotation=Any)
    _CALLS[function] = checked
    return function


def _answer(checked: Callable[..., Call], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    torch = sys.modules.get("torch")
    if torch is not None and torch.compiler.is_compiling():  # It must not trace our NumPy code.
        return torch.compiler.disable(_answer)(checked, args, kwargs)
    call = checked(*args, **kwargs)
    if (framework := call.framework) is None:
        return call.forward(call.inputs, frozenset())[0][()]
    # The widest type wins. Plain numbers and lists of them have none, unless they are the matrix.
    first, *others = call.inputs
    as_given = kwargs[first] if first in kwargs else args[0]
    is_single = getattr(as_given, "dtype", None) in (np.float32, np.complex64)
    has_doubles = not (framework_of(call.inputs[first]) or is_single) or any(
        isinstance(kwargs[name], np.ndarray) and kwargs[name].dtype in (float, complex)
        for name in others
    )
    if framework == "torch":
        from . import _torch

        return _torch.answer(call, has_doubles)
    from . import _jax

    return _jax.answer(call, has_doubles)


def _experiment(
    matrix: Any, photons: Any, herald: Any, given: Mapping[str, Any]
) -> tuple[dict[str, Any], Array, HeraldedDetectors]:
    """The arrays that have gradients, the photons, and the detectors."""
    matrix, counts = _arguments.matrix_and_photons(matrix, photons)
    inputs = {"matrix": matrix} | _arguments.imperfections(given, matrix.shape[-2], counts)
    detectors = given.get("detectors", "counting")
    return inputs, counts, HeraldedDetectors.checked(matrix.shape[-2], herald, detectors)


@_answered
def permanent(matrix: Any, *, fixed_zeros: bool = False) -> Call:
    """The permanent of a square matrix. It is real if the matrix is.

    Examples
    --------
    >>> value, pullback = vjp(permanent, [[1.0, 2.0], [3.0, 0.0]])
    >>> float(value), pullback(1.0)["matrix"].tolist()
    (6.0, [[0.0, 3.0], [2.0, 1.0]])
    """
    matrix = _arguments.matrices(matrix)
    if (n := matrix.shape[-1]) != matrix.shape[-2]:
        raise ValueError(f"`matrix` must be square, but has shape {tuple(matrix.shape)}")
    ones = np.ones(n, np.int64)
    values = OnPatterns(ones, ones[None], {}, _arguments.fixed_zeros(fixed_zeros))
    return Call(values.amplitudes, {"matrix": matrix}, (), is_complex=is_complex(matrix))


@_answered
def amplitudes(
    matrix: Any, photons: ArrayLike, patterns: ArrayLike | None = None, *, fixed_zeros: bool = False
) -> Call:
    """⟨pattern|U|photons⟩ for each row of `patterns`, by default of the whole `fock_basis`.

    Examples
    --------
    >>> amplitudes([[0.6], [0.8]], [1]).real.tolist()
    [0.6, 0.8]
    """
    inputs, counts, readout = _experiment(matrix, photons, None, {})
    n = int(counts.sum())
    listed = readout.basis(counts, n, n) if patterns is None else readout.patterns(patterns)
    values = OnPatterns(counts, listed, {}, _arguments.fixed_zeros(fixed_zeros))
    return Call(values.amplitudes, inputs, values.shape, is_complex=True)


@_answered
def probabilities(
    matrix: Any,
    photons: ArrayLike,
    patterns: ArrayLike | None = None,
    *,
    herald: Mapping[int, int] | None = None,
    min_photons: int = 0,
    max_photons: int | None = None,
    fixed_zeros: bool = False,
    **imperfections: Any,
) -> Call:
    """The probability of each row of `patterns`, by default of those that `diff.patterns` lists.

    Without imperfections it is far quicker if no pattern lacks a photon, so set `min_photons`.

    Parameters
    ----------
    herald : {mode: count}, optional
        The patterns leave these modes out. The result is not renormalised.
    min_photons, max_photons : int
        The totals that are listed if there are no `patterns`.
    **imperfections
        Those of `Experiment`. All but `detectors` have a gradient.

    Examples
    --------
    >>> probabilities([[1.0]], [2], transmission=0.7).round(12).tolist()
    [0.49, 0.42, 0.09]
    """
    inputs, counts, readout = _experiment(matrix, photons, herald, imperfections)
    listed: Array | Basis
    if patterns is None:
        listed = readout.basis(counts, min_photons, max_photons)
    elif min_photons or max_photons is not None:
        raise ValueError("`min_photons` and `max_photons` make a list, so leave `patterns` out")
    else:
        listed = readout.patterns(patterns)
    fixed_zeros = _arguments.fixed_zeros(fixed_zeros)
    values = OnPatterns(counts, listed, readout.herald, fixed_zeros, readout.chosen)
    return Call(values.job, inputs, values.shape, is_complex=False)


def patterns(
    n_modes: int,
    photons: ArrayLike,
    *,
    herald: Mapping[int, int] | None = None,
    min_photons: int = 0,
    max_photons: int | None = None,
    detectors: str | Detector | Sequence[str | Detector] = "counting",
) -> Array:
    """The patterns of `probabilities`: every total from `max_photons` down to `min_photons`.

    By default `max_photons` is all that the herald leaves, so raise it to see the extra counts of
    `g2` and `dark_counts`. The list depends on no value, and so keeps its shape under ``jit``.

    Examples
    --------
    >>> patterns(3, [1, 1, 0], herald={0: 1}).tolist()
    [[1, 0], [0, 1], [0, 0]]
    """
    n_modes, counts = checks.integer(n_modes, "n_modes"), checks.counts(photons, "photons")
    readout = HeraldedDetectors.checked(n_modes, herald, detectors)
    return readout.basis(counts, min_photons, max_photons).patterns().astype(np.int64)


@_answered
def log_probabilities(
    matrix: Any,
    photons: ArrayLike,
    patterns: ArrayLike,
    *,
    herald: Mapping[int, int] | None = None,
    fixed_zeros: bool = False,
    **imperfections: Any,
) -> Call:
    """The logarithms of `probabilities`. They and their gradients reach beyond a float's range.

    Examples
    --------
    >>> log_probabilities(np.eye(400), [1] * 400, [[1] * 400], transmission=0.1).round(3).tolist()
    [-921.034]
    """
    inputs, counts, readout = _experiment(matrix, photons, herald, imperfections)
    listed, fixed_zeros = readout.patterns(patterns), _arguments.fixed_zeros(fixed_zeros)
    values = OnPatterns(counts, listed, {}, fixed_zeros, readout.chosen, is_log=True)
    return Call(values.job, inputs, values.shape, is_complex=False)


@_answered
def qubit_state(
    matrix: Any,
    photons: ArrayLike,
    qubits: Iterable[Iterable[int]],
    *,
    herald: Mapping[int, int] | None = None,
    fixed_zeros: bool = False,
    **imperfections: Any,
) -> Call:
    """The density matrix of dual-rail qubits, as `Experiment.qubit_state` defines it.

    Examples
    --------
    >>> qubit_state([[0.6], [0.8]], [1], [(0, 1)]).real.round(12).tolist()
    [[0.36, 0.48], [0.48, 0.64]]
    """
    inputs, counts, readout = _experiment(matrix, photons, herald, imperfections)
    pairs = checked_pairs(qubits, inputs["matrix"].shape[-2], "qubits")
    require_apart(readout.herald, [mode for pair in pairs for mode in pair], "qubits")
    fixed_zeros = _arguments.fixed_zeros(fixed_zeros)
    function = functools.partial(_functions.qubit_state, counts, pairs, readout, fixed_zeros)
    return Call(function, inputs, (2 ** len(pairs),) * 2, is_complex=True)


@_answered
def matrix(circ: Any, params: Any) -> Call:
    """The matrix of a `Circuit` at other angles, which are in the order of its ``params``.

    Examples
    --------
    >>> import obmps_plugin as ob
    >>> circ = ob.Circuit.mesh([1, 1, 0], seed=1)
    >>> np.allclose(matrix(circ, circ.params), circ.matrix)
    True
    """
    if not isinstance(circ, Circuit):
        raise TypeError(f"`circ` must be a Circuit, not {type(circ).__name__}")
    circ._refuse_noise("matrix")
    if circ._needs_mps:
        circ._refuse_unless_linear("matrix")
    product, params = Product(circ.N, circ._gates), _arguments.array(params, "params")
    if tuple(params.shape[-1:]) != (product.n_angles,):
        raise ValueError(
            f"`params` must end in an axis of the circuit's {product.n_angles} angles, but has "
            f"shape {tuple(params.shape)}"
        )
    if is_complex(params):
        raise TypeError("`params` must be real")
    function = functools.partial(_functions.matrix, product)
    return Call(function, {"params": params}, (circ.N, circ.N), is_complex=True, rank=1)


def vjp(
    function: Callable[..., Any], /, *args: Any, wrt: Iterable[str] | None = None, **kwargs: Any
) -> tuple[Any, Callable[[ArrayLike], dict[str, Any]]]:
    """The value of one of this module's functions on NumPy arrays, and its pullback.

    ``pullback(cotangent)`` takes the gradient of a real loss in that value, and gives its gradient
    in each argument, by name. A complex gradient is d/dRe + i·d/dIm, as in PyTorch. Where a
    derivative is infinite, it raises a ValueError.

    Parameters
    ----------
    wrt : list of str, optional
        The arguments whose gradients are wanted. By default the first, and each imperfection
        that is given.

    Examples
    --------
    >>> value, pullback = vjp(probabilities, [[1.0]], [2], [[2]], efficiency=0.5)
    >>> value.tolist(), float(pullback([1.0])["efficiency"])
    ([0.25], 1.0)
    """
    if not any(function is known for known in _CALLS):
        names = ", ".join(f"diff.{known.__name__}" for known in _CALLS)
        raise TypeError(f"`function` must be one of {names}, not {function!r}")
    call = _CALLS[function](*args, **kwargs)
    for name, value in call.inputs.items():
        if framework := framework_of(value):
            raise TypeError(
                f"`vjp` takes NumPy arrays. `{name}` is from {framework}: use its `grad`."
            )
    listed = call.inputs if wrt is None else [wrt] if isinstance(wrt, str) else wrt
    wanted = frozenset(checks.choice(name, "wrt", list(call.inputs)) for name in listed)
    value, backward = call.forward(call.inputs, wanted)

    def pullback(cotangent: ArrayLike) -> dict[str, Any]:
        check = checks.numbers_array if call.is_complex else checks.reals
        weights = check(cotangent, "cotangent")
        if weights.shape not in ((), call.shape):
            raise ValueError(
                f"`cotangent` must have the value's shape {call.shape}, not {weights.shape}"
            )
        found = backward(np.broadcast_to(weights, call.shape))
        return {name: found[name][()] for name in call.inputs if name in wanted}

    return value[()], pullback
