"""`snn.quantize`: rounding a network's weights to a few bits."""

import warnings
from typing import TypeVar

import torch
from torch import Tensor, nn

from ._checks import check
from ._torch_utils import copy_module
from .core.state import working_dtype
from .synapses.filter_bank import FilterBank
from .synapses.weight_access import (
    SYNAPTIC_LAYERS,
    assign_weight,
    effective_weight,
    non_synaptic_weights,
    remove_parametrizations,
)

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
    model = copy_module(model)
    for path, layer in list(model.named_modules()):
        is_fixed_bank = isinstance(layer, FilterBank) and "weight" in dict(layer.named_buffers())
        if isinstance(layer, SYNAPTIC_LAYERS) and not is_fixed_bank:
            remove_parametrizations(layer)
            weight = effective_weight(layer)
            assign_weight(
                layer, "weight", _round_to_grid(weight.to(working_dtype(weight)), bits), path
            )
    others = non_synaptic_weights(model)
    if others:
        warnings.warn(
            f"these weights are in no Linear or convolution layer, and keep all their bits: "
            f"{', '.join(others)}",
            stacklevel=3,
        )
    return model


def _round_to_grid(weight: Tensor, bits: int) -> Tensor:
    if not weight.any():
        return weight
    highest = 2 ** (bits - 1) - 1 if (weight < 0).any() else 2**bits - 1
    # Try ever smaller steps, beginning with the one that clips nothing.
    unclipped_step = weight.abs().max() / highest
    steps = (unclipped_step * 0.95**attempt for attempt in range(80))
    candidates = ((weight / step).round().clamp(-highest, highest) * step for step in steps)
    return min(candidates, key=lambda rounded: (rounded - weight).square().sum().item())
