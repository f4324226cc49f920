"""Weights of few bits."""

import copy
from typing import TypeVar

import torch
from torch import Tensor, nn

from .neurons.base import working_dtype
from .neurons.constants import check
from .synapses.weighted import SYNAPTIC_LAYERS

Model = TypeVar("Model", bound=nn.Module)


@torch.no_grad()
def quantize(model: Model, bits: int) -> Model:
    """A copy whose Linear, convolution and learned filter weights have `bits`, from 2 to 8.

    A layer's weights become whole multiples of one step: 2^bits − 1 levels around zero, or 2^bits
    from zero up if none is negative. The step is the one with the least squared error, so rare
    large weights are clipped. Weights stay floats; biases and neurons are unchanged.
    """
    check("number of bits", bits, tuple(range(2, 9)))
    model = copy.deepcopy(model)
    for layer in model.modules():
        if isinstance(layer, SYNAPTIC_LAYERS) and isinstance(layer.weight, nn.Parameter):
            layer.weight.copy_(_rounded(layer.weight.to(working_dtype(layer.weight)), bits))
    return model


def _rounded(weight: Tensor, bits: int) -> Tensor:
    if not weight.any():
        return weight
    highest = 2 ** (bits - 1) - 1 if (weight < 0).any() else 2**bits - 1
    steps = (weight.abs().max() / highest * 0.95**shrink for shrink in range(80))
    candidates = ((weight / step).round().clamp(-highest, highest) * step for step in steps)
    return min(candidates, key=lambda rounded: (rounded - weight).square().sum().item())
