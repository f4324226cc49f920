"""A job: scans with the addresses of their buffers, which threads work off block by block."""

import threading
from array import array
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from numba import int64
from torch import Tensor

from ...backends import compiler_errors_as_unfusable
from ..compiler.scan import Scan
from ..disk_cache import import_source
from . import jit
from .emitter import emit
from .intrinsics import call_native, copy_bytes, fetch_and_increment, pointer
from .memory_pool import empty
from .threads import run_team

_PAGE = 1 << 12  # the prefetcher stops at its edge, so threads share no page that they write to
_KEPT_SCRATCH = 1 << 22  # bytes, by each calling thread
_own = threading.local()

# A job is an int64 array: this header, then for each scan its address, its number of ports, and
# these fields for each port. A thread's scratch starts with the table that it passes to a scan.
_NEXT_BLOCK, _NEXT_THREAD, STEPS, _LANES, _BLOCK, SCANS, _SCRATCH, _SCRATCH_SIZE = range(8)
_ZERO, EXTRA, HEADER = range(8, 11)
_ADDRESS, _STRIDE, _ITEM_SIZE, _IN_SCRATCH, _INITIAL, _INITIAL_STRIDE, _FINAL, _FIELDS = range(8)


@lru_cache(maxsize=1024)
@compiler_errors_as_unfusable("numba")
def compiled(scan: Scan) -> Any:
    """The C function `scan(table, start, stop, steps, lanes)`."""
    return import_source(emit(scan)).scan


class Plan(NamedTuple):
    """A job without its addresses, and the places in it for those of each buffer."""

    job: array
    threads: int
    addresses: list[tuple[int, str]]
    strides: list[tuple[int, str]]
    initials: list[tuple[int, str]]


def plan(
    scans: Sequence[Scan],
    given: Collection[str],
    steps: int,
    lanes: int,
    block: int,
    threads: int,
    momentary: str = "",
    spare: int = 0,
) -> Plan:
    """Carries, and streams that are not `given`, live in each thread's scratch.

    Of the `momentary` stream it holds only one step. It ends with `spare` bytes.
    """
    job = [0, 0, steps, lanes, block, len(scans), 0, 0, 0, 0]
    used = round_up(16 * max(len(scan.ports) for scan in scans), 64)
    offsets: dict[str, int] = {}
    addresses, strides, initials = [], [], []
    for scan in scans:
        job += compiled(scan).address, len(scan.ports)
        for name, role, dtype, _, _ in scan.ports:
            at, size = len(job), 0 if role == "uniform" else dtype.itemsize
            job += 0, 0, size, 0, 0, 0, 0
            if role != "carry" and name in given:
                addresses.append((at + _ADDRESS, name))
                strides += [(at + _STRIDE, name)] * (role in ("read", "write"))
                continue
            rows = 1 if role == "carry" or name == momentary else steps
            if name not in offsets:
                offsets[name] = used
                used += round_up(block * size * rows, 64)
            job[at : at + _INITIAL] = offsets[name], block * (rows > 1), size, 1
            if role == "carry":
                initials.append((at, name))
                addresses += [(at + _FINAL, f"final_{name}")] * (f"final_{name}" in given)
    job[_SCRATCH_SIZE] = round_up(used + spare, _PAGE) + _PAGE
    return Plan(array("q", job), threads, addresses, strides, initials)


def run(work: Any, planned: Plan, buffers: dict[str, Tensor], extra: int = 0) -> None:
    """Have each thread call `work(job)`."""
    job, copies = planned.job[:], []
    address = job.buffer_info()[0]
    for at, name in planned.addresses:
        job[at] = buffers[name].data_ptr()
    for at, name in planned.strides:
        job[at] = buffers[name].stride(0)
    for at, name in planned.initials:
        if (initial := buffers.get(name)) is None:
            job[at + _INITIAL] = address + 8 * _ZERO
            continue
        if differs := any(initial.stride()):
            copies.append(initial := initial.contiguous())  # kept until the threads are done
        job[at + _INITIAL], job[at + _INITIAL_STRIDE] = initial.data_ptr(), differs
    scratch, size = getattr(_own, "scratch", None), planned.threads * job[_SCRATCH_SIZE]
    if scratch is None or scratch.numel() < size:
        scratch = empty((size,), torch.uint8)
        _own.scratch = scratch if size <= _KEPT_SCRATCH else None
    job[_SCRATCH], job[EXTRA] = scratch.data_ptr(), extra
    run_team(work.ctypes, address, planned.threads)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


@jit.inline
def own_scratch(address: int) -> tuple[int, int]:
    """Where a new thread's scratch starts and ends."""
    job = pointer(address, int64)
    start = job[_SCRATCH] + fetch_and_increment(address + 8 * _NEXT_THREAD) * job[_SCRATCH_SIZE]
    return start, start + job[_SCRATCH_SIZE] - _PAGE


@jit.inline
def next_block(address: int) -> tuple[int, int]:
    """Its first lane and its width, which is not positive once none is left."""
    job = pointer(address, int64)
    start = fetch_and_increment(address + 8 * _NEXT_BLOCK) * job[_BLOCK]
    return start, min(job[_BLOCK], job[_LANES] - start)


@jit.helper
def open_ports(scan: int, scratch: int, start: int, width: int) -> None:
    """Fill the table for the scan that is described at that address, and start its carries."""
    table = pointer(scratch, int64)
    for number in range(pointer(scan, int64)[1]):
        port = pointer(scan + 8 * (2 + number * _FIELDS), int64)
        size = port[_ITEM_SIZE]
        block = port[_ADDRESS] + (scratch if port[_IN_SCRATCH] else start * size)
        table[2 * number], table[2 * number + 1] = block, port[_STRIDE]
        if port[_INITIAL_STRIDE]:
            copy_bytes(block, port[_INITIAL] + start * size, width * size)
        elif port[_INITIAL]:  # one number, doubled until it fills the block
            copy_bytes(block, port[_INITIAL], done := size)
            while done < width * size:
                copy_bytes(block + done, block, min(done, width * size - done))
                done *= 2


@jit.helper
def close_ports(scan: int, scratch: int, start: int, width: int) -> int:
    """Write out the final carries, and return the address of the next scan's description."""
    ports = pointer(scan, int64)[1]
    for number in range(ports):
        port = pointer(scan + 8 * (2 + number * _FIELDS), int64)
        if port[_FINAL]:
            size = port[_ITEM_SIZE]
            copy_bytes(port[_FINAL] + start * size, scratch + port[_ADDRESS], width * size)
    return scan + 8 * (2 + ports * _FIELDS)


@jit.inline
def run_whole(scan: int, scratch: int, start: int, width: int, steps: int) -> int:
    open_ports(scan, scratch, start, width)
    call_native(pointer(scan, int64)[0], (scratch, 0, steps, steps, width))
    return close_ports(scan, scratch, start, width)
