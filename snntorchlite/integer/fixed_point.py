"""Arithmetic on fixed-point numbers, which are integers that count a power of two.

Each result's format follows from those of its operands, and is the finest in which the worst case
still fits 31 bits. So no operation can overflow, and only `convert` has to saturate.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

SIGNAL_BITS = 24  # of the values between layers, with the sign

_WORKING_BITS = 30  # of a magnitude; the sum of two such values still fits an int32
_CONSTANT_BITS = 24  # as many as a float32 has
_MAX_EXPONENT = 100  # so that a float32 holds the unit


class Format(NamedTuple):
    """The integer n stands for n · 2^exponent, and is from −limit to limit."""

    exponent: int
    limit: int

    @classmethod
    def covering(cls, largest: float, limit: int) -> Self:
        """The finest format with that limit in which a value of `largest` fits."""
        exponent = math.ceil(math.log2((largest or 1) / limit))
        return cls(max(-_MAX_EXPONENT, min(exponent, _MAX_EXPONENT)), limit)

    @property
    def unit(self) -> float:
        return 2.0**self.exponent

    @property
    def largest(self) -> float:
        return self.limit * self.unit

    @property
    def dtype(self) -> torch.dtype:
        """The narrowest dtype that holds the integers."""
        dtypes = (torch.int8, torch.int16, torch.int32)
        return next(dtype for dtype in dtypes if self.limit <= torch.iinfo(dtype).max)


SPIKES = Format(0, 1)


def limit_of(bits: int) -> int:
    return 2 ** (bits - 1) - 1


class Fixed(NamedTuple):
    integers: Tensor  # int32
    format: Format


def from_constant(values: Tensor) -> Fixed:
    """The values to the precision of the largest as a float32, with no trailing zero bits."""
    exponent, _ = Format.covering(values.abs().max().item(), 2**_CONSTANT_BITS)
    integers = (values.double() / 2.0**exponent).round().int()
    if not integers.any():
        return Fixed(integers, Format(0, 0))
    while not (integers % 2).any():
        integers //= 2
        exponent += 1
    return Fixed(integers, Format(exponent, int(integers.abs().max())))


def add(a: Fixed, b: Fixed) -> Fixed:
    if not a.format.limit or not b.format.limit:
        return a if a.format.limit else b
    a, b = _align(a, b)
    return Fixed(a.integers + b.integers, _format_of_sum(a, b))


def subtract(a: Fixed, b: Fixed) -> Fixed:
    if not b.format.limit:
        return a
    a, b = _align(a, b)
    return Fixed(a.integers - b.integers, _format_of_sum(a, b))


def multiply(a: Fixed, b: Fixed) -> Fixed:
    exact = Format(a.format.exponent + b.format.exponent, a.format.limit * b.format.limit)
    excess_bits = exact.limit.bit_length() - _WORKING_BITS
    if excess_bits <= 0:
        return Fixed(a.integers * b.integers, exact)
    if a.integers.dim() < b.integers.dim():  # torch ignores the width of a 0-d factor
        a, b = b, a
    product = _shift_right(Fixed(a.integers.long() * b.integers, exact), excess_bits)
    return Fixed(product.integers.int(), product.format)


def compare(comparison: Callable[[Tensor, Tensor], Tensor], a: Fixed, b: Fixed) -> Fixed:
    a, b = _align(a, b)
    return Fixed(comparison(a.integers, b.integers).int(), SPIKES)


def choose(condition: Fixed, a: Fixed, b: Fixed) -> Fixed:
    a, b = _align(a, b)
    limit = max(a.format.limit, b.format.limit)
    chosen = torch.where(condition.integers != 0, a.integers, b.integers)
    return Fixed(chosen, Format(a.format.exponent, limit))


def floor(a: Fixed) -> Fixed:
    exponent, limit = a.format
    if exponent >= 0:
        return a
    bits = min(-exponent, _WORKING_BITS + 1)
    return Fixed(_floor_shift(a.integers, bits), Format(0, (limit >> bits) + 1))


def truncate(a: Fixed) -> Fixed:
    if a.format.exponent >= 0:
        return a
    whole, format = floor(Fixed(a.integers.abs(), a.format))
    return Fixed(torch.where(a.integers < 0, -whole, whole), format)


def convert(a: Fixed, target: Format) -> Tensor:
    """The nearest integers in the target format. Values beyond its limit saturate."""
    a = _drop_useless_bits(a, target)
    integers, limit = a.integers, a.format.limit
    bits = target.exponent - a.format.exponent
    if bits > 0:
        integers = _floor_shift(integers + 2 ** (bits - 1), bits)
        limit = (limit >> bits) + 1
    elif bits < 0:
        factor = 2 ** min(-bits, SIGNAL_BITS + 1)
        least_saturating = target.limit // factor + 1
        integers = _saturate(integers, limit, least_saturating) * factor
        limit = min(limit, least_saturating) * factor
    return _saturate(integers, limit, target.limit)


def convert_state(new: Fixed, target: Format, old: Tensor, rest: Tensor) -> Tensor:
    """Like `convert`, except that a change towards rest is never rounded to nothing.

    A decay that is rounded to the nearest integer stops short of rest, and a truncated one drifts.
    """
    nearest = convert(new, target)
    new = _drop_useless_bits(new, target)
    bits = target.exponent - new.format.exponent
    if bits <= 0:
        return nearest
    falls_to_rest = (old > rest) & (_floor_shift(new.integers, bits) < old)
    rises_to_rest = (old < rest) & (_floor_shift(new.integers - 1, bits) >= old)
    return torch.where(nearest == old, old - falls_to_rest.int() + rises_to_rest.int(), nearest)


def _format_of_sum(a: Fixed, b: Fixed) -> Format:
    return Format(a.format.exponent, a.format.limit + b.format.limit)


def _align(a: Fixed, b: Fixed) -> tuple[Fixed, Fixed]:
    """Both values with one exponent, at which their sum has room."""
    exponents = [value.format.exponent for value in (a, b) if value.format.limit] or [0]
    total = a.format.largest + b.format.largest
    exponent = max(min(exponents), math.frexp(total)[1] - _WORKING_BITS)
    return _with_exponent(a, exponent), _with_exponent(b, exponent)


def _with_exponent(a: Fixed, exponent: int) -> Fixed:
    bits = exponent - a.format.exponent
    if not bits or not a.format.limit:
        return Fixed(a.integers, Format(exponent, a.format.limit))
    if bits > 0:
        return _shift_right(a, bits)
    factor = 2**-bits  # C does not define a left shift of a negative number
    return Fixed(a.integers * factor, Format(exponent, a.format.limit * factor))


def _drop_useless_bits(a: Fixed, target: Format) -> Fixed:
    """The value with so few bits below the target's unit that rounding cannot overflow."""
    return _with_exponent(a, max(a.format.exponent, target.exponent - (_WORKING_BITS - 2)))


def _shift_right(a: Fixed, bits: int) -> Fixed:
    """If any bit is lost, round to an odd integer. That has no bias, and never gives zero."""
    exponent, limit = a.format
    shift = min(bits, limit.bit_length())
    has_lost_bits = (a.integers & (2**shift - 1)) != 0
    integers = _floor_shift(a.integers, shift) | has_lost_bits
    return Fixed(integers, Format(exponent + bits, (limit >> shift) | 1))


def _floor_shift(integers: Tensor, bits: int) -> Tensor:
    return torch.bitwise_right_shift(integers, bits)


def _saturate(integers: Tensor, known_limit: int, limit: int) -> Tensor:
    return integers.clamp(-limit, limit) if known_limit > limit else integers
