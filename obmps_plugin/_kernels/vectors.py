"""Explicit vector arithmetic for kernels, which LLVM lowers to AVX-512, AVX2 or NEON.

A processor can apply one instruction to several numbers, the *lanes* of a register. A *block* is
a fixed number of real or complex lanes, held in one or more registers. It comes in three widths:

- A *quad* has four lanes, and an *octet* eight.
- A *wide* block fills eight registers, so that the processor has other products to work on while
  each one finishes. Its number of lanes depends on the processor.

In memory, a block takes the place of as many array elements as it has lanes, but with its real
parts first. Such an array must therefore be read and written only through these functions::

    | re re re re im im im im | re re re re im im im im |
              block 0                   block 1

A *span* is different: eight neighbours in an ordinary complex array, taken as 16 real lanes.

======================================  ==========================================================
``load_quad(array, i)``                 Block i; also `load_octet`, `load_wide`, `load_long`
``store(array, i, block)``              Write block i
``splat_quad(number)``                  A block with the number in all lanes; also `splat_wide`
``put_quad(array, i, lane, number)``    Write one lane of block i; also `put_wide`
`load_span`, `store_span`               A span, from any place of an array; also `splat_span`
`gather_span`, `scatter_span`           The same for eight separate places; also `times_i`
``a + b``, ``a * b``, `add_product`     Arithmetic, lane by lane
`conjugate`, `inverse_root`             Likewise
`flip_1`, `flip_2`, `flip_3`            Exchange the lanes of a quad
`lane_of`, `lane_sum`, `magnitudes`     Read a lane, or add lanes up; also `folded`
`at`, `lowest_bit`, `bit_count`         Unchecked indexing and bit operations, on plain numbers
======================================  ==========================================================

These work only inside kernels, and check bounds only when numba does. Most are numba *intrinsics*:
the Python function runs at compile time on the types of the arguments. It returns a signature, and
a function `emit` that writes the LLVM instructions for the values `args`.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from .._base.types import Array
from .compiling import helper
from .pointers import Pointers

_DOUBLE, _INDEX, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
# LLVM may fuse a multiplication with an addition, but may not reorder sums.
_FLAGS = ("contract",)


def _register_doubles() -> int:
    """The doubles in a register of the processor compiled for: 8 with AVX-512, or else 4."""
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return 8 if "+avx512f" in features.split(",") else 4


#: Doubles in one register.
REGISTER = _register_doubles()
#: Lanes in a wide block of complex numbers. A real one has twice as many.
WIDE = 4 * REGISTER


class Lanes(types.Type):
    """numba's type for a block of `width` lanes.

    It is `count` registers of `doubles` numbers each: the real parts, then any imaginary parts.
    """

    def __init__(self, width: int, is_complex: bool) -> None:
        self.width, self.is_complex = width, is_complex
        self.doubles = min(width, REGISTER)
        self.count = width // self.doubles * (2 if is_complex else 1)
        self.register = ir.VectorType(_DOUBLE, self.doubles)
        super().__init__(f"Lanes({width}, {is_complex})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.register, kind.count))


@helper
def aligned_blocks(number: int, width: int) -> Array:
    """Room for `number` blocks of `width` complex numbers, from the start of a cache line."""
    space = np.empty(number * width + 4, np.complex128)  # A line holds four, of 16 bytes each.
    return space[-(space.ctypes.data // 16) % 4 :]


def _quad(scalar: Any) -> Lanes:
    return Lanes(4, isinstance(scalar, types.Complex))


def _octet(scalar: Any) -> Lanes:
    return Lanes(8, isinstance(scalar, types.Complex))


def _wide(scalar: Any) -> Lanes:
    return Lanes(WIDE, True) if isinstance(scalar, types.Complex) else Lanes(2 * WIDE, False)


def block_places(
    builder: Any, pointers: Pointers, index: Any, kind: Lanes, start: Any = None
) -> list[Any]:
    """A pointer to each register of block `index`. The blocks follow the element `start`."""
    first = builder.mul(index, _INDEX(kind.count))
    registers = (builder.add(first, _INDEX(i)) for i in range(kind.count))
    return [pointers.to(kind.register, register, start) for register in registers]


def _loader(block: Callable[[Any], Lanes]) -> Any:
    """Make ``load(array, index)``. `block` is `_quad`, `_octet` or `_wide`."""

    def load(typing: Any, array: Any, index: Any) -> Any:
        kind = block(array.dtype)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            places = block_places(
                builder, Pointers(context, builder, array, args[0]), args[1], kind
            )
            return cgutils.pack_array(builder, [builder.load(p, align=8) for p in places])

        return kind(array, types.int64), emit

    return intrinsic(load)


def _splatter(block: Callable[[Any], Lanes]) -> Any:
    """Make ``splat(number)``, which copies a number into every lane."""

    def splat(typing: Any, scalar: Any) -> Any:
        kind = block(scalar)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            parts = cgutils.unpack_tuple(builder, args[0], 2) if kind.is_complex else args
            zeros = ir.Constant(ir.VectorType(_LANE, kind.doubles), None)
            registers = []
            for part in parts:
                one = builder.insert_element(kind.register(ir.Undefined), part, _LANE(0))
                registers += [builder.shuffle_vector(one, one, zeros)] * (kind.count // len(parts))
            return cgutils.pack_array(builder, registers)

        return kind(types.complex128 if kind.is_complex else types.float64), emit

    return intrinsic(splat)


def _putter(block: Callable[[Any], Lanes]) -> Any:
    """Make ``put(array, index, lane, number)``, which writes one lane of a block in memory."""

    def put(typing: Any, array: Any, index: Any, lane: Any, value: Any) -> Any:
        kind = block(array.dtype)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointers = Pointers(context, builder, array, args[0])
            first = builder.add(builder.mul(args[1], _INDEX(kind.count * kind.doubles)), args[2])
            parts = cgutils.unpack_tuple(builder, args[3], 2) if kind.is_complex else args[3:]
            for i, part in enumerate(parts):
                builder.store(
                    part, pointers.to(_DOUBLE, builder.add(first, _INDEX(i * kind.width)))
                )
            return context.get_dummy_value()

        return types.none(array, types.int64, types.int64, array.dtype), emit

    return intrinsic(put)


load_quad, splat_quad, put_quad = _loader(_quad), _splatter(_quad), _putter(_quad)
load_octet, splat_octet, put_octet = _loader(_octet), _splatter(_octet), _putter(_octet)
load_wide, splat_wide, put_wide = _loader(_wide), _splatter(_wide), _putter(_wide)


#: The real lanes of a long block. Its registers keep the processor busy in a serial chain of steps.
LONG = 32
load_long, splat_long = (make(lambda _: Lanes(LONG, False)) for make in (_loader, _splatter))

#: The complex numbers in a span.
SPAN = 8
_SPAN = Lanes(2 * SPAN, False)
splat_span = _splatter(lambda _: _SPAN)


def _span_places(context: Any, builder: Any, kind: Any, args: Any) -> list[Any]:
    pointers = Pointers(context, builder, kind, args[0])
    return block_places(builder, pointers, _INDEX(0), _SPAN, start=args[1])


@intrinsic
def load_span(typing: Any, array: Any, index: Any) -> Any:
    """``array.flat[index : index + SPAN]`` of an ordinary complex array, as re im re im ..."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _span_places(context, builder, array, args)
        return cgutils.pack_array(builder, [builder.load(place, align=8) for place in places])

    return _SPAN(array, types.int64), emit


