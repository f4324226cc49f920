"""Losses for surrogate-gradient training. Each gives a number in at least float32.

Spikes and potentials are [T, batch, classes], and labels [batch]. `smoothing` is label smoothing.
"""

from torch import Tensor
from torch.nn.functional import cross_entropy

from ..neurons.base import working_dtype
from ..readout import first_spike_steps

__all__ = ["count_loss", "first_spike_loss", "potential_loss", "rate_penalty"]


def count_loss(
    spikes: Tensor, labels: Tensor, *, scale: float = 1.0, smoothing: float = 0.0
) -> Tensor:
    """Cross-entropy with the logits scale · Σ_t spikes."""
    return cross_entropy(scale * _checked(spikes).sum(0), labels, label_smoothing=smoothing)


def potential_loss(
    v: Tensor, labels: Tensor, *, scale: float = 1.0, smoothing: float = 0.0
) -> Tensor:
    """Cross-entropy with the logits scale · mean_t v, for a layer that does not spike."""
    return cross_entropy(scale * _checked(v).mean(0), labels, label_smoothing=smoothing)


def first_spike_loss(
    spikes: Tensor, labels: Tensor, *, scale: float = 1.0, smoothing: float = 0.0
) -> Tensor:
    """Cross-entropy with the logits −scale · (the first spike's step, or T if there is none)."""
    return cross_entropy(
        -scale * first_spike_steps(_checked(spikes)), labels, label_smoothing=smoothing
    )


def rate_penalty(spikes: Tensor, target: float = 0.0) -> Tensor:
    """The mean over neurons of (rate − target)², for any layer's spikes [T, batch, ...].

    A rate is in spikes per step, over time and the batch.
    """
    return (spikes.mean((0, 1), dtype=working_dtype(spikes)) - target).square().mean()


def _checked(output: Tensor) -> Tensor:
    if output.dim() != 3:
        raise ValueError(f"the output must be [T, batch, classes], got {list(output.shape)}")
    return output.to(working_dtype(output))
