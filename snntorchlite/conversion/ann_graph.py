"""Traces an ANN, checks that its graph can be converted, and prepares it for conversion."""

from torch import Tensor, nn

from ..core.layer_step import contains_neurons
from ..graph.errors import TraceError
from ..graph.nodes import Node, count_uses
from ..graph.tracing import trace
from .channels import find_channel_axis
from .network_builder import is_reserved_name


def trace_ann(ann: nn.Module, x: Tensor) -> list[Node]:
    """Return the graph to convert, for samples like x [batch, ...], or raise `ValueError`."""
    _check_layers(ann)
    try:
        nodes = trace(ann, x, is_reserved_name)
    except TraceError as error:
        # The traceback is kept because it may lead to a line in the user's `forward`.
        raise ValueError(f"cannot convert {error}").with_traceback(error.__traceback__) from None
    _check_smooth_activations_come_last(nodes)
    if not any(node.kind == "relu" for node in nodes):
        raise ValueError(
            f"this {type(ann).__name__} has no ReLU to turn into neurons; train it with ReLUs"
        )
    _move_max_pools_before_relus(nodes)
    return nodes


def _check_layers(ann: nn.Module) -> None:
    for path, module in ann.named_modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag):
            raise ValueError(
                f"cannot convert {path} (Embedding): indices have no spiking form; convert the "
                "layers after it, with its output as the samples"
            )
    if contains_neurons(ann):
        raise ValueError(f"this {type(ann).__name__} contains neurons already; pass the ANN")


def _check_smooth_activations_come_last(nodes: list[Node]) -> None:
    """Check that only linear steps with one input follow a softmax, a sigmoid or a tanh."""
    # Maps each such activation, and each node downstream of one, to that activation.
    activation_of: dict[Node, Node] = {}
    for node in nodes:
        upstream = [activation_of[source] for source in node.inputs if source in activation_of]
        if upstream and node.kind not in ("reshape", "rearrange", "scale", "linear"):
            raise ValueError(
                f"cannot convert {upstream[0].location}: it has a spiking form only as the last "
                "operation, not within the network or its attention; write the network with "
                "Linear, Conv, batch norm, ReLU, pooling, + and cat, or train it without this call"
            )
        if upstream:
            activation_of[node] = upstream[0]
        elif node.kind == "smooth_activation":
            activation_of[node] = node


def _move_max_pools_before_relus(nodes: list[Node]) -> None:
    """Rewrite max_pool(relu(x)) as relu(max_pool(x)), in place.

    The two are equal, but the second needs fewer neurons, and takes the maximum before the values
    are rounded to whole spikes.
    """
    use_counts = count_uses(nodes)
    for index, pool in enumerate(nodes):
        if pool.kind != "max_pool":
            continue
        (relu,) = pool.inputs
        if relu.kind != "relu" or use_counts[relu] != 1 or find_channel_axis(relu) != 0:
            continue
        for node in nodes:
            node.inputs = [relu if source is pool else source for source in node.inputs]
        pool.inputs = relu.inputs
        relu.inputs = [pool]
        relu.shape = pool.shape
        use_counts[relu] = use_counts[pool]
        nodes[nodes.index(relu)] = pool
        nodes[index] = relu
