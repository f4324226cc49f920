"""Losses for training with surrogate gradients. Each returns a scalar in at least float32.

Spikes and potentials are [T, batch, classes], and labels are [batch]. `smoothing` is the amount of
label smoothing. For a padded batch, pass `lengths` [batch]: each sample's length then takes the
place of T, and its padding has no effect. Labels may also be a NumPy array or a list.

`weight` [classes] gives each class a weight, as in torch's `cross_entropy`. The result is then Σ
weight[label] · loss / Σ weight[label] over the samples.

Example:
    >>> spikes = torch.zeros(4, 2, 2)
    >>> spikes[:, 0, 0] = 1  # the first sample is right, and the second is silent
    >>> snn.losses.count_mse_loss(spikes, [0, 1], weight=[0.0, 1.0])  # only the second counts
    tensor(2.)
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, nll_loss, one_hot

from .._checks import FRACTION, NON_NEGATIVE, check
from ..core.array_input import to_tensor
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

ClassWeights = Tensor | Sequence[float] | None

# A factor applied before rounding down, because 0.7 · 10 is just under 7 in float32.
_ROUNDING_MARGIN = 1 + 1e-6


def count_loss(
    spikes: Tensor,
    labels: Tensor,
    *,
    scale: float = 1.0,
    smoothing: float = 0.0,
    lengths: Lengths = None,
    weight: ClassWeights = None,
) -> Tensor:
    """The cross-entropy loss on spike counts, which trains the correct class to fire the most.

        logits = scale · Σ_t spikes

    Args:
        spikes: the output spikes [T, batch, classes].
        labels: the correct classes [batch], as a tensor, a NumPy array or a list.
        scale: a factor on the logits.
        smoothing: the amount of label smoothing, from 0 to 1.
        lengths: for a padded batch, the number of steps in each sample, [batch].
        weight: a weight for each class, [classes], as in torch's `cross_entropy`.

    Example:
        >>> spikes = torch.zeros(4, 1, 2)
        >>> spikes[:, 0, 0] = 1  # class 0 fires four times, and class 1 never
        >>> snn.losses.count_loss(spikes, [0]), snn.losses.count_loss(spikes, [1])
        (tensor(0.0181), tensor(4.0181))
    """
    spikes, _ = _prepare_output(spikes, lengths)
    return _cross_entropy(scale * spikes.sum(0), labels, smoothing, weight)


def potential_loss(
    v: Tensor,
    labels: Tensor,
    *,
    scale: float = 1.0,
    smoothing: float = 0.0,
    lengths: Lengths = None,
    weight: ClassWeights = None,
) -> Tensor:
    """The cross-entropy loss on mean potentials, for an output layer that does not spike.

        logits = scale · mean_t v

    Args:
        v: the output potentials [T, batch, classes], in mV.
        labels: the correct classes [batch], as a tensor, a NumPy array or a list.
        scale: a factor on the logits.
        smoothing: the amount of label smoothing, from 0 to 1.
        lengths: for a padded batch, the number of steps in each sample, [batch].
        weight: a weight for each class, [classes], as in torch's `cross_entropy`.

    Example:
        >>> v = torch.zeros(4, 1, 2)
        >>> v[:, 0, 0] = 2.0  # class 0 has the higher potential
        >>> snn.losses.potential_loss(v, [0]), snn.losses.potential_loss(v, [1])
        (tensor(0.1269), tensor(2.1269))
    """
    v, steps = _prepare_output(v, lengths)
    mean_potential = v.sum(0) / steps.clamp(min=1)
    return _cross_entropy(scale * mean_potential, labels, smoothing, weight)


def first_spike_loss(
    spikes: Tensor,
    labels: Tensor,
    *,
    scale: float = 1.0,
    smoothing: float = 0.0,
    lengths: Lengths = None,
    weight: ClassWeights = None,
) -> Tensor:
    """The cross-entropy loss on first-spike times, which trains the correct class to fire first.

        logits = −scale · t

    Here t is the step of a neuron's first spike, or T if it has none.

    Args:
        spikes: the output spikes [T, batch, classes].
        labels: the correct classes [batch], as a tensor, a NumPy array or a list.
        scale: a factor on the logits.
        smoothing: the amount of label smoothing, from 0 to 1.
        lengths: for a padded batch, the number of steps in each sample, [batch].
        weight: a weight for each class, [classes], as in torch's `cross_entropy`.

    Example:
        >>> spikes = torch.zeros(4, 1, 2)
        >>> spikes[0, 0, 0] = spikes[3, 0, 1] = 1  # class 0 fires three steps before class 1
        >>> snn.losses.first_spike_loss(spikes, [0]), snn.losses.first_spike_loss(spikes, [1])
        (tensor(0.0486), tensor(3.0486))
    """
    spikes, steps = _prepare_output(spikes, lengths)
    if lengths is not None:
        # With a spike just after its sample's end, a silent neuron gets that length instead of T.
        spikes = torch.where(step_indices(spikes) == steps, 1, spikes)
    return _cross_entropy(-scale * first_spike_steps(spikes), labels, smoothing, weight)


def count_mse_loss(
    spikes: Tensor,
    labels: Tensor,
    *,
    correct_rate: float = 1.0,
    incorrect_rate: float = 0.0,
    lengths: Lengths = None,
    weight: ClassWeights = None,
) -> Tensor:
    """The mean squared error between the spike counts and their targets.

        loss = the mean of (Σ_t spikes − ⌊rate · T⌋)² / T

    It corresponds to snnTorch's `mse_count_loss`.

    Args:
        spikes: the output spikes [T, batch, classes].
        labels: the correct classes [batch], as a tensor, a NumPy array or a list.
        correct_rate: the target rate of the labelled class, in spikes per step.
        incorrect_rate: the target rate of the other classes, in spikes per step.
        lengths: for a padded batch, the number of steps in each sample, [batch].
        weight: a weight for each class, [classes], as in torch's `cross_entropy`.

    Example:
        >>> spikes = torch.zeros(4, 1, 2)
        >>> spikes[:, 0, 0] = 1  # class 0 fires at every step, and class 1 never
        >>> snn.losses.count_mse_loss(spikes, [0]), snn.losses.count_mse_loss(spikes, [1])
        (tensor(0.), tensor(4.))
    """
    check("correct_rate", correct_rate, FRACTION)
    check("incorrect_rate", incorrect_rate, FRACTION)
    spikes, steps = _prepare_output(spikes, lengths)
    labels = _prepare_labels(labels, spikes)
    target_rates = _build_targets(spikes, labels, correct_rate, incorrect_rate)
    target_counts = (target_rates * steps * _ROUNDING_MARGIN).floor()
    errors = (spikes.sum(0) - target_counts).square() / steps.clamp(min=1)
    return _weighted_mean(errors, labels, weight)


def potential_mse_loss(
    v: Tensor,
    labels: Tensor,
    *,
    correct: float = 1.0,
    incorrect: float = 0.0,
    lengths: Lengths = None,
    weight: ClassWeights = None,
) -> Tensor:
    """The mean squared error between the potentials and their targets, over all steps.

        loss = the mean of (v − target)²

    It corresponds to snnTorch's `mse_membrane_loss`.

    Args:
        v: the output potentials [T, batch, classes], in mV.
        labels: the correct classes [batch], as a tensor, a NumPy array or a list.
        correct: the target potential of the labelled class, in mV.
        incorrect: the target potential of the other classes, in mV.
        lengths: for a padded batch, the number of steps in each sample, [batch].
        weight: a weight for each class, [classes], as in torch's `cross_entropy`.

    Example:
        >>> v = torch.zeros(4, 1, 2)
        >>> v[:, 0, 0] = 1.0  # exactly the targets for the label 0
        >>> snn.losses.potential_mse_loss(v, [0]), snn.losses.potential_mse_loss(v, [1])
        (tensor(0.), tensor(1.))
    """
    v, steps = _prepare_output(v, lengths)
    labels = _prepare_labels(labels, v)
    targets = _build_targets(v, labels, correct, incorrect)
    is_inside = step_indices(v) < steps
    errors = (v - targets) * is_inside
    return _weighted_mean(errors.square().sum(0) / steps.clamp(min=1), labels, weight)


def rate_penalty(spikes: Tensor, target: float = 0.0, *, lengths: Lengths = None) -> Tensor:
    """A regularisation term that draws the firing rate of each neuron towards a target.

        penalty = the mean over the neurons of (rate − target)²

    A neuron's rate is in spikes per step, averaged over time and the batch.

    Args:
        spikes: the spikes [T, batch, ...] of any layer.
        target: the target rate, in spikes per step.
        lengths: for a padded batch, the number of steps in each sample, [batch].

    Example:
        >>> spikes = torch.zeros(4, 1, 3)
        >>> spikes[::2] = 1  # a rate of 0.5
        >>> snn.losses.rate_penalty(spikes), snn.losses.rate_penalty(spikes, target=0.5)
        (tensor(0.2500), tensor(0.))
    """
    spikes = to_tensor(spikes, "spikes")
    if lengths is None:
        # This avoids making a float32 copy of a large half-precision layer.
        rates = spikes.mean((0, 1), dtype=working_dtype(spikes))
    else:
        spikes, steps = mask_padding(spikes, lengths)
        rates = spikes.sum((0, 1)) / steps.sum().clamp(min=1)
    return (rates - target).square().mean()


def _prepare_output(output: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
    """Check the output's shape and zero its padding. Also returns the lengths, as [batch, 1]."""
    output = to_tensor(output, "the output")
    if output.dim() != 3:
        raise ValueError(f"the output must be [T, batch, classes], got {list(output.shape)}")
    return mask_padding(output, lengths)


