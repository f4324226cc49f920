"""Pair STDP on dense weights, touching only the rows and columns of neurons that fired."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cpu import jit
from ..cpu.intrinsics import flush_denormals, restore_denormals
from ..cpu.threads import map_in_threads

_WORK_PER_THREAD = 1 << 24  # steps × weights


@jit.inline
def bounded(weight: Any, change: Any, low: Any, high: Any, soft: bool) -> Any:
    if soft:
        change *= high - weight if change >= 0 else weight - low
    return min(max(weight + change, low), high)


@jit.kernel
def _learn_rows(
    weight: np.ndarray,
    pre: np.ndarray,
    post: np.ndarray,
    pre_trace: np.ndarray,
    post_trace: np.ndarray,
    constants: np.ndarray,
    soft: bool,
    rows: tuple[int, int],
) -> None:
    up, down, low, high = constants
    first, last = rows
    steps, batch, sources = pre.shape
    change = np.empty(max(weight.shape), weight.dtype)
    mode = flush_denormals()
    for t in range(steps):
        for i in range(sources if down else 0):
            fired = False
            for b in range(batch):
                if pre[t, b, i]:
                    _accumulate(change, post_trace[t, b, first:last], pre[t, b, i] * down, fired)
                    fired = True
            if fired:
                column = weight[first:last, i]
                for j in range(len(column)):
                    column[j] = bounded(column[j], change[j], low, high, soft)
        for j in range(first, last):
            fired = False
            for b in range(batch):
                if post[t, b, j]:
                    _accumulate(change, pre_trace[t, b], post[t, b, j] * up, fired)
                    fired = True
            if fired:
                for i in range(sources):
                    weight[j, i] = bounded(weight[j, i], change[i], low, high, soft)
    restore_denormals(mode)


@jit.inline
def _accumulate(total: np.ndarray, trace: np.ndarray, factor: Any, started: bool) -> None:
    for i in range(len(trace)):
        total[i] = total[i] + factor * trace[i] if started else factor * trace[i]


def learn(
    weight: Tensor,
    pre: Tensor,
    post: Tensor,
    pre_trace: Tensor,
    post_trace: Tensor,
    up: float,
    down: float,
    low: float,
    high: float,
    soft: bool,
) -> None:
    """Update contiguous weights [out, in] in place, from spikes and traces [T, batch, neurons]."""
    array = weight.detach().clamp_(low, high).numpy()
    trains = [train.detach().contiguous().numpy() for train in (pre, post, pre_trace, post_trace)]
    constants = np.array([up, down, low, high], array.dtype)
    threads = max(1, min(torch.get_num_threads(), len(pre) * array.size // _WORK_PER_THREAD))
    edges = [len(array) * i // threads for i in range(threads + 1)]
    map_in_threads(partial(_learn_rows, array, *trains, constants, soft), pairwise(edges))
