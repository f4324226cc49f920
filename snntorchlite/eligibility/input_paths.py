"""Finds the Linear layers that feed a layer of neurons, by reading the autograd graph backwards.

That works for any `forward`. The search stops at the output of an earlier layer of neurons.
"""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

Node = Any  # of the autograd graph

# These keep the values, and their order in memory as far as `reshape` can tell.
_COPIES = {"Alias", "Clone", "ReshapeAlias", "Squeeze", "ToCopy", "UnsafeView", "Unsqueeze", "View"}
_ELEMENTWISE = {
    "Add", "Sub", "Rsub", "Mul", "Div", "Neg", "Pow", "Abs", "Exp", "Where", "MaskedFill",
    "Clamp", "ClampMin", "ClampMax", "Hardtanh", "NativeDropout",
    "Relu", "LeakyRelu", "Elu", "Gelu", "Silu", "Softplus", "Sigmoid", "Tanh",
}  # fmt: skip


class LinearCall(NamedTuple):
    """One call of a Linear layer that learns."""

    name: str
    weight: Tensor
    bias: Tensor | None
    input: Tensor
    output_size: int  # of the whole chunk


class Path(NamedTuple):
    """A way from a Linear layer's output to the neurons' input, by elementwise operations alone."""

    call: LinearCall
    operations: list[tuple[Node, int]]  # the last one first, each with the argument that leads on

    def derivative(self, x: Tensor) -> Tensor | None:
        """The derivative of the neurons' input x along this path, or None if that is 1."""
        if all(_operation(node) in _COPIES for node, _ in self.operations):
            return None
        grad = torch.ones_like(x)
        for node, argument in self.operations:
            grads = node(grad)
            grad = grads[argument] if isinstance(grads, tuple) else grads
        return grad.reshape(x.shape)


class NoTraceError(Exception):
    """A parameter reaches the neurons in a way that no trace can follow."""


@dataclass
class ChunkGraph:
    """What is known about the autograd graph of one chunk."""

    model: nn.Module
    linear_calls: dict[Node, LinearCall] = field(default_factory=dict)  # by their outputs
    neuron_outputs: set[Node] = field(default_factory=set)

    def paths_to(self, x: Tensor) -> list[Path]:
        """Every path to the neurons' input x [T, batch, ...]. Raises `NoTraceError`."""
        paths = self._paths_from(x.grad_fn, [])
        for call, _ in paths:
            if call.output_size != x.numel() or x[0].numel() % len(call.weight):
                raise NoTraceError(
                    f"the output of {call.name} is repeated over steps or neurons. Repeat the "
                    "input of that layer instead"
                )
            if parameter := self.parameter_behind(call.input.grad_fn):
                raise NoTraceError(
                    f"{parameter} reaches it only through the layer {call.name}. Put neurons "
                    "between the two, or freeze that parameter"
                )
        return paths

    def _paths_from(self, node: Node, operations: list[tuple[Node, int]]) -> list[Path]:
        if node is None or node in self.neuron_outputs:
            return []
        if node in self.linear_calls:
            return [Path(self.linear_calls[node], operations)]
        if _operation(node) in _COPIES or _operation(node) in _ELEMENTWISE:
            paths = []
            for argument, (earlier, _) in enumerate(node.next_functions):
                paths += self._paths_from(earlier, [*operations, (node, argument)])
            return paths
        if parameter := self.parameter_behind(node):
            route = f" through the operation {_operation(node)}" if node.next_functions else ""
            raise NoTraceError(
                f"{parameter} reaches it{route}. Traces exist only for an nn.Linear whose output "
                "goes to the neurons directly or by elementwise operations. Change the network, or "
                "freeze that parameter"
            )
        return []

    def parameter_behind(self, start: Node) -> str | None:
        """The name of a learned parameter that reaches the node without passing any neurons."""
        pending, seen = [start], set()
        while pending:
            node = pending.pop()
            if node is None or node in seen or node in self.neuron_outputs:
                continue
            seen.add(node)
            if node in self.linear_calls and self.linear_calls[node].weight.requires_grad:
                return f"{self.linear_calls[node].name}.weight"
            if hasattr(node, "variable"):
                for name, parameter in self.model.named_parameters():
                    if parameter is node.variable:
                        return name
            pending += [earlier for earlier, _ in reversed(node.next_functions)]
        return None


def _operation(node: Node) -> str:
    """The name of the node's operation, such as "Add" for AddBackward0."""
    return re.sub(r"Backward\d*$", "", node.name())
