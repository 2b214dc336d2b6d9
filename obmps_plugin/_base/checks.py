"""Argument checks. Each returns a clean value, or names the argument, the rule and the value."""

import math
import numbers
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .types import Array, Matrix, MatrixLike, Seed

# Counts stay below this, so that a sum over millions of modes still fits 64 bits.
_LARGEST_COUNT = 2**40


def is_sparse(value: object) -> bool:
    """Whether `value` is from ``scipy.sparse``, without importing that module."""
    if type(value) is np.ndarray:
        return False
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def numbers_array(value: Any, name: str, *, finite: bool = True) -> Array:
    """A new C-contiguous array of float64 if `value` is real, else of complex128."""
    if type(value) is not np.ndarray and np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries; fill them first")
    if hasattr(value, "resolve_conj"):
        value = _from_torch(value, name)
    if hasattr(value, "_no_array"):
        raise TypeError(f"`{name}` must hold numbers, but {value._no_array}")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        raise ValueError(f"`{name}` must be an array of numbers with rows of one length") from None
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"`{name}` must hold numbers, not {_shown(value)}")
    array = np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    if finite and np.count_nonzero(np.isfinite(array)) < array.size:
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        place = f" at {where}" if where else ""
        raise ValueError(f"`{name}` must be finite, but holds {array[tuple(where)]}{place}")
    return array


def _from_torch(tensor: Any, name: str) -> Array:
    """`tolist` also reads a lazy conjugate, a narrow type, and a tensor under `torch.func`."""
    if tensor.requires_grad:
        raise TypeError(
            f"`{name}` requires a gradient, which would be lost here. Use `obmps_plugin.diff` for "
            "the arguments that have one, or call `.detach()`."
        )
    return np.reshape(tensor.tolist(), tuple(tensor.shape))


def _from_objects(array: Array, name: str) -> Array:
    """Convert fractions, long integers and symbolic numbers; NumPy would also parse strings."""
    if not any(item is None or isinstance(item, str | bytes) for item in array.flat):
        try:
            converted = array.astype(complex)
        except (TypeError, ValueError, OverflowError):
            pass
        else:
            written_complex = any(isinstance(item, complex) for item in array.flat)
            return converted if written_complex or converted.imag.any() else converted.real
    raise TypeError(f"`{name}` must hold numbers that fit a float, not {_shown(array.tolist())}")


def matrix(value: MatrixLike, name: str = "matrix", *, keep_real: bool = False) -> Matrix:
    """A finite two-dimensional copy, complex unless `keep_real`. Sparse input stays sparse."""
    if is_sparse(value):
        result = _sparse_matrix(value, name)
    else:
        result = numbers_array(value, name)
        if result.shape == (0,):
            result = result.reshape(0, 0)
    if result.ndim != 2:
        raise ValueError(f"`{name}` must have two dimensions, but has shape {result.shape}")
    return result if keep_real else result.astype(complex, copy=False)


