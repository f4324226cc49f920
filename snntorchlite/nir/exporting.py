"""`snn.nir.to_nir`: walks a network's containers, and connects the NIR nodes of its layers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import nir
import numpy as np
import torch
from torch import Tensor, nn

from .._private_api import named_layers
from .._torch_utils import copy_module
from ..containers import Sequential
from ..containers.branches import Branches
from ..containers.residual import Residual
from ..neurons.leaky_integrator import LeakyIntegrator
from ..neurons.lif import LIF
from ..neurons.mcculloch_pitts import McCullochPitts
from ..neurons.membrane import Membrane
from ..synapses.dropout import Dropout
from ..synapses.recurrent import Recurrent
from ..synapses.running_totals import RunningMean
from ..synapses.scale_and_rearrange import Scale
from .layers_to_nodes import make_node


@torch.no_grad()
def to_nir(model: nn.Module, input_shape: Sequence[int]) -> nir.NIRGraph:
    """Return a network's NIR graph, for `nir.write`. What NIR cannot express raises ValueError.

    Args:
        model: a `Sequential` of Linear, Conv1d, Conv2d, AvgPool2d, Flatten, LIF, CubaLIF,
            LeakyIntegrator, McCullochPitts, Delay, Recurrent and Residual layers, or one of those.
        input_shape: the shape of one sample in one step, such as (784,) or (1, 28, 28).
    """
    model = copy_module(model).eval()
    parameter = next(model.parameters(), torch.empty(0))
    builder = _GraphBuilder()
    builder.add_node("input", nir.Input(np.array(input_shape)), sources=[])
    output = builder.add_layer(model, "", _Signal(["input"], parameter.new_zeros(1, *input_shape)))
    builder.add_node("output", nir.Output(np.array(output.example.shape[1:])), output.sources)
    return nir.NIRGraph(builder.nodes, builder.edges)


class _Signal(NamedTuple):
    """A value that passes between layers. NIR sums all edges that lead to one node."""

    sources: list[str]  # the keys of the nodes whose outputs add up to it
    example: Tensor  # a batch of one sample, of which only the shape and dtype matter


class _GraphBuilder:
    """Collects the nodes and edges of a NIR graph.

    The methods that add a layer take its input signal, and return its output signal. Their `path`
    is the layer's path in the model, and is used only in error messages.
    """

    def __init__(self) -> None:
        self.nodes: dict[str, nir.NIRNode] = {}
        self.edges: list[tuple[str, str]] = []

    def add_node(self, key: str, node: nir.NIRNode, sources: list[str]) -> None:
        self.nodes[key] = node
        self._add_edges(sources, key)

    def add_layer(self, layer: Any, path: str, signal: _Signal) -> _Signal:
        # Types are compared exactly, because a subclass may compute something else.
        layer_type = type(layer)
        if layer_type in (Sequential, nn.Sequential):
            return self._add_sequence(named_layers(layer), path, signal)
        if layer_type is Residual:
            return self._add_residual(layer, path, signal)
        if layer_type is Branches:
            return self._add_branches(layer, path, signal)
        if layer_type is Recurrent:
            return self._add_recurrent(layer, path, signal)
        if layer_type is LIF and _is_subtracting_integrator(layer):
            return self._add_recurrent(_express_subtraction_as_loop(layer), path, signal)
        if layer_type is RunningMean:  # the first of three layers for a converted softmax
            raise _make_error(
                path, "NIR has no softmax or sigmoid; export net[:-3], which ends before it"
            )
        if layer_type in (nn.Identity, nn.Dropout, Dropout):
            return signal
        return self._add_single_node(layer, path, signal, self._make_key())

    def _add_sequence(
        self, layers: list[tuple[str, nn.Module]], path: str, signal: _Signal
    ) -> _Signal:
        for name, layer in layers:
            signal = self.add_layer(layer, f"{path}.{name}" if path else name, signal)
        return signal

    def _add_residual(self, residual: Residual, path: str, signal: _Signal) -> _Signal:
        signal = self._merge_sources(signal)
        layers = named_layers(residual)
        body = [(name, layer) for name, layer in layers if name != "shortcut"]
        shortcut = [(name, layer) for name, layer in layers if name == "shortcut"]
        body_output = self._add_sequence(body, path, signal)
        shortcut_output = self._add_sequence(shortcut, path, signal)
        return self._sum_signals([body_output, shortcut_output], path)

    def _add_branches(self, branches: Branches, path: str, signal: _Signal) -> _Signal:
        if branches.joins:
            raise _make_error(path, "NIR has no concatenation; build the network with sums only")
        arrivals = {0: [signal]}  # the signals that have reached each junction
        for branch, (start, end) in zip(branches.paths, branches.ends, strict=True):
            branch_input = self._merge_sources(self._sum_signals(arrivals[start], path))
            arrivals[start] = [branch_input]
            arrivals.setdefault(end, []).append(self.add_layer(branch, path, branch_input))
        return self._sum_signals(arrivals[max(arrivals)], path)

    def _add_recurrent(self, recurrent: Recurrent, path: str, signal: _Signal) -> _Signal:
        if isinstance(recurrent.neuron, Membrane):
            # snnTorch uses these keys for a neuron and its recurrent weights.
            key = self._make_key()
            entry_key = f"{key}.lif"
            output = self._add_single_node(recurrent.neuron, path, signal, entry_key)
            if type(recurrent.connection) is nn.Sequential:
                feedback = self.add_layer(recurrent.connection, path, output)
            else:
                feedback = self._add_single_node(recurrent.connection, path, output, f"{key}.w_rec")
        else:
            entry = self._add_identity(signal)
            (entry_key,) = entry.sources
            output = self._merge_sources(self.add_layer(recurrent.neuron, path, entry))
            feedback = self.add_layer(recurrent.connection, path, output)
        self._add_edges(feedback.sources, entry_key)
        return output

    def _add_single_node(self, layer: nn.Module, path: str, signal: _Signal, key: str) -> _Signal:
        try:
            node, example = make_node(layer, signal.example)
        except (ValueError, RuntimeError) as error:
            raise _make_error(path, str(error)) from error
        self.add_node(key, node, signal.sources)
        return _Signal([key], example)

    def _add_identity(self, signal: _Signal) -> _Signal:
        key = self._make_key()
        self.add_node(key, nir.Scale(np.ones(signal.example.shape[1:], np.float32)), signal.sources)
        return _Signal([key], signal.example)

    def _add_edges(self, sources: list[str], target: str) -> None:
        self.edges.extend((source, target) for source in sources)

    def _merge_sources(self, signal: _Signal) -> _Signal:
        """Give a sum a node of its own, which it needs before it can branch again."""
        return signal if len(signal.sources) == 1 else self._add_identity(signal)

    def _sum_signals(self, signals: list[_Signal], path: str) -> _Signal:
        example = signals[0].example
        sources: list[str] = []
        for signal in signals:
            if signal.example.shape != example.shape:
                raise _make_error(
                    path, "it adds two shapes that differ; give it a shortcut that fits"
                )
            # NIR allows only one edge between two nodes, so a repeated source takes a detour.
            if any(source in sources for source in signal.sources):
                signal = self._add_identity(signal)
            sources += signal.sources
        return _Signal(sources, example)

    def _make_key(self) -> str:
        """Return the next key of "layer0", "layer1", and so on."""
        # "layer3.lif" and "layer3.w_rec" count as one layer.
        layers = {key.partition(".")[0] for key in self.nodes} - {"input"}
        return f"layer{len(layers)}"


def _make_error(path: str, reason: str) -> ValueError:
    return ValueError(f"layer {path or 0} cannot be exported: {reason}")


def _is_subtracting_integrator(neuron: LIF) -> bool:
    """Tell whether a neuron resets by subtraction, and has no leak, floor or refractory period."""
    has_leak = neuron.decay is None or bool((neuron.decay != 1).any())
    has_floor = neuron.v_floor is not None
    is_refractory = bool(torch.as_tensor(neuron.refractory).any())
    return neuron.reset == "subtract" and not (has_leak or has_floor or is_refractory)


def _express_subtraction_as_loop(neuron: LIF) -> Recurrent:
    """Return an integrator that inhibits itself, since NIR's IF can only reset to a value."""
    integrate_and_fire = Sequential(
        LeakyIntegrator.from_decay(1.0, dt=neuron.dt),
        McCullochPitts(neuron.v_threshold - neuron.v_rest),
    )
    return Recurrent(integrate_and_fire, Scale(neuron.v_reset - neuron.v_threshold))
