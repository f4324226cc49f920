"""Runs a whole model over a chunk, with the eligibility traces of all its layers in the state."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._private_api import map_tensors
from .._torch_utils import preserve_random_state
from .._user_code import warn_at_user_line
from ..core.call_context import context, set_context
from ..core.call_observer import CallNames, strip_call_number, watch_calls
from ..core.state import Output, State, detach, join_path, working_dtype
from ..kernels.compiler.feedback_coupling import Coupling
from ..kernels.fused_autograd import run_forward
from ..kernels.pass_runner import FallBack, Passes
from ..synapses.recurrent import Recurrent
from ..synapses.weight_access import effective_weight, is_plain_linear
from .input_paths import ChunkGraph, LinearCall, NoTraceError
from .layer import LayerChunk, TracedLayer
from .traces import Traces


def run_with_traces(
    model: nn.Module, run: Callable[[State | None], Output], x: Any, state: State | None
) -> Output:
    """Call `run` with the neurons' part of the state, and add their traces to the new state."""
    if torch.is_inference_mode_enabled():
        raise RuntimeError("eligibility traces need autograd; use no_grad, not inference_mode")
    if context.router is not None:
        raise ValueError("pass eligibility=True to the outermost snn.run, not to one inside it")
    neuron_state, traces = _split_state(state)
    if traces:  # they stand for the earlier chunks, whose gradient must not be counted twice
        neuron_state = detach(neuron_state)
    network = TracedNetwork(model, traces, is_first=state is None)
    with (
        torch.enable_grad(),  # a chunk without a loss still has to advance the traces
        set_context(eligibility=network),
        watch_calls(_input_layers(model), after=network.after_linear, goes_first=True),
    ):
        output = run(neuron_state)
    if not isinstance(x, Tensor) or x.numel():  # no kernel runs on an empty chunk
        network.check_all_is_traced(output.state)
    output = output._replace(state=output.state | network.traces)
    return output if torch.is_grad_enabled() else map_tensors(Tensor.detach, output)


def without_traces(state: State | None) -> State | None:
    """The state for a run without `eligibility`, which may go on from a run with it."""
    neuron_state, traces = _split_state(state)
    if not traces:
        return state
    if torch.is_grad_enabled():
        warn_at_user_line(
            "this run drops the eligibility traces in its state; pass eligibility=True for every "
            "chunk, or evaluate under torch.no_grad()"
        )
    return neuron_state


def _trace_prefix(variable: str) -> str:
    """A trace is named as the derivative that it is, such as "d(lif.v)/d(dense.weight)"."""
    return f"d({variable})/d("


def _split_state(state: State | None) -> tuple[State | None, State]:
    if not isinstance(state, dict):  # if it is not None, `run` explains the mistake
        return state, {}
    traces = {name: value for name, value in state.items() if ")/d(" in str(name)}
    return {name: value for name, value in state.items() if name not in traces}, traces


def _input_layers(model: nn.Module) -> list[nn.Module]:
    """The Linear layers, except recurrent connections, which the kernels apply themselves."""
    modules = list(model.modules())
    connections = {module.connection for module in modules if isinstance(module, Recurrent)}
    return [module for module in modules if is_plain_linear(module) and module not in connections]


def _floating_initial_state(neuron: Any, x: Tensor) -> State:
    """The initial values of the variables that can have traces. Raises `NoTraceError`."""
    first = x[0].detach().to(working_dtype(x)).requires_grad_()
    with preserve_random_state(x):
        state = neuron.initial_state(first)
    computed = [value.sum() for value in state.values() if value.requires_grad]
    learns = x.requires_grad or any(p.requires_grad for p in neuron.parameters())
    if computed and learns:
        (slope,) = torch.autograd.grad(computed, first, retain_graph=True, allow_unused=True)
        if slope is not None and slope.any():
            raise NoTraceError(
                "its initial state depends on the values of its input. Start from a constant, or "
                "from a parameter"
            )
    return {name: value for name, value in state.items() if value.is_floating_point()}


