"""Running layers one after another: over a whole sequence, and for a single step."""

from typing import Any

import torch
from torch import Tensor, nn

from .._checks import HALF_PRECISION, check_sequence, has_values
from .._modification_checks import is_unmodified
from .._private_api import named_layers, stored_tensor
from .._user_code import warn_at_user_line
from ..core.call_context import context, set_context
from ..core.layer_step import (
    contains_neurons,
    input_dtype,
    must_call_forward,
    probe_layer,
    shape_trial,
    step_layer,
)
from ..core.method_overrides import has_custom_forward
from ..core.neuron import Neuron
from ..core.state import State, add_prefix, strip_prefix
from ..synapses.event_linear import EventLinear
from ..synapses.scale_and_rearrange import Scale
from ..synapses.stand_ins import find_stand_in
from .across_time import across_time
from .constant_input_shortcut import apply_once, is_constant_over_time, repeat_over_time
from .folding_check import check_torch_sequential

Layers = list[tuple[str, nn.Module]]

_TORCH_LAYERS = {value for value in vars(nn).values() if isinstance(value, type)}
_KNOWN_LAYERS = {EventLinear, Scale, *_TORCH_LAYERS}
# The most common layers, and the numbers of dimensions that a batch for them may have.
_INPUT_DIMS = {nn.Linear: (2, 3), EventLinear: (2, 3), nn.Conv1d: (3,)}


def chain_forward(layers: Layers, x: Tensor) -> Tensor:
    """The last layer's output for the sequence x [T, batch, ...].

    Between layers that are known not to mind, x may stay expanded over time, or channels-last. It
    is made contiguous again before the user's own code sees it, which might call `view`.
    """
    for index, (_, layer) in enumerate(layers):
        if _declares_sequence(layer):
            before, after = layers[:index], layers[index + 1 :]
            return _forward_from(layer, chain_forward(before, x).contiguous(), after)
    if not has_values(x):  # a traced graph takes no shortcuts, since it must serve other input too
        for _, layer in layers:
            x = _call_layer(layer, x)
        return x

    may_have_odd_layout = context.keeps_layout
    if is_constant_over_time(x):
        x, later_layers = _apply_to_one_step(layers, x)
        may_have_odd_layout |= len(later_layers) < len(layers)
        layers = later_layers
    for _, layer in layers:
        stand_in = find_stand_in(layer, x)
        if stand_in is not None:
            x = across_time(stand_in, x)
            may_have_odd_layout = True
            continue
        takes_any_layout = _takes_any_layout(layer)
        if may_have_odd_layout and not takes_any_layout:
            x = x.contiguous()
            may_have_odd_layout = False
        with set_context(keeps_layout=takes_any_layout):
            x = _call_layer(layer, x)
        if takes_any_layout and isinstance(layer, Neuron):
            may_have_odd_layout = True
    return x.contiguous() if may_have_odd_layout and not context.keeps_layout else x


def chain_initial_state(layers: Layers, x: Tensor) -> State:
    """The initial state for one step's input x, which each layer's trial output leads on to."""
    layers = list(layers)
    while layers and not contains_neurons(layers[-1][1]):  # these have no state, and need not run
        layers.pop()
    state: State = {}
    for name, layer in layers:
        if contains_neurons(layer):
            x, layer_state = probe_layer(layer, x)
            state |= add_prefix(name, layer_state)
        else:
            with shape_trial(layer, x), torch.no_grad():
                x = _step_ordinary_layer(layer, x.clone())
    return state


def chain_step(layers: Layers, x: Tensor, state: State) -> tuple[Tensor, State]:
    new_state: State = {}
    for name, layer in layers:
        if contains_neurons(layer):
            x, layer_state = step_layer(layer, x, strip_prefix(name, state))
            new_state |= add_prefix(name, layer_state)
        else:
            x = _step_ordinary_layer(layer, x)
    return x, new_state


def _apply_to_one_step(layers: Layers, x: Tensor) -> tuple[Tensor, Layers]:
    """Pass constant input through as many layers as need only one step. Also returns the rest."""
    steps, first = len(x), x[:1]
    done = 0
    for _, layer in layers:
        output = apply_once(layer, first, steps)
        if output is None:
            break
        first = output
        done += 1
    return repeat_over_time(first, steps), layers[done:]


def _declares_sequence(layer: nn.Module) -> bool:
    """True for a layer that asks for [T, batch, ...], or has a part that does."""
    # `getattr(layer, ...)` would raise and catch an exception for every other layer.
    if layer.__dict__.get("takes_sequence", getattr(type(layer), "takes_sequence", False)):
        return True
    return any(_declares_sequence(part) for _, part in named_layers(layer))


