"""Fixed-point operations against exact fractions, at the very limits of their formats."""

import math
import operator
from fractions import Fraction

import hypothesis
import pytest
import torch
from hypothesis import strategies as st

from snntorchlite.integer import fixed_point
from snntorchlite.integer.fixed_point import Fixed, Format

many_examples = hypothesis.settings(max_examples=150)
targets = st.builds(Format, st.integers(-70, 70), st.sampled_from([1, 127, 32767, 2**23 - 1]))


@st.composite
def numbers(draw):
    limit = draw(st.integers(0, 2**30) | st.integers(0, 30).map(lambda bits: 2**bits))
    integer = draw(st.sampled_from([-limit, limit]) | st.integers(-limit, limit))
    format = Format(draw(st.integers(-40, 40)), limit)
    return Fixed(torch.tensor([integer], dtype=torch.int32), format)


def unit(format):
    return Fraction(2) ** format.exponent


def exact(number):
    assert number.integers.dtype == torch.int32
    assert abs(number.integers.item()) <= number.format.limit <= 2**30 + 2
    return number.integers.item() * unit(number.format)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (fixed_point.add, operator.add),
        (fixed_point.subtract, operator.sub),
        (fixed_point.multiply, operator.mul),
    ],
)
@many_examples
@hypothesis.given(a=numbers(), b=numbers())
def test_arithmetic_errs_by_less_than_two_units(ours, theirs, a, b):
    result = ours(a, b)
    assert abs(exact(result) - theirs(exact(a), exact(b))) < 2 * unit(result.format)


@many_examples
@hypothesis.given(a=numbers())
def test_floor_and_truncation_are_exact(a):
    assert exact(fixed_point.floor(a)) == math.floor(exact(a))
    assert exact(fixed_point.truncate(a)) == math.trunc(exact(a))


@many_examples
@hypothesis.given(a=numbers(), target=targets)
def test_conversion_rounds_to_the_nearest_and_saturates(a, target):
    nearest = math.floor(exact(a) / unit(target) + Fraction(1, 2))
    assert fixed_point.convert(a, target).item() == max(-target.limit, min(nearest, target.limit))


@hypothesis.given(value=st.floats(-1e6, 1e6, width=32).filter(lambda value: abs(value) > 1e-9))
def test_a_single_float32_constant_is_exact(value):
    assert exact(fixed_point.from_constant(torch.tensor([value]))) == Fraction(value)
