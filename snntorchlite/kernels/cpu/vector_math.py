"""float32 functions without branches or library calls, either of which stops vector code.

Each is a Taylor series after a range reduction, good to a few units in the last place.
float64 goes to the C library, one element at a time.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import float32, float64, int32, types, uint16, uint32
from numba.extending import overload

from .intrinsics import reinterpret, select
from .jit import inline

_ONE, _TWO, _ZERO = np.float32(1), np.float32(2), np.float32(0)
_LN2_HIGH = np.float32(355 / 512)  # few bits, so that its multiples are exact
_LN2_LOW = np.float32(math.log(2) - 355 / 512)
_PI_HIGH = float(np.float32(math.pi))
_PI_LOW = (math.pi - _PI_HIGH) + math.sin(math.pi)  # sin(π) is what float64's π leaves out

# Coefficients, highest power first.
_EXPM1 = tuple(np.float32(1 / math.factorial(n)) for n in range(7, 1, -1))
_ATANH = tuple(np.float32(2 / n) for n in range(9, 0, -2))
_ATAN = tuple(np.float32((-1) ** n / (2 * n + 1)) for n in range(8, -1, -1))
_SIN = tuple(np.float32((-1) ** n / math.factorial(2 * n + 1)) for n in range(6, -1, -1))


def _beside(exact: Callable[[float], float]) -> Callable[[Any], Any]:
    """Use the decorated function for float32, and `exact` for float64."""

    def register(single: Any) -> Any:
        @overload(single, jit_options={"forceinline": True, "error_model": "numpy"})
        def choose(x):  # type: ignore[no-untyped-def]  # numba compares the signatures
            compiled = inline(single) if x == types.float32 else exact
            return lambda x: compiled(x)

        return single

    return register


@inline
def _polynomial(x: Any, coefficients: Any) -> Any:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@inline
def _clip(x: Any, low: float, high: float) -> Any:
    return select(x < float32(low), float32(low), select(x > float32(high), float32(high), x))


@inline
def _split_exp(x: Any) -> Any:
    """(q, a, b) with exp(x) = (1 + q) a b. Two powers of two, so that neither overflows."""
    k = np.rint(x * float32(1 / math.log(2)))
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    whole = int32(select(k == k, k, _ZERO))
    half = whole >> 1
    a = reinterpret(int32((half + 127) << 23), float32)
    b = reinterpret(int32((whole - half + 127) << 23), float32)
    return r + r * r * _polynomial(r, _EXPM1), a, b


@_beside(math.exp)
def exp(x: Any) -> Any:
    q, a, b = _split_exp(_clip(x, -104, 89))
    return (_ONE + q) * a * b


@_beside(math.expm1)
def expm1(x: Any) -> Any:
    q, a, b = _split_exp(_clip(x, -20, 89))
    return select(x > float32(20), (_ONE + q) * a * b, q * (a * b) + (a * b - _ONE))


@_beside(math.log)
def log(x: Any) -> Any:
    # x = 2^k m with m within a factor √2 of 1, and log m = 2 atanh((m - 1) / (m + 1)).
    denormal = x < float32(2.0**-126)
    bits = reinterpret(select(denormal, x * float32(2.0**24), x), int32)
    exponent = int32(bits - reinterpret(float32(math.sqrt(0.5)), int32)) >> 23
    m = reinterpret(int32(bits - (exponent << 23)), float32)
    k = float32(int32(exponent)) - select(denormal, float32(24), _ZERO)
    s = (m - _ONE) / (m + _ONE)
    result = k * _LN2_HIGH + (s * _polynomial(s * s, _ATANH) + k * _LN2_LOW)
    outside = select(x == _ZERO, float32(-np.inf), select(x < _ZERO, float32(np.nan), x))
    return select((x > _ZERO) & (x < float32(np.inf)), result, outside)


@_beside(math.log1p)
def log1p(x: Any) -> Any:
    u = _ONE + x  # the ratio below undoes the rounding of this sum
    return select((u == _ONE) | (u == float32(np.inf)), x, log(u) * (x / (u - _ONE)))


@_beside(math.tanh)
def tanh(x: Any) -> Any:
    growth = expm1(_TWO * _clip(x, -10, 10))
    return growth / (growth + _TWO)


@inline
def _shifted_sin(x: Any, half_turns: float) -> Any:
    """sin(x + π half_turns). Loses accuracy past |x| = 10⁹, where floats are 64 apart."""
    k = np.rint(float64(x) / math.pi + half_turns)
    r = _clip(float32(x - (k - half_turns) * _PI_HIGH - (k - half_turns) * _PI_LOW), -1.6, 1.6)
    result = r * _polynomial(r * r, _SIN)
    return select(k == 2 * np.floor(k / 2), result, -result)


@_beside(math.sin)
def sin(x: Any) -> Any:
    return _shifted_sin(x, 0.0)


@_beside(math.cos)
def cos(x: Any) -> Any:
    return _shifted_sin(x, 0.5)


@_beside(math.atan)
def atan(x: Any) -> Any:
    size = abs(x)
    large, medium = size > float32(math.tan(3 * math.pi / 8)), size > float32(math.tan(math.pi / 8))
    r = select(large, -_ONE, select(medium, size - _ONE, size))
    r /= select(large, size, select(medium, size + _ONE, _ONE))
    base = select(large, float32(math.pi / 2), select(medium, float32(math.pi / 4), _ZERO))
    result = base + r * _polynomial(r * r, _ATAN)
    return select(x < _ZERO, -result, result)


@inline
def from_bfloat16(bits: Any) -> Any:
    return reinterpret(uint32(uint32(bits) << 16), float32)


@inline
def to_bfloat16(x: Any) -> Any:
    """The upper half of the bits, rounded to nearest even."""
    bits = reinterpret(x, uint32)
    rounded = uint32(bits + 0x7FFF + ((bits >> 16) & 1)) >> 16
    return select(x == x, uint16(rounded), uint16(0x7FC0))
