"""The state that a run starts from: the caller's after checks, or else the initial state."""

import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._private_api import named_layers
from .call_context import set_context
from .method_overrides import Method
from .parameters.module import per_neuron_parameters
from .state import State, checked_state


def uniform_initial_state(initial_state: Method) -> Method:
    """Marks an `initial_state` that reads only the shape of its input, and draws nothing at random.

    If the parameters are single numbers, every neuron then starts alike, and one value can be
    expanded to all of them. An override of the method does not inherit the mark.
    """
    initial_state.is_uniform = True  # type: ignore[attr-defined]
    return initial_state


def has_uniform_initial_state(neuron: Any) -> bool:
    return getattr(neuron.initial_state, "is_uniform", False)


def starting_state(
    neuron: Any, first: Tensor, given: State | None = None, may_expand: bool = False
) -> State:
    """`given` after it has been checked against the first step's input, or the initial state.

    With `may_expand`, each variable may be an expanded view of one number, which saves memory.
    """
    for name, parameter in per_neuron_parameters(neuron):
        _check_broadcast(name, parameter, first)
        may_expand = False
    # A parametrisation of a parameter is a layer of the neuron, and hides the parameter's shape.
    if (
        may_expand
        and given is None
        and has_uniform_initial_state(neuron)
        and not named_layers(neuron)
    ):
        one_neuron = neuron.initial_state(first.new_empty(()))
        return {name: value.expand(first.shape) for name, value in one_neuron.items()}
    initial = neuron.initial_state(first)
    if not isinstance(initial, dict) or not all(isinstance(v, Tensor) for v in initial.values()):
        raise TypeError(f"{type(neuron).__name__}.initial_state must return a dict of tensors")
    return initial if given is None else checked_state(given, initial)


def warn_if_other_batch(neuron: Any, x: Tensor, state: Mapping[str, Any]) -> None:
    """Warn in `step` of a state from another batch, which would broadcast without an error.

    Since this runs at every step, it validates fully only when the batch sizes differ.
    """
    if not state or x.is_meta or x.dim() == 0:
        return
    value = next(iter(state.values()))
    if not isinstance(value, Tensor) or value.dim() < x.dim() or value.shape[0] == x.shape[0]:
        return
    if named_layers(neuron):  # its layers check their own parts of the state
        return
    try:
        with set_context(router=None):
            checked_state(dict(state), neuron.initial_state(x))
    except ValueError as error:
        warnings.warn(str(error), stacklevel=3)
    except (NotImplementedError, TypeError):
        pass  # the class has no usual `initial_state` to compare with


def _check_broadcast(name: str, parameter: Tensor, first: Tensor) -> None:
    trailing_shape = first.shape[first.dim() - parameter.dim() :]
    sizes = zip(parameter.shape, trailing_shape, strict=False)
    if parameter.dim() > first.dim() or any(own != 1 and own != size for own, size in sizes):
        raise ValueError(
            f"{name} has shape {list(parameter.shape)}, which does not broadcast to one step of "
            f"the input, {list(first.shape)}. Input is [T, batch, ...], and a per-channel "
            "value for images is [C, 1, 1]."
        )
