"""`snn.integer_report`: where an integer network loses precision, and where it saturates."""

from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..deployment import plain_float32, prepare
from ..errors import InputError
from ..graph.errors import TraceError
from ..graph.nodes import Node
from ..graph.stepping.evaluation import iterate_steps
from .convert import is_integer
from .layers import ToIntegers
from .neuron import IntegerNeuron
from .step_graph import trace_integer_step
from .weights import IntegerWeights


class LayerPrecision(NamedTuple):
    """What integers cost in one layer."""

    error: float
    """Σ |integer − float| / Σ |float| of its output, if the same layer in floats gets its input."""
    saturation: float
    """The fraction of values at their limit, in its output or in its worst state variable."""


class IntegerReport(NamedTuple):
    """The result of `integer_report`. Print it for a table."""

    layers: dict[str, LayerPrecision]
    """The layers that round, by their paths in the integer network."""
    output_error: float
    """The error of the whole network against the original, defined as for a layer."""

    def __str__(self) -> str:
        width = max(len(name) for name in ["whole network", *self.layers])
        lines = [f"{'layer':<{width}}     error  saturation"]
        for name, (error, saturation) in self.layers.items():
            lines.append(f"{name:<{width}}{error:>10.3%}{saturation:>12.3%}")
        return "\n".join([*lines, f"{'whole network':<{width}}{self.output_error:>10.3%}"])


def integer_report(net: nn.Module, whole: nn.Module, samples: Tensor) -> IntegerReport:
    """Measure each layer's error and saturation in an integer network.

    A large error in weights calls for more `weight_bits` or for fine-tuning, and in neurons for
    more `state_bits`. A spike that moves by one step counts twice. Saturation calls for converting
    again, with samples that cover the input better.

    Args:
        net: the original network.
        whole: the result of `to_integer`, which may since have been fine-tuned.
        samples: held-out input, in the form that `to_integer` takes.

    Example:
        >>> net = snn.Sequential(dense=nn.Linear(8, 4), lif=snn.LIF.from_decay(0.9))
        >>> whole = snn.to_integer(net, torch.randn(50, 16, 8))
        >>> report = snn.integer_report(net, whole, torch.randn(50, 16, 8))
        >>> report.layers["dense"].error < 0.01
        True
        >>> louder = snn.integer_report(net, whole, 100 * torch.randn(50, 16, 8))
        >>> louder.layers["to_integers"].saturation > 0.5
        True
    """
    if is_integer(net) or not is_integer(whole):
        raise InputError("pass the original network first, and then the result of to_integer")
    try:
        with plain_float32():
            original, converted = prepare(net, samples), prepare(whole, samples)
            x = converted.example
            nodes = trace_integer_step(converted.network, x[:8].flatten(0, 1))
            meters = [_Meter(node) for node in nodes if _rounds(node)]
            outputs = []
            for values, states in iterate_steps(nodes, x):
                outputs.append(values[nodes[-1]])
                for meter in meters:
                    meter.add_step(values, states)
            expected = original.run(x)
    except TraceError as error:
        raise InputError(f"cannot report on {error}") from None
    output_error = _relative((torch.stack(outputs) - expected).abs().sum(), expected.abs().sum())
    return IntegerReport({meter.node.path: meter.result() for meter in meters}, output_error)


class _Meter:
    """Runs one layer in floats beside its integer form, and adds up their differences."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.layer = _layer_of(node)
        self.float_state: Any = None
        self.error = self.magnitude = 0.0
        self.steps = 0
        self.saturated: dict[str, float] = defaultdict(float)  # fractions, summed over the steps

    def add_step(self, values: dict[Node, Tensor], states: dict[Node, Any]) -> None:
        formats, output = self.layer.formats, values[self.node]
        expected = self._step_in_floats(values[self.node.inputs[0]])
        self.error += (output * formats["output"].unit - expected).abs().sum().item()
        self.magnitude += expected.abs().sum().item()
        self.steps += 1
        if formats["output"].limit > 1:  # a spike is not saturated
            self._count_saturated("output", output)
        if self.node.kind == "scan":
            for port, name in self.node.layer.state_names.items():
                self._count_saturated(f"state.{name}", states[self.node][port])

    def result(self) -> LayerPrecision:
        saturation = max(self.saturated.values(), default=0) / self.steps
        return LayerPrecision(_relative(self.error, self.magnitude), saturation)

    def _count_saturated(self, name: str, integers: Tensor) -> None:
        is_at_limit = integers.abs() >= self.layer.formats[name].limit
        self.saturated[name] += is_at_limit.float().mean().item()

    def _step_in_floats(self, x: Tensor) -> Tensor:
        layer = self.layer
        if isinstance(layer, ToIntegers):
            return x
        if isinstance(layer, IntegerWeights):
            return layer.layer(x * layer.formats["input"].unit)
        x, initial_state = layer.to_floats(x, layer.initial_state(x))
        output, self.float_state = layer.original.step(x, self.float_state or initial_state)
        return output


def _layer_of(node: Node) -> Any:
    return node.layer.neuron if node.kind == "scan" else node.layer


def _rounds(node: Node) -> bool:
    return isinstance(_layer_of(node), ToIntegers | IntegerWeights | IntegerNeuron)


def _relative(error: Any, magnitude: Any) -> float:
    """Where the floats are all zero, any error counts as 100%."""
    return float(error / magnitude) if magnitude else float(error > 0)
