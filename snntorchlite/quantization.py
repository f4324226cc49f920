"""Weights of few bits."""

import warnings
from typing import TypeVar

import torch
from torch import Tensor, nn

from ._modes import copied
from .neurons.constants import check
from .neurons.state import working_dtype
from .synapses.filters import FilterBank
from .synapses.weighted import SYNAPTIC_LAYERS, assign, current, make_plain, other_weights

Model = TypeVar("Model", bound=nn.Module)


@torch.no_grad()
def quantize(model: Model, bits: int) -> Model:
    """A copy whose Linear, convolution and learned filter weights have `bits`, from 2 to 8.

    A layer's weights become whole multiples of one step: 2^bits − 1 levels around zero, or 2^bits
    from zero up if none is negative. The step is the one with the least squared error, so rare
    large weights are clipped. Weights stay floats; biases and neurons are unchanged. A pruned
    layer keeps its mask, and a parametrised one becomes plain. A warning names any other weights.
    """
    check("number of bits", bits, tuple(range(2, 9)))
    model = copied(model)
    for path, layer in list(model.named_modules()):
        is_fixed_bank = isinstance(layer, FilterBank) and "weight" in dict(layer.named_buffers())
        if isinstance(layer, SYNAPTIC_LAYERS) and not is_fixed_bank:
            make_plain(layer)
            weight = current(layer)
            assign(layer, "weight", _rounded(weight.to(working_dtype(weight)), bits), path)
    if others := other_weights(model):
        warnings.warn(
            f"these weights are in no Linear or convolution layer, and keep all their bits: "
            f"{', '.join(others)}",
            stacklevel=3,
        )
    return model


def _rounded(weight: Tensor, bits: int) -> Tensor:
    if not weight.any():
        return weight
    highest = 2 ** (bits - 1) - 1 if (weight < 0).any() else 2**bits - 1
    steps = (weight.abs().max() / highest * 0.95**shrink for shrink in range(80))
    candidates = ((weight / step).round().clamp(-highest, highest) * step for step in steps)
    return min(candidates, key=lambda rounded: (rounded - weight).square().sum().item())
