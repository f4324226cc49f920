"""`snn.spiking`: a copy of an ordinary network, with neurons in place of its ReLUs."""

import copy
import warnings
from collections.abc import Callable
from functools import cache
from itertools import chain
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, fx, nn

from .._private_api import forward_pre_hooks, map_tensors, named_layers
from .._torch_utils import copy_module
from ..core.call_context import context, set_context
from ..core.layer_step import contains_neurons, input_dtype
from ..synapses.dropout import Dropout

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
    """A copy of `ann` with a neuron for each `nn.ReLU`, from [T, batch, ...] to [T, batch, ...].

    The network's own `forward` runs with time folded into the batch, and `nn.Dropout` becomes
    `snn.Dropout`. Every layer keeps its path, so the ANN's state_dict loads into it. It is a
    starting point for training by surrogate gradients, and does not give the ANN's answers. A
    warning names the activations that stay analogue.

    Args:
        ann: such as torchvision's ResNets and VGGs.
        make_neuron: returns a new neuron at each call: `lambda: snn.LIF.from_decay(0.9)`.
    """
    if not isinstance(ann, nn.Module) or isinstance(make_neuron, nn.Module):
        raise TypeError(
            "snn.spiking takes a module, and a function that makes a neuron; write "
            "snn.spiking(ann, lambda: snn.LIF.from_decay(0.9))"
        )
    if contains_neurons(ann):
        raise ValueError(f"this {type(ann).__name__} contains neurons already; pass the ANN")
    if not any(isinstance(layer, _RELUS) and layer is not ann for layer in ann.modules()):
        raise ValueError(
            f"this {type(ann).__name__} has no nn.ReLU module to replace; write self.relu = "
            "nn.ReLU() in place of the function"
        )
    net = copy_module(ann)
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
    net.__class__ = _spiking_class(cast(type, type(net)))
    net.register_load_state_dict_pre_hook(_keep_absent_neurons)
    return net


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
    if _unfold_input not in forward_pre_hooks(neuron):  # one neuron may replace several ReLUs
        neuron.register_forward_pre_hook(_unfold_input, prepend=True)
        neuron.register_forward_hook(_fold_output)


class _FoldsTime(nn.Module):
    """A mixin, in front of the ANN's class, that folds time into the batch around its `forward`."""

    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        _check_time_axis(self, x)
        if x.dtype == torch.bool:
            x = x.to(input_dtype(self, x))
        folded_shape = x.shape[0], x.shape[1]
        # A ReLU keeps its input's memory layout, so the neurons in its place may keep it too.
        with set_context(folded_shape=folded_shape, keeps_layout=True):
            output = super().forward(x.flatten(0, 1), *args, **kwargs)
        return map_tensors(lambda y: y.unflatten(0, folded_shape) if y.dim() else y, output)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle cannot import a class that was made at run time, so save the ANN's class."""
        _, ann_class = type(self).__bases__
        return _blank, (ann_class,), self.__getstate__()


def _check_time_axis(net: nn.Module, x: Any) -> None:
    if not isinstance(x, Tensor) or x.dim() < 3:
        raise ValueError("the input must be [T, batch, ...]; see snn.ConstantEncoder")
    first = next((layer for layer in net.modules() if hasattr(layer, "weight")), None)
    if isinstance(first, nn.Conv2d) and x.dim() == 4:
        looks_like_images = x.shape[1] == first.in_channels and x.shape[2] != first.in_channels
        if looks_like_images:
            raise ValueError(
                f"the input must be [T, batch, C, H, W], got {list(x.shape)}; for still images, "
                "use snn.ConstantEncoder()(images, steps)"
            )


@cache
def _spiking_class(ann_class: type) -> type:
    return type(f"Spiking{ann_class.__name__}", (_FoldsTime, ann_class), {})


# Saved modules name the functions below.


def _blank(ann_class: type) -> nn.Module:
    """An empty spiking network, which unpickling then fills."""
    return object.__new__(_spiking_class(ann_class))


def _unfold_input(neuron: nn.Module, args: tuple[Tensor]) -> Any:
    if context.folded_shape is None:
        raise RuntimeError(
            "a part of a network from snn.spiking was called alone, or recomputed by torch's "
            "checkpoint, and so does not know T; call or checkpoint the whole network"
        )
    (x,) = args
    steps, batch = context.folded_shape
    if steps:  # the ANN may have folded more into the batch, such as tokens
        batch = x.shape[0] // steps
    return (x.unflatten(0, (steps, batch)),)


def _fold_output(neuron: nn.Module, args: Any, output: Tensor) -> Tensor:
    return output.flatten(0, 1)


def _keep_absent_neurons(net: nn.Module, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    """The ANN's state_dict has nothing for a neuron, which then stays as it is."""
    for path, neuron in net.named_modules(remove_duplicate=False):
        neuron_prefix = f"{prefix}{path}."
        replaces_a_layer = _unfold_input in forward_pre_hooks(neuron)
        if replaces_a_layer and not any(key.startswith(neuron_prefix) for key in state_dict):
            state_dict.update(neuron.state_dict(prefix=neuron_prefix))
