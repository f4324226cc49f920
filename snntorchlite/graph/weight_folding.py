"""Folds batch norm, and any other scale for each channel, into the weights before it."""

import torch
from torch import Tensor, nn

from ..synapses.weight_access import scale_output_channels
from .nodes import Node, count_uses


@torch.no_grad()
def fold_scales_into_weights(nodes: list[Node]) -> list[Node]:
    """Return the graph without the scales that can be folded. Its nodes are changed in place."""
    use_counts = count_uses(nodes)
    kept = []
    replacements: dict[Node, Node] = {}
    for node in nodes:
        source_is_shared = any(use_counts[source] > 1 for source in node.inputs)
        node.inputs = [replacements.get(source, source) for source in node.inputs]
        if node.kind == "scale" and not source_is_shared and _fold(node, node.inputs[0]):
            replacements[node] = node.inputs[0]
        else:
            kept.append(node)
    return kept


def _fold(scaling: Node, weights: Node) -> bool:
    if weights.kind != "weights":
        return False
    layer = weights.layer
    axis = get_channel_axis(layer)
    scale = reduce_to_axis(scaling.layer.scale.expand(weights.shape), axis)
    shift = reduce_to_axis(scaling.layer.shift.expand(weights.shape), axis)
    if scale is None or shift is None:
        return False
    scale_output_channels(layer, scale)
    if layer.bias is not None:
        layer.bias.add_(shift)
    elif shift.any():
        layer.bias = nn.Parameter(shift.clone())
    return True


def get_channel_axis(weight_layer: nn.Module) -> int:
    """Return the axis of a sample along which a linear layer or convolution has its channels."""
    return -1 if isinstance(weight_layer, nn.Linear) else 0


def reduce_to_axis(values: Tensor, axis: int) -> Tensor | None:
    """Return one value for each index of the axis, or None if they vary along another axis too."""
    rows = values.movedim(axis, 0).reshape(values.shape[axis], -1)
    if not torch.allclose(rows, rows[:, :1], rtol=1e-5, atol=0):
        return None
    return rows[:, 0]
