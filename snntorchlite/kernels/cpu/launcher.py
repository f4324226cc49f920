"""Runs scans on the CPU: threads take blocks of neurons, and walk each block through time."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numba import int64
from torch import Tensor

from ..cache import import_source
from ..compiler.scan import Scan
from . import jit
from .buffers import empty
from .emitter import emit
from .intrinsics import (
    call_scan,
    copy_bytes,
    fetch_and_increment,
    flush_denormals,
    pointer,
    restore_denormals,
)
from .threads import run_team

_WIDEST_BLOCK = 4096  # its state stays in the first-level cache
_NARROWEST_BLOCK = 1024  # shorter rows use memory poorly
_HISTORY_BYTES = 1 << 20  # a block's history should stay in the second-level cache
_WORK_PER_THREAD = 1 << 15  # neuron-steps that are worth waking a thread for
_PAGE = 1 << 12  # the prefetcher stops at its edge, so threads share no page that they write to

# A job is an int64 array: this header, then for each scan its address, its number of ports, and
# these fields for each port. A thread's scratch starts with the table that it passes to a scan.
_NEXT_BLOCK, _NEXT_THREAD, _STEPS, _LANES, _BLOCK, _SCANS, _SCRATCH, _SCRATCH_SIZE = range(8)
_ADDRESS, _STRIDE, _ITEM_SIZE, _IN_SCRATCH, _INITIAL, _INITIAL_STRIDE, _FINAL = range(7)
_HEADER, _FIELDS = 8, 7


@jit.native(int64)
def _work(address: int) -> None:
    job = pointer(address, int64)
    scratch = job[_SCRATCH] + fetch_and_increment(address + 8 * _NEXT_THREAD) * job[_SCRATCH_SIZE]
    table = pointer(scratch, int64)
    mode = flush_denormals()
    while True:
        start = fetch_and_increment(address + 8 * _NEXT_BLOCK) * job[_BLOCK]
        width = min(job[_BLOCK], job[_LANES] - start)
        if width <= 0:
            break
        at = _HEADER
        for _ in range(job[_SCANS]):
            for number in range(job[at + 1]):
                port = pointer(address + 8 * (at + 2 + number * _FIELDS), int64)
                size = port[_ITEM_SIZE]
                block = port[_ADDRESS] + (scratch if port[_IN_SCRATCH] else start * size)
                table[2 * number], table[2 * number + 1] = block, port[_STRIDE]
                if port[_INITIAL]:
                    source = port[_INITIAL] + start * size * port[_INITIAL_STRIDE]
                    copy_bytes(block, source, width * size)
            call_scan(job[at], scratch, job[_STEPS], width)
            for number in range(job[at + 1]):
                port = pointer(address + 8 * (at + 2 + number * _FIELDS), int64)
                if port[_FINAL]:
                    size = port[_ITEM_SIZE]
                    copy_bytes(port[_FINAL] + start * size, table[2 * number], width * size)
            at += 2 + job[at + 1] * _FIELDS
    restore_denormals(mode)


@lru_cache(maxsize=1024)
def compiled(scan: Scan) -> Any:
    """The C function `scan(table, steps, lanes)`."""
    return import_source(emit(scan)).scan


def launch(scans: Sequence[Scan], buffers: dict[str, Tensor], steps: int, lanes: int) -> None:
    """Run the scans in turn. Carries, and streams with no buffer, live in each thread's scratch."""
    history = sum(
        port.dtype.itemsize
        for port in scans[0].ports
        if port.role == "write" and port.name not in buffers
    )
    threads = max(1, min(torch.get_num_threads(), steps * lanes // _WORK_PER_THREAD, lanes // 64))
    block = _block_width(lanes, threads, steps * history)
    used = _round_up(16 * max(len(scan.ports) for scan in scans), 64)
    offsets: dict[str, int] = {}
    initials = []  # kept alive until the threads are done
    job = [0, 0, steps, lanes, block, len(scans), 0, 0]
    for scan in scans:
        job += compiled(scan).address, len(scan.ports)
        for name, role, dtype, _, _ in scan.ports:
            if role == "uniform":
                job += buffers[name].data_ptr(), 0, 0, 0, 0, 0, 0
                continue
            if role != "carry" and name in buffers:
                job += buffers[name].data_ptr(), buffers[name].stride(0), dtype.itemsize, 0, 0, 0, 0
                continue
            if name not in offsets:
                offsets[name] = used
                used += block * dtype.itemsize * (1 if role == "carry" else steps)
            job += offsets[name], block, dtype.itemsize, 1
            if role == "carry":
                initial, stride = _initial(buffers.get(name), dtype, block)
                final = buffers.get(f"final_{name}")
                job += initial.data_ptr(), stride, 0 if final is None else final.data_ptr()
                initials.append(initial)
            else:
                job += 0, 0, 0
    job[_SCRATCH_SIZE] = _round_up(used, _PAGE) + _PAGE
    scratch = empty([threads * job[_SCRATCH_SIZE]], torch.uint8)
    job[_SCRATCH] = scratch.data_ptr()
    array = np.array(job, dtype=np.int64)
    run_team(_work.ctypes, array.ctypes.data, threads)


def _initial(buffer: Tensor | None, dtype: torch.dtype, block: int) -> tuple[Tensor, int]:
    """What a carry starts from, and 1 if that differs between blocks or 0 if one block serves."""
    if buffer is None:
        return torch.zeros(block, dtype=dtype, device="cpu"), 0
    return (buffer[:block].contiguous(), 0) if buffer.stride(0) == 0 else (buffer.contiguous(), 1)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _block_width(lanes: int, threads: int, history_per_lane: int) -> int:
    """As wide as the caches allow, in whole vectors, with an equal share for every thread."""
    widest = min(_WIDEST_BLOCK, max(_NARROWEST_BLOCK, _HISTORY_BYTES // max(history_per_lane, 1)))
    blocks = _round_up(lanes, widest * threads) // widest
    return _round_up(lanes, blocks * 64) // blocks
