"""Describes a launch to compiled code as a job: one int64 array of sizes and addresses.

The compiled workers read everything from the job, so they compile once and then serve every scan.
Each thread repeatedly takes a block of neurons, and runs the job's scans on it.

A job starts with a header. For each scan there follow the address of its compiled function, its
number of ports, and the fields of each port.

Each thread has scratch memory. That starts with the port table, which is what a scan's function
receives: an address and a stride for each port. The block's carries and history come after it.
"""

import threading
from array import array
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from numba import int64

from ... import memory_pool
from ...backends import compiler_errors_as_unfusable
from ..compiler.scan import Buffers, Scan
from ..disk_cache import import_source
from . import jit
from .codegen import generate_source
from .intrinsics import call_native, copy_bytes, fetch_and_increment, pointer
from .threads import run_in_threads

FIELD_BYTES = 8  # of an int64
CACHE_LINE_BYTES = 64
# The hardware prefetcher stops at the edge of a page, so threads never write to the same page.
_PAGE_BYTES = 4096
_MAX_KEPT_SCRATCH_BYTES = 4 * 2**20  # for each calling thread
_thread_local = threading.local()

# The fields of the header.
_NEXT_BLOCK = 0  # a counter that the threads share
_NEXT_THREAD = 1  # another, from which each thread gets its number
STEPS = 2
_NEURONS = 3
_BLOCK_SIZE = 4  # in neurons
SCAN_COUNT = 5
_SCRATCH = 6  # the address of the first thread's scratch
_SCRATCH_BYTES = 7  # for each thread
_ZERO = 8  # always 0, for the carries that start from zero
EXTRA = 9  # the address of any further fields that the worker needs
HEADER_FIELDS = 10

# The fields of a scan.
FUNCTION = 0
_PORT_COUNT = 1
_SCAN_FIELDS = 2

# The fields of a port.
_ADDRESS = 0  # or its offset in the scratch
_STRIDE = 1  # in elements, from one time step to the next
_ITEM_BYTES = 2  # 0 for a uniform port, whose address is the same for every block
_IN_SCRATCH = 3
_INITIAL = 4  # the address of a carry's initial value
_INITIAL_STRIDE = 5  # 1 if that has a value for each neuron, and 0 if it is one number
_FINAL = 6  # the address for a carry's final value, or 0
_PORT_FIELDS = 7


@lru_cache(maxsize=1024)
@compiler_errors_as_unfusable("numba")
def compile_scan(scan: Scan) -> Any:
    """Compile a scan to the C function `scan(port_table, start, stop, steps, neurons)`."""
    return import_source(generate_source(scan)).scan


class JobTemplate(NamedTuple):
    """A job that lacks only what depends on the buffers, so that many launches can reuse it.

    Each list pairs a position in the job with the name of a buffer.
    """

    job: array
    threads: int
    addresses: list[tuple[int, str]]  # where a buffer's address goes
    strides: list[tuple[int, str]]  # where its stride goes
    carries: list[tuple[int, str]]  # where the fields of a carry's port start


def make_job_template(
    scans: Sequence[Scan],
    buffer_names: Collection[str],
    steps: int,
    neurons: int,
    block_size: int,
    threads: int,
    single_step_port: str = "",
    extra_scratch_bytes: int = 0,
) -> JobTemplate:
    """Lay out a job and its scratch, which holds the carries and every stream without a buffer.

    Args:
        single_step_port: a stream of which the scratch needs to hold only the current step.
        extra_scratch_bytes: room to leave at the end of the scratch, for the worker's use.
    """
    job = [0] * HEADER_FIELDS
    job[STEPS] = steps
    job[_NEURONS] = neurons
    job[_BLOCK_SIZE] = block_size
    job[SCAN_COUNT] = len(scans)
    addresses = []
    strides = []
    carries = []
    table_bytes = 2 * FIELD_BYTES * max(len(scan.ports) for scan in scans)
    scratch_bytes = round_up(table_bytes, CACHE_LINE_BYTES)
    scratch_offsets: dict[str, int] = {}  # by name, so that one scan reads what another wrote

    for scan in scans:
        job += [compile_scan(scan).address, len(scan.ports)]
        for name, role, dtype, _, _ in scan.ports:
            port = len(job)
            job += [0] * _PORT_FIELDS
            item_bytes = 0 if role == "uniform" else dtype.itemsize
            job[port + _ITEM_BYTES] = item_bytes
            if role != "carry" and name in buffer_names:
                addresses.append((port + _ADDRESS, name))
                if role in ("read", "write"):
                    strides.append((port + _STRIDE, name))
                continue
            stored_steps = 1 if role == "carry" or name == single_step_port else steps
            if name not in scratch_offsets:
                scratch_offsets[name] = scratch_bytes
                scratch_bytes += round_up(stored_steps * block_size * item_bytes, CACHE_LINE_BYTES)
            job[port + _ADDRESS] = scratch_offsets[name]
            job[port + _STRIDE] = block_size if stored_steps > 1 else 0
            job[port + _IN_SCRATCH] = 1
            if role == "carry":
                carries.append((port, name))
                if f"final_{name}" in buffer_names:
                    addresses.append((port + _FINAL, f"final_{name}"))
    # One unused page separates each thread's scratch from the next.
    job[_SCRATCH_BYTES] = round_up(scratch_bytes + extra_scratch_bytes, _PAGE_BYTES) + _PAGE_BYTES
    return JobTemplate(array("q", job), threads, addresses, strides, carries)