def _sparse_matrix(value: Any, name: str) -> Matrix:
    from scipy.sparse import csr_array

    result = csr_array(value.astype(complex if value.dtype.kind == "c" else float), copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    spoilt = result.data[~np.isfinite(result.data)]
    if spoilt.size:
        raise ValueError(f"`{name}` must be finite, but holds {spoilt[0]}")
    return result


def whole_numbers(value: Any, name: str) -> Array:
    """A new int64 array of any shape, with no negative or fractional entry."""
    plain = type(value) in (list, tuple) and set(map(type, value)) == {int}
    if plain and 0 <= min(value) <= max(value) <= _LARGEST_COUNT:  # The usual case, quickly.
        return np.array(value, np.int64)
    if isinstance(value, Mapping | set | frozenset | str | bytes):
        raise TypeError(f"`{name}` must be a list of whole numbers, not {_shown(value)}")
    if type(value) is np.ndarray and value.dtype.kind in "biu":
        array = value
    else:
        array = numbers_array(value, name)
        if array.dtype.kind == "c":
            raise TypeError(f"`{name}` must hold whole numbers, not complex ones")
        fractional = array[array != np.floor(array)]
        if fractional.size:
            raise ValueError(f"`{name}` must hold whole numbers, but holds {fractional[0]}")
    if array.size and array.min() < 0:
        raise ValueError(f"`{name}` must not be negative, but holds {array.min():g}")
    if array.size and array.max() > _LARGEST_COUNT:
        raise ValueError(f"`{name}` must not pass 2**40, but holds {array.max():g}")
    return np.array(array, dtype=np.int64, order="C")


def counts(value: Any, name: str, length: int | None = None, of: str = "modes") -> Array:
    """One count per mode. `of` ends the sentence "but `matrix` has 4 ..."."""
    array = whole_numbers(value, name)
    if array.ndim != 1:
        raise ValueError(f"`{name}` must be a list of counts, but has shape {array.shape}")
    if length is not None and len(array) != length:
        raise ValueError(f"`{name}` has {len(array)} entries, but `matrix` has {length} {of}")
    return array


def patterns(value: Any, n_modes: int, name: str = "patterns") -> Array:
    """A pattern per row, as an int64 array of shape (patterns, n_modes)."""
    if isinstance(value, Iterable) and not hasattr(value, "__array__"):
        value = value if isinstance(value, Sequence) else list(value)
    array = whole_numbers(value, name)
    if array.shape == (0,):
        return array.reshape(0, n_modes)
    if array.ndim != 2:
        raise ValueError(f"`{name}` must hold one pattern per row, but has shape {array.shape}")
    if array.shape[1] != n_modes:
        raise ValueError(
            f"`{name}` has rows of {array.shape[1]} entries, but there are {n_modes} output modes"
        )
    return array


def integer(value: Any, name: str, minimum: int = 0) -> int:
    """A whole number of at least `minimum`. 1e6 passes; 1.5 and True do not."""
    if type(value) is int and value >= minimum:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a whole number, not {_shown(value)}")
    if not isinstance(value, numbers.Integral) and not float(value).is_integer():
        raise ValueError(f"`{name}` must be a whole number, not {value}")
    whole = int(value)  # type: ignore[call-overload]
    if whole < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, not {value}")
    return int(whole)


def real(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> float:
    """A finite real number in [low, high]."""
    if type(value) is float and low <= value <= high and math.isfinite(value):
        return value
    array = reals(value, name, low, high)
    if array.ndim:
        raise TypeError(f"`{name}` must be one number, not {_shown(value)}")
    return float(array)


def reals(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> Array:
    """An array of any shape of finite real numbers in [low, high]."""
    array = numbers_array(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real, not {_shown(value)}")
    outside = array[(array < low) | (array > high)]
    if outside.size:
        raise ValueError(f"`{name}` must lie in [{low:g}, {high:g}], not {outside[0]}")
    return array


def mode(value: Any, n_modes: int, name: str) -> int:
    """The number of an existing mode."""
    index = integer(value, name, -sys.maxsize)
    if not 0 <= index < n_modes:
        raise ValueError(f"`{name}` names mode {index}, but the {n_modes} modes count from 0")
    return index


def modes(value: Any, n_modes: int, name: str, *, repeats: bool = False) -> list[int]:
    """A list of existing modes, in the order given. A lone number is a list of one."""
    if type(value) in (list, tuple):  # The usual case, quickly.
        pass
    elif isinstance(value, numbers.Real):
        value = [value]
    elif isinstance(value, str | Mapping | set | frozenset) or not hasattr(value, "__iter__"):
        raise TypeError(f"`{name}` must be a list of modes, not {_shown(value)}")
    result = [mode(item, n_modes, name) for item in value]
    if not repeats and len(set(result)) < len(result):
        raise ValueError(f"`{name}` must name each mode once, but is {_shown(result)}")
    return result


def herald(value: Any, n_modes: int, name: str = "herald") -> dict[int, int]:
    """A mapping from mode to count, sorted by mode. None is an empty one."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise TypeError(f"`{name}` must map modes to counts, as in {{0: 1}}, not {_shown(value)}")
    pairs = ((mode(key, n_modes, name), integer(count, name)) for key, count in value.items())
    return dict(sorted(pairs))


def choice(value: Any, name: str, allowed: Sequence[str]) -> str:
    """One of the `allowed` words."""
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(map(repr, allowed))
        raise ValueError(f"`{name}` must be one of {listed}, not {_shown(value)}")
    return value


def generator(seed: Seed, name: str = "seed") -> np.random.Generator:
    """The random generator of a seed. A Generator is used as it is, and advances."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must be None, a whole number from 0 up or a NumPy Generator, "
            f"not {_shown(seed)}"
        ) from None


def _shown(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
