"""`run`, `step` and `initial_state` for a neuron whose class overrides `forward`.

If that `forward` maps a sequence to a sequence, as a skip connection does, the three methods go
through it, so that they agree with a call. If it encodes, transposes or sums over time, it cannot
serve for single steps, and they leave it out. A class says which is the case with
`forward_preserves_time_axis`. `forward_guess` guesses for a class that does not say.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .._checks import has_values
from .._torch_utils import eval_mode
from ..backends import backend
from .call_context import context, set_context
from .forward_guess import DECLARATION, guess_forward, note_recording_run, warn_if_left_out
from .method_overrides import is_default, needs_wrapping, wrap_method
from .state import Output, State
from .state_routing import StateRouter, run_with_state


def prepare_class(cls: type) -> None:
    """Wrap the `forward` of a new subclass of `Neuron`, if it brings its own."""
    if not needs_wrapping(cls, "forward"):
        return
    # A declaration that was made for an older `forward` says nothing of this one.
    owner = next(base for base in cls.__mro__ if {"forward", DECLARATION} & vars(base).keys())
    setattr(cls, DECLARATION, vars(owner).get(DECLARATION))
    wrap_method(cls, "forward", _wrap_forward)


def _wrap_forward(forward: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        with set_context(in_custom_forward=(*context.in_custom_forward, self)):
            return forward(self, *args, **kwargs)

    further_parameters = list(inspect.signature(forward).parameters.values())[2:]
    needs_more_arguments = any(
        parameter.default is parameter.empty and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        for parameter in further_parameters
    )
    wrapper.is_custom_with_one_input = not needs_more_arguments  # type: ignore[attr-defined]
    return wrapper


def applies(neuron: Any, x: Any, batch_axis: int = 0, record: Sequence[str] = ()) -> bool:
    """True if the neuron's own method must go through its `forward`.

    `batch_axis` is 1 for `run`, whose x is a sequence, and 0 for one step's input.
    """
    if not getattr(type(neuron).forward, "is_custom_with_one_input", False):
        return False
    if neuron in context.in_custom_forward:  # `forward` itself is asking for the equations
        if record:
            note_recording_run(neuron)
        return False
    if not is_default(type(neuron).run) or not isinstance(x, Tensor):
        return False
    if batch_axis == 1 and len(x) == 0:
        return False
    if neuron.forward_preserves_time_axis is None:
        _, reads_own_traces = guess_forward(neuron, x, batch_axis)
        if reads_own_traces:
            warn_if_left_out(neuron, "records traces by calling `run`")
            return False
    return preserves_time_axis(neuron, x, batch_axis)


def preserves_time_axis(neuron: Any, x: Tensor, batch_axis: int) -> bool:
    """What the class declares of its `forward`, or else a guess."""
    if neuron.forward_preserves_time_axis is not None:
        return neuron.forward_preserves_time_axis
    problem, _ = guess_forward(neuron, x, batch_axis)
    if problem:
        warn_if_left_out(neuron, problem)
    return not problem


def run(neuron: Any, x: Tensor, state: State | None, record: Sequence[str]) -> Output:
    if neuron.forward_preserves_time_axis is None and "_forward_guess" not in neuron.__dict__:
        return _run_without_trial(neuron, x, state, record)
    return run_with_state(neuron, neuron.forward, x, state, record)


def step(neuron: Any, x: Tensor, state: State | None) -> tuple[Tensor, State]:
    with backend("reference"):  # for one step, launching a kernel costs more than it saves
        output, new_state, _ = run(neuron, x[None], state, ())
    if has_values(x) and x.dim() and output.shape[:2] != (1, len(x)):
        raise ValueError(
            f"{type(neuron).__name__}.forward gives {list(output.shape)} for one step of "
            f"{list(x.shape)}, which is not a sequence; set `{DECLARATION}` to False"
        )
    return output[0], new_state


def initial_state(neuron: Any, x: Tensor) -> State:
    """The initial state of every neuron that `forward` calls, found by running it for one step."""
    router = StateRouter(neuron, None, (), collects_initial_state=True)
    # Batch norm must not learn from this call, but a dropout mask must be drawn as in training.
    with (
        eval_mode(neuron, but=lambda module: hasattr(module, "initial_state")),
        set_context(is_probing=True),
    ):
        state = router.run(neuron.forward, x[None].clone()).state
    if context.router is not None:
        return context.router.start_step_loop(neuron, state)
    return state


def _run_without_trial(
    neuron: Any, x: Tensor, state: State | None, record: Sequence[str]
) -> Output:
    """No trial can be made while a graph is traced, so the real call has to serve as one."""
    callers_of_run: list[Any] = []
    with set_context(callers_of_run=callers_of_run):
        output = run_with_state(neuron, neuron.forward, x, state, record)
    if neuron not in callers_of_run:
        return output
    with set_context(in_custom_forward=(*context.in_custom_forward, neuron)):
        return neuron.run(x, state, record)
