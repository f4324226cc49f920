"""Pair STDP on dense weights. It updates only the rows and columns of neurons that fired."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cpu import jit
from ..cpu.intrinsics import flush_denormals, restore_denormals
from ..cpu.threads import map_in_threads

_MIN_WORK_PER_THREAD = 1 << 24  # steps × weights


def learn(
    weight: Tensor,
    pre: Tensor,
    post: Tensor,
    pre_trace: Tensor,
    post_trace: Tensor,
    potentiation: float,
    depression: float,
    w_min: float,
    w_max: float,
    soft_bounds: bool,
) -> None:
    """Update contiguous weights [out, in] in place, from spikes and traces [T, batch, neurons].

    A postsynaptic spike adds `potentiation * pre_trace` to its row, and a presynaptic spike adds
    `depression * post_trace` to its column. Both factors include their sign.
    """
    weights = weight.detach().clamp_(w_min, w_max).numpy()
    trains = [train.detach().contiguous().numpy() for train in (pre, post, pre_trace, post_trace)]
    parameters = np.array([potentiation, depression, w_min, w_max], weights.dtype)
    work = len(pre) * weights.size
    threads = max(1, min(torch.get_num_threads(), work // _MIN_WORK_PER_THREAD))
    boundaries = [len(weights) * thread // threads for thread in range(threads + 1)]
    update_rows = partial(_update_rows, weights, *trains, parameters, soft_bounds)
    map_in_threads(update_rows, pairwise(boundaries))


@jit.inline
def add_within_bounds(weight: Any, change: Any, w_min: Any, w_max: Any, soft_bounds: bool) -> Any:
    """The new weight. Soft bounds scale the change by the distance to the bound it approaches."""
    if soft_bounds:
        change *= w_max - weight if change >= 0 else weight - w_min
    return min(max(weight + change, w_min), w_max)


@jit.inline
def _accumulate(total: np.ndarray, trace: np.ndarray, factor: Any, has_started: bool) -> None:
    """Add `factor * trace` to `total`. The first term overwrites it, which saves clearing it."""
    for i in range(len(trace)):
        total[i] = total[i] + factor * trace[i] if has_started else factor * trace[i]


@jit.kernel
def _update_rows(
    weight: np.ndarray,
    pre: np.ndarray,
    post: np.ndarray,
    pre_trace: np.ndarray,
    post_trace: np.ndarray,
    parameters: np.ndarray,
    soft_bounds: bool,
    row_range: tuple[int, int],
) -> None:
    potentiation, depression, w_min, w_max = parameters
    first_row, end_row = row_range
    steps, batch, sources = pre.shape
    change = np.empty(max(weight.shape), weight.dtype)  # of one row or column, over the batch
    float_mode = flush_denormals()
    for t in range(steps):
        if depression:
            for i in range(sources):
                fired = False
                for b in range(batch):
                    if pre[t, b, i]:
                        trace = post_trace[t, b, first_row:end_row]
                        _accumulate(change, trace, pre[t, b, i] * depression, fired)
                        fired = True
                if fired:
                    column = weight[first_row:end_row, i]
                    for j in range(len(column)):
                        column[j] = add_within_bounds(
                            column[j], change[j], w_min, w_max, soft_bounds
                        )
        for j in range(first_row, end_row):
            fired = False
            for b in range(batch):
                if post[t, b, j]:
                    _accumulate(change, pre_trace[t, b], post[t, b, j] * potentiation, fired)
                    fired = True
            if fired:
                for i in range(sources):
                    weight[j, i] = add_within_bounds(
                        weight[j, i], change[i], w_min, w_max, soft_bounds
                    )
    restore_denormals(float_mode)
