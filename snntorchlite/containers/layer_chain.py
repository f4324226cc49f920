"""A chain of layers: over a whole sequence, at rest, and for one step."""

import torch
from torch import Tensor, nn

from .._checks import HALF_PRECISION, has_values
from .._private_api import has_hooks, named_layers
from ..core.call_context import context, within
from ..core.nested_steps import (
    advance,
    contains_neurons,
    input_dtype,
    is_called_whole,
    rest_of,
    trial,
)
from ..core.neuron import Neuron
from ..core.state import State, add_prefix, strip_prefix
from ..core.state_routing import has_own_forward
from ..synapses.event_conv_pool import faster_form
from ..synapses.event_linear import EventLinear
from ..synapses.scale_and_rearrange import Scale
from .across_time import across_time
from .constant_input import held_step, passed_once

Layers = list[tuple[str, nn.Module]]

_STOCK_LAYERS = {
    EventLinear,
    Scale,
    *(kind for kind in vars(nn).values() if isinstance(kind, type)),
}


def over_time(layers: Layers, x: Tensor) -> Tensor:
    if not isinstance(x, Tensor):
        raise TypeError(f"the input must be a tensor [T, batch, ...], got {type(x).__name__}")
    if not has_values(x):
        for _, layer in layers:
            x = _called(layer, x)
        return x
    # Between layers that cannot tell, x may stay expanded over time, or channels-last.
    held, is_private = held_step(x), context.keeps_layout
    for _, layer in layers:
        if held is not None and (held := passed_once(layer, held, len(x))) is not None:
            x, is_private = held.expand(len(x), *held.shape[1:]), True
            continue
        if (faster := faster_form(layer, x)) is not None:
            x, is_private = across_time(faster, x), True
            continue
        is_trusted = _takes_any_layout(layer)
        x = x.contiguous() if is_private and not is_trusted else x
        with within(keeps_layout=is_trusted):
            x = _called(layer, x)
        is_private = is_trusted and (is_private or isinstance(layer, Neuron))
    return x.contiguous() if is_private and not context.keeps_layout else x


def at_rest(layers: Layers, x: Tensor) -> State:
    state: State = {}
    layers = list(layers)
    while layers and not contains_neurons(layers[-1][1]):
        layers.pop()
    for name, layer in layers:
        if contains_neurons(layer):
            x, own = rest_of(layer, x)
            state |= add_prefix(name, own)
        else:
            with trial(layer, x), torch.no_grad():
                x = _ordinary_step(layer, x.clone())
    return state


def stepped(layers: Layers, x: Tensor, state: State) -> tuple[Tensor, State]:
    new_state: State = {}
    for name, layer in layers:
        if contains_neurons(layer):
            x, own = advance(layer, x, strip_prefix(name, state))
            new_state |= add_prefix(name, own)
        else:
            x = _ordinary_step(layer, x)
    return x, new_state


def _called(layer: nn.Module, x: Tensor) -> Tensor:
    if not contains_neurons(layer):
        return across_time(layer, x)
    is_stepwise = context.router is not None and context.router.is_stepwise
    if (
        is_stepwise
        and isinstance(layer, Neuron)
        and has_own_forward(layer)
        and not is_called_whole(layer, x, 1)
    ):
        return layer.run(x).spikes
    return layer(x)


def _ordinary_step(layer: nn.Module, x: Tensor) -> Tensor:
    if x.dtype in (torch.bool, torch.float32) and (dtype := input_dtype(layer, x)) != x.dtype:
        # Spikes come as bool, and a loop over time holds half precision as float32.
        x = x.to(dtype) if x.dtype == torch.bool or dtype in HALF_PRECISION else x
    return across_time(layer, x[None])[0] if x.dim() > 1 and not x.is_meta else layer(x)


def _takes_any_layout(layer: nn.Module) -> bool:
    if has_hooks(layer) or "forward" in vars(layer):
        return False
    if isinstance(layer, Neuron):
        return not has_own_forward(layer)
    if vars(type(layer)).get("takes_any_layout"):
        return True
    return type(layer) in _STOCK_LAYERS and not named_layers(layer)