def run_job(worker: Any, template: JobTemplate, buffers: Buffers, extra_address: int = 0) -> None:
    """Fill in a copy of the template, and have each thread call `worker` with its address."""
    job = template.job[:]
    job_address = job.buffer_info()[0]
    for position, name in template.addresses:
        job[position] = buffers[name].data_ptr()
    for position, name in template.strides:
        job[position] = buffers[name].stride(0)
    keep_alive = []  # copies that must exist until the threads are done
    for port, name in template.carries:
        initial = buffers.get(name)
        if initial is None:
            job[port + _INITIAL] = job_address + FIELD_BYTES * _ZERO
            continue
        if any(initial.stride()):
            initial = initial.contiguous()
            keep_alive.append(initial)
            job[port + _INITIAL_STRIDE] = 1
        job[port + _INITIAL] = initial.data_ptr()

    scratch_bytes = template.threads * job[_SCRATCH_BYTES]
    scratch = getattr(_thread_local, "scratch", None)
    if scratch is None or scratch.numel() < scratch_bytes:
        scratch = memory_pool.empty((scratch_bytes,), torch.uint8)
        _thread_local.scratch = scratch if scratch_bytes <= _MAX_KEPT_SCRATCH_BYTES else None
    job[_SCRATCH] = scratch.data_ptr()
    job[EXTRA] = extra_address
    run_in_threads(worker.ctypes, job_address, template.threads)


def ceil_div(count: int, divisor: int) -> int:
    return (count + divisor - 1) // divisor


def round_up(count: int, multiple: int) -> int:
    return (count + multiple - 1) // multiple * multiple


# The workers call the functions below. In them, `scan` is the address of a scan's fields in the
# job, and the thread's block is the `width` neurons from `start` on.


@jit.inline
def claim_scratch(job_address: int) -> tuple[int, int]:
    """Reserve scratch for the calling thread, and return the addresses of its start and end."""
    job = pointer(job_address, int64)
    thread = fetch_and_increment(job_address + FIELD_BYTES * _NEXT_THREAD)
    start = job[_SCRATCH] + thread * job[_SCRATCH_BYTES]
    return start, start + job[_SCRATCH_BYTES] - _PAGE_BYTES


@jit.inline
def claim_block(job_address: int) -> tuple[int, int]:
    """Take the next block, and return its start and width. If none is left, the width is ≤ 0."""
    job = pointer(job_address, int64)
    start = fetch_and_increment(job_address + FIELD_BYTES * _NEXT_BLOCK) * job[_BLOCK_SIZE]
    return start, min(job[_BLOCK_SIZE], job[_NEURONS] - start)


@jit.helper
def begin_scan(scan: int, scratch: int, start: int, width: int) -> None:
    """Fill the port table for a block, and copy the carries' initial values into the scratch."""
    table = pointer(scratch, int64)
    for number in range(pointer(scan, int64)[_PORT_COUNT]):
        port = pointer(scan + FIELD_BYTES * (_SCAN_FIELDS + number * _PORT_FIELDS), int64)
        item_bytes = port[_ITEM_BYTES]
        block_bytes = width * item_bytes
        block = port[_ADDRESS] + (scratch if port[_IN_SCRATCH] else start * item_bytes)
        table[2 * number] = block
        table[2 * number + 1] = port[_STRIDE]
        if port[_INITIAL_STRIDE]:
            copy_bytes(block, port[_INITIAL] + start * item_bytes, block_bytes)
        elif port[_INITIAL]:  # copy the one number, then double the filled part until it is all
            copy_bytes(block, port[_INITIAL], item_bytes)
            filled = item_bytes
            while filled < block_bytes:
                copy_bytes(block + filled, block, min(filled, block_bytes - filled))
                filled *= 2


@jit.helper
def end_scan(scan: int, scratch: int, start: int, width: int) -> int:
    """Copy the carries' final values to their buffers, and return the next scan's address."""
    port_count = pointer(scan, int64)[_PORT_COUNT]
    for number in range(port_count):
        port = pointer(scan + FIELD_BYTES * (_SCAN_FIELDS + number * _PORT_FIELDS), int64)
        if port[_FINAL]:
            item_bytes = port[_ITEM_BYTES]
            target = port[_FINAL] + start * item_bytes
            copy_bytes(target, scratch + port[_ADDRESS], width * item_bytes)
    return scan + FIELD_BYTES * (_SCAN_FIELDS + port_count * _PORT_FIELDS)


@jit.inline
def run_scan(scan: int, scratch: int, start: int, width: int, steps: int) -> int:
    """Run a scan on a block for all time steps, and return the next scan's address."""
    begin_scan(scan, scratch, start, width)
    call_native(pointer(scan, int64)[FUNCTION], (scratch, 0, steps, steps, width))
    return end_scan(scan, scratch, start, width)
