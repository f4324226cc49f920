"""Turns an elementwise `step` into a scan, with the values of everything that the scan reads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...core.neuron import Neuron
from ...core.starting_state import starting_state
from ...core.state import State, Step
from ...kernels.compiler.graph import is_binary
from ...kernels.compiler.scan import Program, Scan, derive_output_scan
from ...kernels.program_cache import trace_to_passes

_STARTED = "has_started"  # an extra state variable, for an initial state that depends on the input


@dataclass
class BoundScan:
    """The layer of a "scan" node. Its tensors are for a batch of one, and are named by their ports.

    Attributes:
        title: what the scan computes, such as "LIF".
        operands: what the step computes from its parameters alone.
        noise: for each port that reads noise, the call to torch that draws it.
    """

    title: str
    program: Program
    scan: Scan
    operands: dict[str, Tensor]
    initial_state: State
    noise: dict[str, partial[Tensor]]

    @property
    def input_ports(self) -> list[str]:
        """The port that reads each of the node's inputs."""
        return ["x", *self.noise]

    @property
    def output_node(self) -> int:
        """The index in the scan of the node whose value is the output."""
        (output,) = [port.store for port in self.scan.ports if port.name == "output"]
        assert output is not None
        return output

    @property
    def emits_spikes(self) -> bool:
        return is_binary(self.scan.nodes, self.output_node)

    @property
    def reads_first_input(self) -> bool:
        """Whether its initial state depends on the input of the first step."""
        return any(leaf.name == _STARTED for leaf in self.program.state_leaves)

    @property
    def is_identity(self) -> bool:
        output = self.scan.nodes[self.output_node]
        return output.op == "load" and output.text == "x"

    def step(self, inputs: Sequence[Tensor], state: State | None) -> tuple[Tensor, State]:
        """Make the step's calls to torch again, and return its output and its new state."""
        values = self.operands | (self.initial_state if state is None else state)
        values |= dict(zip(self.input_ports, inputs, strict=True))
        leaves = [
            values[name].to(leaf.ref.dtype, copy=True)  # the step may work in place
            for name, leaf in zip(self.program.input_names, self.program.tape.leaves, strict=True)
        ]
        output, *new_state = self.program.tape.replay(leaves)
        new_values = dict(zip(self.program.state_names, new_state, strict=True))
        return output.float().expand_as(inputs[0]), new_values


def bind_neuron(neuron: Neuron, shape: tuple[int, ...]) -> BoundScan:
    """The scan of a neuron's `step`, for samples of that shape. Raises `Unfusable`.

    An initial state that is random is drawn once, and stays the same from then on.
    """
    title = type(neuron).__name__
    first = torch.zeros(1, *shape, dtype=torch.float32)
    state = _seeded_initial_state(neuron, first)
    if not starts_from_its_input(partial(_seeded_initial_state, neuron), first):
        return _bind(title, neuron.step, first, state)

    def step(x: Tensor, state: State) -> tuple[Tensor, State]:
        has_started = state[_STARTED]
        initial = neuron.initial_state(x)
        current = {name: torch.where(has_started, state[name], initial[name]) for name in initial}
        output, new_state = neuron.step(x, current)
        return output, {**new_state, _STARTED: torch.ones_like(has_started)}

    state = {name: torch.zeros_like(value) for name, value in state.items()}
    return _bind(title, step, first, state | {_STARTED: torch.zeros_like(first, dtype=torch.bool)})


def bind_function(
    title: str, function: Callable[[Tensor], Tensor], shape: tuple[int, ...]
) -> BoundScan:
    """The scan of an elementwise function, which has no state. Raises `Unfusable`."""
    first = torch.zeros(1, *shape, dtype=torch.float32)
    return _bind(title, lambda x, state: (function(x), state), first, {})


def starts_from_its_input(initial_state: Callable[[Tensor], State], first: Tensor) -> bool:
    """Whether the initial state depends on the values of the first step's input."""
    for_zeros = initial_state(torch.zeros_like(first))
    for value in (0.5, -1e9, 1e9):
        other = initial_state(torch.full_like(first, value))
        if not all(torch.equal(other[name], for_zeros[name]) for name in other):
            return True
    return False


def _seeded_initial_state(neuron: Neuron, first: Tensor) -> State:
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        return starting_state(neuron, first)


def _bind(title: str, step: Step, first: Tensor, state: State) -> BoundScan:
    passes, traced = trace_to_passes(step, first, state, (), first.dtype)
    program = passes.program
    bound = BoundScan(title, program, derive_output_scan(program), {}, {}, {})
    for name, leaf, source in zip(
        program.input_names, program.tape.leaves, traced.sources, strict=True
    ):
        if isinstance(source, partial):
            bound.noise[name] = source
        elif isinstance(source, Tensor) and leaf.role == "state":
            bound.initial_state[name] = source
        elif isinstance(source, Tensor) and leaf.role != "stream":
            bound.operands[name] = source.detach()
    return bound
