"""Measuring the usual level and spread of the values in sequences."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...data import Sequences

_SAMPLED_SEQUENCES = 256
_SAMPLED_STEPS = 8192  # of all those sequences together
_OUTLIERS = 0.01  # this fraction of the values, at either end, counts as outliers


def sample_steps(
    sequences: Sequences, transform: Callable[[Tensor], Tensor] = Tensor.float
) -> Tensor:
    """Random steps [count, ...] from all over a data set, after `transform` of each [T, ...]."""
    items = sequences.items[:: math.ceil(len(sequences.items) / _SAMPLED_SEQUENCES)]
    steps_each = math.ceil(_SAMPLED_STEPS / len(items))
    samples = []
    for item in items:
        x = transform(sequences.to_dense(item))
        samples.append(x[torch.randperm(len(x))[:steps_each]].cpu())
    return torch.cat(samples)


def mean_and_deviation(values: Tensor) -> tuple[Tensor, Tensor]:
    """Along the first axis, with outliers clamped. Otherwise one glitch would decide both.

    The deviation is never 0, so that it can be divided by.
    """
    ordered = values.sort(0).values.double()
    margin = int(_OUTLIERS * len(values))
    clamped = ordered.clamp(ordered[margin], ordered[-1 - margin])
    deviation = clamped.std(0, correction=0)
    deviation = torch.where(deviation > 0, deviation, ordered.std(0, correction=0))
    return clamped.mean(0).float(), torch.where(deviation > 0, deviation, 1).float()
