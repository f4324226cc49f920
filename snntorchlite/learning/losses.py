"""Losses for surrogate-gradient training. Each gives a number in at least float32.

Spikes and potentials are [T, batch, classes], and labels [batch]. `smoothing` is label smoothing.
With `lengths` [batch], each sample's T is its own, and the steps after it change nothing.
"""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot

from .._checks import FRACTION, check
from ..core.state import working_dtype
from ..readout import Lengths, first_spike_steps, unpadded

__all__ = [
    "count_loss",
    "count_mse_loss",
    "first_spike_loss",
    "potential_loss",
    "potential_mse_loss",
    "rate_penalty",
]


def count_loss(
    spikes: Tensor,
    labels: Tensor,
    *,
    scale: float = 1.0,
    smoothing: float = 0.0,
    lengths: Lengths = None,
) -> Tensor:
    """Cross-entropy with the logits scale · Σ_t spikes."""
    spikes, _ = _checked(spikes, lengths)
    return cross_entropy(scale * spikes.sum(0), labels, label_smoothing=smoothing)


def potential_loss(
    v: Tensor,
    labels: Tensor,
    *,
    scale: float = 1.0,
    smoothing: float = 0.0,
    lengths: Lengths = None,
) -> Tensor:
    """Cross-entropy with the logits scale · mean_t v, for a layer that does not spike."""
    v, steps = _checked(v, lengths)
    return cross_entropy(scale * (v.sum(0) / steps.clamp(min=1)), labels, label_smoothing=smoothing)


def first_spike_loss(
    spikes: Tensor,
    labels: Tensor,
    *,
    scale: float = 1.0,
    smoothing: float = 0.0,
    lengths: Lengths = None,
) -> Tensor:
    """Cross-entropy with the logits −scale · (the first spike's step, or T if there is none)."""
    spikes, steps = _checked(spikes, lengths)
    if lengths is not None:  # a spike at each sample's end stops the count there
        spikes = torch.where(_clock(spikes) == steps, 1, spikes)
    return cross_entropy(-scale * first_spike_steps(spikes), labels, label_smoothing=smoothing)


def count_mse_loss(
    spikes: Tensor,
    labels: Tensor,
    *,
    correct_rate: float = 1.0,
    incorrect_rate: float = 0.0,
    lengths: Lengths = None,
) -> Tensor:
    """The mean of (Σ_t spikes − ⌊rate · T⌋)² / T, as snnTorch's `mse_count_loss`.

    The rate, in spikes per step, is `correct_rate` for the labelled class and `incorrect_rate` for
    the others.
    """
    check("correct_rate", correct_rate, FRACTION)
    check("incorrect_rate", incorrect_rate, FRACTION)
    spikes, steps = _checked(spikes, lengths)
    # A little more, since 0.7 · 10 is just under 7 in float32.
    counts = (_targets(spikes, labels, correct_rate, incorrect_rate) * steps * (1 + 1e-6)).floor()
    return ((spikes.sum(0) - counts).square() / steps.clamp(min=1)).mean()


def potential_mse_loss(
    v: Tensor,
    labels: Tensor,
    *,
    correct: float = 1.0,
    incorrect: float = 0.0,
    lengths: Lengths = None,
) -> Tensor:
    """The mean of (v − target)² over all steps, as snnTorch's `mse_membrane_loss`.

    The target, in mV, is `correct` for the labelled class and `incorrect` for the others.
    """
    v, steps = _checked(v, lengths)
    errors = (v - _targets(v, labels, correct, incorrect)) * (_clock(v) < steps)
    return (errors.square().sum(0) / steps.clamp(min=1)).mean()


def rate_penalty(spikes: Tensor, target: float = 0.0, *, lengths: Lengths = None) -> Tensor:
    """The mean over neurons of (rate − target)², for any layer's spikes [T, batch, ...].

    A rate is in spikes per step, over time and the batch.
    """
    if lengths is None:  # with no copy of a large layer in float32
        return (spikes.mean((0, 1), dtype=working_dtype(spikes)) - target).square().mean()
    spikes, steps = unpadded(spikes, lengths)
    return (spikes.sum((0, 1)) / steps.sum().clamp(min=1) - target).square().mean()


def _checked(output: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
    if output.dim() != 3:
        raise ValueError(f"the output must be [T, batch, classes], got {list(output.shape)}")
    return unpadded(output, lengths)


def _clock(output: Tensor) -> Tensor:
    return torch.arange(output.shape[0], device=output.device)[:, None, None]


def _targets(output: Tensor, labels: Tensor, correct: float, incorrect: float) -> Tensor:
    if labels.shape != output.shape[1:2] or labels.is_floating_point():
        raise ValueError(
            f"labels must be {output.shape[1]} integers for an output [T, batch, classes] = "
            f"{list(output.shape)}; got {labels.dtype} {list(labels.shape)}"
        )
    is_correct = one_hot(labels.long(), output.shape[2]).to(output.dtype)
    return is_correct * correct + (1 - is_correct) * incorrect
