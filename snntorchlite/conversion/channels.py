"""Finds the channels of a node's value. All neurons of one channel share a threshold."""

from torch import Tensor, nn

from ..graph.nodes import Node


def find_channel_axis(node: Node) -> int:
    """Return the channel axis of `node.shape`: the last after a linear layer, or else the first."""
    source = node
    while source.kind not in ("weights", "reshape", "rearrange", "input"):
        source = source.inputs[0]
    return len(node.shape) - 1 if isinstance(source.layer, nn.Linear) else 0


def group_by_channel(node: Node, value: Tensor) -> Tensor:
    """Reshape the node's value [batch, ...] to [channels, all values of that channel]."""
    return value.movedim(1 + find_channel_axis(node), 0).flatten(1)


def reshape_to_broadcast(node: Node, channel_values: Tensor) -> Tensor:
    """Reshape a tensor [channels] so that it broadcasts over the node's value."""
    trailing_dims = len(node.shape) - 1 - find_channel_axis(node)
    return channel_values.view([-1] + [1] * trailing_dims)
