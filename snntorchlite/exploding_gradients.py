"""Finding the spiking layers in which gradients explode over time, for `snn.initialize`."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ._torch_utils import preserve_random_state
from .core.call_context import set_context
from .synapses.recurrent import Feedback

# A gain is about 0.3 in a LIF. It reaches 200 in an integrator whose threshold is 1000
# times its surrogate's width, over 1000 steps, and that is no explosion.
_LIMIT = 1000
# The models that offer `bounded_gradient` have fixed units, and with it they stay below 0.2.
_LIMIT_WITHOUT_BOUND = 2


def measure_gradient_gain(neuron: nn.Module, x: Tensor) -> float:
    """The factor by which the backward pass through `neuron(x)` multiplies a gradient.

    It is the root mean square of x · ∂loss/∂x, when ∂loss/∂spikes is random with variance 1. The
    factor x cancels the input's unit. The result is 0 where there is no gradient to measure.
    """
    if not (isinstance(x, Tensor) and x.is_floating_point() and x.isfinite().all()):
        return 0.0
    x = x.detach().requires_grad_()
    with torch.enable_grad(), set_context(router=None), _preserve_generators(neuron, x):
        try:
            spikes = neuron.forward(x)  # not a call, which would run the hooks again
            (grad,) = torch.autograd.grad(spikes, x, torch.randn_like(spikes))
        except (RuntimeError, TypeError):  # it has no backward pass, or needs more arguments
            return 0.0
    norm = torch.linalg.vector_norm(grad.float() * x.detach().float()).item()
    return math.inf if math.isnan(norm) else norm / math.sqrt(max(1, spikes.numel()))


@contextmanager
def _preserve_generators(neuron: nn.Module, x: Tensor) -> Iterator[None]:
    """Afterwards, put torch's random generators and the neuron's own back as they were."""
    values = [value for part in neuron.modules() for value in vars(part).values()]
    states = [(value, value.get_state()) for value in values if isinstance(value, torch.Generator)]
    with preserve_random_state(x):
        yield
    for generator, state in states:
        generator.set_state(state)


def warn_if_exploding(layers: dict[str, tuple[nn.Module, float]]) -> None:
    """Warn once for each remedy. `layers` maps a name to its neuron and its gain."""
    by_remedy: dict[str, list[str]] = {}
    for name, (neuron, gain) in layers.items():
        limit, remedy = _limit_and_remedy(neuron)
        if gain > limit:
            size = "overflows" if math.isinf(gain) else f"gain {gain:.2g}"
            label = f"{name or type(neuron).__name__} ({size})"
            by_remedy.setdefault(remedy, []).append(label)
    for remedy, labels in by_remedy.items():
        warnings.warn(
            "the gradient explodes over time in these layers, where a LIF's gain is about 0.3: "
            f"{', '.join(labels)}; to train by gradients, {remedy}",
            stacklevel=3,
        )


def _limit_and_remedy(neuron: nn.Module) -> tuple[float, str]:
    for part in neuron.modules():
        if not getattr(part, "bounded_gradient", True):
            remedy = f"build each {type(part).__name__} with bounded_gradient=True"
            return _LIMIT_WITHOUT_BOUND, f"{remedy}, which changes no spike"
    if any(isinstance(part, Feedback) for part in neuron.modules()):
        return _LIMIT, "scale their recurrent weights down, or train on shorter sequences"
    return _LIMIT, (
        "detach their reset and any term of `step` that amplifies v, and give them a surrogate as "
        "wide as the range of v, such as snn.surrogate.ArcTan(2 / 90) for 90 mV"
    )
