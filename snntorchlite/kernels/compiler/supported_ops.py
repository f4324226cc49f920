"""Every operation that a fused `step` may apply to its input and state, by its aten name.

The code generators implement only the primitives. Every other operation is a copy, a fill, or is
decomposed into primitives here.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...backends import Unfusable

# The dtypes that a step may compute in, with their names. Half precision is only for storage.
DTYPES: dict[torch.dtype, str] = {
    getattr(torch, name): name
    for name in ("bool", "uint8", "int8", "int16", "int32", "int64", "float32", "float64")
}

# Primitives that are written the same way in numba and in Triton. {0} and {1} are the arguments,
# which have already been cast to one dtype.
COMPARISONS = {
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
}
OPERATORS = {
    "neg": "-{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "bitwise_xor": "{0} ^ {1}",
    "bitwise_right_shift": "{0} >> {1}",
    **COMPARISONS,
}
# Primitives that each device takes from its maths library, under the same name.
MATH_FUNCTIONS = ("exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "atan")
PRIMITIVES = {*OPERATORS, *MATH_FUNCTIONS, "div", "abs", "floor", "sqrt", "pow", "where"}

# Operations whose result is their first argument, perhaps in another dtype.
COPIES = {"_to_copy", "clone", "detach", "alias", "expand", "lift_fresh"}

# Operations that fill a tensor with one number, each with a function from its arguments to that.
FILLS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("zeros", "zeros_like", "new_zeros", "zero"), lambda *_: 0),
    **dict.fromkeys(("ones", "ones_like", "new_ones"), lambda *_: 1),
    **dict.fromkeys(("full", "full_like", "new_full", "scalar_tensor"), lambda *args: args[-1]),
}

_CHEAP_EXPONENTS = (0.5, -0.5, *range(-8, 9))


def _minimum(a: Tensor, b: Tensor | float) -> Tensor:
    return torch.where(_or_nan(a <= b, a), a, b)


def _maximum(a: Tensor, b: Tensor | float) -> Tensor:
    return torch.where(_or_nan(a >= b, a), a, b)


def _or_nan(condition: Tensor, x: Tensor) -> Tensor:
    """The condition, or that x is NaN, which torch's minimum and maximum pass on."""
    return condition | (x != x) if x.is_floating_point() else condition


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    if min is not None:
        x = _maximum(x, min)
    if max is not None:
        x = _minimum(x, max)
    return x


def _sign(x: Tensor) -> Tensor:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    return torch.where(x * beta > threshold, x, (x * beta).exp().log1p() / beta)


def _softplus_backward(grad: Tensor, x: Tensor, beta: float, threshold: float) -> Tensor:
    exponential = (x * beta).exp()
    return torch.where(x * beta > threshold, grad, grad * exponential / (exponential + 1))


def _power(base: Any, exponent: Any) -> Any:
    """Use products and square roots if the exponent allows it, because those vectorise."""
    if isinstance(exponent, Tensor) or exponent not in _CHEAP_EXPONENTS:
        return NotImplemented
    if exponent < 0:
        return _power(base, -exponent).reciprocal()
    if exponent == 0:
        return torch.ones_like(base)
    if exponent == 0.5:
        return base.sqrt()
    base = base.to(torch.result_type(base, exponent))
    return base if exponent == 1 else _power(base, exponent - 1) * base


def _add(a: Any, b: Any, alpha: float = 1) -> Any:
    if torch.result_type(a, b) == torch.bool:
        return a | b
    return NotImplemented if alpha == 1 else a + b * alpha


def _multiply(a: Any, b: Any) -> Any:
    if torch.result_type(a, b) == torch.bool:
        return a & b
    return NotImplemented


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode is not None:
        raise Unfusable("its step uses `div` with a rounding mode")
    return NotImplemented


# The other operations, written in terms of the primitives. A function returns NotImplemented if,
# with these arguments, the operation is already a primitive.
DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "add": _add,
    "sub": lambda a, b, alpha=1: NotImplemented if alpha == 1 else a - b * alpha,
    "rsub": lambda a, b, alpha=1: torch.sub(b, a, alpha=alpha),
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "reciprocal": lambda x: torch.ones_like(x) / x,
    "rsqrt": lambda x: x.sqrt().reciprocal(),
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "ceil": lambda x: -(-x).floor(),
    "sgn": _sign,
    "sign": _sign,
    "isnan": lambda x: x != x,
    "minimum": _minimum,
    "maximum": _maximum,
    "clamp": _clamp,
    "clamp_min": _maximum,
    "clamp_max": _minimum,
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "hardtanh_backward": lambda grad, x, low, high: torch.where((x <= low) | (x >= high), 0, grad),
    "relu": lambda x: _maximum(x, 0),
    "threshold_backward": lambda grad, x, threshold: torch.where(x <= threshold, 0, grad),
    "masked_fill": lambda x, mask, value: torch.where(mask, value, x),
    "bitwise_not": lambda x: x ^ (True if x.dtype == torch.bool else -1),
    "logical_not": lambda x: x == 0,
    "logical_and": lambda a, b: a.bool() & b.bool(),
    "logical_or": lambda a, b: a.bool() | b.bool(),
    "logical_xor": lambda a, b: a.bool() ^ b.bool(),
    "sigmoid": lambda x: (1 + (-x).exp()).reciprocal(),
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "softplus": _softplus,
    "softplus_backward": _softplus_backward,
}
