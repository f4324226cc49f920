"""`snn.spiking`: a copy of an ordinary network, with neurons in place of its ReLUs."""

import copy
import warnings
from collections.abc import Callable
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, fx, nn

from .._checks import has_values
from .._eager_execution import unwrap_compiled
from .._private_api import named_layers
from .._torch_utils import copy_module
from ..core.call_context import context
from ..core.layer_step import contains_neurons
from ..synapses.dropout import Dropout
from .folded_axis_search import choose_folded_axis, is_in_place_of_a_layer
from .folding_check import warn_of_foreign_neurons
from .time_folding_network import make_blank, make_fold_time

Model = TypeVar("Model", bound=nn.Module)

_RELUS = (nn.ReLU, nn.ReLU6)
_OTHER_ACTIVATIONS = (
    nn.CELU,
    nn.ELU,
    nn.GELU,
    nn.Hardswish,
    nn.LeakyReLU,
    nn.Mish,
    nn.PReLU,
    nn.SELU,
    nn.SiLU,
)
_ACTIVATION_FUNCTIONS = {"relu", "relu_", "relu6", "leaky_relu", "gelu", "silu"}


def spiking(ann: Model, make_neuron: Callable[[], nn.Module]) -> Model:
    """Copy an ordinary network (an ANN), with a spiking neuron in place of each `nn.ReLU`.

    The copy maps [T, batch, ...] to [T, batch, ...]. It is a starting point for training by
    surrogate gradients, and does not give the ANN's answers; use `convert` for that.

    The network's own `forward` runs with time folded into the batch of every input that is
    [T, batch, features...], and `nn.Dropout` becomes `snn.Dropout`. Every layer keeps its path, so
    the ANN's state_dict loads into the copy. A warning names the activations that stay analogue.

    Args:
        ann: the network, such as one of torchvision's ResNets or VGGs.
        make_neuron: a function that returns a new neuron at each call.

    Example:
        >>> ann = nn.Sequential(nn.Linear(5, 8), nn.ReLU(), nn.Linear(8, 3))
        >>> net = snn.spiking(ann, lambda: snn.LIF.from_decay(0.9))
        >>> [type(layer).__name__ for layer in net.children()]
        ['Linear', 'LIF', 'Linear']
        >>> net(torch.rand(20, 4, 5)).shape
        torch.Size([20, 4, 3])
    """
    if not isinstance(ann, nn.Module) or isinstance(make_neuron, nn.Module):
        raise TypeError(
            "snn.spiking takes a module, and a function that makes a neuron; write "
            "snn.spiking(ann, lambda: snn.LIF.from_decay(0.9))"
        )
    net: Any = copy_module(unwrap_compiled(ann))
    _check_ann(net)
    warn_of_foreign_neurons(net)
    analogue = _find_analogue_activations(net)
    if analogue:
        warnings.warn(
            f"these activations stay analogue: {', '.join(analogue)}; make each an nn.ReLU module",
            stacklevel=2,
        )
    device = next(chain(net.parameters(), net.buffers()), torch.empty(0)).device
    for parent in list(net.modules()):
        for name, layer in named_layers(parent):
            replacement = _make_replacement(layer, make_neuron)
            if replacement is not None:
                replacement = replacement.to(device).train(layer.training)
                _add_unfolding_hooks(replacement)
                parent.add_module(name, replacement)
    net.register_load_state_dict_pre_hook(_keep_absent_neurons)
    return make_fold_time(net)


def _check_ann(ann: nn.Module) -> None:
    name = type(ann).__name__
    if contains_neurons(ann):
        raise ValueError(f"this {name} contains neurons already; pass the ANN")
    if isinstance(ann, torch.jit.ScriptModule):
        raise ValueError("TorchScript hides its layers; pass the module that it was made from")
    if "forward" in vars(ann):
        raise ValueError(
            f"the `forward` of this {name} has been replaced on the instance, so time cannot be "
            "folded around it; define it in a subclass"
        )
    if not any(isinstance(layer, _RELUS) and layer is not ann for layer in ann.modules()):
        raise ValueError(
            f"this {name} has no nn.ReLU module to replace; write self.relu = nn.ReLU() in place "
            "of the function"
        )


