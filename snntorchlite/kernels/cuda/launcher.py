"""Runs scans on a GPU, through Triton."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..compiler.scan import Port, Scan
from ..disk_cache import import_source
from .emitter import Closed, emit

Buffers = dict[str, Tensor]

BLOCK = 128
OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}  # round as torch's separate operations do


@lru_cache(maxsize=1024)
def compiled(scan: Scan, closed: Closed | None = None) -> Any:
    return getattr(import_source(emit(scan, closed)), scan.name)


def launch(scans: Sequence[Scan], buffers: Buffers, like: Tensor) -> Buffers:
    """Run the scans in turn, over streams shaped `like` [T, ...]. Returns all their buffers."""
    buffers = dict(buffers)
    for scan in scans:
        run_steps(scan, arguments(scan, buffers, like), like, 0, len(like))
    return buffers


def run_steps(scan: Scan, ports: list[Tensor | int], like: Tensor, start: int, stop: int) -> None:
    lanes = like.numel() // len(like)
    with torch.cuda.device_of(like):
        kernel = compiled(scan)[(-(-lanes // BLOCK),)]
        kernel(start, stop, len(like), lanes, *ports, BLOCK=BLOCK, **OPTIONS)


def arguments(scan: Scan, buffers: Buffers, like: Tensor) -> list[Tensor | int]:
    """Those for the scan's ports. A stream or final state with no buffer gets one, in `buffers`."""
    found: list[Tensor | int] = []
    for port in scan.ports:
        if port.role == "carry":
            found += _carry(port, buffers, like)
            continue
        if port.name not in buffers:
            buffers[port.name] = like.new_empty(like.shape, dtype=port.dtype)
        found.append(buffers[port.name])
        if port.role in ("read", "write"):
            found.append(buffers[port.name].stride(0))
    return found


def _carry(port: Port, buffers: Buffers, like: Tensor) -> tuple[Tensor, int, Tensor]:
    """Where it starts, with what stride, and where it ends. A copy would be one more launch."""
    if (name := f"final_{port.name}") not in buffers:
        buffers[name] = like.new_empty(like.shape[1:], dtype=port.dtype)
    if (initial := buffers.get(port.name)) is None:
        return buffers[name], -1, buffers[name]
    if any(initial.stride()):
        return initial.to(port.dtype).contiguous(), 1, buffers[name]
    return initial.to(port.dtype), 0, buffers[name]
