"""`run`, `step` and `initial_state` for a neuron whose class overrides `forward`.

If that `forward` maps a sequence to a sequence, as a skip connection does, the three methods go
through it, so that they agree with a call. If it encodes, transposes or sums over time, it cannot
serve for single steps, and they leave it out. A class says which is the case with
`forward_preserves_time_axis`. The second half of this file guesses for a class that does not say.
"""

import inspect
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import has_values
from .._torch_utils import eval_mode, is_nearly_equal
from .._user_code import warn_at_user_line
from ..backends import backend
from .call_context import context, probing, set_context
from .method_overrides import is_default, needs_wrapping, wrap_method
from .state import Output, State
from .state_routing import StateRouter, run_with_state

_DECLARATION = "forward_preserves_time_axis"
_TRIAL_STEPS = 3
_TRIAL_BATCH = 2  # it differs from the number of steps, so that a transposition shows


def prepare_class(cls: type) -> None:
    """Wrap the `forward` of a new subclass of `Neuron`, if it brings its own."""
    if not needs_wrapping(cls, "forward"):
        return
    # A declaration that was made for an older `forward` says nothing of this one.
    owner = next(base for base in cls.__mro__ if {"forward", _DECLARATION} & vars(base).keys())
    setattr(cls, _DECLARATION, vars(owner).get(_DECLARATION))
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
            _note_recording_run(neuron)
        return False
    if not is_default(type(neuron).run) or not isinstance(x, Tensor):
        return False
    if batch_axis == 1 and len(x) == 0:
        return False
    if neuron.forward_preserves_time_axis is None:
        _, reads_own_traces = _guess(neuron, x, batch_axis)
        if reads_own_traces:
            _warn_once(neuron, "records traces by calling `run`")
            return False
    return preserves_time_axis(neuron, x, batch_axis)


def preserves_time_axis(neuron: Any, x: Tensor, batch_axis: int) -> bool:
    """What the class declares of its `forward`, or else a guess."""
    if neuron.forward_preserves_time_axis is not None:
        return neuron.forward_preserves_time_axis
    problem, _ = _guess(neuron, x, batch_axis)
    if problem:
        _warn_once(neuron, problem)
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
            f"{list(x.shape)}, which is not a sequence; set `{_DECLARATION}` to False"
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


# The guess, for a class that declares nothing. Programs for earlier releases rely on it.


def _guess(neuron: Any, x: Tensor, batch_axis: int) -> tuple[str, bool]:
    """Why `forward` cannot serve for `run` or `step` ("" if it can), and if it reads its traces.

    The author of a `forward` such as `return self.run(x, record="v").traces["v"]` expects `run` to
    go on giving the spikes. The guess is made once for `run` and once for `step`.
    """
    guesses = neuron.__dict__.get("_forward_guess", {})
    if batch_axis not in guesses:
        if not has_values(x):
            return next(iter(guesses.values()), ("", False))
        callers_of_run: list[Any] = []
        with set_context(callers_of_run=callers_of_run):
            problem = _try_forward(neuron, x if batch_axis == 1 else x[None])
        guesses = guesses | {batch_axis: (problem, neuron in callers_of_run)}
        neuron.__dict__["_forward_guess"] = guesses
    return guesses[batch_axis]


def _try_forward(neuron: Any, x: Tensor) -> str:
    """Say what keeps `forward` from mapping sequences like x to sequences."""
    # Made-up sizes come first, since they show a transposition even where T equals the batch size.
    trial_inputs = [x.new_zeros(_TRIAL_STEPS, _TRIAL_BATCH, *x.shape[2:])]
    if x.dim() > 1 and x.shape[1] > 1 and len(x) % x.shape[1] == 0:
        trial_inputs.append(x[1:].detach().clone())
    trial_inputs.append(x.detach().clone())
    for trial_input in trial_inputs:
        try:
            return _judge_forward(neuron, trial_input)
        except Exception as error:  # a `forward` that was written for other input may raise any
            problem = f"fails on this input ({type(error).__name__}: {error})"
    return problem


def _judge_forward(neuron: Any, x: Tensor) -> str:
    with torch.no_grad(), eval_mode(neuron), probing(x), backend("reference"):
        output, state, _ = StateRouter(neuron, None, ()).run(neuron.forward, x)
        with set_context(router=None, in_custom_forward=(neuron,)):
            own_state = neuron.initial_state(x[0]) if neuron.runs_whole else {}
    keeps_shape = isinstance(output, Tensor) and output.shape[:2] == x.shape[:2]
    batch = max(1, x.shape[1]) if x.dim() > 1 else 1
    keeps_batch = all(len(value) % batch == 0 for value in state.values() if value.dim())
    if not (keeps_shape and keeps_batch):
        return "does not map a sequence [T, batch, ...] to a sequence"
    if not own_state.keys() <= state.keys():
        return "does not use the state that `initial_state` gives"
    if len(x) > 1 and x.is_floating_point() and _works_along_time(neuron, x):
        warn_at_user_line(
            f"{type(neuron).__name__}.forward works along time outside its neurons, so `step` and "
            "chunks of `run` will not give what one call gives; put that part into `step`, or set "
            f"`{_DECLARATION} = True` if you only run whole sequences"
        )
    return ""


def _works_along_time(neuron: Any, like: Tensor) -> bool:
    """True if two chunks of random input do not give the output of the whole."""
    with torch.no_grad(), eval_mode(neuron), probing(like), backend("reference"):
        x = 3 * torch.rand_like(like)
        random_state = torch.get_rng_state()
        try:
            whole = StateRouter(neuron, None, ()).run(neuron.forward, x.clone())
            first = StateRouter(neuron, None, ()).run(neuron.forward, x[:1].clone())
            rest = StateRouter(neuron, first.state, ()).run(neuron.forward, x[1:].clone())
        except (RuntimeError, ValueError, AssertionError):  # it needs sequences of one length
            return False
        is_repeatable = x.is_cpu and torch.equal(random_state, torch.get_rng_state())
    chunks = torch.cat([first.spikes, rest.spikes])
    return is_repeatable and not is_nearly_equal(whole.spikes, chunks)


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


def _note_recording_run(neuron: Any) -> None:
    """While guessing, note a `run` with traces that `forward` calls itself, not by a helper."""
    if context.callers_of_run is None or context.router is None:
        return
    # The frames are this function, `applies`, `run` and its caller. The compiler has no frames.
    if torch.compiler.is_compiling() or sys._getframe(3).f_code.co_name == "forward":  # noqa: SLF001
        context.callers_of_run.append(neuron)


def _warn_once(neuron: Any, problem: str) -> None:
    defines_step_too = "step" in vars(type(neuron))  # its author then means both
    if defines_step_too or "_has_warned_of_forward" in neuron.__dict__:
        return
    neuron.__dict__["_has_warned_of_forward"] = True
    warn_at_user_line(
        f"{type(neuron).__name__}.forward {problem}, so `run` and `step` leave it out. "
        f"snn.run(model, x) always calls it. Set `{_DECLARATION}` in the class: to True if they "
        "should call it, or to False if they should not"
    )
