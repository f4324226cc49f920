"""The schedule of the learning rate for training by gradients."""

import math

_WARM_UP_START = 0.02  # a fraction of the peak learning rate
_WARM_UP_LENGTH = 0.05  # a fraction of the run


def rate_factor(fraction_done: float) -> float:
    """The learning rate over its peak: a linear warm-up, and then a cosine decay to zero."""
    warm_up = _WARM_UP_START + fraction_done / _WARM_UP_LENGTH
    cosine_decay = (1 + math.cos(math.pi * fraction_done)) / 2
    return min(warm_up, cosine_decay)
