"""Applying an ordinary layer to every time step at once, by folding time into the batch."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..core.call_context import context, set_context
from ..core.layer_step import contains_neurons, input_dtype
from ..synapses.weight_access import CONVOLUTIONS, TRANSPOSED_CONVOLUTIONS

_SEQUENCE_LAYERS = (nn.RNNBase, nn.MultiheadAttention)


def across_time(layer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply an ordinary layer or function to every step of x [T, batch, ...] in one call.

    The layer sees [T · batch, ...], so batch norm takes its statistics over all steps.
    """
    name = getattr(layer, "__name__", type(layer).__name__)
    if x.dim() < 3:
        raise ValueError(f"{name} needs input [T, batch, features...], got {list(x.shape)}")
    if x.dtype == torch.bool:
        is_module = isinstance(layer, nn.Module)
        x = x.to(input_dtype(layer, x) if is_module else torch.get_default_dtype())  # type: ignore[arg-type]
    if not torch.jit.is_tracing() and x.stride(0) == 0:
        # In a batch of one, the steps would go on sharing memory, and could not be written to.
        x = x.contiguous()
    folded_shape = x.shape[0], x.shape[1]
    folded = x.flatten(0, 1)
    with nullcontext() if context.router is None else set_context(folded_shape=folded_shape):
        if isinstance(layer, nn.Module) and not torch.compiler.is_compiling():
            output = _call_with_checks(layer, folded)
        else:
            output = layer(folded)
    if not isinstance(output, Tensor):
        raise TypeError(
            f"{name} returns a {type(output).__name__}, but a layer over time must return one "
            "tensor; call it in your own module's forward, and run that with snn.run"
        )
    return output.unflatten(0, folded_shape)


def _call_with_checks(layer: nn.Module, folded: Tensor) -> Any:
    """Call the layer, and raise or warn if it works along the axis of steps and samples."""
    if contains_neurons(layer):
        raise TypeError(
            f"{type(layer).__name__} contains neurons, which need the time axis; call it directly"
        )
    if isinstance(layer, CONVOLUTIONS + TRANSPOSED_CONVOLUTIONS):
        looks_unbatched = folded.dim() == len(layer.kernel_size) + 1
        if looks_unbatched:
            raise ValueError(
                f"{type(layer).__name__} needs input [T, batch, channels, ...], and would take "
                "steps and samples for its channels; add that axis with x.unsqueeze(2)"
            )
    if isinstance(layer, (nn.Softmax, nn.LogSoftmax)) and layer.dim in (0, -folded.dim()):
        _warn_of_mixing(layer)
    check_axis = partial(_check_sequence_axis, folded.shape[0])
    with ExitStack() as hooks:
        for part in layer.modules():
            if isinstance(part, _SEQUENCE_LAYERS):
                hooks.enter_context(part.register_forward_pre_hook(check_axis, with_kwargs=True))
        return layer(folded)


def _check_sequence_axis(folded_size: int, layer: Any, args: Any, kwargs: Any) -> None:
    """Warn if an RNN or an attention layer takes the folded axis for its sequence."""
    x = next(iter((*args, *kwargs.values())))
    if not isinstance(x, Tensor) or folded_size <= 1:
        return
    if layer.batch_first and x.dim() == 3:
        # If both axes have the folded size, the first one is taken to be the folded axis.
        mixes_samples = x.shape[1] == folded_size and x.shape[0] != folded_size
    else:
        mixes_samples = x.shape[0] == folded_size
    if mixes_samples:
        _warn_of_mixing(layer)


def _warn_of_mixing(layer: nn.Module) -> None:
    warnings.warn(
        f"{type(layer).__name__} is given time folded into the batch and works along that axis, so "
        "it mixes samples. For a layer over time, call it in your own module's forward; for one "
        "over tokens, give it [T, batch, tokens, features] and batch_first=True",
        stacklevel=2,
    )
