"""Runs an ANN's graph and its spiking network side by side, and sums their differences."""

from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..graph.nodes import Node, evaluate
from .calibration_samples import choose_batch_size
from .network_builder import find_neurons
from .output_classes import OutputClasses


class Totals(defaultdict[str, Tensor]):
    """Named running sums, in float64 on the CPU."""

    def __init__(self) -> None:
        super().__init__(partial(torch.zeros, (), dtype=torch.float64, device="cpu"))

    def add(self, name: str, value: Tensor) -> None:
        self[name] = self[name] + value.cpu().double()

    def compute_relative_error(self, name: str) -> Tensor:
        """Turn a sum of squared errors into a fraction of the ANN's root mean square."""
        return (self[name] / self["ann_squares"].clamp(min=1e-30)).sqrt()


class ErrorMeter:
    """Holds the totals for each layer of neurons, and those of the output after each step."""

    def __init__(self, nodes: list[Node], net: nn.Module, steps: int) -> None:
        self.nodes = nodes
        self.net = net
        self.steps = steps
        self.neurons = find_neurons(net, nodes)
        self.classes = OutputClasses(nodes)
        self.sample_count = 0
        self.layer_totals = {node: Totals() for node in self.neurons}
        self.output_totals = Totals()

    def add_samples(self, x: Tensor, labels: Tensor | None) -> None:
        """Measure inputs [N, ...], with a class for each sample or position, or with None."""
        batch_size = choose_batch_size(self.nodes, self.steps)
        if labels is not None:
            labels = labels.to(x.device)
        for start in range(0, len(x), batch_size):
            batch = slice(start, start + batch_size)
            self._add_batch(x[batch], None if labels is None else labels[batch])
        self.sample_count += len(x)

    def _add_batch(self, x: Tensor, labels: Tensor | None) -> None:
        output_node = self.nodes[-1]
        ann_values = {}
        for node, value in evaluate(self.nodes, x):
            if node in self.neurons or node is output_node:
                ann_values[node] = value.float()

        with ExitStack() as hooks:
            for node, layer in self.neurons.items():
                hook = partial(self._measure_layer, self.layer_totals[node], ann_values[node])
                hooks.enter_context(layer.register_forward_hook(hook))
            output = self.net(x.expand(self.steps, *x.shape))
        self._measure_output(
            output.float().reshape(self.steps, len(x), -1),
            ann_values[output_node].reshape(len(x), -1),
            labels,
        )

    def _measure_layer(
        self, totals: Totals, activation: Tensor, layer: Any, inputs: Any, spikes: Tensor
    ) -> None:
        """Compare a layer's spikes with the ANN's activation. This runs as a forward hook."""
        rates = spikes.mean(0, dtype=torch.float32)
        # The spike counts that the layer would have if it received the ANN's exact input.
        ideal_counts = (activation / layer.worth * self.steps + 1 - layer.v_threshold).floor()
        estimates = {
            "clipping": activation.minimum(layer.worth),
            "own": ideal_counts.clamp(0, self.steps) / self.steps * layer.worth,
            "total": rates * layer.worth,
        }
        totals.add("rate", rates.mean() * len(activation))
        totals.add("ann_squares", activation.square().sum())
        for name, estimate in estimates.items():
            totals.add(name, (estimate - activation).square().sum())

    def _measure_output(self, output: Tensor, ann_output: Tensor, labels: Tensor | None) -> None:
        """Compare the network's output [steps, batch, outputs] with the ANN's [batch, outputs]."""
        elapsed_steps = torch.arange(1, self.steps + 1, device=output.device)
        running_means = output.cumsum(0) / elapsed_steps[:, None, None]
        classes = self.classes.predict(running_means).unflatten(0, output.shape[:2])
        ann_classes = self.classes.predict(ann_output)

        totals = self.output_totals
        totals.add("ann_squares", ann_output.square().sum())
        totals.add("error", (running_means - ann_output).square().sum((1, 2)))
        totals.add("agreeing", (classes == ann_classes).sum((1, 2)))
        totals.add("decisions", torch.tensor(ann_classes.numel()))
        if labels is not None:
            totals.add("labels", self.classes.find_scored(labels).sum())
            totals.add("correct", (classes == labels).sum((1, 2)))
            totals.add("ann_correct", (ann_classes == labels).sum())
