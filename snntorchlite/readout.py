"""Readouts: from output spikes [T, batch, classes] to labels."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._checks import has_values
from .core.parameters.module import ParameterModule
from .core.state import working_dtype
from .neurons.leaky_integrator import LeakyIntegrator

Lengths = Tensor | Sequence[int] | None


class Decision(NamedTuple):
    """What a readout returns."""

    labels: Tensor
    """[batch]. −1 if no output fired. Of tied classes the first to fire wins, then the lowest."""
    scores: Tensor
    """[batch, classes]; the highest wins."""
    tied: Tensor
    """[batch]: whether several classes shared the highest score."""
    silent: Tensor
    """[batch]: whether no output fired, or a score is NaN."""


class Readout(ParameterModule):
    def _scores(self, spikes: Tensor, lengths: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, spikes: Tensor, lengths: Lengths = None) -> Decision:
        """The decision for an output [T, batch, classes], up to each sample's `lengths`."""
        if spikes.dim() != 3:
            raise ValueError(f"spikes must be [T, batch, classes], got {list(spikes.shape)}")
        spikes, steps = unpadded(spikes, lengths)
        scores = self._scores(spikes, steps)
        best = scores == scores.amax(1, keepdim=True)
        silent = self._silent(scores) | scores.isnan().any(1)
        tied = (best.sum(1) > 1) & ~silent
        labels = best.int().argmax(1)
        # Ties are rare, and finding first spikes is dear.
        rows = tied.nonzero()[:, 0] if has_values(tied) else slice(None)
        labels[rows] = torch.where(
            best[rows], first_spike_steps(spikes[:, rows]), torch.inf
        ).argmin(1)
        return Decision(torch.where(silent, -1, labels), scores, tied, silent)

    def _silent(self, scores: Tensor) -> Tensor:
        return (scores == 0).all(1)


def unpadded(output: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
    """Output [T, batch, ...] with zeros for its padding, and the lengths, shaped [batch, 1, ...].

    Both are in at least float32: half precision cannot count past 256.
    """
    output = output.to(working_dtype(output))
    shape = output.shape[1], *[1] * (output.dim() - 2)
    if lengths is None:
        return output, output.new_ones(shape) * output.shape[0]
    steps = torch.as_tensor(lengths)
    if steps.shape != shape[:1] or steps.is_floating_point() or steps.dtype == torch.bool:
        raise ValueError(
            f"lengths must be {shape[0]} integers, one for each sample of an output [T, batch, "
            f"...] = {list(output.shape)}; got {steps.dtype} {list(steps.shape)}"
        )
    # On a GPU, reading them would stall the stream.
    if steps.is_cpu and has_values(steps) and ((steps < 0) | (steps > len(output))).any():
        raise ValueError(
            f"lengths must be from 0 to T = {len(output)} steps, got {steps.min()} to {steps.max()}"
        )
    steps = steps.to(output.device).view(shape)
    clock = torch.arange(output.shape[0], device=output.device).view(-1, *[1] * len(shape))
    return torch.where(clock < steps, output, 0), steps.to(output.dtype)


def first_spike_steps(spikes: Tensor) -> Tensor:
    """The step of each neuron's first spike, or T. Differentiable through the spikes."""
    return torch.where(spikes > 1, 0, 1 - spikes).cumprod(0).sum(0)


class CountReadout(Readout):
    """The class with the most spikes. Scores are the counts."""

    def _scores(self, spikes: Tensor, lengths: Tensor) -> Tensor:
        return spikes.sum(0)


class FirstSpikeReadout(Readout):
    """The class that fires first. Scores are T minus the step of the first spike, or 0."""

    def _scores(self, spikes: Tensor, lengths: Tensor) -> Tensor:
        return (lengths - first_spike_steps(spikes)).clamp(min=0)


class PotentialReadout(Readout):
    """For an output that does not spike: the class with the highest mean. Never silent."""

    def _scores(self, spikes: Tensor, lengths: Tensor) -> Tensor:
        return spikes.sum(0) / lengths.clamp(min=1)

    def _silent(self, scores: Tensor) -> Tensor:
        return torch.zeros_like(scores[:, 0], dtype=torch.bool)


class CorrelationReadout(Readout):
    """The class whose train is most like the target's.

    Scores are the cosine between the two, each filtered by exp(−t / τ).

    Args:
        target: the train [T] that the right class was taught.
        tau: ms.
        dt: the time step, ms.
    """

    target: Tensor

    def __init__(self, target: Tensor, tau: float = 5.0, dt: float = 1.0) -> None:
        super().__init__()
        self._add_parameter("target", target)
        if self.target.dim() != 1 or (has_values(self.target) and not self.target.any()):
            raise ValueError("the target must be one train [T] with at least one spike")
        self.filter = LeakyIntegrator(tau_mem=tau, dt=dt)

    def _scores(self, spikes: Tensor, lengths: Tensor) -> Tensor:
        if len(spikes) > len(self.target):
            raise ValueError(f"the target has {len(self.target)} steps, the spikes {len(spikes)}")
        trains, target = (
            self.filter(spikes),
            self.filter(self.target[: len(spikes)].to(spikes.dtype)),
        )
        counted = torch.arange(len(spikes), device=spikes.device)[:, None, None] < lengths
        trains, target = trains * counted, target[:, None, None] * counted
        norms = trains.square().sum(0).sqrt() * target.square().sum(0).sqrt()
        return (trains * target).sum(0) / norms.clamp(min=torch.finfo(norms.dtype).tiny)
