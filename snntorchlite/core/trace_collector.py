"""Collecting the traces that `snn.run(model, x, record=...)` asks for, while the model runs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import suggest_choice
from .call_context import context
from .call_observer import CallNames, steps_its_layers, strip_call_number
from .state import State, add_prefix, join_path, strip_prefix


class TraceCollector:
    """A name is the name of a call, for its output, or that with ".<state variable>" after it."""

    def __init__(self, calls: CallNames, names: Sequence[str]) -> None:
        self._calls = calls
        self._names = dict.fromkeys(names)
        self._chunks: dict[str, list[Tensor]] = {}  # of each trace, in the order of time
        self._layer_outputs: dict[nn.Module, list[Any]] = {}  # of each watched layer, call by call
        self._step_shapes: dict[str, list[torch.Size]] = {}  # of the outputs in each `step` loop

    def names_below(self, path: str) -> list[str]:
        """The names that the module at `path` has to trace, as that module knows them."""
        return list(strip_prefix(path, self._names))

    def layers_to_watch(self) -> list[nn.Module]:
        """The layers whose output only a hook can get. A neuron reports itself and its layers."""
        if not self._names:
            return []
        asked = dict.fromkeys([strip_call_number(n.removesuffix(".spikes")) for n in self._names])
        for module, paths in self._calls.paths.items():
            if steps_its_layers(module):
                for path in paths:
                    asked.pop(path, None)
                    for name in strip_prefix(path, asked):
                        asked.pop(join_path(path, name), None)
        return [
            module
            for module, paths in self._calls.paths.items()
            if any(path in asked for path in paths)
        ]

    def add_run(self, path: str, output: Tensor, traces: State) -> None:
        """Take what a neuron gave for a whole sequence, or a chunk of one."""
        for name, trace in add_prefix(path, traces).items():
            self._add_chunk(name, trace)
        if path in self._names:
            self._add_chunk(path, output.clone())  # a later layer may change it in place

    def add_step(self, path: str, output: Tensor, state: State) -> None:
        """Take what a neuron gave in one step of the model's own loop."""
        self._step_shapes.setdefault(path, []).append(output.shape)
        for name, value in add_prefix(path, {"": output, "spikes": output, **state}).items():
            if name in self._names:
                self._add_chunk(name, value[None])

    def add_layer_output(self, layer: nn.Module, output: Any) -> None:
        """Take what a watched layer gave in one call."""
        if isinstance(output, Tensor):
            output = output.clone()  # a later layer may change it in place
            folded = context.folded_shape
            if folded and output.dim() and len(output) == folded[0] * folded[1]:
                output = output.unflatten(0, folded)
        self._layer_outputs.setdefault(layer, []).append(output)

    def finish(self, model_output: Any, state: State) -> State:
        """Each name's trace [T, batch, ...]. Raises `ValueError` for a name that has none."""
        traces = {
            name: torch.cat(chunks) if len(chunks) > 1 else chunks[0]
            for name, chunks in self._chunks.items()
        }
        for layer, outputs in self._layer_outputs.items():
            for index, output in enumerate(self._stack_steps(outputs)):
                path = self._calls.name_of_call(layer, index)
                traces[path] = traces[join_path(path, "spikes")] = output
        traces.setdefault("spikes", model_output)
        for name in self._names:
            if name not in traces:
                raise ValueError(self._explain_missing(name, state))
        return {name: traces[name] for name in self._names}

    def _add_chunk(self, name: str, chunk: Tensor) -> None:
        self._chunks.setdefault(name, []).append(chunk)

    def _stack_steps(self, outputs: list[Any]) -> list[Any]:
        """If the layer was called in every step of a loop, join those outputs into sequences."""
        step_shapes = next(iter(self._step_shapes.values()), [])
        steps, first = len(step_shapes), outputs[0]
        if not steps or not isinstance(first, Tensor) or len(outputs) % steps:
            return outputs
        # Where the loop has one step, only the shape tells a call inside it from one outside.
        if steps == 1 and first.dim() > len(step_shapes[0]) and len(first) == 1:
            return outputs
        calls_per_step = len(outputs) // steps
        return [torch.stack(outputs[call::calls_per_step]) for call in range(calls_per_step)]

    def _explain_missing(self, name: str, state: State) -> str:
        layers = [paths[0] for paths in self._calls.paths.values() if paths[0]]
        if name in layers:
            hint = "that layer was not called, or only inside a `step`"
        elif name in state:
            hint = "an RNN gives only its last state, so record its output"
        else:
            hint = suggest_choice(name, [*state, *layers])
        examples = ", ".join(map(repr, list(state)[:3])) or "this model has none"
        return (
            f"nothing ran that gives {name!r} to record; {hint}. A name is the path of a layer, or "
            f"of a state variable ({examples})"
        )
