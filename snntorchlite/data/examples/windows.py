"""Cutting long recordings into windows, and choosing by time which windows to hold out."""

import math

import numpy as np
import torch
from torch import Tensor

from .labels import NO_LABEL, spread_over_classes

_RUNS_PER_WINDOW = 8
_SHORTEST_WINDOW = 32  # steps
_USUAL_WINDOWS = (512, 2048)  # steps
_MIN_WINDOW_COUNT = 28


def typical_run_length(labels: Tensor) -> int:
    """The median number of consecutive steps with the same label, given labels [...]."""
    values, lengths = labels.flatten().unique_consecutive(return_counts=True)
    return int(lengths[values != NO_LABEL].median())


def choose_window_steps(labels: list[Tensor], wanted: int | None = None) -> int:
    """A window has the `wanted` steps, unless that would leave too few windows.

    By default it spans several changes of the label.
    """
    all_labels = torch.cat(labels)
    usual = int(np.clip(_RUNS_PER_WINDOW * typical_run_length(all_labels), *_USUAL_WINDOWS))
    steps = wanted or usual
    return max(_SHORTEST_WINDOW, min(steps, math.ceil(len(all_labels) / _MIN_WINDOW_COUNT)))


def cut_into_windows(
    items: list[np.ndarray], labels: list[Tensor], steps: int
) -> tuple[list[np.ndarray], list[Tensor]]:
    """Cut each recording [T, ...] and its labels [T]. Windows without any label are dropped."""
    windows, window_labels = [], []
    for item, own_labels in zip(items, labels, strict=True):
        for start in range(0, len(item), steps):
            if (own_labels[start : start + steps] != NO_LABEL).any():
                windows.append(item[start : start + steps])
                window_labels.append(own_labels[start : start + steps])
    return windows, window_labels


def latest_first(positions: Tensor, labels: Tensor, fraction: float) -> Tensor:
    """Order windows so that holding out the first `fraction` of them splits the data by time.

    That is the end of the recording or, if the end or the rest would lack a class, the end of each
    class. `positions` [count] give the order in time, and `labels` are [count, T].
    """
    order = positions.argsort(descending=True)
    return spread_over_classes(order, labels, math.ceil(fraction * len(order)))
