"""Runs a coupled scan on a GPU: in one launch if a sample fits one program, else in two a step."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..compiler.coupling import Kind, Loop
from ..compiler.scan import Scan
from ..disk_cache import import_source
from . import launcher
from .emitter import OTHERS, Closed
from .launcher import Buffers

# A program holds its matrix in registers: 64 numbers for each of 256 threads.
LARGEST = {"matrix": 128, "others": 4096}
OPTIONS = launcher.OPTIONS | {"num_warps": 8}


def block_for(kind: Kind, size: int) -> int | None:
    """The width of a program that holds a whole sample, if one does."""
    return max(16, 1 << (size - 1).bit_length()) if size <= LARGEST[kind] else None


@cache
def others_kernel() -> Any:
    return import_source(OTHERS).others


def launch(scans: tuple[Scan, ...], buffers: Buffers, loop: Loop) -> None:
    """Run the scans in turn, the last one coupled."""
    source, scan = loop.source, scans[-1]
    steps, size, rows = len(source), source.shape[-1], source[0].numel() // source.shape[-1]
    buffers = launcher.launch(scans[:-1], buffers, source)
    if loop.entry not in buffers:
        buffers[loop.entry] = source.new_empty(source.shape[1:]).expand_as(source)
    ports = launcher.arguments(scan, buffers, source)
    if (block := block_for(loop.kind, size)) is None:
        _step_by_step(scan, ports, buffers, loop)
        return
    bias = source.new_zeros(size) if loop.bias is None else loop.bias
    before = source.new_zeros(source.shape[1:]) if loop.before is None else loop.before
    own = source, source.stride(0), loop.weight, bias, before
    kernel = launcher.compiled(scan, Closed(loop.kind, loop.entry, loop.exit))
    with torch.cuda.device_of(source):
        kernel[(rows,)](0, steps, steps, size, *own, *ports, BLOCK=block, **OPTIONS)


def _step_by_step(scan: Scan, ports: list[Tensor | int], buffers: Buffers, loop: Loop) -> None:
    source, previous, size = loop.source, loop.before, loop.source.shape[-1]
    if loop.kind == "matrix" and loop.bias is not None:
        source = source + loop.bias
    matrix = loop.weight if scan.reverse or loop.kind == "others" else loop.weight.T
    for step in range(steps := len(source)):
        t = steps - 1 - step if scan.reverse else step
        target, given = buffers[loop.entry][t].view(-1, size), source[t].reshape(-1, size)
        if previous is None:
            target.copy_(given)
        elif loop.kind == "matrix":
            torch.addmm(given, previous.view(-1, size), matrix, out=target)
        else:
            with torch.cuda.device_of(source):
                kernel = others_kernel()[(len(target),)]
                kernel(size, target, given, previous, matrix, scan.reverse, BLOCK=1024, **OPTIONS)
        launcher.run_steps(scan, ports, source, step, step + 1)
        previous = buffers[loop.exit][t]
        if step == 0:  # from now on, the state goes on where it ended
            ended = {p.name: buffers[f"final_{p.name}"] for p in scan.ports if p.role == "carry"}
            ports = launcher.arguments(scan, buffers | ended, source)
