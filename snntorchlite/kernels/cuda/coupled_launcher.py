"""Launches a scan with feedback on a GPU.

If one Triton program can hold all the neurons of a sample, the whole sequence takes one launch.
Otherwise each time step takes two: one for the feedback, and one for the neurons.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..compiler.feedback_coupling import CouplingKind, FeedbackLoop
from ..compiler.scan import Buffers, Scan
from ..disk_cache import import_source
from . import launcher
from .codegen import WIDE_INHIBITION_SOURCE, FeedbackPorts

# The most neurons that one program can hold. It keeps its weights in registers, and a matrix of
# 128 × 128 is 64 numbers for each of its 256 threads.
MAX_BLOCK = {"matrix": 128, "others": 4096}
OPTIONS = launcher.OPTIONS | {"num_warps": 8}
_MIN_BLOCK = 16


def block_size_for(kind: CouplingKind, size: int) -> int | None:
    """The width of a program that holds a sample of `size` neurons, or None if none can."""
    if size > MAX_BLOCK[kind]:
        return None
    next_power_of_two = 1 << (size - 1).bit_length()
    return max(_MIN_BLOCK, next_power_of_two)


@cache
def load_wide_inhibition_kernel() -> Any:
    return import_source(WIDE_INHIBITION_SOURCE).add_inhibition


def launch(scans: tuple[Scan, ...], buffers: Buffers, loop: FeedbackLoop) -> None:
    """Run the scans one after another. Only the last one has the feedback."""
    scan = scans[-1]
    external = loop.external
    buffers = launcher.launch(scans[:-1], buffers, external)
    if loop.input_port not in buffers:  # the sums are not kept, so all steps share one row
        buffers[loop.input_port] = external.new_empty(external.shape[1:]).expand_as(external)
    port_arguments = launcher.make_port_arguments(scan, buffers, external)
    size = external.shape[-1]
    block = block_size_for(loop.kind, size)
    if block is None:
        _launch_step_by_step(scan, port_arguments, buffers, loop)
        return

    bias = external.new_zeros(size) if loop.bias is None else loop.bias
    initial_output = loop.initial_output
    if initial_output is None:
        initial_output = external.new_zeros(external.shape[1:])
    arguments = external, external.stride(0), loop.weight, bias, initial_output, *port_arguments
    steps = len(external)
    samples = external[0].numel() // size
    kernel = launcher.load_kernel(scan, FeedbackPorts(loop.kind, loop.input_port, loop.output_port))
    with torch.cuda.device_of(external):
        kernel[(samples,)](0, steps, steps, size, *arguments, BLOCK=block, **OPTIONS)


def _launch_step_by_step(
    scan: Scan, port_arguments: list[Tensor | int], buffers: Buffers, loop: FeedbackLoop
) -> None:
    external = loop.external
    weight = loop.weight
    if loop.kind == "matrix" and loop.bias is not None:
        external = external + loop.bias
    if loop.kind == "matrix" and not scan.reverse:
        weight = weight.T
    steps = len(external)
    size = external.shape[-1]
    previous = loop.initial_output
    for step in range(steps):
        t = steps - 1 - step if scan.reverse else step
        source = external[t].reshape(-1, size)
        target = buffers[loop.input_port][t].view(-1, size)
        if previous is None:
            target.copy_(source)
        elif loop.kind == "matrix":
            torch.addmm(source, previous.view(-1, size), weight, out=target)
        else:
            with torch.cuda.device_of(external):
                kernel = load_wide_inhibition_kernel()[(len(target),)]
                kernel(size, target, source, previous, weight, scan.reverse, BLOCK=1024, **OPTIONS)
        launcher.launch_steps(scan, port_arguments, external, step, step + 1)
        previous = buffers[loop.output_port][t]
        if step == 0:  # every later launch resumes from the state in which the one before ended
            carries = [port.name for port in scan.ports if port.role == "carry"]
            resumed = buffers | {name: buffers[f"final_{name}"] for name in carries}
            port_arguments = launcher.make_port_arguments(scan, resumed, external)
