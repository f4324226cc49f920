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
        neuron: the module whose step it is.
        operands: what the step computes from its parameters alone.
        noise: for each port that reads noise, the call to torch that draws it.
    """

    title: str
    neuron: Neuron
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
    def is_identity(self) -> bool:
        output = self.scan.nodes[self.output_node]
        return output.op == "load" and output.text == "x"

    @property
    def state_names(self) -> dict[str, str]:
        """The neuron's own name for each port of the state."""
        leaves = self.program.state_leaves
        return {
            port: leaf.name for port, leaf in zip(self.program.state_names, leaves, strict=True)
        }

    def step(self, inputs: Sequence[Tensor], state: State | None) -> tuple[Tensor, State]:
        """Make the step's calls to torch again, and return its output and its new state."""
        if state is None:
            state = {name: value.expand_as(inputs[0]) for name, value in self.initial_state.items()}
        values = self.operands | state
        values |= dict(zip(self.input_ports, inputs, strict=True))
        leaves = [
            values[name].to(leaf.ref.dtype, copy=True)  # the step may work in place
            for name, leaf in zip(self.program.input_names, self.program.tape.leaves, strict=True)
        ]
        output, *new_state = self.program.tape.replay(leaves)
        new_values = dict(zip(self.program.state_names, new_state, strict=True))
        return output.float().expand_as(inputs[0]), new_values


class Elementwise(Neuron):
    """An elementwise function, as a neuron that has no state."""

    emits_spikes = False

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def initial_state(self, x: Tensor) -> State:
        return {}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return self.function(x), state


class StartingAtFirstStep(Neuron):
    """Wraps a neuron whose initial state depends on its input, and computes that in `step`."""

    def __init__(self, neuron: Neuron) -> None:
        super().__init__()
        self.neuron = neuron

    def initial_state(self, x: Tensor) -> State:
        zeros = {name: torch.zeros_like(v) for name, v in starting_state(self.neuron, x).items()}
        return zeros | {_STARTED: torch.zeros_like(x, dtype=torch.bool)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        has_started = state[_STARTED]
        initial = self.neuron.initial_state(x)
        current = {name: torch.where(has_started, state[name], initial[name]) for name in initial}
        output, new_state = self.neuron.step(x, current)
        return output, {**new_state, _STARTED: torch.ones_like(has_started)}


def bind_neuron(neuron: Neuron, shape: tuple[int, ...], title: str = "") -> BoundScan:
    """The scan of a neuron's `step`, for samples of that shape. Raises `Unfusable`.

    An initial state that is random is drawn once, and stays the same from then on.
    """
    title = title or type(neuron).__name__
    first = torch.zeros(1, *shape, dtype=torch.float32)
    if starts_from_its_input(partial(_seeded_initial_state, neuron), first):
        neuron = StartingAtFirstStep(neuron)
    return bind_step(title, neuron, neuron.step, first, _seeded_initial_state(neuron, first))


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


def bind_step(title: str, neuron: Neuron, step: Step, first: Tensor, state: State) -> BoundScan:
    """The scan of a method of the neuron, for input and state with these shapes and dtypes."""
    passes, traced = trace_to_passes(step, first, state, (), first.dtype)
    program = passes.program
    bound = BoundScan(title, neuron, program, derive_output_scan(program), {}, {}, {})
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
