"""Measures where a converted network loses accuracy, and how many steps it needs."""

from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import check_count
from .._torch_utils import eval_mode
from ..graph.nodes import Node, evaluate
from .ann_graph import trace_ann
from .calibration_samples import Samples, choose_batch_size, iterate_batches
from .network_builder import find_neurons


class LayerError(NamedTuple):
    """The firing rate and the errors of one layer of neurons.

    Each error is the root mean square of the difference from the ANN's activation, as a fraction of
    the root mean square of that activation.
    """

    rate: float
    """Spikes per neuron and step."""
    clipping: float
    """The error from activations above the threshold. Running for more steps does not reduce it."""
    own: float
    """The error if the layer received the ANN's exact input: clipping, and rounding to spikes."""
    total: float
    """The actual error, which includes what the earlier layers pass on."""


class ConversionReport(NamedTuple):
    """What `conversion_report` returns. Print it for a table."""

    layers: dict[str, LayerError]
    """The errors after the last step. Each layer is named after its ReLU's path in the ANN."""
    output_error: Tensor
    """[steps]: the error of the mean output up to each step, defined as in `LayerError`."""
    agreement: Tensor
    """[steps]: the fraction of samples classified as by the ANN. Ignore it for a regression."""
    accuracy: Tensor | None
    """[steps]: the fraction of samples classified correctly, or None without labels."""
    ann_accuracy: float | None
    """The ANN's accuracy on the same samples, or None without labels."""

    def __str__(self) -> str:
        return "\n".join([*_format_layer_table(self), "", *_format_step_table(self)])


def _format_layer_table(report: ConversionReport) -> list[str]:
    steps = len(report.agreement)
    width = max(len(name) for name in ["layer", *report.layers])
    lines = [
        f"{'layer':<{width}}     rate clipping      own    total  (errors after {steps} steps)"
    ]
    for name, layer in report.layers.items():
        columns = "".join(f"{value:>9.1%}" for value in layer)
        lines.append(f"{name:<{width}}{columns}")
    return lines


def _format_step_table(report: ConversionReport) -> list[str]:
    steps = len(report.agreement)
    powers_of_two = [2**power for power in range(steps.bit_length())]
    header = "steps  output error  agreement"
    if report.accuracy is not None:
        header += "   accuracy"
    lines = [header]
    for step in sorted({*powers_of_two, steps}):
        line = f"{step:>5}{report.output_error[step - 1]:>14.1%}{report.agreement[step - 1]:>11.2%}"
        if report.accuracy is not None:
            line += f"{report.accuracy[step - 1]:>11.2%}"
        lines.append(line)
    if report.ann_accuracy is not None:
        lines.append(f"  ANN{report.ann_accuracy:>36.2%}")
    return lines


@torch.no_grad()
def conversion_report(
    ann: nn.Module,
    net: nn.Module,
    samples: Samples,
    labels: Tensor | None = None,
    *,
    steps: int = 32,
) -> ConversionReport:
    """Measure each layer's error against the ANN, and the accuracy after each step.

    Args:
        ann: the network that was converted.
        net: the result of `convert`, which may since have been fine-tuned or quantised.
        samples: held-out inputs [N, ...], or a `DataLoader`. A loader's labels are used if they are
            classes.
        labels: the classes [N], if the samples are a tensor.
        steps: how many steps to run the network for.
    """
    check_count("steps", steps)
    if labels is not None:
        if not hasattr(samples, "shape"):
            raise TypeError(
                "pass labels only with a tensor of samples; a DataLoader provides its own labels"
            )
        samples = [(samples, torch.as_tensor(labels))]

    meter = None
    with eval_mode(net):
        for x, batch_labels in iterate_batches(samples, ann):
            if batch_labels is not None and not _are_class_labels(batch_labels, len(x)):
                if labels is not None:
                    raise ValueError(
                        f"labels must be {len(x)} integers, got {batch_labels.dtype} "
                        f"{list(batch_labels.shape)}"
                    )
                batch_labels = None  # the loader gives the targets of a regression
            if meter is None:
                meter = _ErrorMeter(trace_ann(ann, x), net, steps)
            meter.add_samples(x, batch_labels)
    if meter is None:
        raise ValueError("there are no samples; pass inputs that the ANN was not trained on")
    return meter.make_report()


def _are_class_labels(labels: Tensor, batch_size: int) -> bool:
    return labels.numel() == batch_size and not (labels.float() % 1).any()


class _Totals(defaultdict[str, Tensor]):
    """Named running sums, in float64 on the CPU."""

    def __init__(self) -> None:
        super().__init__(partial(torch.zeros, (), dtype=torch.float64, device="cpu"))

    def add(self, name: str, value: Tensor) -> None:
        self[name] = self[name] + value.cpu().double()

    def compute_relative_error(self, name: str) -> Tensor:
        """Turn a sum of squared errors into a fraction of the ANN's root mean square."""
        return (self[name] / self["ann_squares"].clamp(min=1e-30)).sqrt()


class _ErrorMeter:
    """Runs the ANN's graph and the spiking network on batches, and sums their differences."""

    def __init__(self, nodes: list[Node], net: nn.Module, steps: int) -> None:
        self.nodes = nodes
        self.net = net
        self.steps = steps
        self.neurons = find_neurons(net, nodes)
        self.sample_count = 0
        self.layer_totals = {node: _Totals() for node in self.neurons}
        self.output_totals = _Totals()

    def add_samples(self, x: Tensor, labels: Tensor | None) -> None:
        batch_size = choose_batch_size(self.nodes, self.steps)
        if labels is not None:
            labels = labels.flatten().to(x.device)
        for start in range(0, len(x), batch_size):
            batch = slice(start, start + batch_size)
            self._add_batch(x[batch], None if labels is None else labels[batch])
        self.sample_count += len(x)

    def make_report(self) -> ConversionReport:
        layers = {}
        for node, totals in self.layer_totals.items():
            layers[node.name] = LayerError(
                rate=float(totals["rate"] / self.sample_count),
                clipping=float(totals.compute_relative_error("clipping")),
                own=float(totals.compute_relative_error("own")),
                total=float(totals.compute_relative_error("total")),
            )
        totals = self.output_totals
        accuracy = None
        ann_accuracy = None
        if "correct" in totals:
            accuracy = totals["correct"] / self.sample_count
            ann_accuracy = float(totals["ann_correct"] / self.sample_count)
        output_error = totals.compute_relative_error("error")
        agreement = totals["agreeing"] / self.sample_count
        return ConversionReport(layers, output_error, agreement, accuracy, ann_accuracy)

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
        self, totals: _Totals, activation: Tensor, layer: Any, inputs: Any, spikes: Tensor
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
        classes = self._predict_classes(running_means)
        ann_classes = self._predict_classes(ann_output)

        totals = self.output_totals
        totals.add("ann_squares", ann_output.square().sum())
        totals.add("error", (running_means - ann_output).square().sum((1, 2)))
        totals.add("agreeing", (classes == ann_classes).sum(1))
        if labels is not None:
            totals.add("correct", (classes == labels).sum(1))
            totals.add("ann_correct", (ann_classes == labels).sum())

    def _predict_classes(self, output: Tensor) -> Tensor:
        if output.shape[-1] > 1:
            return output.argmax(-1)
        # A single output is a binary decision: a probability after a sigmoid, or else a logit.
        is_probability = any(isinstance(node.layer, nn.Sigmoid) for node in self.nodes)
        boundary = 0.5 if is_probability else 0.0
        return (output[..., 0] > boundary).long()
