"""Makes each kind of noise that a `step` may draw out of uniform random numbers.

Every function here takes a uniform number u from [0, 1), followed by the arguments of the call to
torch that it stands for. So generated code needs only one random number generator.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...backends import Unfusable

_MAX_POISSON_RATE = 100  # events in one step


def from_uniform(draw: partial[Tensor]) -> Callable[[Tensor], Tensor]:
    """The elementwise function that gives uniform numbers the distribution of `draw`."""
    distribution = _DISTRIBUTIONS[draw.func.__name__]
    return lambda u: distribution(u, *draw.args, **draw.keywords)


def _uniform(u: Tensor, *_: Any, **__: Any) -> Tensor:
    return u


def _standard_normal(u: Tensor, *_: Any, **__: Any) -> Tensor:
    """The Box–Muller transform, which draws a second uniform number."""
    return (-2 * (1 - u).log()).sqrt() * (2 * math.pi * torch.rand_like(u)).cos()


def _normal(u: Tensor, mean: Any, std: Any = 1.0, *_: Any, **__: Any) -> Tensor:
    return mean + std * _standard_normal(u)


def _bernoulli(u: Tensor, input: Tensor, p: Any = None, *_: Any, **__: Any) -> Tensor:
    return u < (input if p is None else p)


def _whole_number(u: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Serves `randint` and `randint_like`, whose only whole-number arguments are their limits."""
    limits = [arg for arg in args if isinstance(arg, int)]
    high = kwargs["high"] if "high" in kwargs else limits.pop()
    low = kwargs.get("low", limits[0] if limits else 0)
    return low + (u * (high - low)).floor()


def _poisson(u: Tensor, input: Tensor, *_: Any, **__: Any) -> Tensor:
    """Counts the values of the cumulative distribution that u has reached."""
    rate = input.double()
    highest_rate = rate.max().item()
    if highest_rate > _MAX_POISSON_RATE:
        raise Unfusable(
            f"its step draws Poisson noise at over {_MAX_POISSON_RATE} events a step (at such a "
            "rate, use torch.randn)"
        )
    probability = cumulative = (-rate).exp()
    count = torch.zeros_like(u)
    # Beyond six standard deviations, the probability is below the resolution of u.
    for events in range(1, math.ceil(highest_rate + 6 * math.sqrt(highest_rate)) + 6):
        count = count + (u >= cumulative.float())
        probability = probability * rate / events
        cumulative = cumulative + probability
    return count


_DISTRIBUTIONS: dict[str, Callable[..., Tensor]] = {
    "rand": _uniform,
    "rand_like": _uniform,
    "randn": _standard_normal,
    "randn_like": _standard_normal,
    "randint": _whole_number,
    "randint_like": _whole_number,
    "normal": _normal,
    "bernoulli": _bernoulli,
    "poisson": _poisson,
}