def _forward_from(sequence_layer: nn.Module, x: Tensor, later_layers: Layers) -> Tensor:
    """Call a layer that takes the whole sequence x, and then the layers after it."""
    if isinstance(sequence_layer, nn.RNNBase):
        time_axis = 1 if sequence_layer.batch_first and x.dim() == 3 else 0
        output = sequence_layer(x.transpose(0, time_axis))[0].transpose(0, time_axis)
    elif contains_neurons(sequence_layer):
        output = _call_layer(sequence_layer, x)
    else:
        output = sequence_layer(x)
        _warn_if_chunks_differ(sequence_layer, x, output)
    if not later_layers:
        return output
    check_sequence(output)
    if not _has_lost_time_axis(x, output):
        return chain_forward(later_layers, output)
    for name, layer in later_layers:
        if contains_neurons(layer):
            raise ValueError(
                f"layer {name} needs the time axis, but {type(sequence_layer).__name__} before it "
                f"has removed that, and gives {list(output.shape)}; change their order"
            )
        output = layer(output)
    return output


def _warn_if_chunks_differ(layer: nn.Module, x: Tensor, output: Any) -> None:
    """A layer that sums over each chunk is meant to. One that filters over time is cut short."""
    is_resumed = getattr(context.router, "given", None) is not None
    if not (is_resumed and isinstance(output, Tensor) and has_values(x)):
        return
    has_rnn = any(isinstance(part, nn.RNNBase) for part in layer.modules())
    if not (has_rnn or _has_lost_time_axis(x, output)):
        warn_at_user_line(
            f"{type(layer).__name__} takes a whole sequence but has no state, so it starts anew in "
            "each chunk; run the sequence at once, or write it as an snn.Neuron"
        )


def _has_lost_time_axis(x: Tensor, output: Tensor) -> bool:
    if output.shape == x.shape[1:]:
        return True
    has_batch_second = output.dim() >= 3 and output.shape[1] == x.shape[1]
    return output.dim() < x.dim() and not has_batch_second


def _call_layer(layer: nn.Module, x: Tensor) -> Tensor:
    if not contains_neurons(layer):
        return across_time(layer, x)
    if type(layer) is nn.Sequential and has_values(x) and x.dim() >= 3:
        check_torch_sequential(layer)
    must_match_step = context.router is not None and context.router.must_match_step
    if must_match_step and isinstance(layer, Neuron) and has_custom_forward(layer):
        return layer(x) if must_call_forward(layer, x, batch_axis=1) else layer.run(x).spikes
    return layer(x)


def _step_ordinary_layer(layer: nn.Module, x: Tensor) -> Tensor:
    if _needs_no_checks(layer, x):
        return layer(x)
    if _declares_sequence(layer):
        raise ValueError(
            f"{type(layer).__name__} takes a whole sequence, so the network cannot run one step at "
            "a time; call it on the sequence, or use `run` for chunks"
        )
    # Spikes may come as bool, and the loop over time keeps half precision as float32.
    if x.dtype in (torch.bool, torch.float32):
        dtype = input_dtype(layer, x)
        if x.dtype == torch.bool or dtype in HALF_PRECISION:
            x = x.to(dtype)
    if x.dim() < 2 or x.is_meta:  # the kernels' tracer steps with meta tensors
        return layer(x)
    stand_in = find_stand_in(layer, x[None]) if has_values(x) else None
    if stand_in is not None:  # as for a sequence, so that both give the same sums
        return across_time(stand_in, x[None])[0].contiguous()
    return across_time(layer, x[None])[0]


def _needs_no_checks(layer: nn.Module, x: Tensor) -> bool:
    """True for the usual step, in which the checks of `across_time` would cost more than the layer.

    The layer is known to treat each sample by itself, and x is a batch in its weights' dtype.
    """
    dims = _INPUT_DIMS.get(type(layer))
    if dims is None or x.dim() not in dims or context.router is not None:
        return False
    if "takes_sequence" in layer.__dict__ or "forward" in layer.__dict__:
        return False
    weight = stored_tensor(layer, "weight")
    return weight is not None and x.dtype is weight.dtype


def _takes_any_layout(layer: nn.Module) -> bool:
    """True if the layer is known to work on input that is not contiguous."""
    if not is_unmodified(layer):
        return False
    if isinstance(layer, Neuron):
        return not has_custom_forward(layer)
    if vars(type(layer)).get("takes_any_layout"):
        return True
    return type(layer) in _KNOWN_LAYERS and not named_layers(layer)
