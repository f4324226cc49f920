"""Turns the traced graph of a network into the nodes and edges of a NIR graph."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import nir
import numpy as np
import torch
from torch import Tensor, nn

from ..containers import Sequential
from ..core.state import join_path
from ..graph.nodes import Node, count_uses
from ..graph.tracing import trace
from ..graph.weight_folding import fold_scales_into_weights
from ..neurons.leaky_integrator import LeakyIntegrator
from ..neurons.lif import LIF
from ..neurons.mcculloch_pitts import McCullochPitts
from ..neurons.membrane import Membrane
from ..synapses.dropout import Dropout
from ..synapses.recurrent import LateralInhibition, Recurrent
from ..synapses.running_totals import RunningMean
from ..synapses.scale_and_rearrange import Reshape, Scale
from .layers_to_nodes import Shape, make_flatten_node, make_matrix_node, make_stateless_node
from .neurons_to_nodes import find_model_class, make_neuron_node

_TRIAL_SAMPLES = 8


class Signal(NamedTuple):
    """A value that passes between nodes. NIR sums all edges that lead to one node."""

    sources: list[str]  # the keys of the nodes whose outputs add up to it
    shape: Shape  # of one sample, as those nodes give it


class GraphBuilder:
    """Collects the nodes and edges. Each method that adds some returns their output signal."""

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self.nodes: dict[str, nir.NIRNode] = {}
        self.edges: list[tuple[str, str]] = []
        self._like = torch.empty(0, dtype=dtype, device=device)

    def add_node(self, key: str, node: nir.NIRNode, sources: list[str]) -> None:
        self.nodes[key] = node
        self._add_edges(sources, key)

    def add_module(self, module: nn.Module, path: str, signal: Signal, key: str = "") -> Signal:
        """Trace a module over [T, batch, ...]. If it is a single operation, that gets the key."""
        samples = torch.rand(_TRIAL_SAMPLES, *signal.shape).to(self._like)
        nodes = fold_scales_into_weights(trace(module, samples, over_time=True))
        use_counts = count_uses(nodes)
        signals: dict[Node, Signal] = {}
        for node in nodes:
            node.path = join_path(path, node.path)
            if node.kind == "input":
                output = signal
            elif node.kind == "reshape":  # left for later, since another may undo it
                output = signals[node.inputs[0]]
            else:
                inputs = [signals[source] for source in node.inputs]
                output = self._add_operation(node, inputs, key if len(nodes) == 2 else "")
            signals[node] = self._merge_sources(output) if use_counts[node] > 1 else output
        return self._reshape(signals[nodes[-1]], nodes[-1])

    def _add_operation(self, node: Node, inputs: list[Signal], key: str) -> Signal:
        # These two work on the values in their flat order, so their inputs need no reshaping.
        if node.kind == "concat":
            return self._add_concatenation(node, inputs)
        if node.kind in ("rearrange", "linear") and len(node.shape) == 1:
            (source,) = node.inputs
            return self._add_matrix(
                node, nn.Sequential(Reshape(source.shape), node.layer), inputs[0]
            )

        inputs = list(map(self._reshape, inputs, node.inputs))
        if node.kind == "neuron":
            return self._add_neuron(node, node.layer, inputs[0], key)
        if node.kind == "add":
            return self._sum_signals([self._broadcast(node, signal) for signal in inputs])
        with _explained(node):
            nir_node = make_stateless_node(node.layer, inputs[0].shape)
        return self._add_single_node(nir_node, inputs[0], node.shape, key)

    def _add_neuron(self, node: Node, neuron: Any, signal: Signal, key: str) -> Signal:
        model_class = find_model_class(neuron)
        if model_class is Dropout:
            return signal
        if model_class is Recurrent:
            return self._add_loop(node, neuron.neuron, neuron.connection, signal)
        if model_class is LateralInhibition and len(node.shape) == 1:
            connection = _express_inhibition_as_weights(neuron.weight, node.shape[0])
            return self._add_loop(node, neuron.neuron, connection.to(self._like), signal)
        if model_class is LIF and _is_subtracting_integrator(neuron):
            return self._add_loop(node, *_express_subtraction_as_loop(neuron), signal)
        if model_class is RunningMean:  # the first of three layers for a converted softmax
            raise _make_error(
                node, "NIR has no softmax or sigmoid; export net[:-3], which ends before it"
            )
        with _explained(node):
            nir_node = make_neuron_node(neuron, signal.shape)
        return self._add_single_node(nir_node, signal, node.shape, key)

    def _add_loop(self, node: Node, body: Any, connection: nn.Module, signal: Signal) -> Signal:
        is_single_node = isinstance(body, Membrane) and not _is_subtracting_integrator(body)
        feedback_key = ""
        if is_single_node and type(body) is find_model_class(body):
            # snnTorch uses these keys for a neuron and its recurrent weights.
            key = self._make_key()
            entry_key, feedback_key = f"{key}.lif", f"{key}.w_rec"
            output = self._add_neuron(node, body, signal, entry_key)
        else:
            entry = self._add_identity(signal)
            (entry_key,) = entry.sources
            output = self._merge_sources(self.add_module(body, node.path, entry))
        feedback = self.add_module(
            Sequential(connection=connection), node.path, output, feedback_key
        )
        self._add_edges(feedback.sources, entry_key)
        return output

    def _add_concatenation(self, node: Node, parts: list[Signal]) -> Signal:
        """Express it as a sum, in which a matrix moves each vector to its place."""
        is_along_first_axis = node.layer.dim == -len(node.shape)
        has_vectors = len(node.shape) == 1 or all(len(part.shape) == 1 for part in parts)
        if not (is_along_first_axis and has_vectors):
            raise _make_error(
                node, "NIR has no concatenation of feature maps; add them, or flatten them first"
            )
        placed = []
        before = 0
        for part in parts:
            size = math.prod(part.shape)
            after = math.prod(node.shape) - before - size
            placed.append(self._add_matrix(node, nn.ZeroPad1d((before, after)), part))
            before += size
        return self._sum_signals(placed)

    def _broadcast(self, node: Node, signal: Signal) -> Signal:
        if signal.shape == node.shape:
            return signal
        if len(node.shape) != 1:
            raise _make_error(node, "NIR adds only feature maps of the same shape")
        return self._add_matrix(node, lambda x: x.expand(-1, *node.shape), signal)

    def _add_matrix(self, node: Node, linear_function: Any, signal: Signal) -> Signal:
        """Add any linear function from the flattened samples to vectors."""
        size = math.prod(signal.shape)
        with _explained(node):
            matrix = make_matrix_node(linear_function, size, self._like)
            if len(signal.shape) != 1:
                flatten = make_flatten_node(signal.shape, (size,))
                signal = self._add_single_node(flatten, signal, (size,))
        return self._add_single_node(matrix, signal, (len(matrix.weight),))

    def _reshape(self, signal: Signal, node: Node) -> Signal:
        """Give the signal the shape of the node whose value it is."""
        if signal.shape == node.shape:
            return signal
        with _explained(node):
            flatten = make_flatten_node(signal.shape, node.shape)
        return self._add_single_node(flatten, signal, node.shape)

    def _add_single_node(
        self, node: nir.NIRNode, signal: Signal, shape: Shape, key: str = ""
    ) -> Signal:
        key = key or self._make_key()
        self.add_node(key, node, signal.sources)
        return Signal([key], shape)

    def _add_identity(self, signal: Signal) -> Signal:
        identity = nir.Scale(np.ones(signal.shape, np.float32))
        return self._add_single_node(identity, signal, signal.shape)

    def _add_edges(self, sources: list[str], target: str) -> None:
        self.edges.extend((source, target) for source in sources)

    def _merge_sources(self, signal: Signal) -> Signal:
        """Give a sum a node of its own, which it needs before it can branch again."""
        return signal if len(signal.sources) == 1 else self._add_identity(signal)

    def _sum_signals(self, signals: list[Signal]) -> Signal:
        sources: list[str] = []
        for signal in signals:
            # NIR allows only one edge between two nodes, so a repeated source takes a detour.
            if any(source in sources for source in signal.sources):
                signal = self._add_identity(signal)
            sources += signal.sources
        return Signal(sources, signals[0].shape)

    def _make_key(self) -> str:
        """Return the next key of "layer0", "layer1", and so on."""
        # "layer3.lif" and "layer3.w_rec" count as one layer.
        layers = {key.partition(".")[0] for key in self.nodes} - {"input"}
        return f"layer{len(layers)}"


@contextmanager
def _explained(node: Node) -> Iterator[None]:
    """Add the node's place in the network to an error."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        raise _make_error(node, str(error)) from None


