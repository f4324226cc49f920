"""exp, log, sin and the like, written so that a loop that calls them still vectorises.

A branch or a library call would prevent that. So in float32, each function reduces its argument
to a small range and evaluates a Taylor series, which is accurate to a few units in the last place.
In float64, the C library is called for one element at a time.

The conversions to and from bfloat16 are here too.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import float32, float64, int32, types, uint16, uint32
from numba.extending import overload

from .intrinsics import reinterpret, select
from .jit import inline

# A Python number would turn the arithmetic into float64.
_ZERO = np.float32(0)
_ONE = np.float32(1)
_TWO = np.float32(2)

_MANTISSA_BITS = 23  # of a float32
_EXPONENT_BIAS = 127
_BFLOAT16_NAN = 0x7FC0

# ln 2 and π are each split into a high part with few bits, whose multiples are exact, and the rest.
_LN2_HIGH = np.float32(355 / 512)
_LN2_LOW = np.float32(math.log(2) - 355 / 512)
_PI_HIGH = float(np.float32(math.pi))
_PI_LOW = (math.pi - _PI_HIGH) + math.sin(math.pi)  # sin(math.pi) is the rounding error of math.pi

# Taylor coefficients, with the highest power first.
# (exp(r) − 1 − r) / r², in powers of r:
_EXPM1_SERIES = tuple(np.float32(1 / math.factorial(n)) for n in range(7, 1, -1))
# 2 atanh(r) / r, atan(r) / r and sin(r) / r, in powers of r²:
_ATANH_SERIES = tuple(np.float32(2 / n) for n in range(9, 0, -2))
_ATAN_SERIES = tuple(np.float32((-1) ** n / (2 * n + 1)) for n in range(8, -1, -1))
_SIN_SERIES = tuple(np.float32((-1) ** n / math.factorial(2 * n + 1)) for n in range(6, -1, -1))


def _float32_version_of(library_function: Callable[[float], float]) -> Callable[[Any], Any]:
    """In compiled code, use the decorated function for float32, and else `library_function`."""

    def register(function: Any) -> Any:
        @overload(function, jit_options={"forceinline": True, "error_model": "numpy"})
        def choose(x):  # type: ignore[no-untyped-def]  # numba wants the lambda's exact signature
            chosen = inline(function) if x == types.float32 else library_function
            return lambda x: chosen(x)

        return function

    return register


@inline
def _polynomial(x: Any, coefficients: Any) -> Any:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@inline
def _clip(x: Any, low: float, high: float) -> Any:
    at_most_high = select(x > float32(high), float32(high), x)
    return select(x < float32(low), float32(low), at_most_high)


@inline
def _split_exp(x: Any) -> Any:
    """Return (q, a, b) such that exp(x) = (1 + q) · a · b.

    With x = k ln 2 + r, q is exp(r) − 1. The factor 2^k could overflow, so it is split into a · b.
    """
    k = np.rint(x * float32(1 / math.log(2)))
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    exponent = int32(select(k == k, k, _ZERO))  # a NaN must not be converted to an integer
    half = exponent >> 1
    a = reinterpret(int32((half + _EXPONENT_BIAS) << _MANTISSA_BITS), float32)
    b = reinterpret(int32((exponent - half + _EXPONENT_BIAS) << _MANTISSA_BITS), float32)
    return r + r * r * _polynomial(r, _EXPM1_SERIES), a, b


@_float32_version_of(math.exp)
def exp(x: Any) -> Any:
    q, a, b = _split_exp(_clip(x, -104, 89))  # beyond these limits, the result is 0 or inf
    return (_ONE + q) * a * b


@_float32_version_of(math.expm1)
def expm1(x: Any) -> Any:
    # Below −20 the result rounds to −1, and above 20 it rounds to exp(x).
    q, a, b = _split_exp(_clip(x, -20, 89))
    return select(x > float32(20), (_ONE + q) * a * b, q * (a * b) + (a * b - _ONE))


@_float32_version_of(math.log)
def log(x: Any) -> Any:
    # Write x = 2^k m, with m between 1/√2 and √2. Then log m = 2 atanh((m − 1) / (m + 1)).
    # A denormal x is first multiplied by 2²⁴, to give it an ordinary exponent.
    is_denormal = x < float32(2.0**-126)
    bits = reinterpret(select(is_denormal, x * float32(2.0**24), x), int32)
    exponent = int32(bits - reinterpret(float32(math.sqrt(0.5)), int32)) >> _MANTISSA_BITS
    m = reinterpret(int32(bits - (exponent << _MANTISSA_BITS)), float32)
    k = float32(int32(exponent)) - select(is_denormal, float32(24), _ZERO)
    r = (m - _ONE) / (m + _ONE)
    result = k * _LN2_HIGH + (r * _polynomial(r * r, _ATANH_SERIES) + k * _LN2_LOW)
    # 0 gives −inf, a negative number gives NaN, and inf and NaN give themselves.
    special = select(x == _ZERO, float32(-np.inf), select(x < _ZERO, float32(np.nan), x))
    return select((x > _ZERO) & (x < float32(np.inf)), result, special)


@_float32_version_of(math.log1p)
def log1p(x: Any) -> Any:
    rounded = _ONE + x  # the factor x / (rounded − 1) corrects for the rounding of this sum
    result = log(rounded) * (x / (rounded - _ONE))
    return select((rounded == _ONE) | (rounded == float32(np.inf)), x, result)


@_float32_version_of(math.tanh)
def tanh(x: Any) -> Any:
    numerator = expm1(_TWO * _clip(x, -10, 10))  # beyond these limits, the result rounds to ±1
    return numerator / (numerator + _TWO)


@inline
def _shifted_sin(x: Any, shift: float) -> Any:
    """Compute sin(x + shift · π). It loses accuracy beyond |x| = 10⁹, where floats are 64 apart."""
    # Write x + shift · π = k π + r. Then |r| ≤ π / 2, unless x is huge, which the clip covers.
    k = np.rint(float64(x) / math.pi + shift)
    r = _clip(float32(x - (k - shift) * _PI_HIGH - (k - shift) * _PI_LOW), -1.6, 1.6)
    result = r * _polynomial(r * r, _SIN_SERIES)
    k_is_even = k == 2 * np.floor(k / 2)
    return select(k_is_even, result, -result)


@_float32_version_of(math.sin)
def sin(x: Any) -> Any:
    return _shifted_sin(x, 0.0)


@_float32_version_of(math.cos)
def cos(x: Any) -> Any:
    return _shifted_sin(x, 0.5)


@_float32_version_of(math.atan)
def atan(x: Any) -> Any:
    # For a = |x|, atan(a) = π/2 + atan(−1 / a) = π/4 + atan((a − 1) / (a + 1)). We use the form
    # whose argument r is smallest.
    a = abs(x)
    is_large = a > float32(math.tan(3 * math.pi / 8))
    is_medium = a > float32(math.tan(math.pi / 8))
    numerator = select(is_large, -_ONE, select(is_medium, a - _ONE, a))
    denominator = select(is_large, a, select(is_medium, a + _ONE, _ONE))
    r = numerator / denominator
    offset = select(is_large, float32(math.pi / 2), select(is_medium, float32(math.pi / 4), _ZERO))
    result = offset + r * _polynomial(r * r, _ATAN_SERIES)
    return select(x < _ZERO, -result, result)


@inline
def from_bfloat16(bits: Any) -> Any:
    """Convert a bfloat16, given as a uint16, to float32."""
    return reinterpret(uint32(uint32(bits) << 16), float32)


@inline
def to_bfloat16(x: Any) -> Any:
    """Round a float32 to the nearest bfloat16, with ties to even, and return it as a uint16."""
    bits = reinterpret(x, uint32)
    # A bfloat16 is the upper half of the bits. Adding its lowest bit makes a tie round to even.
    rounded = uint32(bits + 0x7FFF + ((bits >> 16) & 1)) >> 16
    return select(x == x, uint16(rounded), uint16(_BFLOAT16_NAN))
