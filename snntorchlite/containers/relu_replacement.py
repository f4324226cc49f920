"""An ordinary network, with neurons in place of its ReLUs."""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import chain
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, fx, nn

from .._private_api import forward_pre_hooks, map_tensors, named_layers
from .._torch_utils import copy_module
from ..core.call_context import context, within
from ..core.nested_steps import contains_neurons, input_dtype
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
_FUNCTIONS = {"relu", "relu_", "relu6", "leaky_relu", "gelu", "silu"}


def spiking(ann: Model, make_neuron: Callable[[], nn.Module]) -> Model:
    """A copy of `ann` with a neuron for each `nn.ReLU`, from [T, batch, ...] to [T, batch, ...].

    The network's own `forward` runs with time folded into the batch, and `nn.Dropout` becomes
    `snn.Dropout`. Every path stays, so the ANN's state_dict loads into it. It is a start for
    training by surrogate gradients: it does not give the ANN's answers. A warning names the
    activations that stay analogue.

    Args:
        ann: such as torchvision's ResNets and VGGs.
        make_neuron: gives a new neuron at each call: `lambda: snn.LIF.from_decay(0.9)`.
    """
    if not isinstance(ann, nn.Module) or isinstance(make_neuron, nn.Module):
        raise TypeError("write snn.spiking(ann, lambda: snn.LIF.from_decay(0.9))")
    if contains_neurons(ann):
        raise ValueError(f"this {type(ann).__name__} holds neurons already; pass the ANN")
    if not any(isinstance(layer, _RELUS) and layer is not ann for layer in ann.modules()):
        raise ValueError(
            f"this {type(ann).__name__} has no nn.ReLU module to replace; write self.relu = "
            "nn.ReLU() in place of the function"
        )
    net = copy_module(ann)
    if analogue := _analogue(net):
        warnings.warn(
            f"these activations stay analogue: {', '.join(analogue)}; make each an nn.ReLU module",
            stacklevel=2,
        )
    like = next(chain(net.parameters(), net.buffers()), torch.empty(0))
    for parent in list(net.modules()):
        for name, layer in named_layers(parent):
            if isinstance(layer, _RELUS):
                neuron = make_neuron()
                if not isinstance(neuron, nn.Module) or not contains_neurons(neuron):
                    raise TypeError(f"make_neuron must give a neuron, not {type(neuron).__name__}")
            elif type(layer) is nn.Dropout:
                neuron = Dropout(layer.p)
            else:
                continue
            parent.add_module(name, _given_time(neuron.to(like.device).train(layer.training)))
    net.__class__ = _over_time(cast(type, type(net)))
    net.register_load_state_dict_pre_hook(_keep_absent_neurons)
    return net


def _analogue(net: nn.Module) -> list[str]:
    found = [path for path, layer in net.named_modules() if isinstance(layer, _OTHER_ACTIVATIONS)]
    with suppress(Exception):  # a `forward` that branches on its input cannot be looked into
        for node in fx.Tracer().trace(copy.copy(net)).nodes:
            name = getattr(node.target, "__name__", node.target)
            if node.op in ("call_function", "call_method") and name in _FUNCTIONS:
                found.append(
                    f"{name}() in {next(reversed(node.meta.get('nn_module_stack') or ['forward']))}"
                )
    return found


def _given_time(neuron: nn.Module) -> nn.Module:
    if _unfold_input in forward_pre_hooks(neuron):  # one neuron may serve everywhere
        return neuron
    neuron.register_forward_pre_hook(_unfold_input, prepend=True)
    neuron.register_forward_hook(_fold_output)
    return neuron


class _OverTime(nn.Module):
    """Goes before the ANN's own class."""

    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(x, Tensor) or x.dim() < 3:
            raise ValueError("the input must be [T, batch, ...]; see snn.ConstantEncoder")
        first = next((layer for layer in self.modules() if hasattr(layer, "weight")), None)
        if (
            isinstance(first, nn.Conv2d)
            and x.dim() == 4
            and x.shape[1] == first.in_channels != x.shape[2]
        ):
            raise ValueError(
                f"the input must be [T, batch, C, H, W], got {list(x.shape)}; for still images, "
                "use snn.ConstantEncoder()(images, steps)"
            )
        x, fold = (
            x.to(input_dtype(self, x)) if x.dtype == torch.bool else x,
            (x.shape[0], x.shape[1]),
        )
        with within(fold=fold, keeps_layout=True):  # as a ReLU keeps it
            output = super().forward(x.flatten(0, 1), *args, **kwargs)
        return map_tensors(lambda part: part.unflatten(0, fold) if part.dim() else part, output)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _blank, (type(self).__bases__[1],), self.__getstate__()


@cache
def _over_time(kind: type) -> type:
    return type(f"Spiking{kind.__name__}", (_OverTime, kind), {})


# Saved modules name the functions below.


def _blank(kind: type) -> nn.Module:
    return object.__new__(_over_time(kind))


def _unfold_input(neuron: nn.Module, args: tuple[Tensor]) -> Any:
    if context.fold is None:
        raise RuntimeError(
            "a part of a network from snn.spiking was called alone, or recomputed by torch's "
            "checkpoint, and so does not know T; call or checkpoint the whole network"
        )
    (x,), (steps, batch) = args, context.fold
    return (x.unflatten(0, (steps, x.shape[0] // steps if steps else batch)),)


def _fold_output(neuron: nn.Module, args: Any, output: Tensor) -> Tensor:
    return output.flatten(0, 1)


def _keep_absent_neurons(net: nn.Module, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    """The ANN's state_dict has nothing for a neuron, which then stays as it is."""
    for path, neuron in net.named_modules(remove_duplicate=False):
        own = f"{prefix}{path}."
        is_new = _unfold_input in forward_pre_hooks(neuron)
        if is_new and not any(key.startswith(own) for key in state_dict):
            state_dict.update(neuron.state_dict(prefix=own))
