"""One step of a layer inside a container, whether that layer defines `step` or only `forward`."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .._private_api import has_layers
from .._torch_utils import eval_mode
from ..backends import backend
from .call_context import probing, set_context
from .method_overrides import has_custom_forward
from .migration_hints import is_built_in
from .neuron import Neuron
from .overridden_forward import preserves_time_axis
from .state import State, clone_state
from .state_routing import StateRouter
from .step_kernel import step_by_kernel


def contains_neurons(module: nn.Module) -> bool:
    if isinstance(module, Neuron):
        return True
    return has_layers(module) and any(isinstance(part, Neuron) for part in module.modules())


def input_dtype(layer: nn.Module, x: Tensor) -> torch.dtype:
    """The dtype in which the layer takes x: that of its weights, if it has any."""
    for parameter in layer.parameters():
        return parameter.dtype
    return x.dtype if x.is_floating_point() else torch.get_default_dtype()


def must_call_forward(neuron: Neuron, x: Tensor, batch_axis: int = 0) -> bool:
    """True if a container's `run` and `step` have to go through this neuron's own `forward`."""
    return has_custom_forward(neuron) and preserves_time_axis(neuron, x, batch_axis)


def step_layer(layer: nn.Module, x: Tensor, state: State) -> tuple[Tensor, State]:
    """One step of a layer that contains neurons: by its `step`, or as a sequence of one step."""
    if (result := step_by_kernel(layer, x, state)) is not None:
        return result
    if isinstance(layer, Neuron) and not must_call_forward(layer, x):
        return layer.step(x, state)
    with backend("reference"):  # for one step, launching a kernel costs more than it saves
        output, state, _ = StateRouter(layer, state, ()).run(layer, x[None])
    if not isinstance(output, Tensor) or output.shape[:1] != (1,):
        raise ValueError(
            f"{type(layer).__name__} does not return a sequence [T, batch, ...], so it cannot run "
            "one step at a time; use snn.run(model, x, state)"
        )
    return output[0], state


def probe_layer(layer: nn.Module, x: Tensor) -> tuple[Tensor, State]:
    """A tensor shaped like the layer's output for one step's input x, and its initial state."""
    if isinstance(layer, Neuron) and not must_call_forward(layer, x):
        state = layer.initial_state(x)
        if is_built_in(layer):  # its output has its input's shape
            return x, state
        with shape_trial(layer, x):
            output, _ = layer.step(x.clone(), clone_state(state))
        return output.detach(), state
    # This call makes the initial state, so its random draws are real ones and must be used up.
    router = StateRouter(layer, None, (), collects_initial_state=True)
    with eval_mode(layer, but=_is_neuron), set_context(is_probing=True), backend("reference"):
        output, state, _ = router.run(layer, x[None].clone())
    return output[0].detach(), state


@contextmanager
def shape_trial(layer: nn.Module, x: Tensor) -> Iterator[None]:
    """Run a layer only to see its output's shape. Batch norm's statistics do not change."""
    with eval_mode(layer, but=_is_neuron), probing(x):
        yield


def _is_neuron(module: nn.Module) -> bool:
    return isinstance(module, Neuron)
