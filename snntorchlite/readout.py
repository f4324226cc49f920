"""Readouts, which turn a network's output [T, batch, classes] into labels."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._checks import can_read, is_capturing
from .core.array_input import to_tensor
from .core.parameters.module import ParameterModule
from .core.state import working_dtype
from .neurons.leaky_integrator import LeakyIntegrator

# The number of steps of each sample in a padded batch, or None if every sample has all T steps.
Lengths = Tensor | Sequence[int] | None


class Decision(NamedTuple):
    """The result of a readout, which holds the predicted labels and the scores behind them."""

    labels: Tensor
    """The winning class of each sample, [batch], or −1 for a silent sample.

    Among tied classes, the one that fired first wins, and after that the lowest.
    """
    scores: Tensor
    """The scores [batch, classes]. The class with the highest score wins."""
    tied: Tensor
    """For each sample, [batch], whether several classes had the highest score."""
    silent: Tensor
    """For each sample, [batch], whether no output neuron fired or a score is NaN."""


class Readout(ParameterModule):
    """The base of the readouts. A subclass scores the classes, and this class picks the winner."""

    def forward(self, spikes: Tensor, lengths: Lengths = None) -> Decision:
        """Classify a network's output, and return a `Decision`.

        Args:
            spikes: the output [T, batch, classes].
            lengths: for a padded batch, the number of steps in each sample, [batch]. The steps
                after a sample's end are ignored.
        """
        spikes = to_tensor(spikes, "spikes")
        if spikes.dim() != 3:
            raise ValueError(f"spikes must be [T, batch, classes], got {list(spikes.shape)}")
        spikes, sample_lengths = mask_padding(spikes, lengths)
        scores = self._score_classes(spikes, sample_lengths)
        best, labels = scores.detach().max(1)
        is_best = scores == best.unsqueeze(1)
        silent = self._is_silent(scores) | best.isnan()
        tied = (is_best.sum(1) > 1) & ~silent

        # Finding first spikes is slow and ties are rare, so only the tied samples are searched.
        # While a graph is traced or captured, they are not known.
        rows = tied.nonzero(as_tuple=True)[0] if can_read(tied) else slice(None)
        if isinstance(rows, slice) or rows.numel():
            first_steps = first_spike_steps(spikes[:, rows])
            labels[rows] = torch.where(is_best[rows], first_steps, torch.inf).argmin(1)
        return Decision(labels.masked_fill(silent, -1), scores, tied, silent)

    def _score_classes(self, spikes: Tensor, lengths: Tensor) -> Tensor:
        """The scores [batch, classes], from spikes whose padding is zero and lengths [batch, 1]."""
        raise NotImplementedError

    def _is_silent(self, scores: Tensor) -> Tensor:
        return ~scores.any(1)


class CountReadout(Readout):
    """A readout that picks the class with the most spikes.

    The scores are the spike counts.

    Example:
        >>> spikes = torch.tensor([[[1.0, 0.0]], [[0.0, 1.0]], [[0.0, 1.0]]])  # [T, batch, classes]
        >>> decision = snn.CountReadout()(spikes)
        >>> decision.labels, decision.scores
        (tensor([1]), tensor([[1., 2.]]))
    """

    def _score_classes(self, spikes: Tensor, lengths: Tensor) -> Tensor:
        return spikes.sum(0)


class FirstSpikeReadout(Readout):
    """A readout that picks the class that fires first.

    A score is T minus the step of the class's first spike, or 0 if it has none.

    Example:
        >>> spikes = torch.tensor([[[1.0, 0.0]], [[0.0, 1.0]], [[0.0, 1.0]]])  # [T, batch, classes]
        >>> decision = snn.FirstSpikeReadout()(spikes)
        >>> decision.labels, decision.scores
        (tensor([0]), tensor([[3., 2.]]))
    """

    def _score_classes(self, spikes: Tensor, lengths: Tensor) -> Tensor:
        return (lengths - first_spike_steps(spikes)).clamp(min=0)


class PotentialReadout(Readout):
    """A readout that picks the class with the highest mean output over time.

    It is for an output layer that does not spike, so an output of zeros does not count as silent.
    The scores are the means.

    Example:
        >>> v = torch.tensor([[[3.0, 2.0]], [[-1.0, 2.0]]])  # [T, batch, classes]
        >>> decision = snn.PotentialReadout()(v)
        >>> decision.labels, decision.scores
        (tensor([1]), tensor([[1., 2.]]))
    """

    def _score_classes(self, spikes: Tensor, lengths: Tensor) -> Tensor:
        return spikes.sum(0) / lengths.clamp(min=1)

    def _is_silent(self, scores: Tensor) -> Tensor:
        return torch.zeros_like(scores[:, 0], dtype=torch.bool)


class CorrelationReadout(Readout):
    """A readout that picks the class whose spike train is most similar to a target train.

    A score is the cosine similarity of the two trains, after each is filtered by exp(−t / τ).

    Args:
        target: the spike train [T] that the correct class was trained to fire.
        tau: the filter's time constant, in ms.
        dt: the time step, in ms.

    Example:
        >>> target = torch.tensor([0.0, 1.0, 0.0, 1.0])
        >>> spikes = torch.ones(4, 1, 2)  # class 0 fires the most
        >>> spikes[:, 0, 1] = target  # but class 1 fires at the right times
        >>> snn.CorrelationReadout(target)(spikes).labels
        tensor([1])
    """

    target: Tensor

    def __init__(self, target: Tensor, tau: float = 5.0, dt: float = 1.0) -> None:
        super().__init__()
        self._add_parameter("target", target)
        if self.target.dim() != 1 or (can_read(self.target) and not self.target.any()):
            raise ValueError("the target must be one spike train [T] with at least one spike")
        self.filter = LeakyIntegrator(tau_mem=tau, dt=dt)

    def _score_classes(self, spikes: Tensor, lengths: Tensor) -> Tensor:
        steps = len(spikes)
        if steps > len(self.target):
            raise ValueError(
                f"the spikes have {steps} steps, but the target has only {len(self.target)}; "
                "use a longer target, or fewer steps"
            )
        trains = self.filter(spikes)
        target = self.filter(self.target[:steps].to(spikes.dtype))
        # The filter's tail reaches into the padding, so that has to be masked again.
        is_inside = step_indices(spikes) < lengths
        trains = trains * is_inside
        target = target[:, None, None] * is_inside
        norms = trains.square().sum(0).sqrt() * target.square().sum(0).sqrt()
        return (trains * target).sum(0) / norms.clamp(min=torch.finfo(norms.dtype).tiny)


def mask_padding(output: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
    """Zero the steps of an output [T, batch, ...] that come after each sample's end.

    Returns that output, and the lengths in the shape [batch, 1, ...], which broadcasts with one
    step. Both are at least float32, because half precision cannot count past 256.
    """
    output = output.to(working_dtype(output))
    lengths_shape = (output.shape[1],) + (1,) * (output.dim() - 2)
    if lengths is None:
        return output, output.new_ones(lengths_shape) * output.shape[0]
    lengths = to_tensor(lengths, "lengths")
    _check_lengths(lengths, output)
    lengths = lengths.to(output.device).view(lengths_shape)
    return torch.where(step_indices(output) < lengths, output, 0), lengths.to(output.dtype)


def _check_lengths(lengths: Tensor, output: Tensor) -> None:
    steps, batch = output.shape[:2]
    if lengths.shape != (batch,) or lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise ValueError(
            f"lengths must be {batch} integers, one for each sample of the output [T, batch, ...] "
            f"= {list(output.shape)}; got {lengths.dtype} {list(lengths.shape)}"
        )
    # Values on a GPU are not checked, because reading them would wait for all queued work.
    if lengths.is_cpu and can_read(lengths) and ((lengths < 0) | (lengths > steps)).any():
        raise ValueError(
            f"lengths must be from 0 to T = {steps} steps, got {lengths.min()} to {lengths.max()}"
        )


def step_indices(output: Tensor) -> Tensor:
    """The numbers 0 … T − 1 as [T, 1, ...], to broadcast with an output [T, ...]."""
    shape = (-1,) + (1,) * (output.dim() - 1)
    return torch.arange(output.shape[0], device=output.device).view(shape)


def first_spike_steps(spikes: Tensor) -> Tensor:
    """The step of each neuron's first spike, or T if it has none. Gradients reach the spikes."""
    is_quiet = torch.where(spikes > 1, 0, 1 - spikes)
    # The product stays 1 until the first spike, so its sum counts the steps before that.
    if is_quiet.requires_grad and is_capturing(is_quiet):
        return _cumprod_without_reads(is_quiet).sum(0)
    return is_quiet.cumprod(0).sum(0)


def _cumprod_without_reads(x: Tensor) -> Tensor:
    """`x.cumprod(0)` in log₂ T products. torch's own backward pass looks for zeros on the host."""
    span = 1  # each element is the product of up to this many steps
    while span < len(x):
        x = torch.cat([x[:span], x[span:] * x[:-span]])
        span *= 2
    return x
