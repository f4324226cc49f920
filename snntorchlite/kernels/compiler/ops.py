"""The table of operations: all that a fused `step` may do to its input and state."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...backends import Unfusable

COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "bitwise_and": "&", "bitwise_or": "|"}
_INFIX |= {"bitwise_xor": "^", **COMPARISONS}

# The primitives go by the names of torch's aten operations. Arguments arrive cast to one dtype.
OPERATORS = {name: f"{{0}} {sign} {{1}}" for name, sign in _INFIX.items()} | {"neg": "-{0}"}
FUNCTIONS = ("exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "atan")
PRIMITIVES = {*OPERATORS, *FUNCTIONS, "div", "abs", "floor", "sqrt", "pow", "where"}

# Operations whose result is their first argument, perhaps in another dtype.
COPIES = {"_to_copy", "clone", "detach", "alias", "expand", "lift_fresh"}

# Operations whose result is one number, and how to find it among the arguments.
FILLS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("zeros", "zeros_like", "new_zeros", "zero"), lambda *_: 0),
    **dict.fromkeys(("ones", "ones_like", "new_ones"), lambda *_: 1),
    **dict.fromkeys(("full", "full_like", "new_full", "scalar_tensor"), lambda *args: args[-1]),
}


def _minimum(a: Tensor, b: Tensor | float) -> Tensor:
    return torch.where((a <= b) | (a != a), a, b)


def _maximum(a: Tensor, b: Tensor | float) -> Tensor:
    return torch.where((a >= b) | (a != a), a, b)


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None else _maximum(x, min)
    return x if max is None else _minimum(x, max)


def _sign(x: Tensor) -> Tensor:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _softplus(x: Tensor, beta: float = 1, threshold: float = 20) -> Tensor:
    return torch.where(x * beta > threshold, x, (x * beta).exp().log1p() / beta)


def _softplus_backward(grad: Tensor, x: Tensor, beta: float, threshold: float) -> Tensor:
    growth = (x * beta).exp()
    return torch.where(x * beta > threshold, grad, grad * growth / (growth + 1))


def _power(base: Any, exponent: Any) -> Any:
    """Products and roots where the exponent allows, since those vectorise."""
    if isinstance(exponent, Tensor) or exponent not in (0.5, -0.5, *range(-8, 9)):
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


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode is not None:
        raise Unfusable("its step uses `div` with a rounding mode")
    return NotImplemented


# The other operations, in terms of the primitives. NotImplemented means "is one already".
COMPOSITES: dict[str, Callable[..., Any]] = {
    "add": _add,
    "sub": lambda a, b, alpha=1: NotImplemented if alpha == 1 else a - b * alpha,
    "rsub": lambda a, b, alpha=1: torch.sub(b, a, alpha=alpha),
    "mul": lambda a, b: a & b if torch.result_type(a, b) == torch.bool else NotImplemented,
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

# What a step may compute in, by name. Half precision is for storage alone.
DTYPES: dict[torch.dtype, str] = {
    getattr(torch, name): name
    for name in ("bool", "uint8", "int8", "int16", "int32", "int64", "float32", "float64")
}
