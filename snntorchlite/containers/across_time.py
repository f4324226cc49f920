"""Ordinary layers over time, which is folded into the batch."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..core.call_context import context, within
from ..core.nested_steps import contains_neurons, input_dtype
from ..synapses.weight_access import CONVOLUTIONS, TRANSPOSED_CONVOLUTIONS

_SEQUENCE_LAYERS = (nn.RNNBase, nn.MultiheadAttention)


def across_time(layer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """An ordinary layer or function, applied to every step of x [T, batch, ...] in one call.

    The layer sees [T · batch, ...], so batch norm takes its statistics over all steps.
    """
    name = getattr(layer, "__name__", type(layer).__name__)
    if x.dim() < 3:
        raise ValueError(f"{name} needs input [T, batch, features...], got {list(x.shape)}")
    if x.dtype == torch.bool:
        x = x.to(input_dtype(layer if isinstance(layer, nn.Module) else nn.Identity(), x))
    fold = x.shape[0], x.shape[1]
    # Steps that share their memory would stay so in a batch of one, and refuse to be written to.
    folded = (x if torch.jit.is_tracing() or x.stride(0) else x.contiguous()).flatten(0, 1)
    with nullcontext() if context.router is None else within(fold=fold):
        if isinstance(layer, nn.Module) and not torch.compiler.is_compiling():
            output = _watching_axes(layer, folded)
        else:
            output = layer(folded)
    if not isinstance(output, Tensor):
        raise TypeError(
            f"{name} returns a {type(output).__name__}, but a layer over time must return one "
            "tensor; call it in your own module's forward, and run that by snn.run"
        )
    return output.unflatten(0, fold)


def _watching_axes(layer: nn.Module, folded: Tensor) -> Any:
    """The layer's output, with a warning if it works along the axis of steps and samples."""
    if contains_neurons(layer):
        raise TypeError(
            f"{type(layer).__name__} holds neurons, which need the time axis; call it as it is"
        )
    if (
        isinstance(layer, CONVOLUTIONS + TRANSPOSED_CONVOLUTIONS)
        and folded.dim() == len(layer.kernel_size) + 1
    ):
        raise ValueError(
            f"{type(layer).__name__} needs input [T, batch, channels, ...], and would take steps "
            "and samples for its channels; add that axis with x.unsqueeze(2)"
        )
    if isinstance(layer, (nn.Softmax, nn.LogSoftmax)) and layer.dim in (0, -folded.dim()):
        _warn_of_mixing(layer)
    watch = partial(_check_sequence_axis, folded.shape[0])
    with ExitStack() as hooks:
        for part in layer.modules():
            if isinstance(part, _SEQUENCE_LAYERS):
                hooks.enter_context(part.register_forward_pre_hook(watch, with_kwargs=True))
        return layer(folded)


def _check_sequence_axis(rows: int, layer: Any, args: Any, kwargs: Any) -> None:
    x = next(iter((*args, *kwargs.values())))
    if isinstance(x, Tensor) and rows > 1:
        along, batch = (1, 0) if layer.batch_first and x.dim() == 3 else (0, 1)
        if x.shape[along] == rows and (x.dim() == 2 or x.shape[batch] != rows or along == 0):
            _warn_of_mixing(layer)


def _warn_of_mixing(layer: nn.Module) -> None:
    warnings.warn(
        f"{type(layer).__name__} is given time folded into the batch and works along that axis, so "
        "it mixes samples. For a layer over time, call it in your own module's forward; for one "
        "over tokens, give it [T, batch, tokens, features] and batch_first=True",
        stacklevel=2,
    )
