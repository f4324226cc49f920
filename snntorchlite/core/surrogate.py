"""Surrogate gradients: the slope that a spike's step function is given in the backward pass.

A surrogate is any function that maps the distance from the threshold, x = v − v_threshold, to that
slope. Pass it to a neuron as `surrogate=`. You can write your own with elementwise torch
operations, and it is compiled into the neuron's fused kernel as these are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_variadic

from .._checks import HALF_PRECISION
from .._private_api import in_forward_mode_ad, in_func_transform, is_exporting, is_observed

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
    """The arctangent surrogate gradient, which is the default of the neurons.

        slope = (α / 2) / (1 + (π α x / 2)²)

    Args:
        alpha: the sharpness α, in 1/mV. A larger value gives a higher and narrower peak.

    Example:
        >>> surrogate = snn.surrogate.ArcTan(alpha=2.0)
        >>> surrogate(torch.tensor([-1.0, 0.0, 1.0]))  # the slope below, at and above the threshold
        tensor([0.0920, 1.0000, 0.0920])
    """

    alpha: float = 2.0

    def __call__(self, x: Tensor) -> Tensor:
        return self.alpha / 2 / (1 + (math.pi / 2 * self.alpha * x) ** 2)


@dataclass(frozen=True)
class Sigmoid(_PositiveFields):
    """The surrogate gradient that is the derivative of a sigmoid, σ(α x).

        slope = α σ(α x) (1 − σ(α x))

    Args:
        alpha: the sharpness α, in 1/mV. A larger value gives a higher and narrower peak.

    Example:
        >>> surrogate = snn.surrogate.Sigmoid(alpha=4.0)
        >>> surrogate(torch.tensor([-1.0, 0.0, 1.0]))  # the slope below, at and above the threshold
        tensor([0.0707, 1.0000, 0.0707])
    """

    alpha: float = 4.0

    def __call__(self, x: Tensor) -> Tensor:
        sigma = torch.sigmoid(self.alpha * x)
        return self.alpha * sigma * (1 - sigma)


@dataclass(frozen=True)
class FastSigmoid(_PositiveFields):
    """The fast-sigmoid surrogate gradient, whose peak at the threshold is always 1.

        slope = 1 / (1 + α |x|)²

    Args:
        alpha: the sharpness α, in 1/mV. A larger value gives a narrower peak.

    Example:
        >>> surrogate = snn.surrogate.FastSigmoid(alpha=1.0)
        >>> surrogate(torch.tensor([-1.0, 0.0, 1.0]))  # the slope below, at and above the threshold
        tensor([0.2500, 1.0000, 0.2500])
    """

    alpha: float = 25.0

    def __call__(self, x: Tensor) -> Tensor:
        return 1 / (1 + self.alpha * x.abs()) ** 2


@dataclass(frozen=True)
class Exponential(_PositiveFields):
    """The surrogate gradient of SLAYER, which falls off exponentially around the threshold.

        slope = height · exp(−α |x|)

    Args:
        alpha: the sharpness α, in 1/mV. A larger value gives a narrower peak.
        height: the slope at the threshold, in 1/mV.

    Example:
        >>> surrogate = snn.surrogate.Exponential(alpha=1.0)
        >>> surrogate(torch.tensor([-1.0, 0.0, 1.0]))  # the slope below, at and above the threshold
        tensor([0.3679, 1.0000, 0.3679])
    """

    alpha: float = 5.0
    height: float = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        return self.height * torch.exp(-self.alpha * x.abs())


@dataclass(frozen=True)
class Triangle(_PositiveFields):
    """The triangular surrogate gradient, which falls linearly to 0 around the threshold.

        slope = max(0, 1 − |x| / width) / width

    Args:
        width: the distance from the threshold at which the slope reaches 0, in mV.

    Example:
        >>> surrogate = snn.surrogate.Triangle(width=1.0)
        >>> surrogate(torch.tensor([-1.0, -0.5, 0.0, 0.5, 1.0]))
        tensor([0.0000, 0.5000, 1.0000, 0.5000, 0.0000])
    """

    width: float = 1.0

    def __call__(self, x: Tensor) -> Tensor:
        return (1 - x.abs() / self.width).clamp(min=0) / self.width


@dataclass(frozen=True)
class Rectangle(_PositiveFields):
    """The rectangular (boxcar) surrogate gradient, which is constant near the threshold.

        slope = 1 / width where |x| < width / 2, and 0 elsewhere

    Args:
        width: the full width of the window around the threshold, in mV.

    Example:
        >>> surrogate = snn.surrogate.Rectangle(width=1.0)
        >>> surrogate(torch.tensor([-1.0, -0.4, 0.0, 0.4, 1.0]))
        tensor([0., 1., 1., 1., 0.])
    """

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


class _StepWithLateSlope(torch.autograd.Function):
    """The same, with the slope computed in the backward pass, which a stepping loop may never run.

    It has the old form without `setup_context`, which is several times faster to call.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, surrogate: Surrogate) -> Tensor:
        ctx.save_for_backward(x)
        ctx.surrogate = surrogate
        return (x >= 0).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad * ctx.surrogate(ctx.saved_tensors[0]), None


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
    if _may_delay_slope(x, surrogate):
        return _StepWithLateSlope.apply(x.clone(), surrogate)  # the caller may change x in place
    return _step_with_slope(x, surrogate(x))


def _may_delay_slope(x: Tensor, surrogate: Surrogate) -> bool:
    """A user's surrogate could change before the backward pass, and a tracer must see the slope."""
    if torch.compiler.is_compiling() or in_func_transform() or is_observed(x):
        return False
    is_built_in = type(surrogate).__module__ == __name__
    return is_built_in and x.dtype not in HALF_PRECISION
