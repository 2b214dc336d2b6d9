"""Checks of Strawberry Fields' arguments, so that an array is never read as another kind."""

from typing import Any

import numpy as np

from ..._base import checks
from ..._base.accuracy import NOTICEABLE
from ..._base.errors import TruncationWarning, warn
from ..._base.types import Array
from ..._model.gaussian import MOST_SQUEEZED_PHOTONS


def number(value: Any) -> Any:
    """A measured parameter arrives as an array with an entry for its one shot."""
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise ValueError(f"`{name}` must be True or False, not {value!r}")
    return bool(value)


def one_mode(value: Any, n_modes: int) -> int:
    """A mode, given as a number or as a list of one."""
    modes = checks.modes(value, n_modes, "mode")
    if len(modes) != 1:
        raise ValueError(f"`mode` must name one mode, but is {modes}")
    return modes[0]


def vector(array: Array, name: str, meaning: str) -> Array:
    """The entries of a list, a row or a column. `meaning` ends the sentence "`name` must be"."""
    if not array.ndim or not array.size or max(array.shape) != array.size:
        raise ValueError(f"`{name}` must be {meaning}, but has shape {array.shape}")
    return array.ravel()


def reals(value: Any, name: str) -> Array:
    """Real numbers, which may be stored as complex ones."""
    array = checks.numbers_array(value, name)
    if np.abs(array.imag).max(initial=0) > 1e-13 * np.abs(array).max(initial=0):
        raise TypeError(f"`{name}` must be real, but has an imaginary part")
    return array.real


def real(value: Any, name: str) -> float:
    return checks.real(value if isinstance(value, float) else number(reals(value, name)), name)


def thermal_photons(nbar: Any) -> float:
    return checks.real(real(nbar, "nbar"), "nbar", 0, MOST_SQUEEZED_PHOTONS)


def moments(means: Any, covariance: Any, n_modes: int, name: str) -> tuple[Array, Array]:
    """Those of a Gaussian state."""
    size, plain = 2 * n_modes, name.replace("`", "")
    means, covariance = reals(means, plain), reals(covariance, plain)
    if means.shape != (size,) or covariance.shape != (size, size):
        raise ValueError(
            f"{name} must be means of shape {(size,)} and a covariance of shape {(size, size)}, "
            f"for {n_modes} modes, but the shapes are {means.shape} and {covariance.shape}"
        )
    return means, covariance


def amplitudes(alpha_list: Any, n_modes: int) -> Array:
    """Those of a coherent state."""
    alphas = np.atleast_1d(checks.numbers_array(alpha_list, "alpha_list"))
    alphas = vector(alphas, "alpha_list", "a list with an amplitude per mode")
    if len(alphas) != n_modes:
        raise ValueError(f"`alpha_list` has {len(alphas)} entries, but there are {n_modes} modes")
    return alphas


def polynomial(quadratic: Any, linear: Any, n_modes: int) -> tuple[Array, Array]:
    """The `A` and `d` of a polynomial of quadratures. None stands for zeros."""
    size = 2 * n_modes
    matrix = np.zeros((size, size)) if quadratic is None else reals(quadratic, "A")
    row = np.zeros(size) if linear is None else reals(linear, "d")
    for name, array, shape in (("A", matrix, (size, size)), ("d", row, (size,))):
        if array.shape != shape:
            raise ValueError(
                f"`{name}` must have shape {shape}, for the x and the p of {n_modes} modes, "
                f"but has shape {array.shape}"
            )
    if not np.allclose(matrix, matrix.T):
        raise ValueError("`A` must be symmetric, as (A + A.T) / 2 is")
    return (matrix + matrix.T) / 2, row


def ket(state: Any, modes: list[int], cutoff_dim: int | None) -> Array:
    """The array of a ``Ket``, with an axis for each of `modes`."""
    array, n_modes = checks.numbers_array(state, "Ket").astype(complex), len(modes)
    if array.ndim == 1:
        array = _unflattened(array, n_modes, cutoff_dim)
    elif array.ndim == n_modes == 2:
        _check_two_axes(array, cutoff_dim)
    if array.ndim != n_modes:
        raise ValueError(
            f"A `Ket` of shape {array.shape} does not fit {n_modes} modes. It takes amplitudes "
            "with an axis per mode, not a photon count, a density matrix or a row per mode."
        )
    check_weight(np.vdot(array, array).real, modes)
    return array


def side_of(size: int, n_modes: int) -> int | None:
    """The levels per mode of a flat ket with `size` entries, if there is such a number."""
    side = round(size ** (1 / n_modes))
    return side if side**n_modes == size else None


def _unflattened(flat: Array, n_modes: int, cutoff_dim: int | None) -> Array:
    side = side_of(len(flat), n_modes)
    if side is None:
        return flat
    if n_modes > 1 and cutoff_dim not in (None, side):
        raise ValueError(
            f"A flat `Ket` of {n_modes} modes must have length {cutoff_dim**n_modes} at "
            f"`cutoff_dim` {cutoff_dim}, but has {len(flat)}. Prepare each mode with its own "
            "`Ket`, or give an array with an axis per mode."
        )
    return flat.reshape((side,) * n_modes)


def _check_two_axes(array: Array, cutoff_dim: int | None) -> None:
    """A density matrix and a column have two axes, just as a ket of two modes does."""
    rows, columns = array.shape
    if array.size == 1:
        return
    if cutoff_dim and rows == columns == cutoff_dim**2 and _may_be_density(array):
        raise ValueError(
            f"A `Ket` of shape {array.shape} is a density matrix of two modes at `cutoff_dim` "
            f"{cutoff_dim}, which `DensityMatrix` takes."
        )
    if 1 in array.shape and (side := side_of(array.size, 2)):
        raise ValueError(
            f"A `Ket` of shape {array.shape} can be read in two ways. If it lists two modes of "
            f"{side} levels, reshape it to {(side, side)}. If one mode is in vacuum, prepare only "
            "the other."
        )


def _may_be_density(array: Array) -> bool:
    """A ket such as Σ c_n |n, n⟩ is Hermitian too, but has a norm of 1 and another trace."""
    has_unit_norm = abs(np.vdot(array, array) - 1) <= NOTICEABLE
    has_unit_trace = abs(np.trace(array) - 1) <= NOTICEABLE
    return bool(np.allclose(array, array.conj().T) and (has_unit_trace or not has_unit_norm))


def warn_of_lack(lack: float, modes: list[int]) -> None:
    if lack > NOTICEABLE:
        warn(
            f"The input of modes {modes} lacks {lack:.3g} of its weight. "
            "A larger `cutoff_dim` keeps more.",
            TruncationWarning,
        )


def check_weight(weight: float, modes: list[int]) -> None:
    if not weight:
        raise ValueError(f"The `Ket` or input of modes {modes} is 0, or all beyond `cutoff_dim`")
    warn_of_lack(1 - weight, modes)
    if weight > 1 + NOTICEABLE:
        hint = ", and give it an axis per mode, not a row per mode" if len(modes) > 1 else ""
        raise ValueError(
            f"The `Ket` of modes {modes} has a squared norm of {weight:.4g}. Normalise it{hint}."
        )
