"""Losses for training with surrogate gradients. Each returns a scalar in at least float32.

Spikes and potentials are [T, batch, classes], and labels are [batch]. `smoothing` is the amount of
label smoothing. For a padded batch, pass `lengths` [batch]: each sample's length then takes the
place of T, and its padding has no effect.
"""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot

from .._checks import FRACTION, check
from ..core.state import working_dtype
from ..readout import Lengths, first_spike_steps, mask_padding, step_indices

__all__ = [
    "count_loss",
    "count_mse_loss",
    "first_spike_loss",
    "potential_loss",
    "potential_mse_loss",
    "rate_penalty",
]

# A factor applied before rounding down, because 0.7 · 10 is just under 7 in float32.
_ROUNDING_MARGIN = 1 + 1e-6


def count_loss(
    spikes: Tensor,
    labels: Tensor,
    *,
    scale: float = 1.0,
    smoothing: float = 0.0,
    lengths: Lengths = None,
) -> Tensor:
    """Cross-entropy on spike counts. The logits are scale · Σ_t spikes."""
    spikes, _ = _prepare_output(spikes, lengths)
    return cross_entropy(scale * spikes.sum(0), labels, label_smoothing=smoothing)


def potential_loss(
    v: Tensor,
    labels: Tensor,
    *,
    scale: float = 1.0,
    smoothing: float = 0.0,
    lengths: Lengths = None,
) -> Tensor:
    """Cross-entropy for an output layer that does not spike. The logits are scale · mean_t v."""
    v, steps = _prepare_output(v, lengths)
    mean_potential = v.sum(0) / steps.clamp(min=1)
    return cross_entropy(scale * mean_potential, labels, label_smoothing=smoothing)


def first_spike_loss(
    spikes: Tensor,
    labels: Tensor,
    *,
    scale: float = 1.0,
    smoothing: float = 0.0,
    lengths: Lengths = None,
) -> Tensor:
    """Cross-entropy on spike times. The logits are −scale · t, where t is the step of a neuron's
    first spike, or T if it has none.
    """
    spikes, steps = _prepare_output(spikes, lengths)
    if lengths is not None:
        # With a spike just after its sample's end, a silent neuron gets that length instead of T.
        spikes = torch.where(step_indices(spikes) == steps, 1, spikes)
    return cross_entropy(-scale * first_spike_steps(spikes), labels, label_smoothing=smoothing)


def count_mse_loss(
    spikes: Tensor,
    labels: Tensor,
    *,
    correct_rate: float = 1.0,
    incorrect_rate: float = 0.0,
    lengths: Lengths = None,
) -> Tensor:
    """The mean of (Σ_t spikes − ⌊rate · T⌋)² / T, like snnTorch's `mse_count_loss`.

    The target rate, in spikes per step, is `correct_rate` for the labelled class and
    `incorrect_rate` for the others.
    """
    check("correct_rate", correct_rate, FRACTION)
    check("incorrect_rate", incorrect_rate, FRACTION)
    spikes, steps = _prepare_output(spikes, lengths)
    target_rates = _build_targets(spikes, labels, correct_rate, incorrect_rate)
    target_counts = (target_rates * steps * _ROUNDING_MARGIN).floor()
    return ((spikes.sum(0) - target_counts).square() / steps.clamp(min=1)).mean()


def potential_mse_loss(
    v: Tensor,
    labels: Tensor,
    *,
    correct: float = 1.0,
    incorrect: float = 0.0,
    lengths: Lengths = None,
) -> Tensor:
    """The mean of (v − target)² over all steps, like snnTorch's `mse_membrane_loss`.

    The target, in mV, is `correct` for the labelled class and `incorrect` for the others.
    """
    v, steps = _prepare_output(v, lengths)
    targets = _build_targets(v, labels, correct, incorrect)
    is_inside = step_indices(v) < steps
    errors = (v - targets) * is_inside
    return (errors.square().sum(0) / steps.clamp(min=1)).mean()


def rate_penalty(spikes: Tensor, target: float = 0.0, *, lengths: Lengths = None) -> Tensor:
    """The mean of (rate − target)² over the neurons, for the spikes [T, batch, ...] of any layer.

    A neuron's rate is in spikes per step, averaged over time and the batch.
    """
    if lengths is None:
        # This avoids making a float32 copy of a large half-precision layer.
        rates = spikes.mean((0, 1), dtype=working_dtype(spikes))
    else:
        spikes, steps = mask_padding(spikes, lengths)
        rates = spikes.sum((0, 1)) / steps.sum().clamp(min=1)
    return (rates - target).square().mean()


def _prepare_output(output: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
    """Check the output's shape and zero its padding. Also returns the lengths, as [batch, 1]."""
    if output.dim() != 3:
        raise ValueError(f"the output must be [T, batch, classes], got {list(output.shape)}")
    return mask_padding(output, lengths)


def _build_targets(output: Tensor, labels: Tensor, correct: float, incorrect: float) -> Tensor:
    """Targets [batch, classes], with `correct` at each sample's label and `incorrect` elsewhere."""
    _, batch, classes = output.shape
    if labels.shape != (batch,) or labels.is_floating_point():
        raise ValueError(
            f"labels must be {batch} integers, one for each sample of the output "
            f"[T, batch, classes] = {list(output.shape)}; got {labels.dtype} {list(labels.shape)}"
        )
    is_correct = one_hot(labels.long(), classes).to(output.dtype)
    return is_correct * correct + (1 - is_correct) * incorrect
