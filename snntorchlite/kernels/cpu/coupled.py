"""Runs a coupled scan on the CPU: threads own samples, and put a product before each step."""

from array import array
from functools import lru_cache

import torch
from numba import int64, uint8
from torch import Tensor

from ..compiler.coupling import Loop
from ..compiler.scan import Scan
from . import jit, jobs, products
from .intrinsics import (
    call_native,
    copy_bytes,
    flush_denormals,
    pointer,
    prefetch,
    restore_denormals,
)
from .jobs import (
    EXTRA,
    HEADER,
    SCANS,
    STEPS,
    close_ports,
    next_block,
    open_ports,
    own_scratch,
    round_up,
    run_whole,
)
from .launcher import WORK_PER_THREAD
from .products import WORD
from .tiles import TILE_ROWS

_LEAST_LANES, _LEAST_ROWS = 1024, 16  # of a block, which share a step's call and weights

_PRODUCT, _WEIGHTS, _WEIGHT_STRIDE, _SIZE, _ITEM, _ENTRY, _EXIT, _REVERSE = range(8)
_SOURCE, _SOURCE_STRIDE, _BEFORE, _FIRED, _FIRED_STRIDE, _SPARE = range(8, 14)


@jit.native(int64)
def _work(address: int) -> None:
    job, mode = pointer(address, int64), flush_denormals()
    loop, steps = pointer(job[EXTRA], int64), job[STEPS]
    size, item, onwards = loop[_SIZE], loop[_ITEM], -1 if loop[_REVERSE] else 1
    scratch, end = own_scratch(address)
    table, entry, leaving = pointer(scratch, int64), 2 * loop[_ENTRY], 2 * loop[_EXIT]
    start, width = next_block(address)
    while width > 0:
        scan = address + 8 * HEADER
        for _ in range(job[SCANS] - 1):
            scan = run_whole(scan, scratch, start, width, steps)
        open_ports(scan, scratch, start, width)
        previous = loop[_BEFORE] + start * item if loop[_BEFORE] else 0
        weights = loop[_WEIGHTS] + start * loop[_WEIGHT_STRIDE]
        for step in range(steps):
            t = step if onwards > 0 else steps - 1 - step
            source = loop[_SOURCE] + (t * loop[_SOURCE_STRIDE] + start) * item
            target = table[entry] + t * table[entry + 1] * item
            fired = t * loop[_FIRED_STRIDE] + start // size * ((size + WORD - 1) // WORD)
            fired = loop[_FIRED] + 8 * fired if loop[_FIRED] else 0
            if previous:
                spare = end - loop[_SPARE]
                call_native(
                    loop[_PRODUCT],
                    (target, source, previous, width // size, size, weights, fired, spare),
                )
            else:
                copy_bytes(target, source, width * item)
            for ahead in range(0, width * item, 64):
                prefetch(pointer(source, uint8), onwards * loop[_SOURCE_STRIDE] * item + ahead)
            call_native(pointer(scan, int64)[0], (scratch, step, step + 1, steps, width))
            previous = table[leaving] + t * table[leaving + 1] * item
        close_ports(scan, scratch, start, width)
        start, width = next_block(address)
    restore_denormals(mode)


def launch(scans: tuple[Scan, ...], buffers: dict[str, Tensor], loop: Loop) -> None:
    """Run the scans in turn, the last one coupled."""
    source, weight, last = loop.source, loop.weight, scans[-1]
    steps, size, item = source.shape[0], source.shape[-1], source.dtype.itemsize
    if loop.kind == "others":
        kind, weights = "others backward" if last.reverse else "others", weight
    elif last.reverse:
        kind, weights = "dense", products.as_panels(weight, None)
    elif loop.is_spikes:
        kind, weights = "spikes", products.as_rows(weight.T, loop.bias)
    else:
        kind, weights = "dense", products.as_panels(weight.T, loop.bias)
    names, spare = [port.name for port in last.ports], round_up((item + 4) * (size + 1), 64)
    fields = array("q", [products.product(kind, source.dtype).address, weights.data_ptr()])
    fields.extend([item * (loop.kind == "others"), size, item])
    fields.extend([names.index(loop.entry), names.index(loop.exit), last.reverse])
    fields.extend(
        [source.data_ptr(), source.stride(0), 0 if loop.before is None else loop.before.data_ptr()]
    )
    fields.extend([0, 0] if loop.fired is None else [loop.fired.data_ptr(), loop.fired.stride(0)])
    fields.append(spare)
    shape = steps, source.numel() // (steps * size), size
    planned = _plan(scans, tuple(buffers), shape, torch.get_num_threads(), loop.entry, spare)
    jobs.run(_work, planned, buffers, fields.buffer_info()[0])


@lru_cache(maxsize=1024)
def _plan(
    scans: tuple[Scan, ...],
    given: tuple[str, ...],
    shape: tuple[int, int, int],
    threads: int,
    entry: str,
    spare: int,
) -> jobs.Plan:
    steps, rows, size = shape
    threads = max(1, min(threads, steps * rows * size // WORK_PER_THREAD, rows))
    if size <= WORD:  # so little work that threads which share a page mostly fight over it
        threads = max(1, min(threads, rows * size // _LEAST_LANES))
    most = max(_LEAST_ROWS, round_up(_LEAST_LANES // size, TILE_ROWS))
    blocks = round_up(rows, most * threads) // most
    height = -(-rows // blocks)
    height = round_up(height, TILE_ROWS) if height > TILE_ROWS else height
    return jobs.plan(scans, given, steps, rows * size, height * size, threads, entry, spare)
