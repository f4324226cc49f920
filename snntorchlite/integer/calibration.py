"""Measures how large each value of a step graph gets on the samples."""

import math
from collections import defaultdict

from torch import Tensor

from ..graph.errors import TraceError
from ..graph.nodes import Node
from ..graph.stepping.evaluation import iterate_steps

_VALUES_AT_ONCE = 1 << 22  # in one step of the largest layer

# The largest magnitude of each node's "output", and of a scan's state by the name of its port.
Ranges = dict[Node, dict[str, float]]


def measure_ranges(nodes: list[Node], samples: Tensor) -> Ranges:
    """Run the graph on the samples [T, batch, ...]."""
    ranges: Ranges = {node: defaultdict(float) for node in nodes}
    batch_size = max(1, _VALUES_AT_ONCE // max(math.prod(node.shape) for node in nodes))
    for batch in samples.split(batch_size, 1):
        for values, states in iterate_steps(nodes, batch):
            for node, output in values.items():
                state = states[node] if node.kind == "scan" else {}
                for name, tensor in {"output": output, **state}.items():
                    _widen(ranges[node], name, tensor, node)
    for node in nodes:
        if node.kind == "scan":
            for name, tensor in node.layer.initial_state.items():
                _widen(ranges[node], name, tensor, node)
    return ranges


def _widen(ranges: dict[str, float], name: str, values: Tensor, node: Node) -> None:
    lowest, highest = map(float, values.aminmax())
    if not math.isfinite(highest - lowest):
        raise TraceError(
            f"layer {node.path or node.name}: it reaches NaN or infinity on the samples; check the "
            "network's parameters"
        )
    ranges[name] = max(ranges[name], -lowest, highest)
