"""The layers whose weights count as synapses, however their `weight` comes about."""

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._private_api import forward_pre_hooks, stored_tensor
from ..core.neuron import Neuron
from ..core.parameters.module import ParameterModule, constant_names
from .filter_bank import FilterBank
from .patch_connections import PatchConnections
from .sparse_connections import SparseConnections

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED_CONVOLUTIONS = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
SYNAPTIC_LAYERS = (nn.Linear, *CONVOLUTIONS, *TRANSPOSED_CONVOLUTIONS, FilterBank)


def pruning_mask(layer: nn.Module) -> Tensor | None:
    return stored_tensor(layer, "weight_mask")


def non_synaptic_weights(model: nn.Module) -> list[str]:
    """The paths of weight matrices that belong to no synaptic layer, as a GRU's do."""
    found, known = [], set()
    for path, module in model.named_modules():
        if isinstance(module, (*SYNAPTIC_LAYERS, nn.LayerNorm)):
            known |= set(module.modules())
        names = [
            name
            for name, value in module.named_parameters(recurse=False)
            if sum(size > 1 for size in value.shape) > 1
            and not (isinstance(module, ParameterModule) and name in constant_names(module))
            and (not isinstance(module, Neuron) or not name.startswith(("tau", "v_", "thr")))
        ]
        names += ["weight"] * isinstance(module, SparseConnections | PatchConnections)
        found += [f"{path}.{name}".lstrip(".") for name in names if module not in known]
    return found


def remove_parametrizations(layer: nn.Module) -> None:
    """Replace a copy's parametrisations and weight norms by what they give now. Pruning stays."""
    if parametrize.is_parametrized(layer):
        # torch's own removal edits the class, which a copy shares with its original.
        values = {name: getattr(layer, name).detach().clone() for name in layer.parametrizations}  # type: ignore[union-attr]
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
    """The tensor as the next call would use it. Pruning leaves the last call's in the attribute."""
    mask, original = stored_tensor(layer, f"{name}_mask"), stored_tensor(layer, f"{name}_orig")
    return getattr(layer, name) if mask is None or original is None else original * mask


@torch.no_grad()
def assign_weight(layer: nn.Module, name: str, value: Tensor, path: str) -> None:
    """Change a weight or bias where it is kept."""
    if parametrize.is_parametrized(layer, name):
        setattr(layer, name, value)
    elif (original := stored_tensor(layer, f"{name}_orig")) is not None:
        original.copy_(value)
        setattr(layer, name, effective_weight(layer, name))
    elif stored_tensor(layer, name) is not None or not forward_pre_hooks(layer):
        getattr(layer, name).copy_(value)
    else:
        raise ValueError(
            f"the {name} of {path or type(layer).__name__} is computed by a hook, so a change to "
            "it would be lost; remove the hook first"
        )
