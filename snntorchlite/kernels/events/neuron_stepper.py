"""Lets a hand-written kernel advance any neuron model by one time step.

The compiler turns a neuron's `step` into a scan: a native function that finds its buffers, called
ports, in a table of addresses. A kernel puts its input and output into that table and calls it.
"""

from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends import Unfusable
from ..compiler.call_tape import State, Step
from ..compiler.graph import is_binary
from ..cpu import jit, job_descriptor
from ..cpu.intrinsics import call_native, copy_bytes
from ..fused_autograd import why_unfusable
from ..program_cache import trace_to_passes
from .aligned_arrays import aligned_zeros


class Population(NamedTuple):
    """Neurons in the form that a kernel takes. Keep their stepper alive: it owns the memory."""

    scan_address: int
    table: np.ndarray  # an address and then a stride, for each port of the scan
    bytes_per_neuron: np.ndarray  # how much each entry of the table grows from neuron to neuron
    input_entry: int  # where the input's address goes in the table
    output_entry: int


class Workspace(NamedTuple):
    """One thread's private copy of the neurons, which it can reset between samples."""

    neurons: Population
    state: np.ndarray  # the bytes of all per-neuron buffers
    initial_state: np.ndarray


class NeuronStepper:
    """A compiled `step` and the state of its neurons, in float32 on the CPU.

    Raises `Unfusable` if the step cannot be compiled, or cannot be driven by events.
    """

    def __init__(self, step: Step, state: State, shape: Sequence[int] = (1,)) -> None:
        example_input = torch.zeros(shape, dtype=torch.float32, device="cpu")
        if reason := why_unfusable(example_input):
            raise Unfusable(reason)
        with torch.no_grad():
            passes, traced = trace_to_passes(step, example_input, state, (), torch.float32)
        # The first leaf is the input. Any other leaf that changes at each step is random noise.
        if any(leaf.role == "stream" for leaf in traced.tape.leaves[1:]):
            raise Unfusable("its neurons draw random numbers of their own")
        self.scan = passes.forward_scan
        ports = {port.name: port for port in self.scan.ports}
        if "x" not in ports:
            raise Unfusable("its neurons ignore their input")
        self.output_node: Any = ports["output"].store

        self._buffers = {}
        inputs = zip(passes.inputs, traced.tape.leaves, traced.sources, strict=True)
        for port_name, leaf, value in inputs:
            assert isinstance(value, Tensor)
            if leaf.role != "uniform":
                value = value.expand(shape)
            self._buffers[port_name] = value.detach().clone(memory_format=torch.contiguous_format)
        self.state_ports = dict(zip(state, passes.states, strict=True))
        self.state = {name: self._buffers[port] for name, port in self.state_ports.items()}

    def require_binary_spikes(self, spike_node: int | None = None) -> None:
        """Raise `Unfusable` unless each spike is exactly 1, since an event has no amplitude.

        `spike_node` is the scan's node that holds the spikes. The default is its output.
        """
        if spike_node is None:
            spike_node = self.output_node
        nodes = self.scan.nodes
        if not (nodes[spike_node].dtype.is_floating_point and is_binary(nodes, spike_node)):
            raise Unfusable("its neurons' output is not known to be exactly 0 or 1 in float32")

    def make_population(self) -> Population:
        """All the neurons. Advancing them changes `self.state` in place."""
        return self._population_at(self._buffer_addresses())

    def make_workspace(self, size: int) -> Workspace:
        """A copy of the neurons, repeated until there are `size` of them."""
        per_neuron_bytes = {}
        for port in self.scan.ports:
            if port.role in ("carry", "per_neuron"):  # state variables and per-neuron parameters
                repeated = np.resize(self._buffers[port.name].numpy(), size)
                per_neuron_bytes[port.name] = repeated.view(np.uint8)
        # The empty array is there for a neuron with no such buffer.
        initial_state = np.concatenate([np.empty(0, np.uint8), *per_neuron_bytes.values()])
        state = aligned_zeros(len(initial_state), np.uint8)

        addresses = self._buffer_addresses()
        next_address = state.ctypes.data
        for name, buffer in per_neuron_bytes.items():
            addresses[name] = next_address
            next_address += len(buffer)
        return Workspace(self._population_at(addresses), state, initial_state)

    def _buffer_addresses(self) -> dict[str, int]:
        return {name: buffer.data_ptr() for name, buffer in self._buffers.items()}

    def _population_at(self, addresses: dict[str, int]) -> Population:
        """The population whose buffers lie at these addresses, which are keyed by port name."""
        ports = self.scan.ports
        # The odd entries are the strides. They stay zero, because a call runs only one step.
        table = np.zeros(2 * len(ports), np.int64)
        bytes_per_neuron = np.zeros(2 * len(ports), np.int64)
        table[::2] = [addresses.get(port.name, 0) for port in ports]
        bytes_per_neuron[::2] = [
            0 if port.role == "uniform" else port.dtype.itemsize for port in ports
        ]
        names = [port.name for port in ports]
        return Population(
            job_descriptor.compile_scan(self.scan).address,
            table,
            bytes_per_neuron,
            input_entry=2 * names.index("x"),
            output_entry=2 * names.index("output"),
        )


