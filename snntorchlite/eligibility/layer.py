"""Runs one layer of neurons over a chunk, and carries its eligibility traces through that chunk."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._torch_utils import no_autocast
from ..core.state import State, join_path
from ..kernels.compiler.feedback_coupling import Coupling, compute_feedback
from ..kernels.compiler.scan import Buffers
from ..kernels.fused_autograd import run_forward
from ..kernels.pass_runner import FallBack, Passes
from ..kernels.state_derivatives import derivatives_of_last_state
from .input_paths import Source
from .traces import Traces, add_earlier_traces, attach_traces, weight_increment


class LayerChunk(NamedTuple):
    """What a layer of neurons needs to know about one chunk, besides its kernels' inputs."""

    name: str
    sources: list[Source]
    initial_state: State  # only its floating-point variables
    is_first: bool  # whether the chunk starts from that state
    # Given a state variable and the learned parameters, it returns the traces so far.
    earlier_traces: Callable[[str, dict[str, Tensor]], Traces]


class TracedLayer:
    """One call of a layer's kernels, with the arguments of `run_forward`.

    Attributes:
        traces: after `run`, the new traces of each state variable.
    """

    def __init__(
        self,
        chunk: LayerChunk,
        passes: Passes,
        fall_back: FallBack,
        inputs: list[Tensor],
        coupling: Coupling | None,
    ) -> None:
        self.chunk = chunk
        self.passes = passes
        self.fall_back = fall_back
        self.coupling = coupling
        self.inputs = dict(zip(passes.program.input_names, inputs, strict=True))
        self.traces: dict[str, Traces] = {variable: {} for variable in chunk.initial_state}
        # Recording a layer inside the step adds variables, which need no traces.
        leaves = zip(passes.program.state_leaves, passes.states, strict=True)
        self.buffer_names = {
            leaf.name: buffer for leaf, buffer in leaves if leaf.name in chunk.initial_state
        }
        # Operands are what the step computes from the neuron's parameters, such as a decay factor.
        # Autograd takes their gradients on to those parameters.
        operands = passes.program.input_names[1 + len(passes.states) :]
        self.learned_operands = [name for name in operands if self.inputs[name].requires_grad]
        self.parameters = self._learned_parameters()

    def run(self) -> Sequence[Tensor]:
        """Return the kernels' results."""
        if not self.parameters:
            return self._run_kernels(self.inputs, None)
        earlier = {
            variable: self.chunk.earlier_traces(variable, self.parameters)
            for variable in self.buffer_names
        }
        states = {
            buffer: attach_traces(self.inputs[buffer], earlier[variable], self.parameters)
            for variable, buffer in self.buffer_names.items()
        }
        saved: Buffers = {}
        results = self._run_kernels(self.inputs | states, saved)
        with torch.no_grad(), no_autocast(results[0]):
            self._advance_traces(earlier, saved, results[0])
        return results

    def _run_kernels(self, inputs: Buffers, saved: Buffers | None) -> Sequence[Tensor]:
        return run_forward(self.passes, self.fall_back, list(inputs.values()), self.coupling, saved)

    def _own(self, name: str) -> str:
        return join_path(self.chunk.name, name)

    def _learned_parameters(self) -> dict[str, Tensor]:
        found: dict[str, Tensor | None] = {}
        for call, _ in self.chunk.sources:
            found[join_path(call.name, "weight")] = call.weight
            found[join_path(call.name, "bias")] = call.bias
        step_shape = self.inputs["x"].shape[1:]
        if self.coupling is not None:
            kind, weight, bias, _ = self.coupling
            is_matrix = kind == "matrix"
            found[self._own("feedback.weight")] = weight if is_matrix else weight.expand(step_shape)
            found[self._own("feedback.bias")] = bias
        for operand in self.learned_operands:
            found[self._own(operand)] = self.inputs[operand]
        for variable, value in self.chunk.initial_state.items():
            found[self._own(f"initial_{variable}")] = value
        return {
            name: value
            for name, value in found.items()
            if value is not None and value.requires_grad
        }

    def _advance_traces(self, earlier: dict[str, Traces], saved: Buffers, output: Tensor) -> None:
        sweeps = derivatives_of_last_state(
            self.passes, self.fall_back, saved, [*self.buffer_names.values()], self.learned_operands
        )
        for variable, derivatives in zip(self.buffer_names, sweeps, strict=True):
            traces = self._linear_increments(derivatives["x"])
            traces |= self._feedback_increments(derivatives["x"], output)
            traces |= self._own_increments(derivatives)
            for other, buffer in self.buffer_names.items():
                add_earlier_traces(traces, derivatives[buffer], earlier[other])
            self.traces[variable] = traces

    def _linear_increments(self, sensitivity: Tensor) -> Traces:
        """What this chunk adds for the Linear layers."""
        increments: Traces = {}
        for call, gain in self.chunk.sources:
            scaled = sensitivity if gain is None else sensitivity * gain.to(sensitivity.dtype)
            increments |= self._matrix_increments(call.name, scaled, call.input)
        return increments

    def _feedback_increments(self, sensitivity: Tensor, output: Tensor) -> Traces:
        """The layer's earlier spikes count as presynaptic activity, and so as constants."""
        if self.coupling is None:
            return {}
        previous = torch.cat([self.coupling.last[None].to(output.dtype), output[:-1]])
        if self.coupling.kind == "matrix":
            return self._matrix_increments(self._own("feedback"), sensitivity, previous)
        name = self._own("feedback.weight")
        if name not in self.parameters:
            return {}
        return {name: compute_feedback("others", previous, sensitivity).sum(0)[..., None]}

    def _matrix_increments(self, layer: str, sensitivity: Tensor, presynaptic: Tensor) -> Traces:
        increments = {}
        if (name := join_path(layer, "weight")) in self.parameters:
            outputs = len(self.parameters[name])
            increments[name] = weight_increment(sensitivity, presynaptic, outputs)
        if (name := join_path(layer, "bias")) in self.parameters:
            increments[name] = sensitivity.sum(0)[..., None]
        return increments

    def _own_increments(self, derivatives: Buffers) -> Traces:
        """What this chunk adds for the neurons' parameters, and for a learned initial state."""
        increments = {}
        for operand in self.learned_operands:
            increments[self._own(operand)] = derivatives[operand][..., None]
        for variable, buffer in self.buffer_names.items():
            if (name := self._own(f"initial_{variable}")) in self.parameters:
                decay = derivatives[buffer][..., None]
                increments[name] = decay.clone() if self.chunk.is_first else torch.zeros_like(decay)
        return increments
