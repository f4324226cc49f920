"""Carrying state through any `forward`: each neuron looks its own up, by its path and its call."""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import suggestion
from .context import context, within
from .guards import has_own_forward
from .state import Output, State, checked_state, joined, part, prefixed

Run = Callable[[Tensor, State | None, Sequence[str]], Output]


def carried(
    model: nn.Module,
    call: Callable[[Tensor], Any],
    x: Tensor,
    state: State | None,
    record: Sequence[str],
) -> Output:
    """`call(x)`, with the state and traces of the neurons below `model`."""
    if not isinstance(state, Mapping | None):
        raise ValueError(f"the state must be a dict, as in out.state; got {type(state).__name__}")

    outer = context.carrier
    run = partial(_run, model, call, outer is not None and outer.at_rest)
    if outer is None or (model not in outer.paths and state is not None):
        return run(x, state, record)
    return outer.call(model, run, x, state, record)


def _run(
    model: nn.Module,
    call: Any,
    at_rest: bool,
    x: Tensor,
    state: State | None,
    record: Sequence[str],
) -> Output:
    names = [record] if isinstance(record, str) else record
    return Carrier(model, state, names, at_rest).run(call, x)


class Carrier:
    """One run of a model. With `at_rest`, it gathers each neuron's first state, not its last."""

    def __init__(
        self, model: nn.Module, given: State | None, record: Sequence[str], at_rest: bool = False
    ) -> None:
        self.given, self.at_rest = given, at_rest
        self.wanted = dict.fromkeys(record)
        self.paths = paths_of(model)
        for module in self.paths:
            if isinstance(module, nn.DataParallel) and len(module.device_ids) > 1:
                raise ValueError(
                    "state cannot follow DataParallel's copies of a model; run its `.module`, or "
                    "use DistributedDataParallel"
                )
        self.state: State = {}
        self.traces: State = {}
        self._calls: dict[tuple[nn.Module, str], int] = {}
        self._loops: dict[nn.Module, dict[str, Any]] = {}  # the latest state of each, by its path
        self._steps: dict[str, list[Tensor]] = {}

    def run(self, call: Callable[[Tensor], Any], x: Tensor) -> Output:
        asked = {_without_call(name.removesuffix(".spikes")) for name in self.wanted}
        with within(carrier=self), ExitStack() as hooks:
            for module, paths in self.paths.items() if asked else ():
                if not asked.isdisjoint(paths) and not _reports_itself(module):
                    hooks.enter_context(module.register_forward_hook(self._note_call))
            output = call(x)
        self.traces |= {name: torch.stack(rows) for name, rows in self._steps.items()}
        if "spikes" in self.wanted:
            self.traces.setdefault("spikes", output)
        for name in self.given or ():
            if name not in self.state:
                raise ValueError(
                    f"no neuron took the state {name!r}; this model's has {list(self.state)}"
                )
        for name in self.wanted:
            if name not in self.traces:
                layers = [paths[0] for paths in self.paths.values() if paths[0]]
                hint = suggestion(name, [*self.state, *layers])
                known = ", ".join(map(repr, list(self.state)[:3]))
                raise ValueError(
                    f"nothing ran that gives {name!r} to record; {hint}. A name is the path of a "
                    f"layer, or of a state variable ({known or 'it has none'})"
                )
        return Output(output, self.state, {name: self.traces[name] for name in self.wanted})

    def call(
        self,
        module: Any,
        run: Run,
        x: Tensor,
        state: State | None = None,
        record: Sequence[str] = (),
    ) -> Output:
        """`run` for a module, from its part of the state unless its caller has brought one."""
        if module not in self.paths:
            if state is None:
                _warn_of_lost_state(module, "is not a submodule of the model")
            with within(carrier=None):
                return run(x, state, record)
        path = self._next_path(module, "run")
        wanted = list(part(path, self.wanted))
        with within(carrier=None):
            carries = state is None and self.given is not None
            state = part(path, self.given or {}) if carries else state
            if module in context.in_forward and module.runs_whole:
                # The rest belongs to children that its `forward` calls.
                own = module.initial_state(x.new_zeros(x.shape[1:]))
                wanted = [name for name in wanted if name in own]
                state = {k: v for k, v in (state or {}).items() if k in own} if carries else state
            if carries and state and not torch.compiler.is_compiling():
                _refuse_checkpointing(path)
            if state is None and self.at_rest and hasattr(module, "initial_state"):
                state = module.initial_state(x[0])
            asked = [record] if isinstance(record, str) else list(record)
            try:
                out = run(x, state, [*asked, *wanted])
            except ValueError as error:
                if not path:
                    raise
                raise ValueError(f"layer {path}: {error}") from error
        self.state |= prefixed(path, state if self.at_rest and state is not None else out.state)
        self.traces |= prefixed(path, {name: out.traces[name] for name in wanted})
        if path in self.wanted:
            self.traces[path] = out.spikes.clone()  # a later layer may work in place
        return Output(out.spikes, out.state, {name: out.traces[name] for name in asked})

    def start_loop(self, neuron: nn.Module, rest: State) -> State:
        """The state from which a `forward` that loops over `step` itself is to start."""
        if neuron not in self.paths:
            _warn_of_lost_state(neuron, "is not a submodule of the model")
            return rest
        path = self._next_path(neuron, "run")
        state = rest if self.given is None else checked_state(part(path, self.given), rest)
        self._loops.setdefault(neuron, {})[path] = state
        self.state |= prefixed(path, state)
        return state

    def stepped(self, neuron: nn.Module, old: State, output: Tensor, new: State) -> None:
        if not (loops := self._loops.get(neuron)):
            _warn_of_lost_state(neuron, "steps from a state that its initial_state did not give")
            return
        path = next((path for path, state in loops.items() if state is old), list(loops)[-1])
        loops[path] = new
        if not self.at_rest:
            self.state |= prefixed(path, new)
        for name, value in prefixed(path, {"": output, "spikes": output, **new}).items():
            if name in self.wanted:
                self._steps.setdefault(name, []).append(value)

    def _next_path(self, module: nn.Module, purpose: str) -> str:
        done = self._calls.get((module, purpose), 0)
        self._calls[module, purpose] = done + 1
        return path_of_call(self.paths[module], done)

    def _note_call(self, module: nn.Module, _: Any, output: Any) -> None:
        if context.carrier is not self:
            return
        path, fold = self._next_path(module, "output"), context.fold
        if isinstance(output, Tensor):
            output = output.clone()  # a later layer may work in place
            if fold and output.dim() and len(output) == fold[0] * fold[1]:
                output = output.unflatten(0, fold)
        for name in path, joined(path, "spikes"):
            if name in self.wanted:
                self.traces[name] = output


