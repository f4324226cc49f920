"""Runs scans on the CPU. Each thread takes blocks of neurons, and runs each through all steps."""

from functools import lru_cache

import torch
from numba import int64
from torch import Tensor

from ..compiler.scan import Buffers, Scan
from . import jit
from .intrinsics import flush_denormals, pointer, restore_denormals
from .job_descriptor import (
    FIELD_BYTES,
    HEADER_FIELDS,
    SCAN_COUNT,
    STEPS,
    JobTemplate,
    ceil_div,
    claim_block,
    claim_scratch,
    make_job_template,
    round_up,
    run_job,
    run_scan,
)

MIN_WORK_PER_THREAD = 2**15  # neurons × steps; less than this is not worth waking a thread for
_MAX_BLOCK_SIZE = 4096  # the state of this many neurons stays in the L1 cache
_MAX_HISTORY_BYTES = 2**20  # a block's history should stay in the L2 cache
_MIN_BLOCK_SIZE_LIMIT = 1024  # not even a long history justifies less: short rows use memory poorly
_BLOCK_MULTIPLE = 64  # so that a block is a whole number of vectors


@jit.native(int64)
def _worker(job_address: int) -> None:
    """What each thread runs."""
    job = pointer(job_address, int64)
    previous_mode = flush_denormals()
    scratch, _ = claim_scratch(job_address)
    start, width = claim_block(job_address)
    while width > 0:
        scan = job_address + FIELD_BYTES * HEADER_FIELDS
        for _ in range(job[SCAN_COUNT]):
            scan = run_scan(scan, scratch, start, width, job[STEPS])
        start, width = claim_block(job_address)
    restore_denormals(previous_mode)


def launch(scans: tuple[Scan, ...], buffers: Buffers, like: Tensor) -> None:
    """Run the scans one after another, over streams with the shape [T, ...] of `like`."""
    steps = like.shape[0]
    neurons = like.numel() // steps
    template = _plan_job(scans, tuple(buffers), steps, neurons, torch.get_num_threads())
    run_job(_worker, template, buffers)


@lru_cache(maxsize=1024)
def _plan_job(
    scans: tuple[Scan, ...], buffer_names: tuple[str, ...], steps: int, neurons: int, threads: int
) -> JobTemplate:
    """Make the blocks as large as the caches allow, and give each thread the same number."""
    useful_threads = min(steps * neurons // MIN_WORK_PER_THREAD, neurons // _BLOCK_MULTIPLE)
    threads = max(1, min(threads, useful_threads))
    history_bytes = 0  # for each neuron
    for port in scans[0].ports:
        if port.role == "write" and port.name not in buffer_names:
            history_bytes += steps * port.dtype.itemsize
    size_limit = _MAX_HISTORY_BYTES // max(1, history_bytes)
    size_limit = min(_MAX_BLOCK_SIZE, max(_MIN_BLOCK_SIZE_LIMIT, size_limit))
    blocks = round_up(ceil_div(neurons, size_limit), threads)
    block_size = round_up(ceil_div(neurons, blocks), _BLOCK_MULTIPLE)
    return make_job_template(scans, buffer_names, steps, neurons, block_size, threads)