def _prepare_labels(labels: Tensor, output: Tensor) -> Tensor:
    """Check that there is one class for each sample, and return them as int64 [batch]."""
    labels = to_tensor(labels, "labels")
    batch = output.shape[-2]
    if labels.shape != (batch,) or labels.is_floating_point():
        message = (
            f"labels must be {batch} integers, one for each sample of the output "
            f"[T, batch, classes]; got {labels.dtype} {list(labels.shape)}"
        )
        if labels.dim() == 1 and len(labels) != batch:
            message += ". If the network's input is batch-first, call x.transpose(0, 1) on it"
        raise ValueError(message)
    return labels.long().to(output.device)


def _prepare_weight(weight: Tensor | Sequence[float], scores: Tensor) -> Tensor:
    """Check the class weights, and give them the dtype and device of scores [batch, classes]."""
    weight = to_tensor(weight, "weight")
    classes = scores.shape[1]
    if weight.shape != (classes,):
        raise ValueError(
            f"weight must be {classes} numbers, one for each class; got {list(weight.shape)}"
        )
    if weight.is_cpu:  # reading values on a GPU would wait for all queued work
        check("weight", weight, NON_NEGATIVE)
    return weight.to(scores)


def _cross_entropy(
    logits: Tensor, labels: Tensor, smoothing: float, weight: ClassWeights
) -> Tensor:
    labels = to_tensor(labels, "labels")
    are_probabilities = labels.is_floating_point() and labels.shape == logits.shape
    labels = labels.to(logits) if are_probabilities else _prepare_labels(labels, logits)
    class_weights = None if weight is None else _prepare_weight(weight, logits)
    if class_weights is None or are_probabilities or not smoothing:
        return cross_entropy(logits, labels, class_weights, label_smoothing=smoothing)
    # For this mean, torch selects the labels by a mask, which makes the host wait for a GPU.
    total = cross_entropy(logits, labels, class_weights, reduction="sum", label_smoothing=smoothing)
    total_weight = nll_loss(torch.full_like(logits, -1), labels, class_weights, reduction="sum")
    return total / total_weight


def _weighted_mean(errors: Tensor, labels: Tensor, weight: ClassWeights) -> Tensor:
    """The mean of errors [batch, classes], in which each sample has the weight of its label."""
    if weight is None:
        return errors.mean()
    sample_weights = _prepare_weight(weight, errors)[labels]
    return (errors.mean(1) * sample_weights).sum() / sample_weights.sum()


def _build_targets(output: Tensor, labels: Tensor, correct: float, incorrect: float) -> Tensor:
    """Targets [batch, classes], with `correct` at each sample's label and `incorrect` elsewhere."""
    is_correct = one_hot(labels, output.shape[2]).to(output.dtype)
    return is_correct * correct + (1 - is_correct) * incorrect
