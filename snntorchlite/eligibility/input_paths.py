"""Finds the Linear layers that feed a layer of neurons, by reading the autograd graph backwards.

That works for any `forward`. The search stops at the output of an earlier layer of neurons.
"""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._private_api import is_batch_norm_in_eval_mode
from ..core.call_observer import strip_call_number
from ..kernels.fused_autograd import is_kernel_node

Node = Any  # of the autograd graph

# These keep the values, and their order as far as `reshape` can tell.
_COPIES = {"Alias", "Clone", "ReshapeAlias", "Squeeze", "ToCopy", "UnsafeView", "Unsqueeze", "View"}
_ELEMENTWISE = {
    "Add", "Sub", "Rsub", "Mul", "Div", "Neg", "Reciprocal", "Lerp", "Pow", "Sqrt", "Abs",
    "Exp", "Log", "Sin", "Cos", "Erf", "Where", "MaskedFill", "Maximum", "Minimum",
    "Clamp", "ClampMin", "ClampMax", "NativeDropout",
    "Relu", "LeakyRelu", "PreluKernel", "Elu", "Celu", "Gelu", "Silu", "Mish", "Softplus",
    "Sigmoid", "LogSigmoid", "Tanh", "Hardtanh", "Hardsigmoid", "Hardswish",
    "Hardshrink", "Softshrink", "Threshold",
}  # fmt: skip
_IN_PLACE_ON_A_VIEW = {"AsStrided", "torch::autograd::CopySlices"}


class LinearCall(NamedTuple):
    """One call of a Linear layer that learns."""

    name: str
    weight: Tensor
    bias: Tensor | None
    input: Tensor
    output_size: int  # of the whole chunk


class Source(NamedTuple):
    """A Linear layer whose output reaches the neurons by elementwise operations alone."""

    call: LinearCall
    gain: Tensor | None  # the derivative of the neurons' input by that output, or None for 1


class NoTraceError(Exception):
    """A parameter reaches the neurons in a way that no trace can follow."""


@dataclass
class ChunkGraph:
    """What is known about the autograd graph of one chunk."""

    model: nn.Module
    linear_calls: dict[Node, LinearCall] = field(default_factory=dict)  # by their outputs

    def sources_of(self, x: Tensor) -> list[Source]:
        """The sources of the neurons' input x [T, batch, ...]. Raises `NoTraceError`."""
        leads_to_source: dict[Node, bool] = {}
        self._search(x.grad_fn, leads_to_source)
        nodes = [node for node, leads in leads_to_source.items() if leads]
        calls = {node: self.linear_calls[node] for node in nodes if node in self.linear_calls}
        for call in calls.values():
            self._check_call(call, x)
        operations = [node for node in reversed(nodes) if node not in calls]
        if all(_operation(node) in _COPIES for node in operations):
            return [Source(call, None) for call in calls.values()]
        gains = _backpropagate_ones(x, operations, leads_to_source)
        return [Source(call, gains[node].reshape(x.shape)) for node, call in calls.items()]

    def _search(self, node: Node, leads_to_source: dict[Node, bool]) -> bool:
        """Enter the node into `leads_to_source`, after all the nodes that it was computed from."""
        if node in leads_to_source:
            return leads_to_source[node]
        if node is None or node in self.linear_calls:
            leads = node is not None
        elif _is_elementwise(node):
            found = [self._search(earlier, leads_to_source) for earlier, _ in node.next_functions]
            leads = any(found)
        elif parameter := self.parameter_behind(node):
            raise NoTraceError(_explain_obstacle(parameter, node))
        else:
            leads = False
        leads_to_source[node] = leads
        return leads

    def _check_call(self, call: LinearCall, x: Tensor) -> None:
        layer = strip_call_number(call.name)
        if call.output_size != x.numel() or x[0].numel() % len(call.weight):
            raise NoTraceError(
                f"the output of {layer} is repeated over steps or neurons. Repeat the input of "
                "that layer instead"
            )
        if parameter := self.parameter_behind(call.input.grad_fn):
            raise NoTraceError(
                f"{parameter} reaches it only through the layer {layer}. Put neurons between the "
                "two, or freeze that parameter"
            )

    def parameter_behind(self, start: Node) -> str | None:
        """The name of a learned parameter that reaches the node without passing any neurons."""
        pending, seen = [start], set()
        while pending:
            node = pending.pop()
            if node is None or node in seen or is_kernel_node(node):
                continue
            seen.add(node)
            if node in self.linear_calls and self.linear_calls[node].weight.requires_grad:
                return f"{strip_call_number(self.linear_calls[node].name)}.weight"
            if isinstance(parameter := getattr(node, "variable", None), nn.Parameter):
                names = [name for name, own in self.model.named_parameters() if own is parameter]
                outside = f"a parameter of shape {list(parameter.shape)} from outside the model"
                return names[0] if names else outside
            pending += [earlier for earlier, _ in reversed(node.next_functions)]
        return None


@torch.no_grad()
def _backpropagate_ones(
    x: Tensor, operations: list[Node], leads_to_source: dict[Node, bool]
) -> dict[Node, Tensor]:
    """The derivative of x by each node's result, along these operations alone.

    `torch.autograd.grad` would also follow the paths that go through earlier neurons.
    """
    gains = {x.grad_fn: torch.ones_like(x)}
    for node in operations:
        grads = node(gains.pop(node))
        grads = grads if isinstance(grads, tuple) else (grads,)
        for (earlier, _), grad in zip(node.next_functions, grads, strict=True):
            if leads_to_source[earlier]:
                gains[earlier] = gains[earlier] + grad if earlier in gains else grad
    return gains


def _explain_obstacle(parameter: str, node: Node) -> str:
    if _operation(node) in _IN_PLACE_ON_A_VIEW:
        return f"{parameter} reaches it through an operation in place. Use inplace=False"
    route = f" through the operation {_operation(node)}" if node.next_functions else ""
    return (
        f"{parameter} reaches it{route}. Traces exist only for an nn.Linear of the model whose "
        "output goes to the neurons directly or by elementwise operations. Change the network, or "
        "freeze that parameter"
    )


def _is_elementwise(node: Node) -> bool:
    name = _operation(node)
    return name in _COPIES or name in _ELEMENTWISE or is_batch_norm_in_eval_mode(node)


def _operation(node: Node) -> str:
    """The name of the node's operation, such as "Add" for AddBackward0."""
    return re.sub(r"Backward\d*$", "", node.name())
