"""Runs a step graph in PyTorch, with the random numbers that the generated C draws."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ...core.neuron import Neuron
from ..nodes import Node

NOISE_SEED = 0


def run_steps(nodes: list[Node], x: Tensor) -> Tensor:
    """The graph's output [T, ...] for one sample's input [T, ...], from the initial state."""
    return torch.stack([values[nodes[-1]][0] for values, _ in iterate_steps(nodes, x[:, None])])


@torch.no_grad()
def iterate_steps(
    nodes: list[Node], x: Tensor
) -> Iterator[tuple[dict[Node, Tensor], dict[Node, Any]]]:
    """After each step of x [T, batch, ...], yield every node's value, and the nodes' states."""
    generator = torch.Generator().manual_seed(NOISE_SEED)
    values: dict[Node, Tensor] = {}  # each is kept until the next step replaces it
    states: dict[Node, Any] = {}
    for step_input in x:
        values[nodes[0]] = step_input
        for node in nodes[1:]:
            inputs = [values[source] for source in node.inputs]
            shape = len(step_input), *node.shape
            if node.kind == "noise":
                value = torch.rand(shape, generator=generator, dtype=x.dtype)
            elif node.kind == "feedback":
                value = values.get(node.layer, x.new_zeros(shape))
            elif node.kind == "scan":
                value, states[node] = node.layer.step(inputs, states.get(node))
            elif node.kind == "delay":
                value, states[node] = node.layer.delay.step(*inputs, states.get(node))
            elif isinstance(node.layer, Neuron):
                value, states[node] = node.layer.step(inputs[0], states.get(node, {}))
            else:
                value = node.layer(*inputs)
            values[node] = value
        yield values, states
