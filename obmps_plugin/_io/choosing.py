"""Choosing one of the named arrays of a file."""

from collections.abc import Callable, Sequence

from .._base.types import Array
from . import headings
from .files import FileError, shown


def choose(
    matrices: Sequence[str], names: Sequence[str], name: str | None, load: Callable[[str], Array]
) -> Array:
    """The array called `name`, else the only one of `matrices`, or its two parts joined."""
    if name is not None:
        if name in names:
            return load(name)
        matrices = [key for key in names if key.startswith(f"{name}.")]
        if not matrices:
            raise FileError(f"it has no array {shown(name)}, only {_listed(names)}")
    if len(matrices) == 1:
        return load(matrices[0])
    if not matrices:
        raise FileError("it holds no array of numbers")
    if len(matrices) == 2 and len({headings.stem(key) for key in matrices}) == 1:
        for real, imag in headings.pairs(matrices, None) or []:
            return joined(load(matrices[real]), load(matrices[imag]))
    raise _several(matrices, "arrays")


def only(names: Sequence[str], name: str | None, what: str) -> str:
    """The one of `names` that `name` is or leads to, or else the only one."""
    found = [key for key in names if name is None or f"{key}.".startswith(f"{name}.")]
    if not found:
        raise FileError(f"it has no {what} {shown(name or '')}, only {_listed(names)}")
    if len(found) > 1:
        raise _several(found, what)
    return found[0]


def joined(real: Array, imag: Array) -> Array:
    """A complex array from its two parts."""
    if real.shape != imag.shape:
        raise FileError(
            f"the real parts have shape {real.shape}, but the imaginary parts {imag.shape}"
        )
    for what, part in (("real", real), ("imaginary", imag)):
        if part.imag.any():
            raise FileError(f"the {what} parts are complex themselves; both must be real numbers")
    result = real.astype(complex)
    result.imag = imag.real
    return result


def alternating(table: Array) -> Array:
    """A complex matrix from columns of real and imaginary parts, in turn."""
    if table.shape[1] % 2:
        raise FileError(
            f"`interleaved` needs two columns for each entry, but it has {table.shape[1]} columns"
        )
    if table.imag.any():
        raise FileError("it holds complex numbers already; leave `interleaved` out")
    return joined(table[:, ::2], table[:, 1::2])


def refuse_name(name: str | None) -> None:
    if name is not None:
        raise FileError(f"its array has no name, so {shown(':' + name)} selects nothing")


def _several(names: Sequence[str], what: str) -> FileError:
    remedy = f"choose one by adding {shown(':' + names[0])} to the path"
    return FileError(f"it holds several {what} ({_listed(names)}); {remedy}")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(shown, names[:8])) + (", ..." if len(names) > 8 else "") or "none"
