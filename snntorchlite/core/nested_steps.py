"""Single steps of any module that holds neurons, whether it defines `step` or `forward`."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .._torch_utils import eval_mode
from ..backends import backend
from .call_context import probing, within
from .custom_forward import stands_for_steps
from .migration_hints import is_built_in
from .neuron import Neuron
from .state import State
from .state_routing import Carrier, has_own_forward


def contains_neurons(module: nn.Module) -> bool:
    return any(isinstance(part, Neuron) for part in module.modules())


def input_dtype(layer: nn.Module, x: Tensor) -> torch.dtype:
    """That of the layer's weights, if it has any, or else one for x."""
    for parameter in layer.parameters():
        return parameter.dtype
    return x.dtype if x.is_floating_point() else torch.get_default_dtype()


def is_called_whole(neuron: Neuron, x: Tensor, leading: int) -> bool:
    """Whether a container's `run` and `step` have to go through the neuron's own `forward`."""
    return has_own_forward(neuron) and stands_for_steps(neuron, x, leading)


def advance(module: nn.Module, x: Tensor, state: State) -> tuple[Tensor, State]:
    """As `step`, and through the module's `forward` if that is its own."""
    if isinstance(module, Neuron) and not is_called_whole(module, x, 0):
        return module.step(x, state)
    with backend("reference"):  # for one step, a kernel's launch would cost more than it saves
        output, state, _ = Carrier(module, state, ()).run(module, x[None])
    if not isinstance(output, Tensor) or output.shape[:1] != (1,):
        raise ValueError(
            f"{type(module).__name__} gives no sequence [T, batch, ...], so it has no single "
            "steps; use snn.run(model, x, state)"
        )
    return output[0], state


def rest_of(module: nn.Module, x: Tensor) -> tuple[Tensor, State]:
    """Something like the module's output for one step's input `x`, and its state at rest."""
    if isinstance(module, Neuron) and not is_called_whole(module, x, 0):
        state = module.initial_state(x)
        if is_built_in(module):
            return x, state
        with trial(module, x):
            output, _ = module.step(x.clone(), {k: v.clone() for k, v in state.items()})
        return output.detach(), state
    with trial(module, x, draws=True), backend("reference"):
        output, state, _ = Carrier(module, None, (), at_rest=True).run(module, x[None].clone())
    return output[0].detach(), state


@contextmanager
def trial(module: nn.Module, x: Tensor, draws: bool = False) -> Iterator[None]:
    """Lets a module run only to show its output's shape: batch norm's statistics stay."""
    with (
        eval_mode(module, but=lambda part: isinstance(part, Neuron)),
        within(is_probing=True) if draws else probing(x),
    ):
        yield
