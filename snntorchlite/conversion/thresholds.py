"""What one spike of each channel is worth."""

import torch
from torch import Tensor

from ..graph.nodes import Node, by_channel, evaluated
from .calibration_samples import at_a_time

_BINS = 128
_UNEVENNESS = 3.0  # times the error of rounding alone, for spikes that arrive unevenly
_LEAST = 0.1  # of the layer's median: a channel that the samples hardly drive may yet be driven


def thresholds(nodes: list[Node], x: Tensor, steps: int) -> dict[Node, Tensor]:
    """For each ReLU and channel, the θ with the least squared error over `steps` steps.

    A value above θ is clipped, and one below is rounded to a multiple of θ / steps.
    """
    batches, highest = x.split(at_a_time(nodes, 1)), dict[Node, Tensor]()
    for batch in batches:
        for node, value in evaluated(nodes, batch):
            if node.kind == "relu":
                peak = by_channel(node, value).amax(1).float()
                highest[node] = peak.maximum(highest.get(node, peak))
    counts = {node: peak.new_zeros(len(peak), _BINS + 1) for node, peak in highest.items()}
    for batch in batches:
        for node, value in evaluated(nodes, batch):
            if node.kind == "relu":
                shares = by_channel(node, value) / highest[node].clamp(min=1e-30)[:, None]
                bins = (shares * _BINS).ceil().long().clamp(max=_BINS)
                counts[node].scatter_add_(1, bins, counts[node].new_ones(()).expand(bins.shape))

    candidates = torch.arange(1, _BINS + 1, device=x.device) / _BINS
    excess = candidates[:, None] - 0.5 / _BINS - candidates  # [value, θ]
    errors = torch.where(excess > 0, excess**2, _UNEVENNESS * (candidates / steps) ** 2 / 12)
    found = {}
    for node, peak in highest.items():
        best = peak * candidates[(counts[node][:, 1:] @ errors.to(peak)).argmin(1)]
        usual = best[best > 0].median() if best.any() else best.new_ones(())
        # ReLU6 needs no more, since a neuron saturates at θ.
        found[node] = node.layer(torch.where(best > 0, best, usual).maximum(_LEAST * usual))
    return found
