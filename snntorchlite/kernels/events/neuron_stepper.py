"""Lets a hand-written, event-driven kernel advance any neuron by its generated scan."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends import Unfusable
from ..compiler.graph import is_binary
from ..compiler.tape import State, Step
from ..cpu import jit, jobs
from ..cpu.intrinsics import call_native, copy_bytes
from ..fused import why_unfusable
from ..program_cache import prepare


class Population(NamedTuple):
    """Neurons as a kernel sees them. `table` points into tensors that their `Stepper` keeps."""

    scan: int
    table: np.ndarray  # an address and a stride for each port of the scan
    item_sizes: np.ndarray  # for each entry of the table, how far the next neuron's lies
    input_port: int
    output_port: int


class Workspace(NamedTuple):
    """One thread's neurons, which can be put back to rest."""

    neurons: Population
    state: np.ndarray
    rest: np.ndarray


class Stepper:
    """A `step` and the state of its neurons, in float32 on the CPU. Raises `Unfusable`."""

    def __init__(self, step: Step, state: State, shape: Sequence[int] = (1,)) -> None:
        first = torch.zeros(shape, dtype=torch.float32, device="cpu")
        if refusal := why_unfusable(first):
            raise Unfusable(refusal)
        with torch.no_grad():
            passes, traced = prepare(step, first, state, (), torch.float32)
        if any(leaf.role == "stream" for leaf in traced.tape.leaves[1:]):
            raise Unfusable("its neurons draw random numbers of their own")
        self.scan = passes.forward_scan
        if "x" not in (port.name for port in self.scan.ports):
            raise Unfusable("its neurons ignore their input")
        self.output: Any = next(port.store for port in self.scan.ports if port.name == "output")
        self._buffers = {}
        for name, leaf, source in zip(
            passes.inputs, traced.tape.leaves, traced.sources, strict=True
        ):
            assert isinstance(source, Tensor)
            whole = source if leaf.role == "uniform" else source.expand(shape)
            self._buffers[name] = whole.detach().clone(memory_format=torch.contiguous_format)
        self.state = {
            own: self._buffers[name] for own, name in zip(state, passes.states, strict=True)
        }

    def check_spikes(self, node: int | None = None) -> None:
        """Events stand for spikes of exactly 1. They are that `node` of the scan, or its output."""
        nodes, node = self.scan.nodes, self.output if node is None else node
        if not (nodes[node].dtype.is_floating_point and is_binary(nodes, node)):
            raise Unfusable("its neurons' output is not plainly 0 or 1 in float32")

    def population(self) -> Population:
        """All the neurons. Advancing them changes `self.state` in place."""
        return self._population({name: t.data_ptr() for name, t in self._buffers.items()})

    def workspace(self, lanes: int) -> Workspace:
        """A copy of the neurons, repeated to fill that many lanes."""
        addresses = {name: tensor.data_ptr() for name, tensor in self._buffers.items()}
        rows = {
            port.name: np.resize(self._buffers[port.name].numpy(), lanes).view(np.uint8)
            for port in self.scan.ports
            if port.role in ("carry", "lane")
        }
        rest = np.concatenate([np.empty(0, np.uint8), *rows.values()])
        state = aligned_zeros(len(rest), np.uint8)
        address = state.ctypes.data
        for name, row in rows.items():
            addresses[name], address = address, address + len(row)
        return Workspace(self._population(addresses), state, rest)

    def _population(self, addresses: dict[str, int]) -> Population:
        ports = self.scan.ports
        table, item_sizes = np.zeros((2, 2 * len(ports)), np.int64)
        table[::2] = [addresses.get(port.name, 0) for port in ports]
        item_sizes[::2] = [port.dtype.itemsize * (port.role != "uniform") for port in ports]
        names = [port.name for port in ports]
        slots = 2 * names.index("x"), 2 * names.index("output")
        return Population(jobs.compiled(self.scan).address, table, item_sizes, *slots)


def spiking_stepper(step: Step, state: State, shape: Sequence[int]) -> Stepper:
    """A stepper whose output is one byte a neuron: whether it fired."""

    def flagging_step(x: Tensor, state: State) -> tuple[Tensor, State]:
        spike, state = step(x, state)
        return spike != 0, state

    return Stepper(flagging_step, state, shape)


def aligned_zeros(count: int, dtype: type) -> np.ndarray:
    """Zeros that start on a cache line, which numpy's do not."""
    size = count * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype)


@jit.inline
def reset(space: Workspace) -> None:
    copy_bytes(space.state.ctypes.data, space.rest.ctypes.data, space.rest.size)


@jit.helper
def starting_at(neurons: Population, first: int) -> Population:
    """The neurons from `first` on, with a table of their own."""
    table = neurons.table.copy()
    for i in range(len(table)):
        table[i] += first * neurons.item_sizes[i]
    return Population(
        neurons.scan, table, neurons.item_sizes, neurons.input_port, neurons.output_port
    )


@jit.inline
def advance(neurons: Population, input_address: int, output_address: int, lanes: int) -> None:
    """One time step of the first `lanes` neurons."""
    neurons.table[neurons.input_port] = input_address
    neurons.table[neurons.output_port] = output_address
    call_native(neurons.scan, (neurons.table.ctypes.data, 0, 1, 1, lanes))