class SingleStep:
    """A stepper's neurons as a function for Python, which leaves its arguments as they are."""

    def __init__(self, stepper: NeuronStepper) -> None:
        self.stepper = stepper  # it owns the operands
        population = stepper.make_population()
        self.scan = job_descriptor.compile_scan(stepper.scan).ctypes
        self.table = array("q", population.table.tolist())
        self.input_entry, self.output_entry = population.input_entry, population.output_entry
        port_names = [port.name for port in stepper.scan.ports]
        self.output_dtype = stepper.scan.ports[port_names.index("output")].dtype
        self.state_entries = [
            (name, stepper.state[name].dtype, 2 * port_names.index(port))
            for name, port in stepper.state_ports.items()
        ]

    def __call__(self, x: Tensor, state: State) -> tuple[Tensor, State] | None:
        """Advance the neurons, for contiguous x of the stepper's shape.

        Returns None if the state is not like the one for which the stepper was made.
        """
        if len(state) != len(self.state_entries):
            return None
        table = self.table[:]  # other threads may be making the same call
        new_state = {}
        for name, dtype, entry in self.state_entries:
            value = state.get(name)
            if type(value) is not Tensor or value.dtype is not dtype or value.shape != x.shape:
                return None
            if not (value.is_cpu and value.is_contiguous()):
                return None
            value = new_state[name] = value.clone()
            table[entry] = value.data_ptr()
        output = torch.empty_like(x, dtype=self.output_dtype)
        table[self.input_entry] = x.data_ptr()
        table[self.output_entry] = output.data_ptr()
        self.scan(table.buffer_info()[0], 0, 1, 1, x.numel())
        return output, new_state


def make_spike_flag_stepper(step: Step, state: State, shape: Sequence[int]) -> NeuronStepper:
    """A stepper whose output is one byte for each neuron, which says whether it fired."""

    def step_with_flags(x: Tensor, state: State) -> tuple[Tensor, State]:
        spike, state = step(x, state)
        return spike != 0, state

    return NeuronStepper(step_with_flags, state, shape)


@jit.inline
def reset_state(workspace: Workspace) -> None:
    initial_state = workspace.initial_state
    copy_bytes(workspace.state.ctypes.data, initial_state.ctypes.data, initial_state.size)


@jit.helper
def neurons_from(neurons: Population, first: int) -> Population:
    """Like `neurons[first:]`. The result shares their state, but has its own table."""
    table = neurons.table.copy()
    for i in range(len(table)):
        table[i] += first * neurons.bytes_per_neuron[i]
    return Population(
        neurons.scan_address,
        table,
        neurons.bytes_per_neuron,
        neurons.input_entry,
        neurons.output_entry,
    )


@jit.inline
def step_neurons(neurons: Population, input_address: int, output_address: int, count: int) -> None:
    """Advance the first `count` neurons by one time step."""
    neurons.table[neurons.input_entry] = input_address
    neurons.table[neurons.output_entry] = output_address
    call_native(neurons.scan_address, (neurons.table.ctypes.data, 0, 1, 1, count))
