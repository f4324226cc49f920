"""Carrying state through any `forward`: each neuron looks its own up, by its path and its call."""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import has_values
from .._private_api import is_compiled_module
from ..errors import suggestion
from .call_context import context, within
from .state import Output, State, add_prefix, checked_state, join_path, strip_prefix

Run = Callable[[Tensor, State | None, Sequence[str]], Output]


def carried(
    model: nn.Module,
    call: Callable[[Tensor], Any],
    x: Tensor,
    state: State | None,
    record: Sequence[str],
    is_stepwise: bool = True,
) -> Output:
    """`call(x)`, with the state and traces of the neurons below `model`."""
    if state is not None and not isinstance(state, Mapping):
        raise ValueError(f"the state must be a dict, as in out.state; got {type(state).__name__}")

    outer = context.router
    run = partial(_run, model, call, outer is not None and outer.at_rest, is_stepwise)
    if outer is None or (model not in outer.paths and state is not None):
        return run(x, state, record)
    return outer.call(model, run, x, state, record)


def _run(
    model: nn.Module,
    call: Any,
    at_rest: bool,
    is_stepwise: bool,
    x: Tensor,
    state: State | None,
    record: Sequence[str],
) -> Output:
    names = [record] if isinstance(record, str) else record
    return Carrier(model, state, names, at_rest, is_stepwise).run(call, x)