def _make_error(node: Node, reason: str) -> ValueError:
    return ValueError(f"layer {node.path or 0} cannot be exported: {reason} ({node.location})")


def _is_subtracting_integrator(neuron: Any) -> bool:
    """Tell whether a neuron resets by subtraction, and has no leak, floor or refractory period."""
    if find_model_class(neuron) is not LIF:
        return False
    has_leak = neuron.decay is None or bool((neuron.decay != 1).any())
    has_floor = neuron.v_floor is not None
    is_refractory = bool(torch.as_tensor(neuron.refractory).any())
    return neuron.reset == "subtract" and not (has_leak or has_floor or is_refractory)


def _express_subtraction_as_loop(neuron: LIF) -> tuple[nn.Module, nn.Module]:
    """Return an integrator and its feedback to itself, since NIR's IF can only reset to a value."""
    integrate_and_fire = Sequential(
        LeakyIntegrator.from_decay(1.0, dt=neuron.dt),
        McCullochPitts(neuron.v_threshold - neuron.v_rest),
    )
    return integrate_and_fire, Scale(neuron.v_reset - neuron.v_threshold)


def _express_inhibition_as_weights(weight: Tensor, size: int) -> nn.Linear:
    layer = nn.Linear(size, size, bias=False, device="meta")
    others = 1 - torch.eye(size, device=weight.device)
    layer.weight = nn.Parameter(weight.reshape(-1, 1) * others)
    return layer
