"""Chooses a threshold θ for each channel of each ReLU: the activation that one spike stands for.

Over T steps, an activation above θ is clipped to θ, and one below it is rounded to a multiple of
θ / T. The chosen θ minimises the sum of both squared errors on the samples.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..graph.nodes import Node, evaluate
from .calibration_samples import choose_batch_size
from .channels import group_by_channel

_BINS = 128

# Spikes arrive unevenly, which makes the error this many times that of rounding alone.
_ROUNDING_ERROR_FACTOR = 3.0

# No threshold is below this fraction of its layer's median, because a channel that is almost silent
# on the samples may be active on other inputs.
_MIN_FRACTION_OF_MEDIAN = 0.1


def choose_thresholds(nodes: list[Node], x: Tensor, steps: int) -> dict[Node, Tensor]:
    """Return the thresholds [channels] of each ReLU node, from the samples x [N, ...]."""
    peaks = _find_peaks(nodes, x)
    histograms = _make_histograms(nodes, x, peaks)
    # The candidates are the upper edges of the bins, as fractions of a channel's peak.
    candidates = torch.arange(1, _BINS + 1, device=x.device) / _BINS
    errors = _tabulate_errors(candidates, steps)

    thresholds = {}
    for node, peak in peaks.items():
        total_errors = histograms[node] @ errors.to(peak)
        best = peak * candidates[total_errors.argmin(1)]
        is_active = best > 0
        median = best[is_active].median() if best.any() else best.new_ones(())
        best = torch.where(is_active, best, median).maximum(_MIN_FRACTION_OF_MEDIAN * median)
        # A neuron saturates at θ, so limiting θ to 6 is all that a ReLU6 needs.
        thresholds[node] = node.layer(best)
    return thresholds


def _iterate_activations(nodes: list[Node], x: Tensor) -> Iterator[tuple[Node, Tensor]]:
    """Yield each ReLU node with its activations [channels, values], one batch after another."""
    for batch in x.split(choose_batch_size(nodes, steps=1)):
        for node, value in evaluate(nodes, batch):
            if node.kind == "relu":
                yield node, group_by_channel(node, value)


def _find_peaks(nodes: list[Node], x: Tensor) -> dict[Node, Tensor]:
    """Return the highest activation [channels] of each ReLU node."""
    peaks: dict[Node, Tensor] = {}
    for node, activations in _iterate_activations(nodes, x):
        peak = activations.amax(1).float()
        peaks[node] = peak.maximum(peaks.get(node, peak))
    return peaks


def _make_histograms(nodes: list[Node], x: Tensor, peaks: dict[Node, Tensor]) -> dict[Node, Tensor]:
    """Count each ReLU node's positive activations [channels, bins], from 0 to a channel's peak."""
    counts = {node: peak.new_zeros(len(peak), _BINS + 1) for node, peak in peaks.items()}
    for node, activations in _iterate_activations(nodes, x):
        fractions = activations / peaks[node].clamp(min=1e-30)[:, None]
        bins = (fractions * _BINS).ceil().long().clamp(max=_BINS)
        ones = counts[node].new_ones(()).expand(bins.shape)
        counts[node].scatter_add_(1, bins, ones)
    # Bin 0 has the zeros, which cause no error at any threshold.
    return {node: count[:, 1:] for node, count in counts.items()}


def _tabulate_errors(candidates: Tensor, steps: int) -> Tensor:
    """Return the squared error [bins, candidates] of one activation in a bin, at a threshold."""
    bin_centres = candidates - 0.5 / _BINS
    excess = bin_centres[:, None] - candidates
    # Rounding to multiples of q has a mean squared error of q² / 12.
    rounding_error = _ROUNDING_ERROR_FACTOR * (candidates / steps) ** 2 / 12
    return torch.where(excess > 0, excess**2, rounding_error)