class Carrier:
    """One run of a model. With `at_rest`, it gathers each neuron's first state, not its last."""

    def __init__(
        self,
        model: nn.Module,
        given: State | None,
        record: Sequence[str],
        at_rest: bool = False,
        is_stepwise: bool = True,
    ) -> None:
        self.given, self.at_rest = given, at_rest
        self.is_stepwise = is_stepwise  # whether the result has to be what `step` would give
        self.wanted = dict.fromkeys(record)
        self.paths = paths_of(model)
        self._has_compiled_parts = False
        for module in self.paths:
            self._has_compiled_parts |= is_compiled_module(module)
            if isinstance(module, nn.DataParallel) and len(module.device_ids) > 1:
                raise ValueError(
                    "state cannot follow DataParallel's copies of a model; run its `.module`, or "
                    "use DistributedDataParallel"
                )
        self.state: State = {}
        self.traces: State = {}
        self._calls: dict[nn.Module, int] = {}
        self._loops: dict[nn.Module, dict[str, Any]] = {}  # the latest state of each, by its path
        self._pieces: dict[str, list[Tensor]] = {}  # of each trace
        self._outputs: dict[nn.Module, list[Any]] = {}  # of the layers with a hook, call by call
        self._steps: dict[
            str, list[torch.Size]
        ] = {}  # the outputs' shapes in each loop over `step`

    def run(self, call: Callable[[Tensor], Any], x: Tensor) -> Output:
        asked = {_without_call(name.removesuffix(".spikes")) for name in self.wanted}
        for module, paths in self.paths.items() if asked else ():
            if _reports_itself(module):  # and what is inside it
                asked -= {
                    *paths,
                    *(
                        join_path(p, n)
                        for p in paths
                        for n in strip_prefix(p, dict.fromkeys(asked))
                    ),
                }
        hooked = [m for m, paths in self.paths.items() if asked and not asked.isdisjoint(paths)]
        hooks = [module.register_forward_hook(self._note_call) for module in hooked]
        try:  # with no ExitStack, which an older torch.compile cannot follow
            with within(router=self):
                if self._has_compiled_parts and not torch.compiler.is_compiling():
                    # A compiled graph cannot take part in a run that began outside it.
                    with torch.compiler.set_stance("force_eager"):
                        output = call(x)
                else:
                    output = call(x)
        finally:
            for hook in hooks:
                hook.remove()
        self.traces = {
            name: torch.cat(own) if len(own) > 1 else own[0] for name, own in self._pieces.items()
        }
        for module, outputs in self._outputs.items():
            self._name_outputs(module, outputs)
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
                hint = (
                    "it was not called, or only inside a `step`"
                    if name in layers
                    else suggestion(name, [*self.state, *layers])
                )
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
            with within(router=None):
                return run(x, state, record)
        path = self._continued(module, state)
        path = self._next_path(module) if path is None else path
        wanted = list(strip_prefix(path, self.wanted))
        with within(router=None):
            carries = state is None and self.given is not None
            state = strip_prefix(path, self.given or {}) if carries else state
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
        if self.at_rest and state is not None:
            self.state |= {k: v for k, v in add_prefix(path, state).items() if k not in self.state}
        else:
            self.state |= add_prefix(path, out.state)
        self._loops.setdefault(module, {})[path] = out.state
        self._note(add_prefix(path, {name: out.traces[name] for name in wanted}))
        if path in self.wanted:
            self._note({path: out.spikes.clone()})  # a later layer may work in place
        return Output(out.spikes, out.state, {name: out.traces[name] for name in asked})

    def start_loop(self, neuron: nn.Module, rest: State) -> State:
        """The state from which a `forward` that loops over `step` itself is to start."""
        if neuron not in self.paths:
            _warn_of_lost_state(neuron, "is not a submodule of the model")
            return rest
        path = self._next_path(neuron)
        state = rest if self.given is None else checked_state(strip_prefix(path, self.given), rest)
        self._loops.setdefault(neuron, {})[path] = state
        self.state |= add_prefix(path, state)
        return state

    def stepped(self, neuron: nn.Module, old: State, output: Tensor, new: State) -> None:
        loops, path = self._loops.get(neuron, {}), self._continued(neuron, old)
        if path is None and len(loops) != 1:
            _warn_of_lost_state(neuron, "steps from a state that cannot be told where it came from")
            return
        path = next(iter(loops)) if path is None else path
        loops[path] = new
        if not self.at_rest:
            self.state |= add_prefix(path, new)
        self._steps.setdefault(path, []).append(output.shape)
        found = add_prefix(path, {"": output, "spikes": output, **new})
        self._note({name: value[None] for name, value in found.items() if name in self.wanted})

    def _continued(self, module: nn.Module, state: State | None) -> str | None:
        """The path of the call that left this state, or a detached copy of it."""
        for path, latest in self._loops.get(module, {}).items() if state is not None else ():
            if state is latest or (
                state and not torch.compiler.is_compiling() and _is_alias(state, latest)
            ):
                return path
        return None

    def _note(self, pieces: State) -> None:
        for name, piece in pieces.items():
            self._pieces.setdefault(name, []).append(piece)

    def _next_path(self, module: nn.Module) -> str:
        done = self._calls.get(module, 0)
        self._calls[module] = done + 1
        return path_of_call(self.paths[module], done)

    def _note_call(self, module: nn.Module, _: Any, output: Any) -> None:
        if context.router is not self:
            return
        if isinstance(output, Tensor):
            output, fold = output.clone(), context.fold  # a later layer may work in place
            if fold and output.dim() and len(output) == fold[0] * fold[1]:
                output = output.unflatten(0, fold)
        self._outputs.setdefault(module, []).append(output)

    def _name_outputs(self, module: nn.Module, outputs: list[Any]) -> None:
        shapes, first = next(iter(self._steps.values()), []), outputs[0]
        if shapes and isinstance(first, Tensor) and len(outputs) % len(shapes) == 0:
            # It was called at each step of a loop, unless that has one step and it took them all.
            is_whole = len(shapes) == 1 and first.dim() > len(shapes[0]) and len(first) == 1
            each = len(outputs) // len(shapes)
            outputs = outputs if is_whole else [torch.stack(outputs[n::each]) for n in range(each)]
        for done, output in enumerate(outputs):
            path = path_of_call(self.paths[module], done)
            self.traces |= {
                name: output for name in (path, join_path(path, "spikes")) if name in self.wanted
            }


def _is_alias(state: State, other: State) -> bool:
    return any(
        has_values(value) and value.numel() and value.is_set_to(other[name])
        for name, value in state.items()
        if name in other
    )


def has_own_forward(module: nn.Module) -> bool:
    """Whether calling the module may give something else than its `step` does."""
    return not getattr(module.forward, "follows_step", False)


def paths_of(model: nn.Module) -> dict[nn.Module, list[str]]:
    """Each module's. Those inside another neuron's `step` come last: no call goes by them."""
    paths: dict[nn.Module, list[str]] = {}
    inner, stepping = [], None
    for path, module in model.named_modules(remove_duplicate=False):
        paths.setdefault(module, [])
        if stepping is not None and path.startswith(stepping):
            inner.append((module, path))
            continue
        paths[module].append(path)
        stepping = f"{path}." if path and _reports_itself(module) else None
    for module, path in inner:
        paths[module].append(path)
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
