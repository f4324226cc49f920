"""Surrogate gradients: the slope that a spike's step function is given in the backward pass.

A surrogate is any function from the distance to the threshold, x = v − v_threshold, to that
slope. Write your own with elementwise torch operations, and it fuses like these.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_variadic

from .._private_api import in_forward_mode_ad, in_func_transform, is_exporting

__all__ = ["ArcTan", "Exponential", "FastSigmoid", "Rectangle", "Sigmoid", "Triangle"]

Surrogate = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _PositiveFields:
    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not 0 < value < math.inf:
                raise ValueError(f"{field.name} must be positive and finite, got {value}")


@dataclass(frozen=True)
class ArcTan(_PositiveFields):
    """slope = (α / 2) / (1 + (π α x / 2)²). The default."""

    alpha: float = 2.0

    def __call__(self, x: Tensor) -> Tensor:
        return self.alpha / 2 / (1 + (math.pi / 2 * self.alpha * x) ** 2)


@dataclass(frozen=True)
class Sigmoid(_PositiveFields):
    """slope = α σ(α x) (1 − σ(α x))."""

    alpha: float = 4.0

    def __call__(self, x: Tensor) -> Tensor:
        sigma = torch.sigmoid(self.alpha * x)
        return self.alpha * sigma * (1 - sigma)


@dataclass(frozen=True)
class FastSigmoid(_PositiveFields):
    """slope = 1 / (1 + α |x|)²."""

    alpha: float = 25.0

    def __call__(self, x: Tensor) -> Tensor:
        return 1 / (1 + self.alpha * x.abs()) ** 2


@dataclass(frozen=True)
class Exponential(_PositiveFields):
    """slope = height · exp(−α |x|), as in SLAYER."""

    alpha: float = 5.0
    height: float = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        return self.height * torch.exp(-self.alpha * x.abs())


@dataclass(frozen=True)
class Triangle(_PositiveFields):
    """slope = max(0, 1 − |x| / width) / width."""

    width: float = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        return (1 - x.abs() / self.width).clamp(min=0) / self.width


@dataclass(frozen=True)
class Rectangle(_PositiveFields):
    """slope = 1 / width where |x| < width / 2, else 0."""

    width: float = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        return (x.abs() < self.width / 2).to(x.dtype) / self.width


class _StepWithSlope(torch.autograd.Function):
    """The Heaviside step function of x, whose gradient is the given slope."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, slope: Tensor) -> Tensor:
        return (x >= 0).to(x.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad * ctx.saved_tensors[0], None


class _StepWithForwardSlope(_StepWithSlope):
    """The same for forward-mode gradients. It is apart because torch.compile rejects a `jvp`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])

    @staticmethod
    def jvp(ctx: Any, x_tangent: Tensor, slope_tangent: Tensor) -> Tensor:
        return x_tangent * ctx.saved_tensors[0]


def _step_with_slope(x: Tensor, slope: Tensor) -> Tensor:
    if has_torch_function_variadic(x, slope):  # lets the tracer record this as one call
        return handle_torch_function(_step_with_slope, (x, slope), x, slope)
    return _StepWithSlope.apply(x, slope)


def spike(x: Tensor, surrogate: Surrogate) -> Tensor:
    """1 where x ≥ 0, else 0, with the gradient `surrogate(x)`."""
    is_traced = torch.jit.is_tracing()  # it must record the same graph with and without gradients
    may_need_gradient = torch.is_grad_enabled() or is_traced
    if not (may_need_gradient and x.is_floating_point()):
        return (x >= 0).to(x.dtype)
    if is_traced or is_exporting():
        # These graphs lose a custom gradient, so add a zero that has the surrogate's slope.
        zero_with_slope = (x - x.detach()) * surrogate(x).detach()
        return (x >= 0).to(x.dtype) + zero_with_slope.nan_to_num(0)
    if in_forward_mode_ad():
        return _StepWithForwardSlope.apply(x, surrogate(x))
    if not (x.requires_grad or in_func_transform()):
        return (x >= 0).to(x.dtype)
    return _step_with_slope(x, surrogate(x))
