"""Measures how large each value of a step graph gets on the samples, and its moments."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from statistics import median

import torch
from torch import Tensor

from ..graph.errors import TraceError
from ..graph.nodes import Node
from ..graph.stepping.evaluation import iterate_steps

_VALUES_AT_ONCE = 1 << 22  # in one step of the largest layer


@dataclass
class Statistics:
    """What the samples showed of one node."""

    mean: Tensor  # of its output, in the shape of one sample
    mean_square: Tensor
    # The largest magnitude of its "output", and of a scan's state by the name of its port.
    largest: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    # The same for each sample by itself.
    peaks: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def typical_peak(self, name: str) -> float:
        """The median peak of the samples in which the value is not always zero."""
        return median([peak for peak in self.peaks[name] if peak] or [0.0])


def measure(nodes: list[Node], samples: Tensor) -> dict[Node, Statistics]:
    """Run the graph on the samples [T, batch, ...]."""
    statistics = {
        node: Statistics(*torch.zeros(2, *node.shape, dtype=torch.float64)) for node in nodes
    }
    count = samples.shape[0] * samples.shape[1]
    batch_size = max(1, _VALUES_AT_ONCE // max(math.prod(node.shape) for node in nodes))
    for batch in samples.split(batch_size, 1):
        peaks: dict[tuple[Node, str], Tensor] = {}
        for values, states in iterate_steps(nodes, batch):
            for node, output in values.items():
                statistics[node].mean += output.sum(0).double() / count
                statistics[node].mean_square += output.square().sum(0).double() / count
                state = states[node] if node.kind == "scan" else {}
                for name, value in {"output": output, **state}.items():
                    now = value.expand_as(output).reshape(len(output), -1).float().abs().amax(1)
                    peaks[node, name] = torch.maximum(peaks.get((node, name), now), now)
        for (node, name), peak in peaks.items():
            statistics[node].peaks[name] += peak.tolist()
            _widen(statistics[node].largest, {name: peak}, node)
    for node in nodes:
        if node.kind == "scan":
            _widen(statistics[node].largest, node.layer.initial_state, node)
    return statistics


def _widen(largest: dict[str, float], values: dict[str, Tensor], node: Node) -> None:
    for name, tensor in values.items():
        lowest, highest = map(float, tensor.aminmax())
        if not math.isfinite(highest - lowest):
            raise TraceError(
                f"layer {node.path or node.name}: it reaches NaN or infinity on the samples; "
                "check the network's parameters"
            )
        largest[name] = max(largest[name], -lowest, highest)
