"""The step graph of an integer network, from which its C code and its report are made."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..graph.errors import TraceError
from ..graph.nodes import Kind, Node
from ..graph.stepping.expansion import Expansion
from ..graph.stepping.scans import bind_step
from ..synapses.delay import Delay
from .fixed_point import Format
from .layers import IntegerMean, SumOfOthers, ToFloats, ToIntegers
from .loop import IntegerLoop
from .neuron import IntegerNeuron
from .weights import IntegerWeights

_ENDS = ToIntegers, ToFloats
_KINDS: dict[type, Kind] = {
    ToIntegers: "scale",
    ToFloats: "scale",
    IntegerWeights: "weights",
    IntegerMean: "avg_pool",
    SumOfOthers: "sum_of_others",
}


class EndFormats(NamedTuple):
    input: Format
    output: Format


def find_end_formats(net: nn.Module) -> EndFormats | None:
    """What the integers at the network's two ends stand for, or None if it computes in floats."""
    ends = {type(layer): layer.formats for layer in net.modules() if isinstance(layer, _ENDS)}
    return EndFormats(ends[ToIntegers]["output"], ends[ToFloats]["input"]) if ends else None


def trace_integer_step(whole: nn.Module, samples: Tensor) -> list[Node]:
    """Like `trace_step`. The second node is the `ToIntegers`, and the last is the `ToFloats`."""
    nodes = _IntegerExpansion().trace(whole, samples)
    ends = [node for node in nodes if isinstance(node.layer, _ENDS)]
    if ends != [nodes[1], nodes[-1]]:
        raise _refuse_mixture(f"this {type(whole).__name__}")
    return nodes


class _IntegerExpansion(Expansion):
    def _add_operation(self, node: Node) -> Node:
        if node.kind not in ("neuron", "add", "concat", "reshape", "rearrange", "max_pool"):
            raise _refuse_mixture(node.location)
        return super()._add_operation(node)

    def _add_neuron(self, node: Node, neuron: Any) -> Node:
        if type(neuron) in _KINDS:
            return self.add(replace(node, kind=_KINDS[type(neuron)]))
        if isinstance(neuron, IntegerLoop):
            return self._add_loop(node, neuron)
        if isinstance(neuron, Delay):
            return super()._add_neuron(node, neuron)
        if not isinstance(neuron, IntegerNeuron):
            raise _refuse_mixture(node.location)
        first = torch.zeros(1, *node.shape, dtype=torch.int32)
        state = {
            name: value.to(neuron.formats[f"state.{name}"].dtype)
            for name, value in neuron.initial_state(first).items()
        }
        scan = bind_step(neuron.title, neuron, neuron.step_integers, first, state)
        return self._add_scan(node, scan, node.inputs[0])


def _refuse_mixture(place: str) -> TraceError:
    return TraceError(
        f"{place}: it mixes floats with an integer network; call snn.to_integer on the whole "
        "network, and add nothing to its result"
    )
