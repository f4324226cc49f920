"""Finding, reading and changing synaptic weights, also where they are pruned or parametrised."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._private_api import forward_pre_hooks, stored_tensor
from ..core.method_overrides import overrides
from ..core.neuron import Neuron
from ..core.parameters.module import ParameterModule, neuron_parameter_names
from .event_linear import EventLinear
from .filter_bank import FilterBank
from .patch_connections import PatchConnections
from .sparse_connections import SparseConnections

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED_CONVOLUTIONS = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
SYNAPTIC_LAYERS = (nn.Linear, *CONVOLUTIONS, *TRANSPOSED_CONVOLUTIONS, FilterBank)


def is_plain_linear(layer: nn.Module) -> bool:
    """True if calling the layer computes what `nn.Linear` does. A subclass may."""
    base = EventLinear if isinstance(layer, EventLinear) else nn.Linear
    return not (overrides(layer, base, "forward") or overrides(layer, nn.Module, "__call__"))


def by_channels(layer: nn.Module, weight: Tensor) -> Tensor:
    """A view of the layer's weight as [groups, outputs per group, inputs per group, kernel...]."""
    grouped = weight.unflatten(0, (getattr(layer, "groups", 1), -1))
    return grouped.transpose(1, 2) if isinstance(layer, TRANSPOSED_CONVOLUTIONS) else grouped


def scale_input_channels(layer: Any, scale: Tensor) -> None:
    """Multiply a layer's weights in place by a scale [input channels]."""
    weight = by_channels(layer, layer.weight.data)
    weight *= scale.view([len(weight), 1, -1] + [1] * (weight.dim() - 3))


def scale_output_channels(layer: Any, scale: Tensor) -> None:
    """Multiply a layer's weights and bias in place by a scale [output channels]."""
    weight = by_channels(layer, layer.weight.data)
    weight *= scale.view([len(weight), -1] + [1] * (weight.dim() - 2))
    if layer.bias is not None:
        layer.bias.data *= scale


def non_synaptic_weights(model: nn.Module) -> list[str]:
    """The paths of weight matrices that belong to none of the `SYNAPTIC_LAYERS`, as a GRU's do."""
    paths = []
    accounted_for: set[nn.Module] = set()
    for path, module in model.named_modules():
        if isinstance(module, (*SYNAPTIC_LAYERS, nn.LayerNorm)):
            accounted_for.update(module.modules())  # with its parametrisations
        if module in accounted_for:
            continue
        parameters = module.named_parameters(recurse=False)
        names = [name for name, value in parameters if _is_weight_matrix(module, name, value)]
        if isinstance(module, SparseConnections | PatchConnections):
            names.append("weight")
        paths += [f"{path}.{name}".lstrip(".") for name in names]
    return paths


def _is_weight_matrix(module: nn.Module, name: str, parameter: Tensor) -> bool:
    """False for a vector, and for a value that each neuron has, such as a threshold."""
    if isinstance(module, ParameterModule) and name in neuron_parameter_names(module):
        return False
    if isinstance(module, Neuron) and name.startswith(("tau", "v_", "thr")):  # in a user's neuron
        return False
    return sum(size > 1 for size in parameter.shape) > 1


def remove_parametrizations(layer: nn.Module) -> None:
    """Replace a copied layer's parametrisations and weight norms by their values. Pruning stays."""
    if parametrize.is_parametrized(layer):
        # torch's own removal edits the class, which a copy shares with its original.
        names = list(layer.parametrizations)  # type: ignore[arg-type]
        values = {name: getattr(layer, name).detach().clone() for name in names}
        layer.__class__ = parametrize.type_before_parametrizations(layer)
        del layer.parametrizations
        for name, value in values.items():
            setattr(layer, name, nn.Parameter(value))
    for hook in forward_pre_hooks(layer):
        if type(hook).__name__ == "WeightNorm":
            nn.utils.remove_weight_norm(layer, hook.name)
        elif type(hook).__name__ == "SpectralNorm":
            nn.utils.remove_spectral_norm(layer, hook.name)


def effective_weight(layer: nn.Module, name: str = "weight") -> Tensor:
    """The weight or bias as the next call would use it. After pruning, the attribute is stale."""
    mask = stored_tensor(layer, f"{name}_mask")
    original = stored_tensor(layer, f"{name}_orig")
    if mask is None or original is None:
        return getattr(layer, name)
    return original * mask


@torch.no_grad()
def assign_weight(layer: nn.Module, name: str, value: Tensor, path: str) -> None:
    """Change a weight or bias in the place where it is stored. `path` is for the error message."""
    unpruned = stored_tensor(layer, f"{name}_orig")
    if parametrize.is_parametrized(layer, name):
        setattr(layer, name, value)
    elif unpruned is not None:
        unpruned.copy_(value)
        setattr(layer, name, effective_weight(layer, name))
    elif stored_tensor(layer, name) is not None or not forward_pre_hooks(layer):
        getattr(layer, name).copy_(value)
    else:
        raise ValueError(
            f"the {name} of {path or type(layer).__name__} is computed by a hook, so a change to "
            "it would be lost; remove the hook first"
        )
