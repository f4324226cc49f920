"""Applying an ordinary layer to every time step at once, by folding time into the batch."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor, nn

from .._checks import check_sequence
from ..core.call_context import context, set_context
from ..core.layer_step import contains_neurons, input_dtype
from ..synapses.scale_and_rearrange import Rearrange, Reshape, Scale
from ..synapses.torch_call import TorchCall
from ..synapses.weight_access import CONVOLUTIONS, TRANSPOSED_CONVOLUTIONS
from .folded_axis_search import is_in_place_of_a_layer
from .folding_check import call_with_check, reject_lost_axis
from .time_folding_network import folds_time_itself

# A converted network may give these a single number for each sample.
_TAKE_SCALARS = (Rearrange, Reshape, Scale, TorchCall)


def across_time(layer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply an ordinary layer or function to every time step of a sequence, in one call.

    Time is folded into the batch, so the layer receives [T · batch, ...], and batch norm takes its
    statistics over all steps. There is a warning if the layer mixes samples, or keeps state from
    call to call.

    Args:
        layer: a module or a function that takes [batch, ...], such as a convolution.
        x: the sequence [T, batch, ...].

    Example:
        >>> x = torch.rand(20, 4, 1, 28, 28)  # [T, batch, channels, H, W]
        >>> snn.across_time(nn.Conv2d(1, 8, kernel_size=3), x).shape
        torch.Size([20, 4, 8, 26, 26])
    """
    name = getattr(layer, "__name__", type(layer).__name__)
    check_sequence(x)
    if x.dim() < 3 and not (x.dim() == 2 and isinstance(layer, _TAKE_SCALARS)):
        raise ValueError(
            f"{name} needs input [T, batch, features...], got {list(x.shape)}; for a single time "
            "step, use the network's `step`"
        )
    module = layer if isinstance(layer, nn.Module) else None
    if x.dtype == torch.bool:
        x = x.to(torch.get_default_dtype() if module is None else input_dtype(module, x))
    if not torch.jit.is_tracing() and x.stride(0) == 0 and x.shape[0] > 1:
        # In a batch of one, the steps would go on sharing memory, and could not be written to.
        x = x.contiguous()

    folded_shape = x.shape[0], x.shape[1]
    folded = x.flatten(0, 1)
    is_ordinary_layer = module is not None and not contains_neurons(module)
    # Traces need the shape, and so do the neurons of `snn.spiking`, which a function may reach.
    needs_shape = context.router is not None or not is_ordinary_layer
    with set_context(folded_shape=folded_shape) if needs_shape else nullcontext():
        if module is None or torch.compiler.is_compiling():
            output = layer(folded)
        elif is_ordinary_layer:
            _check_convolution_input(module, x)
            output = call_with_check(module, x, folded)
        else:
            _check_neurons_unfold_time(module)
            output = module(folded)
    if not isinstance(output, Tensor):
        raise TypeError(
            f"{name} returns a {type(output).__name__}, but a layer over time must return one "
            "tensor; call it in your own module's forward, and run that with snn.run"
        )
    if not torch.jit.is_tracing() and output.shape[:1] != folded.shape[:1]:
        reject_lost_axis(name, folded, output)
    return output.unflatten(0, folded_shape)


def _check_neurons_unfold_time(layer: nn.Module) -> None:
    """Only a part of a network from `snn.spiking` has neurons that take folded input."""
    is_part = any(map(is_in_place_of_a_layer, layer.modules()))
    if not is_part or any(map(folds_time_itself, layer.modules())):
        raise TypeError(
            f"{type(layer).__name__} contains neurons, which need the time axis; call it directly"
        )


def _check_convolution_input(layer: nn.Module, x: Tensor) -> None:
    if isinstance(layer, CONVOLUTIONS + TRANSPOSED_CONVOLUTIONS):
        looks_unbatched = x.dim() == len(layer.kernel_size) + 2
        if looks_unbatched:
            raise ValueError(
                f"{type(layer).__name__} needs input [T, batch, channels, ...], but got "
                f"{list(x.shape)}. If the time axis is missing, use an encoder such as "
                "snn.ConstantEncoder; if the channels are, add them with x.unsqueeze(2)"
            )
