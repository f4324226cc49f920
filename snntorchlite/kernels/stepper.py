"""Lets a hand-written, event-driven kernel advance any neuron by its generated scan."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import cpu, fused, jit
from .intrinsics import call_scan, copy_bytes
from .ops import Unfusable
from .tape import State, Step


class Workspace(NamedTuple):
    """One thread's neurons. `table` points into `state` and into the `Stepper`'s constants."""

    scan: int
    table: np.ndarray
    input_port: int
    output_port: int
    state: np.ndarray
    rest: np.ndarray


class Stepper:
    """A `step` whose neurons are all alike, in float32. Raises `Unfusable` for any other."""

    def __init__(self, step: Step, rest: State) -> None:
        """`rest` is the initial state of one neuron, with tensors of shape [1]."""
        first = torch.zeros(1, dtype=torch.float32, device="cpu")
        with torch.no_grad():
            passes, traced = fused.prepare(step, first, rest, (), torch.float32)
        if any(leaf.role in ("stream", "lane") for leaf in traced.tape.leaves[1:]):
            raise Unfusable("its neurons are noisy, or differ from each other")
        self.scan = passes.forward_scan
        self._buffers = {
            name: source.detach()
            for name, source in zip(passes.inputs, traced.sources, strict=True)
            if isinstance(source, Tensor)
        }

    def workspace(self, lanes: int) -> Workspace:
        ports = self.scan.ports
        rows = {
            port.name: self._buffers[port.name].numpy().repeat(lanes).view(np.uint8)
            for port in ports
            if port.role == "carry"
        }
        rest = np.concatenate([np.empty(0, np.uint8), *rows.values()])
        state = aligned_zeros(len(rest), np.uint8)
        table, offset = np.zeros(2 * len(ports), np.int64), 0
        for number, port in enumerate(ports):
            if port.role == "carry":
                table[2 * number] = state.ctypes.data + offset
                offset += len(rows[port.name])
            elif port.role == "uniform":
                table[2 * number] = self._buffers[port.name].data_ptr()
        names = [port.name for port in ports]
        if "x" not in names:
            raise Unfusable("its neurons ignore their input")
        slots = 2 * names.index("x"), 2 * names.index("output")
        return Workspace(cpu.compiled(self.scan).address, table, *slots, state, rest)


def aligned_zeros(count: int, dtype: type) -> np.ndarray:
    """Zeros that start on a cache line, which numpy's do not."""
    size = count * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype)


@jit.inline
def reset(neurons: Workspace) -> None:
    copy_bytes(neurons.state.ctypes.data, neurons.rest.ctypes.data, neurons.rest.size)


@jit.inline
def advance(neurons: Workspace, input_address: int, output_address: int, lanes: int) -> None:
    """One time step of the first `lanes` neurons."""
    neurons.table[neurons.input_port] = input_address
    neurons.table[neurons.output_port] = output_address
    call_scan(neurons.scan, neurons.table.ctypes.data, 1, lanes)
