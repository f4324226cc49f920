"""Runs a step graph in PyTorch, with the random numbers that the generated C draws."""

from typing import Any

import torch
from torch import Tensor

from ..nodes import Node

NOISE_SEED = 0


@torch.no_grad()
def run_steps(nodes: list[Node], x: Tensor) -> Tensor:
    """The graph's output [T, ...] for one sample's input [T, ...], from the initial state."""
    generator = torch.Generator().manual_seed(NOISE_SEED)
    values: dict[Node, Tensor] = {}  # each [1, ...], and kept until the next step replaces it
    states: dict[Node, Any] = {}
    outputs = []
    for step_input in x:
        values[nodes[0]] = step_input[None]
        for node in nodes[1:]:
            inputs = [values[source] for source in node.inputs]
            if node.kind == "noise":
                value = torch.rand(1, *node.shape, generator=generator, dtype=x.dtype)
            elif node.kind == "feedback":
                value = values.get(node.layer, x.new_zeros(1, *node.shape))
            elif node.kind == "scan":
                value, states[node] = node.layer.step(inputs, states.get(node))
            elif node.kind == "delay":
                value, states[node] = node.layer.delay.step(*inputs, states.get(node))
            else:
                value = node.layer(*inputs)
            values[node] = value
        outputs.append(values[nodes[-1]][0])
    return torch.stack(outputs)