def _make_replacement(layer: nn.Module, make_neuron: Callable[[], nn.Module]) -> nn.Module | None:
    if type(layer) is nn.Dropout:
        return Dropout(layer.p)
    if not isinstance(layer, _RELUS):
        return None
    neuron = make_neuron()
    if not isinstance(neuron, nn.Module) or not contains_neurons(neuron):
        raise TypeError(f"make_neuron must return a neuron, not {type(neuron).__name__}")
    return neuron


def _find_analogue_activations(net: nn.Module) -> list[str]:
    """The activations that are not ReLU modules, described for a warning."""
    found = [path for path, layer in net.named_modules() if isinstance(layer, _OTHER_ACTIVATIONS)]
    try:
        nodes = fx.Tracer().trace(copy.copy(net)).nodes
    except Exception:  # torch.fx cannot trace every `forward`, and only the warning loses by it
        return found
    for node in nodes:
        name = getattr(node.target, "__name__", node.target)
        if node.op in ("call_function", "call_method") and name in _ACTIVATION_FUNCTIONS:
            enclosing_modules = list(node.meta.get("nn_module_stack") or ["forward"])
            found.append(f"{name}() in {enclosing_modules[-1]}")
    return found


def _add_unfolding_hooks(neuron: nn.Module) -> None:
    """The ANN's `forward` has time folded into the batch, but the neuron needs the time axis."""
    if not is_in_place_of_a_layer(neuron):  # one neuron may replace several ReLUs
        neuron.register_forward_pre_hook(_unfold_input, prepend=True)
        neuron.register_forward_hook(_fold_output)


# Saved modules name the functions below, and `_blank`.

_blank = make_blank


def _unfold_input(neuron: nn.Module, args: tuple[Tensor]) -> Any:
    if context.folded_shape is None:
        raise RuntimeError(
            "a part of a network from snn.spiking was called alone, or recomputed by torch's "
            "checkpoint, and so does not know T; call or checkpoint the whole network, or call the "
            "part as snn.across_time(part, x)"
        )
    steps, batch = context.folded_shape
    axis = context.folded_axis = choose_folded_axis(neuron, args[0], steps * batch)
    x = args[0].movedim(axis, 0) if axis else args[0]
    if steps:  # the ANN may have folded more into the batch, such as tokens
        batch = x.shape[0] // steps
    if has_values(x) and len(x) != steps * batch:
        raise ValueError(
            f"a neuron from snn.spiking cannot find the {steps} time steps in its input "
            f"{list(x.shape)}; make the network keep its batch on the first axis"
        )
    return (x.unflatten(0, (steps, batch)),)


_unfold_input.unfolds_time = True  # type: ignore[attr-defined]


def _fold_output(neuron: nn.Module, args: Any, output: Tensor) -> Tensor:
    axis = context.folded_axis
    folded = output.flatten(0, 1)
    return folded.movedim(0, axis).contiguous() if axis else folded


def _keep_absent_neurons(net: nn.Module, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    """The ANN's state_dict has nothing for a neuron, which then stays as it is."""
    compiled_prefix = f"{prefix}_orig_mod."  # if the ANN was compiled
    for key in [key for key in state_dict if key.startswith(compiled_prefix)]:
        state_dict[prefix + key.removeprefix(compiled_prefix)] = state_dict.pop(key)
    for path, neuron in net.named_modules(remove_duplicate=False):
        neuron_prefix = f"{prefix}{path}."
        if is_in_place_of_a_layer(neuron) and not any(
            key.startswith(neuron_prefix) for key in state_dict
        ):
            state_dict.update(neuron.state_dict(prefix=neuron_prefix))
