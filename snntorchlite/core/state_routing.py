"""Passing state in and out of the neurons that any `forward` calls, as `snn.run` does.

A `StateRouter` stands in `context.router` while the model runs. Each neuron that is called finds it
there, and lets it supply the starting state and keep the final one, under the name of that call.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import has_values
from .._eager_execution import without_compilation
from .call_context import context, set_context
from .call_observer import CallNames, watch_calls
from .rnn_state import RnnStateCarrier
from .state import Output, State, add_prefix, as_names, checked_state, strip_prefix
from .trace_collector import TraceCollector

RunMethod = Callable[[Tensor, State | None, Sequence[str]], Output]


def run_with_state(
    model: nn.Module,
    forward: Callable[[Tensor], Any],
    x: Tensor,
    state: State | None,
    record: Sequence[str],
    must_match_step: bool = True,
) -> Output:
    """Call `forward(x)`, and return its result with the state and traces of the model's neurons."""
    if state is not None and not isinstance(state, Mapping):
        raise ValueError(f"the state must be a dict, as in out.state; got {type(state).__name__}")
    outer = context.router
    collects_initial_state = outer is not None and outer.collects_initial_state
    run = partial(_run_with_new_router, model, forward, collects_initial_state, must_match_step)
    if outer is None or (model not in outer.calls.paths and state is not None):
        return run(x, state, record)
    return outer.run_module(model, run, x, state, record)


def _run_with_new_router(
    model: nn.Module,
    forward: Callable[[Tensor], Any],
    collects_initial_state: bool,
    must_match_step: bool,
    x: Tensor,
    state: State | None,
    record: Sequence[str],
) -> Output:
    return StateRouter(model, state, record, collects_initial_state, must_match_step).run(
        forward, x
    )