@intrinsic
def store_span(typing: Any, array: Any, index: Any, span: Any) -> Any:
    """Write a span there."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _span_places(context, builder, array, args)
        for place, register in zip(places, cgutils.unpack_tuple(builder, args[2]), strict=True):
            builder.store(register, place, align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _SPAN), emit


def _scattered_places(context: Any, builder: Any, kind: Any, args: Any) -> list[Any]:
    pointers, number = Pointers(context, builder, kind, args[0]), ir.VectorType(_DOUBLE, 2)
    starts = cgutils.unpack_tuple(builder, args[1])
    return [pointers.to(number, start, args[2]) for start in starts]


@intrinsic
def gather_span(typing: Any, array: Any, starts: Any, index: Any) -> Any:
    """The span of ``array.flat[start + index]`` for each of a tuple of `starts`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _scattered_places(context, builder, array, args)
        parts = [builder.load(place, align=8) for place in places]
        while len(parts) > _SPAN.count:
            size = 2 * parts[0].type.count
            joined = ir.Constant(ir.VectorType(_LANE, size), list(range(size)))
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [builder.shuffle_vector(x, y, joined) for x, y in pairs]
        return cgutils.pack_array(builder, parts)

    return _SPAN(array, starts, types.int64), emit


@intrinsic
def scatter_span(typing: Any, array: Any, starts: Any, index: Any, span: Any) -> Any:
    """Write a span to those places."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        registers = cgutils.unpack_tuple(builder, args[3])
        for k, place in enumerate(_scattered_places(context, builder, array, args)):
            register, lane = divmod(2 * k, _SPAN.doubles)
            builder.store(pick(builder, registers[register], [lane, lane + 1]), place, align=8)
        return context.get_dummy_value()

    return types.none(array, starts, types.int64, _SPAN), emit


@intrinsic
def times_i(typing: Any, span: Any) -> Any:
    """Each number of a span times the imaginary unit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = range(_SPAN.doubles)
        signs = _SPAN.register([1.0 if lane % 2 else -1.0 for lane in lanes])
        swapped = (
            pick(builder, register, [lane ^ 1 for lane in lanes])
            for register in cgutils.unpack_tuple(builder, args[0])
        )
        return cgutils.pack_array(builder, [builder.fmul(x, signs, flags=_FLAGS) for x in swapped])

    return _SPAN(_SPAN), emit


