"""Runs scans on a GPU, through Triton."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..cache import import_source
from ..compiler.scan import Scan
from .emitter import emit

Buffers = dict[str, Tensor]

BLOCK = 128
OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}  # round as torch's separate operations do


@lru_cache(maxsize=1024)
def compiled(scan: Scan) -> Any:
    return getattr(import_source(emit(scan)), scan.name)


def launch(scans: Sequence[Scan], buffers: Buffers, steps: int, lanes: int) -> None:
    """Run the scans in turn. A port with no buffer is scratch, which is freed on return."""
    like, buffers = buffers["x"], dict(buffers)
    for scan in scans:
        arguments: list[Tensor | int] = [steps, lanes]
        for port in scan.ports:
            if port.role == "carry":  # the kernel updates it in place
                initial, carry = buffers.get(port.name), buffers.get(f"final_{port.name}")
                carry = like.new_empty(lanes, dtype=port.dtype) if carry is None else carry
                arguments.append(carry.zero_() if initial is None else carry.copy_(initial))
                continue
            if port.name not in buffers:
                buffers[port.name] = like.new_empty((steps, lanes), dtype=port.dtype)
            arguments.append(buffers[port.name])
            if port.role in ("read", "write"):
                arguments.append(buffers[port.name].stride(0))
        with torch.cuda.device_of(like):
            compiled(scan)[(-(-lanes // BLOCK),)](*arguments, BLOCK=BLOCK, **OPTIONS)
