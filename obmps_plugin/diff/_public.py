"""The public functions. Each has a namesake in `_functions`, which checks its arguments."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.types import Array
from .._model.detector import Detector
from . import _functions
from ._calls import Call, framework_of


def _answer(checked: Callable[..., Call], /, *args: Any, **kwargs: Any) -> Any:
    """In the kind of array that came in."""
    torch = sys.modules.get("torch")
    if torch is not None and torch.compiler.is_compiling():  # It must not trace our NumPy code.
        return torch.compiler.disable(_answer)(checked, *args, **kwargs)
    call = checked(*args, **kwargs)
    if (framework := call.framework) is None:
        return call.forward(call.inputs, frozenset())[0][()]
    # The widest type wins. Plain numbers and lists of them have none, unless they are the matrix.
    first, *others = call.inputs
    is_single = getattr(args[0], "dtype", None) in (np.float32, np.complex64)
    has_doubles = not (framework_of(call.inputs[first]) or is_single) or any(
        isinstance(kwargs[name], np.ndarray) and kwargs[name].dtype in (float, complex)
        for name in others
    )
    if framework == "torch":
        from . import _torch

        return _torch.answer(call, has_doubles)
    from . import _jax

    return _jax.answer(call, has_doubles)


def permanent(matrix: Any, *, fixed_zeros: bool = False) -> Any:
    """The permanent of a square matrix. It is real if the matrix is.

    Examples
    --------
    >>> value, pullback = vjp(permanent, [[1.0, 2.0], [3.0, 0.0]])
    >>> float(value), pullback(1.0)["matrix"].tolist()
    (6.0, [[0.0, 3.0], [2.0, 1.0]])
    """
    return _answer(_functions.permanent, matrix, fixed_zeros=fixed_zeros)


def amplitudes(
    matrix: Any, photons: ArrayLike, patterns: ArrayLike | None = None, *, fixed_zeros: bool = False
) -> Any:
    """⟨pattern|U|photons⟩ for each row of `patterns`, by default of the whole `fock_basis`.

    Examples
    --------
    >>> amplitudes([[0.6], [0.8]], [1]).real.tolist()
    [0.6, 0.8]
    """
    return _answer(_functions.amplitudes, matrix, photons, patterns, fixed_zeros=fixed_zeros)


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
) -> Any:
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
    return _answer(
        _functions.probabilities,
        matrix,
        photons,
        patterns,
        herald=herald,
        min_photons=min_photons,
        max_photons=max_photons,
        fixed_zeros=fixed_zeros,
        **imperfections,
    )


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
    listing = _functions.Listing.checked(n_modes, herald, detectors)
    return listing.basis(counts, min_photons, max_photons).patterns().astype(np.int64)


def log_probabilities(
    matrix: Any,
    photons: ArrayLike,
    patterns: ArrayLike,
    *,
    herald: Mapping[int, int] | None = None,
    fixed_zeros: bool = False,
    **imperfections: Any,
) -> Any:
    """The logarithms of `probabilities`. They and their gradients reach beyond a float's range.

    Examples
    --------
    >>> log_probabilities(np.eye(400), [1] * 400, [[1] * 400], transmission=0.1).round(3).tolist()
    [-921.034]
    """
    return _answer(
        _functions.log_probabilities,
        matrix,
        photons,
        patterns,
        herald=herald,
        fixed_zeros=fixed_zeros,
        **imperfections,
    )


def qubit_state(
    matrix: Any,
    photons: ArrayLike,
    qubits: Iterable[Iterable[int]],
    *,
    herald: Mapping[int, int] | None = None,
    fixed_zeros: bool = False,
    **imperfections: Any,
) -> Any:
    """The density matrix of dual-rail qubits, as `Experiment.qubit_state` defines it.

    Examples
    --------
    >>> qubit_state([[0.6], [0.8]], [1], [(0, 1)]).real.round(12).tolist()
    [[0.36, 0.48], [0.48, 0.64]]
    """
    return _answer(
        _functions.qubit_state,
        matrix,
        photons,
        qubits,
        herald=herald,
        fixed_zeros=fixed_zeros,
        **imperfections,
    )


def matrix(circ: Any, params: Any) -> Any:
    """The matrix of a `Circuit` at other angles, which are in the order of its ``params``.

    Examples
    --------
    >>> import obmps_plugin as ob
    >>> circ = ob.Circuit.mesh([1, 1, 0], seed=1)
    >>> np.allclose(matrix(circ, circ.params), circ.matrix)
    True
    """
    return _answer(_functions.matrix, circ, params)


_WITH_GRADIENTS = permanent, amplitudes, probabilities, log_probabilities, qubit_state, matrix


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
    if not any(function is own for own in _WITH_GRADIENTS):
        names = ", ".join(f"diff.{own.__name__}" for own in _WITH_GRADIENTS)
        raise TypeError(f"`function` must be one of {names}, not {function!r}")
    call: Call = getattr(_functions, function.__name__)(*args, **kwargs)
    for name, value in call.inputs.items():
        if framework := framework_of(value):
            raise TypeError(
                f"`vjp` takes NumPy arrays. `{name}` is from {framework}: use its `grad`."
            )
    listed = call.inputs if wrt is None else [wrt] if isinstance(wrt, str) else wrt
    wanted = frozenset(checks.choice(name, "wrt", list(call.inputs)) for name in listed)
    value, backward = call.forward(call.inputs, wanted)

    def pullback(cotangent: ArrayLike) -> dict[str, Any]:
        weights = (checks.numbers_array if call.is_complex else checks.reals)(
            cotangent, "cotangent"
        )
        if weights.shape not in ((), call.shape):
            raise ValueError(
                f"`cotangent` must have the value's shape {call.shape}, not {weights.shape}"
            )
        found = backward(np.broadcast_to(weights, call.shape))
        return {name: found[name][()] for name in call.inputs if name in wanted}

    return value[()], pullback