class TracedNetwork:
    """Stands in `context.eligibility` during one chunk, and runs each layer's kernels.

    Attributes:
        traces: the traces of all layers, by their names in the state.
    """

    def __init__(self, model: nn.Module, traces: State, is_first: bool) -> None:
        self.traces = dict(traces)
        self._is_first = is_first
        self._calls = CallNames(model)
        self._graph = ChunkGraph(model)
        self._traced_variables: dict[str, str] = {}  # the layer that each belongs to
        self._given_own_state: set[nn.Module] = set()
        self._problems: list[tuple[str, str]] = []  # a layer, and why it cannot have traces

    def after_linear(self, layer: nn.Module, x: Tensor, output: Tensor) -> Tensor | None:
        if context.eligibility is not self:  # the call is in another thread
            return None
        name = self._calls.start_call(layer)
        if not (output.requires_grad and any(p.requires_grad for p in layer.parameters())):
            return None
        output = output.clone()  # a change in place to a view would bypass its node in the graph
        weight, bias = effective_weight(layer), effective_weight(layer, "bias")
        self._graph.linear_calls[output.grad_fn] = LinearCall(name, weight, bias, x, output.numel())
        return output

    def run_layer(
        self,
        owner: nn.Module,
        neuron: Any,
        passes: Passes,
        fall_back: FallBack,
        inputs: list[Tensor],
        coupling: Coupling | None,
    ) -> Sequence[Tensor]:
        """Do what `run_forward` does. `owner` is the neuron, or the recurrent layer around it."""
        chunk = self._describe_chunk(owner, neuron, inputs[0])
        if chunk is None:
            return run_forward(passes, fall_back, inputs, coupling)
        layer = TracedLayer(chunk, passes, fall_back, inputs, coupling)
        results = layer.run()
        for variable, traces in layer.traces.items():
            self._keep_traces(chunk.name, variable, traces)
        if layer.parameters and owner in self._given_own_state:
            problem = "the model's forward passes it a state. Leave that to snn.run"
            self._problems.append((chunk.name, problem))
        return results

    def note_own_state(self, module: nn.Module) -> None:
        """Note that `forward` passes this module a state, which its traces may not belong to."""
        self._given_own_state.update(module.modules())

    def _describe_chunk(self, owner: nn.Module, neuron: Any, x: Tensor) -> LayerChunk | None:
        """None for a layer that gets no traces."""
        if context.is_probing or owner not in self._calls.paths:
            return None
        name = self._calls.start_call(owner)
        try:
            initial_state = _floating_initial_state(neuron, x)
            if not initial_state:
                return None
            sources = self._graph.sources_of(x)
        except NoTraceError as error:
            self._problems.append((name, str(error)))
            return None
        earlier_traces = partial(self._earlier_traces, name)
        return LayerChunk(name, sources, initial_state, self._is_first, earlier_traces)

    def _earlier_traces(self, layer: str, variable: str, parameters: dict[str, Tensor]) -> Traces:
        """A parameter that has just begun to learn has no trace yet, which counts as zero."""
        prefix = _trace_prefix(join_path(layer, variable))
        return {
            name: self.traces[key].detach()
            for name in parameters
            if (key := f"{prefix}{name})") in self.traces
        }

    def _keep_traces(self, layer: str, variable: str, traces: Traces) -> None:
        prefix = _trace_prefix(join_path(layer, variable))
        others = {key: value for key, value in self.traces.items() if not key.startswith(prefix)}
        self.traces = others | {f"{prefix}{name})": trace for name, trace in traces.items()}
        if traces:
            self._traced_variables[join_path(layer, variable)] = layer

    def check_all_is_traced(self, state: State) -> None:
        """Raise if a parameter's gradient would stop at the end of the chunk, with no trace."""
        for name, value in state.items():
            if parameter := self._graph.parameter_behind(value.grad_fn):
                self._refuse(
                    name.rpartition(".")[0],
                    f"its state {name!r} depends on {parameter}, but it does not run as a fused "
                    "kernel over the whole chunk. Move a delay before the weights, use neurons "
                    "that have a fused kernel, or freeze that parameter",
                )
        for layer, problem in self._problems:
            self._refuse(layer, problem)
        for variable, layer in self._traced_variables.items():
            if variable not in state:
                self._refuse(layer, "it runs step by step. Call it once, on the whole chunk")

    def _refuse(self, layer: str, problem: str) -> None:
        path = strip_call_number(layer)
        classes = [type(m).__name__ for m, paths in self._calls.paths.items() if path in paths]
        subject = f"the layer {path}" if path else "the model"
        kind = f" ({classes[0]})" if classes else ""
        raise ValueError(f"{subject}{kind} cannot have eligibility traces: {problem}")