@intrinsic
def wide_lanes(typing: Any, array: Any) -> Any:
    """The lanes in a wide block of this array's type."""
    return types.int64(array), lambda *_: _INDEX(_wide(array.dtype).width)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write `value` as block `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = block_places(builder, Pointers(context, builder, array, args[0]), args[1], value)
        for place, register in zip(places, cgutils.unpack_tuple(builder, args[2]), strict=True):
            builder.store(register, place, align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, value), emit


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """``array.flat[index]``, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(Pointers(context, builder, array, args[0]).to_element(args[1]))

    return array.dtype(array, types.int64), emit


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """``array.flat[index] = value``, likewise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], Pointers(context, builder, array, args[0]).to_element(args[1]))
        return context.get_dummy_value()

    return types.none(array, types.int64, array.dtype), emit


@intrinsic
def cast_like(typing: Any, array: Any, value: Any) -> Any:
    """A complex number as an element of `array`: its real part, if that is real."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        keep = isinstance(array.dtype, types.Complex)
        return args[1] if keep else builder.extract_value(args[1], 0)

    return array.dtype(array, types.complex128), emit


@intrinsic
def lowest_bit(typing: Any, mask: Any) -> Any:
    """The place of the lowest set bit."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit


@intrinsic
def bit_count(typing: Any, mask: Any) -> Any:
    """The number of set bits."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def _add(typing: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(*(cgutils.unpack_tuple(builder, arg) for arg in args), strict=True)
        return cgutils.pack_array(builder, [builder.fadd(x, y, flags=_FLAGS) for x, y in pairs])

    return a(a, a), emit


def product(builder: Any, kind: Lanes, a: Any, b: Any, start: Any = None) -> Any:
    """``start + a * b``, written so that each multiplication fuses with an addition."""
    x, y = cgutils.unpack_tuple(builder, a), cgutils.unpack_tuple(builder, b)
    out = [None] * kind.count if start is None else cgutils.unpack_tuple(builder, start)

    def accumulate(i: int, combine: Any, left: Any, right: Any) -> None:
        term = builder.fmul(left, right, flags=_FLAGS)
        out[i] = term if out[i] is None else combine(out[i], term, flags=_FLAGS)

    half = kind.count // 2 if kind.is_complex else kind.count
    for re in range(half):
        accumulate(re, builder.fadd, x[re], y[re])
        if kind.is_complex:
            im = re + half
            accumulate(im, builder.fadd, x[re], y[im])
            accumulate(re, builder.fsub, x[im], y[im])
            accumulate(im, builder.fadd, x[im], y[re])
    return cgutils.pack_array(builder, out)


@intrinsic
def _multiply(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, _, args: product(builder, a, *args)


@intrinsic
def add_product(typing: Any, start: Any, a: Any, b: Any) -> Any:
    """``start + a * b``, in fused multiply-adds."""
    return a(a, a, a), lambda context, builder, _, args: product(builder, a, *args[::-1])


def _overload_operator(symbol: Any, implementation: Any) -> None:
    """Give an operator its meaning for two blocks of the same type."""

    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # numba compares this signature with the lambda's, annotations included.
        return (lambda a, b: implementation(a, b)) if isinstance(a, Lanes) and a == b else None

    overload(symbol, jit_options={"forceinline": True})(choose)


_overload_operator(operator.add, _add)
_overload_operator(operator.mul, _multiply)


@intrinsic
def conjugate(typing: Any, value: Any) -> Any:
    """The complex conjugate of each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts, half = cgutils.unpack_tuple(builder, args[0]), value.count // 2
        return cgutils.pack_array(builder, [*parts[:half], *map(builder.fneg, parts[half:])])

    return value(value), emit


@intrinsic
def inverse_root(typing: Any, value: Any) -> Any:
    """1/√x in each lane of a real block."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(value.register, [value.register])
        name, ones = f"llvm.sqrt.v{value.doubles}f64", value.register([1.0] * value.doubles)
        sqrt = cgutils.get_or_insert_function(builder.module, shape, name)
        roots = (builder.call(sqrt, [part]) for part in cgutils.unpack_tuple(builder, args[0]))
        return cgutils.pack_array(builder, [builder.fdiv(ones, root) for root in roots])

    return value(value), emit


@intrinsic
def magnitudes(typing: Any, value: Any) -> Any:
    """A real quad whose lanes add up to the sum of |re| + |im| over the lanes of `value`."""
    result = Lanes(4, False)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(value.register, [value.register])
        fabs = cgutils.get_or_insert_function(
            builder.module, shape, f"llvm.fabs.v{value.doubles}f64"
        )
        parts = [builder.call(fabs, [part]) for part in cgutils.unpack_tuple(builder, args[0])]
        return cgutils.pack_array(
            builder, [_as_quad(builder, _sum_in_pairs(builder, parts), value)]
        )

    return result(value), emit


@intrinsic
def folded(typing: Any, value: Any) -> Any:
    """A complex quad whose lanes add up to the same as those of a complex wide block."""
    result = Lanes(4, True)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        registers, half, sums = cgutils.unpack_tuple(builder, args[0]), value.count // 2, []
        for parts in (registers[:half], registers[half:]):
            sums.append(_as_quad(builder, functools.reduce(builder.fadd, parts), value))
        return cgutils.pack_array(builder, sums)

    return result(value), emit


@intrinsic
def add_to_both(typing: Any, one: Any, i: Any, other: Any, j: Any, factors: Any, value: Any) -> Any:
    """Add `value` times block `i` of `factors` to block `i` of `one` and block `j` of `other`.

    All are complex and wide. It gives the product `folded`, and goes register by register, so that
    `value` alone has to stay in them.
    """
    result, narrow = Lanes(4, True), Lanes(value.doubles, True)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        *targets, sources = (
            block_places(builder, Pointers(context, builder, one, args[array]), args[index], value)
            for array, index in ((0, 1), (2, 3), (4, 1))
        )
        registers, half, totals = (
            cgutils.unpack_tuple(builder, args[5]),
            value.count // 2,
            list[Any](),
        )
        for k in range(half):
            factor = [builder.load(place, align=8) for place in sources[k::half]]
            left = cgutils.pack_array(builder, factor)
            right = cgutils.pack_array(builder, registers[k::half])
            parts = cgutils.unpack_tuple(builder, product(builder, narrow, left, right))
            for places in targets:
                for part, place in zip(parts, places[k::half], strict=True):
                    builder.store(builder.fadd(builder.load(place, align=8), part), place, align=8)
            totals = list(map(builder.fadd, totals, parts)) if totals else parts
        return cgutils.pack_array(builder, [_as_quad(builder, part, value) for part in totals])

    return result(one, types.int64, other, types.int64, factors, value), emit


def _sum_in_pairs(builder: Any, terms: list[Any]) -> Any:
    """The sum of 2^k terms as a tree, whose additions do not wait for each other."""
    while len(terms) > 1:
        terms = [builder.fadd(x, y) for x, y in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0]


def _as_quad(builder: Any, register: Any, kind: Lanes) -> Any:
    """Four lanes with the same sum as those of a register."""
    quads = [pick(builder, register, range(i, i + 4)) for i in range(0, kind.doubles, 4)]
    return functools.reduce(builder.fadd, quads)


def pick(builder: Any, register: Any, lanes: Any) -> Any:
    """A register made of the given `lanes` of another, in that order."""
    mask = ir.Constant(ir.VectorType(_LANE, len(lanes)), list(lanes))
    return builder.shuffle_vector(register, register, mask)


def _shuffler(*lanes: int) -> Any:
    """Make a function whose result has lane ``lanes[i]`` of a quad in lane i."""

    def shuffle(typing: Any, quad: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            parts = cgutils.unpack_tuple(builder, args[0])
            return cgutils.pack_array(builder, [pick(builder, part, lanes) for part in parts])

        return quad(quad), emit

    return intrinsic(shuffle)


# Lane i of a quad takes the number in lane i ^ 1, i ^ 2 or i ^ 3.
flip_1, flip_2, flip_3 = _shuffler(1, 0, 3, 2), _shuffler(2, 3, 0, 1), _shuffler(3, 2, 1, 0)


def _scalar(context: Any, builder: Any, kind: Lanes, parts: list[Any]) -> Any:
    """A number from its real part and, if `kind` is complex, its imaginary part."""
    if not kind.is_complex:
        return parts[0]
    number = context.make_complex(builder, types.complex128)
    number.real, number.imag = parts
    return number._getvalue()


@intrinsic
def lane_of(typing: Any, quad: Any, lane: Any) -> Any:
    """The number in one lane of a quad."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, args[0])
        return _scalar(context, builder, quad, [builder.extract_element(p, args[1]) for p in parts])

    return (types.complex128 if quad.is_complex else types.float64)(quad, types.int64), emit


@intrinsic
def lane_sum(typing: Any, value: Any) -> Any:
    """The sum of all lanes, added in pairs."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        registers = cgutils.unpack_tuple(builder, args[0])
        step = value.width // value.doubles
        sums = []
        for first in range(0, value.count, step):
            register = _sum_in_pairs(builder, registers[first : first + step])
            lanes = [builder.extract_element(register, _LANE(i)) for i in range(value.doubles)]
            sums.append(_sum_in_pairs(builder, lanes))
        return _scalar(context, builder, value, sums)

    return (types.complex128 if value.is_complex else types.float64)(value), emit
