"""Runs scans on the CPU: threads take blocks of neurons, and walk each block through time."""

from functools import lru_cache

import torch
from numba import int64
from torch import Tensor

from ..compiler.scan import Scan
from . import jit, jobs
from .intrinsics import flush_denormals, pointer, restore_denormals
from .jobs import HEADER, SCANS, STEPS, next_block, own_scratch, round_up, run_whole

_WIDEST_BLOCK = 4096  # its state stays in the first-level cache
_NARROWEST_BLOCK = 1024  # shorter rows use memory poorly
_HISTORY_BYTES = 1 << 20  # a block's history should stay in the second-level cache
WORK_PER_THREAD = 1 << 15  # neuron-steps that are worth waking a thread for


@jit.native(int64)
def _work(address: int) -> None:
    job, mode = pointer(address, int64), flush_denormals()
    scratch, _ = own_scratch(address)
    start, width = next_block(address)
    while width > 0:
        scan = address + 8 * HEADER
        for _ in range(job[SCANS]):
            scan = run_whole(scan, scratch, start, width, job[STEPS])
        start, width = next_block(address)
    restore_denormals(mode)


def launch(scans: tuple[Scan, ...], buffers: dict[str, Tensor], like: Tensor) -> None:
    """Run the scans in turn, over streams shaped `like` [T, ...]."""
    steps = like.shape[0]
    planned = _plan(scans, tuple(buffers), steps, like.numel() // steps, torch.get_num_threads())
    jobs.run(_work, planned, buffers)


@lru_cache(maxsize=1024)
def _plan(
    scans: tuple[Scan, ...], given: tuple[str, ...], steps: int, lanes: int, threads: int
) -> jobs.Plan:
    """Blocks as wide as the caches allow, in whole vectors, and equally many for each thread."""
    threads = max(1, min(threads, steps * lanes // WORK_PER_THREAD, lanes // 64))
    ports = (port for port in scans[0].ports if port.role == "write" and port.name not in given)
    history = max(1, steps * sum(port.dtype.itemsize for port in ports))
    widest = min(_WIDEST_BLOCK, max(_NARROWEST_BLOCK, _HISTORY_BYTES // history))
    blocks = round_up(lanes, widest * threads) // widest
    return jobs.plan(scans, given, steps, lanes, round_up(lanes, blocks * 64) // blocks, threads)
