"""`snn.quantize`: rounding a network's weights to a few bits."""

import math
import warnings
from typing import TypeVar

import torch
from torch import Tensor, nn

from ._checks import check
from ._torch_utils import copy_module
from ._user_code import warn_at_user_line
from .core.state import working_dtype
from .synapses.filter_bank import FilterBank
from .synapses.weight_access import (
    SYNAPTIC_LAYERS,
    assign_weight,
    by_channels,
    effective_weight,
    non_synaptic_weights,
    remove_parametrizations,
)

Model = TypeVar("Model", bound=nn.Module)


@torch.no_grad()
def quantize(model: Model, bits: int, *, per_channel: bool | None = None) -> Model:
    """Copy a model, with its Linear, convolution and learned filter weights quantised.

    A layer's weights become whole multiples of one quantisation step. There are 2^bits − 1 levels
    around zero, or 2^bits from zero up if no weight is negative. The step is the one with the least
    squared error, so rare large weights are clipped.

    The weights stay floats, and biases and neurons are unchanged. A pruned layer keeps its mask,
    and a parametrised one becomes an ordinary layer. A warning names any other weights.

    Args:
        model: any module. It is not changed.
        bits: the number of bits for each weight, from 2 to 8.
        per_channel: whether each output channel has a step of its own. By default, a layer has one
            step. A converted network needs True at 4 bits or fewer, since each channel's weights
            have been divided by its threshold; it gets a warning unless you pass True or False.

    Example:
        >>> layer = nn.Linear(2, 2)
        >>> layer.weight.data = torch.tensor([[3.0, -1.0], [0.03, -0.01]])
        >>> snn.quantize(layer, bits=3).weight[1].abs().tolist()  # the small weights round to 0
        [0.0, 0.0]
        >>> torch.allclose(snn.quantize(layer, bits=3, per_channel=True).weight, layer.weight)
        True
    """
    check("number of bits", bits, tuple(range(2, 9)))
    is_converted = any(name.endswith(".worth") for name, _ in model.named_buffers())
    if is_converted and bits <= 4 and per_channel is None:
        warn_at_user_line(
            "the channels of a converted network differ greatly in scale, so one step for a whole "
            "layer rounds many of them to zero; pass per_channel=True, or False to keep one step"
        )
    model = copy_module(model)
    for path, layer in list(model.named_modules()):
        if isinstance(layer, SYNAPTIC_LAYERS) and not is_fixed_bank(layer):
            remove_parametrizations(layer)
            weight = effective_weight(layer)
            rounded = weight.to(
                working_dtype(weight), memory_format=torch.contiguous_format, copy=True
            )
            channels = by_channels(layer, rounded)
            rows = channels.flatten(2).flatten(0, 1) if per_channel else channels.reshape(1, -1)
            channels.copy_(_round_to_grid(rows, bits).view(channels.shape))
            assign_weight(layer, "weight", rounded, path)
    others = non_synaptic_weights(model)
    if others:
        warnings.warn(
            f"these weights are in no Linear or convolution layer, and keep all their bits: "
            f"{', '.join(others)}",
            stacklevel=3,
        )
    return model


def is_fixed_bank(layer: nn.Module) -> bool:
    """Whether the layer is a bank of filters that are given, and not learned."""
    return isinstance(layer, FilterBank) and "weight" in dict(layer.named_buffers())


def find_best_steps(rows: Tensor, lowest: int, highest: int) -> Tensor:
    """For each row of weights, the quantisation step [rows, 1] with the least squared error.

    The levels are from `lowest` to `highest` times the step. A row of zeros gets the step 0.
    """
    # Try ever smaller steps, beginning with the one that clips nothing.
    unclipped_step = rows.abs().amax(1, keepdim=True) / highest
    best = unclipped_step
    least_error = torch.full_like(unclipped_step, math.inf)
    for attempt in range(80):
        step = unclipped_step * 0.95**attempt
        rounded = (rows / step).round().clamp(lowest, highest) * step
        error = (rounded - rows).square().sum(1, keepdim=True)
        is_better = error < least_error  # never in a row of zeros, whose error is NaN
        best = torch.where(is_better, step, best)
        least_error = torch.where(is_better, error, least_error)
    return best


def _round_to_grid(rows: Tensor, bits: int) -> Tensor:
    """Round each row of weights to whole multiples of its own step."""
    if not rows.any():
        return rows
    highest = 2 ** (bits - 1) - 1 if (rows < 0).any() else 2**bits - 1
    steps = find_best_steps(rows, -highest, highest)
    return torch.where(steps > 0, (rows / steps).round().clamp(-highest, highest) * steps, 0)
