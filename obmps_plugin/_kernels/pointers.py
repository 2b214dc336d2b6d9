"""Pointers into an array, for the raw loads and stores of `vectors` and `strips`.

numba's ``NUMBA_BOUNDSCHECK=1`` checks only its own indexing. With that variable set, each pointer
from here is checked too, and one that leaves its array raises an IndexError. Without it, the checks
cost nothing, since they are not compiled.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

_ADDRESS = ir.IntType(64)


class Pointers:
    """An `array` of the numba type `kind`, while LLVM instructions are written for it."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any) -> None:
        if kind.layout != "C":
            raise TypeError(f"raw loads and stores need an array in C order, not {kind}")
        self._context, self._builder = context, builder
        self._array = context.make_array(kind)(context, builder, array)

    def unchecked(self, unit: Any, index: Any, start: Any = None) -> Any:
        """To number `index` of the values of the LLVM type `unit` that follow element `start`.

        Nothing may be read or written there.
        """
        builder, data = self._builder, self._array.data
        first = data if start is None else builder.gep(data, [start])
        return builder.gep(builder.bitcast(first, unit.as_pointer()), [index])

    def to(self, unit: Any, index: Any, start: Any = None) -> Any:
        """The same pointer, for a load or a store."""
        pointer = self.unchecked(unit, index, start)
        if self._context.enable_boundscheck:
            self._check(pointer, self._context.get_abi_sizeof(unit))
        return pointer

    def to_element(self, index: Any) -> Any:
        """To ``array.flat[index]``."""
        return self.to(self._array.data.type.pointee, index)

    def _check(self, pointer: Any, n_bytes: int) -> None:
        builder, array = self._builder, self._array
        offset = builder.sub(
            builder.ptrtoint(pointer, _ADDRESS), builder.ptrtoint(array.data, _ADDRESS)
        )
        last_offset = builder.sub(builder.mul(array.nitems, array.itemsize), _ADDRESS(n_bytes))
        is_before = builder.icmp_signed("<", offset, _ADDRESS(0))
        is_behind = builder.icmp_signed(">", offset, last_offset)
        with cgutils.if_unlikely(builder, builder.or_(is_before, is_behind)):
            message = "a raw load or store is out of bounds"
            self._context.call_conv.return_user_exc(builder, IndexError, (message,))
