"""Numbers that carry their own power of two, so that they neither overflow nor underflow."""

import dataclasses
import decimal
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .types import Array

_DECIMALS = decimal.Context(prec=30, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


@dataclasses.dataclass(slots=True)
class Scaled:
    """The number ``mantissa * 2**exponent``. It unpacks as that pair, and is never changed."""

    mantissa: complex
    exponent: int = 0

    def __iter__(self) -> Iterator[Any]:
        return iter((self.mantissa, self.exponent))

    def normalized(self) -> "Scaled":
        """The same number, with a mantissa near 1 in size."""
        if self.mantissa == 0:
            return Scaled(0j)
        shift = math.frexp(max(abs(self.mantissa.real), abs(self.mantissa.imag)))[1]
        return Scaled(_shifted(self.mantissa, -shift), self.exponent + shift)

    def __mul__(self, other: "Scaled | complex") -> "Scaled":
        a, b = self.normalized(), _as_scaled(other).normalized()
        return Scaled(a.mantissa * b.mantissa, a.exponent + b.exponent)

    def __truediv__(self, other: "Scaled | complex") -> "Scaled":
        divisor = _as_scaled(other).normalized()
        return self * Scaled(1 / divisor.mantissa, -divisor.exponent)

    def __abs__(self) -> "Scaled":
        return Scaled(abs(self.mantissa), self.exponent)

    def __sub__(self, other: "Scaled") -> "Scaled":
        return self + Scaled(-other.mantissa, other.exponent)

    def __add__(self, other: "Scaled") -> "Scaled":
        a, b = self.normalized(), other.normalized()
        if a.mantissa == 0 or b.mantissa == 0:
            return b if a.mantissa == 0 else a
        top = max(a.exponent, b.exponent)
        total = _shifted(a.mantissa, a.exponent - top) + _shifted(b.mantissa, b.exponent - top)
        return Scaled(total, top)

    def log(self) -> float:
        """The natural logarithm of the modulus."""
        if self.mantissa == 0:
            return -math.inf
        return math.log(abs(self.mantissa)) + self.exponent * math.log(2)

    def value(self) -> complex:
        """As a plain number. One too small for a float is 0, and one too large is an error."""
        try:
            return _shifted(self.mantissa, self.exponent)
        except OverflowError:
            raise OverflowError(
                f"The result is about 1e+{self.stripped()[1]:.0f}, which no float holds. "
                "Pass `strip_exponent=True` to get a mantissa and a power of ten."
            ) from None

    def stripped(self) -> tuple[complex, float]:
        """(mantissa, power of ten), with a mantissa of modulus in [1, 10), or (0, 0)."""
        mantissa, exponent = self.normalized()
        if mantissa == 0:
            return 0j, 0.0
        modulus = _DECIMALS.multiply(
            _DECIMALS.create_decimal_from_float(abs(mantissa)), _DECIMALS.power(2, exponent)
        )
        power = modulus.adjusted()
        return mantissa / abs(mantissa) * float(_DECIMALS.scaleb(modulus, -power)), float(power)


def _as_scaled(number: Scaled | complex) -> Scaled:
    return number if isinstance(number, Scaled) else Scaled(number)


def _shifted(number: complex, shift: int) -> complex:
    return complex(math.ldexp(number.real, int(shift)), math.ldexp(number.imag, int(shift)))


def product_of_powers(bases: Array, counts: Array) -> Scaled:
    """Π bases**counts, for positive bases."""
    product, exponent = 1.0, 0
    for base, count in zip(bases.tolist(), counts.tolist(), strict=True):
        mantissa, shift = math.frexp(base)
        exponent += shift * count
        for done in range(0, count, 900):  # Few enough factors to stay in range.
            product, shift = math.frexp(product * mantissa ** min(900, count - done))
            exponent += shift
    return Scaled(product, exponent)


def root_factorials(counts: Array) -> Scaled:
    """The square root of the product of the counts' factorials, to full precision."""
    product = Scaled(1.0)
    for count in counts[counts > 1].tolist():
        product = product * _root_factorial(count)
    return product


@functools.lru_cache(maxsize=4096)
def _root_factorial(count: int) -> Scaled:
    top, dropped = 1, 0  # The leading bits of the factorial, and how many follow them.
    for factor in range(2, count + 1):
        top *= factor
        if top.bit_length() > 256:
            top, dropped = top >> 128, dropped + 128
    return Scaled(math.sqrt(top), dropped // 2)


def shift_array(mantissas: Array, exponents: Array | int) -> Array:
    """``mantissas * 2**exponents`` for real or complex arrays, without forming the power."""
    with np.errstate(under="ignore"):
        if mantissas.dtype.kind != "c":
            return np.ldexp(mantissas, exponents)
        real = np.ldexp(mantissas.real, exponents)
        result = np.empty(real.shape, complex)
        result.real, result.imag = real, np.ldexp(mantissas.imag, exponents)
        return result