def paths_of(model: nn.Module) -> dict[nn.Module, list[str]]:
    paths: dict[nn.Module, list[str]] = {}
    for path, module in model.named_modules(remove_duplicate=False):
        paths.setdefault(module, []).append(path)
    return paths


def path_of_call(paths: list[str], done: int) -> str:
    """A module's paths serve its calls in turn. Later calls are "<path>#2", "<path>#3", ..."""
    return paths[done] if done < len(paths) else f"{paths[-1]}#{done - len(paths) + 2}"


def _reports_itself(module: nn.Module) -> bool:
    return getattr(module, "runs_whole", False) and not has_own_forward(module)


def _without_call(name: str) -> str:
    return name.rpartition("#")[0] if name.rpartition("#")[2].isdecimal() and "#" in name else name


def _warn_of_lost_state(module: nn.Module, cause: str) -> None:
    warnings.warn(
        f"a {type(module).__name__} {cause}, so its state is not carried from one run to the next",
        stacklevel=2,
    )


def _refuse_checkpointing(path: str) -> None:
    """The backward pass would run the neuron again after this run is over, and so from rest."""
    frame: Any = sys._getframe()  # noqa: SLF001
    while frame is not None and frame.f_code is not Carrier.run.__code__:
        if frame.f_globals.get("__name__") == "torch.utils.checkpoint":
            raise RuntimeError(
                f"layer {path} is given state inside torch's checkpoint, which would recompute it "
                "from rest; checkpoint the run itself: checkpoint(snn.run, model, x, state, "
                "use_reentrant=False)"
            )
        frame = frame.f_back
