"""A warning for a loop over time that calls a neuron on single steps, as snnTorch teaches.

A call takes the first axis for time, so such a loop integrates across the batch. No shape proves
the mistake, since a sequence may have no batch axis. The warning needs three signs together: input
that looks like one step, several such calls from one line, and results that are all still in use.
"""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import has_values
from .._private_api import in_func_transform, view_base
from .._user_code import find_user_frame, warn_at_user_line
from .call_context import context, probing, set_context

_CALLS_BEFORE_WARNING = 4
_MAX_LIKELY_BATCH = 512  # without gradients, a longer first axis is taken to be time
_MAX_CALL_SITES = 64
# How the backward functions of the layers that need [batch, channels, ...] are named.
_BATCH_FIRST_OPERATIONS = ("Convolution", "BatchNorm", "Pool")

# For each neuron, or each `snn.run`: weak references to the results of the calls from each line.
_earlier_calls: weakref.WeakKeyDictionary[Any, dict[Any, list[Callable[[], Any]]]]
_earlier_calls = weakref.WeakKeyDictionary()


def warn_if_called_in_time_loop(neuron: Any, x: Tensor, output: Tensor) -> None:
    if (
        not has_values(x)
        or context.is_probing
        or not _looks_like_one_step(x)
        or in_func_transform()
    ):
        return
    frame, _ = find_user_frame()
    if frame.f_code.co_name == "__getitem__":  # a data set's loop is over samples
        return
    # `snn.run` carries the state from one run to the next, so each run is judged by itself.
    call_sites = _earlier_calls.setdefault(context.router or neuron, {})
    if len(call_sites) > _MAX_CALL_SITES:
        call_sites.clear()
    site = id(neuron), frame.f_code, frame.f_lineno, x.shape
    in_use = [result for result in call_sites.get(site, ()) if _is_in_use(result())]
    call_sites[site] = in_use
    if len(in_use) >= _CALLS_BEFORE_WARNING:  # this loop has had its warning
        return
    in_use.append(_refer_weakly(output))
    if len(in_use) == _CALLS_BEFORE_WARNING and _has_state(neuron, x):
        warn_at_user_line(
            f"this {type(neuron).__name__} is called in a loop, on input {list(x.shape)}. Each "
            "call starts from the initial state, and takes the first axis for time. If the loop is "
            "over time, call the neuron once on the whole sequence [T, batch, ...], or write "
            "`spikes, state = neuron.step(x_t, state)`. If each input is a whole sequence, "
            "`neuron.run(x).spikes` gives the same result with no warning"
        )


def _looks_like_one_step(x: Tensor) -> bool:
    if x.dim() == 0 or x.numel() == 0:
        return False
    if x.requires_grad and (x.dim() == 2 or x.shape[0] == 1):
        return True
    if x.grad_fn is not None:
        producer = type(x.grad_fn).__name__
        return any(operation in producer for operation in _BATCH_FIRST_OPERATIONS)
    base = view_base(x)
    is_part_of_a_sequence = base is not None and base.numel() >= _CALLS_BEFORE_WARNING * x.numel()
    if x.shape[0] == 1:
        return is_part_of_a_sequence
    # With gradients on, input that needs none has not come from weights. It is a simulation's.
    if torch.is_grad_enabled() and not is_part_of_a_sequence:
        return False
    if x.dim() == 2:
        return x.shape[0] <= _MAX_LIKELY_BATCH and x.shape[1] > 1
    return x.dim() == 4 and x.shape[2] == x.shape[3] > 1 and base is None  # from a convolution


class _AwaitsBackward:
    """A hook that lives as long as an output's autograd graph, and notes the backward pass."""

    has_run = False

    def __call__(self, gradients: Any) -> None:
        self.has_run = True


def _refer_weakly(output: Tensor) -> Callable[[], Any]:
    """A loop that only sums its outputs drops each of them, but keeps their graphs."""
    if output.grad_fn is None:
        return weakref.ref(output)
    hook = _AwaitsBackward()
    output.grad_fn.register_prehook(hook)
    return weakref.ref(hook)


def _is_in_use(result: Tensor | _AwaitsBackward | None) -> bool:
    return not result.has_run if isinstance(result, _AwaitsBackward) else result is not None


def _has_state(neuron: Any, x: Tensor) -> bool:
    """A neuron with no state, such as McCullochPitts, may be called on single steps."""
    with torch.no_grad(), probing(x), set_context(router=None):
        return bool(neuron.initial_state(x[0]))