class StateRouter:
    """The state and the traces of one run of a model.

    Args:
        model: the module by whose paths the state is named.
        given: the state to start from, or None for the initial state.
        record: the names to trace.
        collects_initial_state: return each neuron's first state, and not its last.
        must_match_step: the result must be what a loop over the model's `step` would give, so a
            container leaves out each `forward` that its `step` leaves out.
    """

    def __init__(
        self,
        model: nn.Module,
        given: State | None,
        record: Sequence[str],
        collects_initial_state: bool = False,
        must_match_step: bool = True,
    ) -> None:
        self.given = given
        self.collects_initial_state = collects_initial_state
        self.must_match_step = must_match_step
        self.calls = CallNames(model)
        self.state: State = {}
        self._traces = TraceCollector(self.calls, as_names(record))
        # For each module, the state that each of its calls has left, by the name of that call.
        self._latest_states: dict[nn.Module, dict[str, Any]] = {}
        self._model = model
        for module in self.calls.paths:
            _reject_data_parallel(module)

    def run(self, forward: Callable[[Tensor], Any], x: Tensor) -> Output:
        layers = self._traces.layers_to_watch()
        rnns = RnnStateCarrier(self, x)
        with (
            watch_calls(layers, after=self._after_layer),
            watch_calls(rnns.layers, arguments=rnns.supply_state, after=rnns.keep_state),
            set_context(router=self),
            without_compilation(self._model),
        ):
            output = forward(x)
        for name in self.given or ():
            if name not in self.state and not rnns.owns(name):
                raise ValueError(
                    f"no neuron took the state {name!r}; this model's state has the names "
                    f"{list(self.state)}. Pass the state from a run of the same model"
                )
        return Output(output, self.state, self._traces.finish(output, self.state))

    def run_module(
        self,
        module: Any,
        run: RunMethod,
        x: Tensor,
        state: State | None = None,
        record: Sequence[str] = (),
    ) -> Output:
        """Call `run` for one module, from its part of the given state unless `state` is passed."""
        if module not in self.calls.paths:
            if state is None:
                _warn_not_a_submodule(module)
            with set_context(router=None):
                return run(x, state, record)
        if state is not None and context.eligibility is not None:
            context.eligibility.note_own_state(module)
        path = self._find_resumed_call(module, state)
        if path is None:
            path = self.calls.start_call(module)
        names_for_caller = as_names(record)
        names_for_model = self._traces.names_below(path)

        with set_context(router=None):
            takes_given_state = state is None and self.given is not None
            if takes_given_state:
                state = strip_prefix(path, self.given or {})
            if module in context.in_custom_forward and module.runs_whole:
                # The other names below this path belong to layers that its `forward` calls.
                own_names = module.initial_state(x.new_zeros(x.shape[1:]))
                names_for_model = [name for name in names_for_model if name in own_names]
                if takes_given_state and state:
                    state = {name: value for name, value in state.items() if name in own_names}
            if takes_given_state and state and not torch.compiler.is_compiling():
                _reject_checkpointing(path)
            if state is None and self.collects_initial_state and hasattr(module, "initial_state"):
                state = module.initial_state(x[0])
            try:
                out = run(x, state, [*names_for_caller, *names_for_model])
            except ValueError as error:
                if not path:
                    raise
                raise ValueError(f"layer {path}: {error}") from error

        if self.collects_initial_state and state is not None:
            for name, value in add_prefix(path, state).items():
                self.state.setdefault(name, value)
        else:
            self.state |= add_prefix(path, out.state)
        self._latest_states.setdefault(module, {})[path] = out.state
        self._traces.add_run(path, out.spikes, {name: out.traces[name] for name in names_for_model})
        return Output(out.spikes, out.state, {name: out.traces[name] for name in names_for_caller})

    def start_step_loop(self, neuron: nn.Module, initial_state: State) -> State:
        """The state to start from, for a `forward` that loops over the neuron's `step` itself."""
        if neuron not in self.calls.paths:
            _warn_not_a_submodule(neuron)
            return initial_state
        path = self.calls.start_call(neuron)
        state = initial_state
        if self.given is not None:
            state = checked_state(strip_prefix(path, self.given), initial_state)
        self._latest_states.setdefault(neuron, {})[path] = state
        self.state |= add_prefix(path, state)
        return state

    def after_step(self, neuron: nn.Module, old: State, output: Tensor, new: State) -> None:
        """Keep the result of one step of such a loop."""
        latest_states = self._latest_states.get(neuron, {})
        path = self._find_resumed_call(neuron, old)
        if path is None and len(latest_states) == 1:
            path = next(iter(latest_states))
        if path is None:
            _warn_of_lost_state(
                neuron,
                "is stepped from a state of unknown origin",
                "start each loop from None or from initial_state(x), and pass on what step returns",
            )
            return
        latest_states[path] = new
        if not self.collects_initial_state:
            self.state |= add_prefix(path, new)
        self._traces.add_step(path, output, new)

    def _find_resumed_call(self, module: nn.Module, state: State | None) -> str | None:
        """The name of the module's call that left this state, or a detached copy of it."""
        if state is None:
            return None
        for path, latest in self._latest_states.get(module, {}).items():
            if state is latest:
                return path
            if state and not torch.compiler.is_compiling() and _shares_memory(state, latest):
                return path
        return None

    def _after_layer(self, layer: nn.Module, x: Any, output: Any) -> None:
        if context.router is self:  # and not in another thread, or inside a neuron's `step`
            self._traces.add_layer_output(layer, output)


def _shares_memory(state: State, other: State) -> bool:
    for name, value in state.items():
        if name in other and has_values(value) and value.numel() and value.is_set_to(other[name]):
            return True
    return False


def _warn_not_a_submodule(module: nn.Module) -> None:
    remedy = "make it an attribute of the model, or put it in an nn.ModuleList"
    _warn_of_lost_state(module, "is not a submodule of the model", remedy)


def _warn_of_lost_state(module: nn.Module, cause: str, remedy: str) -> None:
    warnings.warn(
        f"a {type(module).__name__} {cause}, so its state is not carried from one run to the next; "
        f"{remedy}",
        stacklevel=2,
    )


def _reject_data_parallel(module: nn.Module) -> None:
    if isinstance(module, nn.DataParallel) and len(module.device_ids) > 1:
        raise ValueError(
            "state cannot be passed to the copies of a model that DataParallel makes; run its "
            "`.module`, or use DistributedDataParallel"
        )


def _reject_checkpointing(path: str) -> None:
    """The backward pass would run the neuron again when this run is over, without its state."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not StateRouter.run.__code__:
        if frame.f_globals.get("__name__") == "torch.utils.checkpoint":
            raise RuntimeError(
                f"layer {path} is given state inside torch's checkpoint, which would recompute it "
                "from the initial state; checkpoint the run itself: checkpoint(snn.run, model, x, "
                "state, use_reentrant=False)"
            )
        frame = frame.f_back
