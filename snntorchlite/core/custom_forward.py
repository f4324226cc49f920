"""When `run` and `step` go through a `forward` that a neuron's class overrides."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._checks import has_values
from .._torch_utils import eval_mode
from ..backends import backend
from .call_context import context, probing, within
from .state import State
from .state_routing import Carrier

_STEPS, _BATCH = 3, 2  # of the trial, in which the two must differ


def goes_by_forward(neuron: Any, x: Any, leading: int) -> bool:
    """Whether the neuron's own `run` and `step` do. `x` has `leading` axes before the batch."""
    if not getattr(type(neuron).forward, "comes_before_run", False) or neuron in context.in_forward:
        return False
    is_stock_run = getattr(type(neuron).run, "follows_step", False)
    return is_stock_run and isinstance(x, Tensor) and stands_for_steps(neuron, x, leading)


def stands_for_steps(neuron: Any, x: Tensor, leading: int) -> bool:
    """True if the override takes and gives [T, batch, ...], as a skip connection does.

    One that encodes its input, transposes it or sums over time is no stand-in for the equations.
    """
    if (known := neuron.__dict__.get("_forward_is_sequence")) is not None:
        return known
    if not has_values(x):
        return True
    sample = x.new_zeros(x.shape[leading + 1 :])
    known = neuron.__dict__["_forward_is_sequence"] = _is_sequence(neuron, sample)
    if not known and "step" not in vars(type(neuron)):  # or the class means both
        warnings.warn(
            f"{type(neuron).__name__}.forward does not go from one sequence [T, batch, ...] to "
            "another, so `run` and `step` leave it out; snn.run(model, x) calls it",
            stacklevel=3,
        )
    return known


def _is_sequence(neuron: Any, sample: Tensor) -> bool:
    x = sample.expand(_STEPS, _BATCH, *sample.shape).clone()
    with torch.no_grad(), eval_mode(neuron), probing(x), backend("reference"):
        try:
            output, state, _ = Carrier(neuron, None, ()).run(neuron.forward, x)
            with within(router=None, in_forward=(neuron,)):
                own = neuron.initial_state(x[0]) if neuron.runs_whole else {}
        except Exception:  # it was written for other input
            return False
    return (
        isinstance(output, Tensor)
        and output.shape[:2] == x.shape[:2]
        and own.keys() <= state.keys()
        and all(len(value) % _BATCH == 0 for value in state.values() if value.dim())
    )


def rest_by_forward(neuron: Any, x: Tensor) -> State:
    from_rest = Carrier(neuron, None, (), at_rest=True)
    with (
        eval_mode(neuron, but=lambda part: hasattr(part, "initial_state")),
        within(is_probing=True),
    ):
        state = from_rest.run(neuron.forward, x[None].clone()).state
    return state if context.router is None else context.router.start_loop(neuron, state)
