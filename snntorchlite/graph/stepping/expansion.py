"""Traces a network, and replaces each of its neurons by the nodes of a step graph."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ...backends import Unfusable
from ...containers import Sequential
from ...core.layer_step import contains_neurons, probe_layer
from ...core.method_overrides import is_default, overrides
from ...core.state import join_path
from ...kernels.compiler.feedback_coupling import compute_feedback
from ...synapses.delay import Delay
from ...synapses.recurrent import Feedback, LateralInhibition, Recurrent
from ...synapses.scale_and_rearrange import Scale
from ..errors import TraceError
from ..nodes import Node
from ..tracing import trace
from ..weight_folding import fold_scales_into_weights
from .delays import find_taps
from .noise import from_uniform
from .scans import BoundScan, Elementwise, StartingAtFirstStep, bind_neuron

_TRIAL_SAMPLES = 8


def trace_step(module: nn.Module, samples: Tensor) -> list[Node]:
    """Return the graph of one time step of a module from [T, batch, ...] to [T, batch, ...].

    Besides its neurons, its elementwise functions of one input have become scans, too. So it has no
    node of the kinds "neuron", "scale" and "relu".

    Args:
        module: the network, in float32 on the CPU.
        samples: inputs of one step [N, ...].

    Raises:
        TraceError: if a layer or an operation has no place in a step graph.
    """
    return Expansion().trace(module, samples)


class Expansion:
    """Collects the nodes. Each method that adds some returns the last, which is their output."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []

    @torch.no_grad()
    def trace(self, module: nn.Module, samples: Tensor) -> list[Node]:
        source = self.add(Node("input", None, [], tuple(samples.shape[1:]), "input"))
        with torch.random.fork_rng([]):
            self.add_module(module, "", source, samples)
        return self.nodes

    def add(self, node: Node) -> Node:
        self.nodes.append(node)
        return node

    def add_module(self, module: nn.Module, path: str, source: Node, samples: Tensor) -> Node:
        if not contains_neurons(module):
            module = _EveryStep(module)
        traced = fold_scales_into_weights(trace(module, samples, over_time=True))
        outputs = {traced[0]: source}
        for node in traced[1:]:
            own_path = node.path
            if isinstance(module, _EveryStep):
                own_path = own_path.removeprefix("layer").removeprefix(".")
            inputs = [outputs[other] for other in node.inputs]
            outputs[node] = self._add_operation(
                replace(node, inputs=inputs, path=join_path(path, own_path))
            )
        return outputs[traced[-1]]

    def _add_operation(self, node: Node) -> Node:
        if node.kind == "neuron":
            try:
                return self._add_neuron(node, node.layer)
            except Unfusable as reason:
                raise TraceError(
                    f"{_describe(node)}: {reason}. A neuron needs an elementwise `step` that "
                    "fuses; keep its weights in layers outside it, and write feedback with "
                    "snn.Recurrent"
                ) from None
        if node.kind == "scale" and (node.layer.scale == 1).all() and not node.layer.shift.any():
            return self._add_identity(node)
        if node.kind in ("scale", "relu") or isinstance(node.layer, nn.Sigmoid | nn.Tanh):
            title = "ReLU" if node.kind == "relu" else type(node.layer).__name__
            return self._add_function(node, title, node.layer, node.inputs[0])
        return self.add(node)

    def _add_neuron(self, node: Node, neuron: Any) -> Node:
        (source,) = node.inputs
        if not is_default(neuron.run):
            raise Unfusable("it overrides `run`")
        if isinstance(neuron, Feedback):
            base = LateralInhibition if isinstance(neuron, LateralInhibition) else Recurrent
            methods = ("step", "initial_state", "_feedback")
            if any(overrides(neuron, base, method) for method in methods):
                raise Unfusable("it has a feedback of its own")
            return self._add_loop(node, neuron)
        if isinstance(neuron, Delay):
            return self.add(replace(node, kind="delay", layer=find_taps(neuron, source.shape)))
        if not neuron.is_elementwise or node.shape != source.shape:
            raise Unfusable("its neurons are coupled to each other")
        return self._add_scan(node, bind_neuron(neuron, source.shape), source)

    def _add_loop(self, node: Node, loop: Feedback) -> Node:
        (source,) = node.inputs
        previous = self.add(replace(node, kind="feedback", layer=None, inputs=[]))
        if isinstance(loop, Recurrent):
            feedback = self._add_part(node, "connection", previous)
        else:
            others = replace(node, kind="sum_of_others", layer=sum_of_others, inputs=[previous])
            weigh = Scale(loop.weight.detach())
            feedback = self._add_function(node, "inhibition", weigh, self.add(others))
        total = replace(
            node, kind="add", layer=torch.add, inputs=[source, feedback], shape=source.shape
        )
        previous.layer = self._add_part(node, "neuron", self.add(total))
        if isinstance(loop, Recurrent):
            _check_first_input(node, self.nodes[self.nodes.index(total) :])
        return previous.layer

    def _add_part(self, node: Node, name: str, source: Node) -> Node:
        """Add the module of that name inside the node's layer."""
        part = node.layer.get_submodule(name)
        samples = torch.rand(_TRIAL_SAMPLES, *source.shape, dtype=torch.float32)
        try:
            return self.add_module(part, join_path(node.path, name), source, samples)
        except TraceError as error:
            raise TraceError(f"the {name} of {_describe(node)}, because of {error}") from None

    def _add_function(
        self, node: Node, title: str, function: Callable[[Tensor], Tensor], source: Node
    ) -> Node:
        scan = bind_neuron(Elementwise(function), source.shape, title)
        return self._add_scan(node, scan, source)

    def _add_scan(self, node: Node, scan: BoundScan, source: Node) -> Node:
        node = replace(node, inputs=[source], shape=source.shape)
        if scan.is_identity:  # such as dropout
            return self._add_identity(node)
        noise = [self._add_noise(node, draw) for draw in scan.noise.values()]
        return self.add(replace(node, kind="scan", layer=scan, inputs=[source, *noise]))

    def _add_identity(self, node: Node) -> Node:
        return self.add(replace(node, kind="reshape", layer=nn.Identity()))

    def _add_noise(self, node: Node, draw: partial[Tensor]) -> Node:
        # One number may serve several neurons, so the noise can be smaller than the layer.
        batch_shape = torch.broadcast_shapes(draw().shape, [1] * (1 + len(node.shape)))
        uniform = replace(node, kind="noise", layer=None, inputs=[], shape=tuple(batch_shape[1:]))
        return self._add_function(node, draw.func.__name__, from_uniform(draw), self.add(uniform))


class _EveryStep(Sequential):
    """Applies an ordinary layer to every step of a sequence."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__(layer=layer)


def sum_of_others(x: Tensor) -> Tensor:
    """The layer of a node of that kind."""
    return compute_feedback("others", x, x.new_ones(()))


def _check_first_input(loop: Node, inner_nodes: list[Node]) -> None:
    """A loop's neurons start from its input alone, but their scans see only input plus feedback."""
    neurons = [node.layer.neuron for node in inner_nodes if node.kind == "scan"]
    if any(isinstance(neuron, StartingAtFirstStep) for neuron in neurons):
        first_feedback, _ = probe_layer(loop.layer.connection, torch.zeros(1, *loop.shape))
        if first_feedback.any():
            raise TraceError(
                f"{_describe(loop)}: its neurons' initial state depends on their input, and its "
                "connection has a bias; move that bias to the layer before it"
            )


def _describe(node: Node) -> str:
    class_name = type(node.layer).__name__
    return f"layer {node.path} ({class_name})" if node.path else f"this {class_name}"
