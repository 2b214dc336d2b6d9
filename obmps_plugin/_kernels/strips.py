"""The running sums of the dense merge: several neighbouring quads, kept in registers.

Four columns are *inner* ones. A *strip* has one quad for each way to set a given number of their
bits, in ascending order::

    bits set:   0      1                     2                                3          4
    strip:      0000 | 0001 0010 0100 1000 | 0011 0101 0110 1001 1010 1100 | 0111 ... | 1111

Every other bit is the same along a strip, so one coefficient serves all its quads. Each quad has
two registers. With AVX-512 they hold the sums by the coefficients' real and by their imaginary
parts, each of a whole quad. Otherwise they hold its real and its imaginary part.

These are intrinsics, as in `vectors`. Places count quads.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from .pointers import Pointers
from .vectors import REGISTER, Lanes, block_places, pick, product

INNER = 4
#: The inner bits of each quad of a strip, by the number that are set.
STRIPS = [[m for m in range(1 << INNER) if m.bit_count() == p] for p in range(INNER + 1)]

_INDEX, _WORD = ir.IntType(64), ir.IntType(32)
_QUAD = Lanes(4, True)
_SUMS = _QUAD if REGISTER == 4 else Lanes(2 * REGISTER, False)
_REGISTER = _SUMS.register
_QUADS_AHEAD = 64


class Strip(types.Type):
    """numba's type for the sums of a strip with `n_set` inner bits set."""

    def __init__(self, n_set: int) -> None:
        self.n_set, self.masks = n_set, STRIPS[n_set]
        self.stored = ir.ArrayType(ir.ArrayType(_REGISTER, 2), len(self.masks))
        super().__init__(f"Strip({n_set})")


@register_model(Strip)
class _StripModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Strip) -> None:
        super().__init__(manager, kind, kind.stored)


@intrinsic(prefer_literal=True)
def empty_strip(typing: Any, n_set: Any) -> Any:
    """Zeros, for a constant number of inner bits."""
    kind = Strip(n_set.literal_value)
    return kind(n_set), lambda *_: kind.stored(None)


@intrinsic
def shape_of(typing: Any, strip: Any) -> Any:
    """A strip's set inner bits, its quads, and the quads of a strip with one bit fewer."""
    size_before = len(STRIPS[strip.n_set - 1]) if strip.n_set else 0
    numbers = strip.n_set, len(strip.masks), size_before
    kind = types.UniTuple(types.int64, 3)
    return kind(strip), lambda _, builder, *__: cgutils.pack_array(builder, [*map(_INDEX, numbers)])


def _parts(builder: Any, data: Pointers, place: Any, offset: int = 0) -> list[Any]:
    """Pointers to the real and to the imaginary part of a quad."""
    return block_places(builder, data, builder.add(place, _INDEX(offset)), _QUAD)


def _added(builder: Any, sums: Any, coefficient: list[Any], source: list[Any]) -> Any:
    """The two `sums` of a quad plus a product. Its factors are given by their `_parts`."""
    factors = [builder.load(part, align=8) for part in coefficient]
    if REGISTER == 4:
        values = [builder.load(part, align=8) for part in source]
    else:
        values = [builder.load(builder.bitcast(source[0], _REGISTER.as_pointer()), align=8)] * 2
        factors = [pick(builder, factor, [0, 1, 2, 3] * 2) for factor in factors]
    left, right = cgutils.pack_array(builder, factors), cgutils.pack_array(builder, values)
    return product(builder, _SUMS, left, right, sums)


@intrinsic
def add_strip(typing: Any, strip: Any, coefficients: Any, j: Any, old: Any, first: Any) -> Any:
    """`strip` plus quad `j` of `coefficients` times the strip of `old` that begins at `first`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        coefficient = _parts(builder, Pointers(context, builder, coefficients, args[1]), args[2])
        data = Pointers(context, builder, old, args[3])
        sums = [
            _added(builder, so_far, coefficient, _parts(builder, data, args[4], i))
            for i, so_far in enumerate(cgutils.unpack_tuple(builder, args[0]))
        ]
        return cgutils.pack_array(builder, sums)

    return strip(strip, coefficients, types.int64, old, types.int64), emit


@intrinsic
def add_inner(typing: Any, strip: Any, coefficients: Any, old: Any, first: Any) -> Any:
    """`strip` plus the terms of its inner bits, from the strip of one bit fewer at `first`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factors = Pointers(context, builder, coefficients, args[1])
        data = Pointers(context, builder, old, args[2])
        sums = cgutils.unpack_tuple(builder, args[0])
        for j in range(INNER):
            coefficient = _parts(builder, factors, _INDEX(j))
            for i, mask in enumerate(strip.masks):
                if mask >> j & 1:
                    place = STRIPS[strip.n_set - 1].index(mask ^ 1 << j)
                    source = _parts(builder, data, args[3], place)
                    sums[i] = _added(builder, sums[i], coefficient, source)
        return cgutils.pack_array(builder, sums)

    return strip(strip, coefficients, old, types.int64), emit


@intrinsic
def fetch_ahead(typing: Any, strip: Any, array: Any, first: Any) -> Any:
    """Ask the second cache for a strip some way past `first`. A place past the end is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = Pointers(context, builder, array, args[1])
        quad = ir.ArrayType(_QUAD.register, _QUAD.count)
        for i in range(len(strip.masks)):
            place = data.unchecked(quad, builder.add(args[2], _INDEX(_QUADS_AHEAD + i)))
            line = builder.bitcast(place, cgutils.voidptr_t)
            shape = ir.FunctionType(ir.VoidType(), [line.type, _WORD, _WORD, _WORD])
            prefetch = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
            # LLVM's arguments: for a read, into the second cache, of data.
            builder.call(prefetch, [line, _WORD(0), _WORD(2), _WORD(1)])
        return context.get_dummy_value()

    return types.none(strip, array, types.int64), emit


@intrinsic
def quads_of(typing: Any, strip: Any) -> Any:
    """The sums as a tuple of ordinary quads."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if REGISTER == 4:
            return args[0]
        quads, real, imaginary = [], range(4), range(4, 8)
        for sums in cgutils.unpack_tuple(builder, args[0]):
            by_real, by_imaginary = cgutils.unpack_tuple(builder, sums)
            parts = [
                builder.fsub(pick(builder, by_real, real), pick(builder, by_imaginary, imaginary)),
                builder.fadd(pick(builder, by_real, imaginary), pick(builder, by_imaginary, real)),
            ]
            quads.append(cgutils.pack_array(builder, parts))
        return cgutils.pack_array(builder, quads)

    return types.UniTuple(_QUAD, len(strip.masks))(strip), emit
