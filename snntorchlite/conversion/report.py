"""Where a converted network loses accuracy, and how many steps it needs."""

from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import check_count
from .._torch_utils import eval_mode
from ..graph.nodes import Node, evaluated
from ..graph.tracing import trace_network
from .calibration_samples import Samples, at_a_time, batches
from .convert import neurons_of


class LayerError(NamedTuple):
    """Errors are root mean squares, as shares of that of the ANN's activation."""

    rate: float  # spikes per neuron and step
    clipping: float  # from activations above the threshold, which no number of steps mends
    own: float  # if the layer got the ANN's input: clipping, and rounding to whole spikes
    total: float  # as it is, with what the earlier layers pass on


class ConversionReport(NamedTuple):
    """What `conversion_report` returns. Print it for a table."""

    layers: dict[str, LayerError]
    """By each ReLU's place in the ANN, after all the steps."""
    output_error: Tensor
    """[steps]: that of the mean output so far, as a layer's."""
    agreement: Tensor
    """[steps]: the share of samples that get the ANN's own class; of no use for a regression."""
    accuracy: Tensor | None
    """[steps], if the samples have labels."""
    ann_accuracy: float | None

    def __str__(self) -> str:
        width, steps = max(map(len, ["layer", *self.layers])), len(self.agreement)
        lines = [
            f"{'layer':<{width}}     rate clipping      own    total  (errors after {steps} steps)"
        ]
        for name, layer in self.layers.items():
            lines.append(f"{name:<{width}}" + "".join(f"{value:>9.1%}" for value in layer))
        lines += [
            "",
            "steps  output error  agreement" + "   accuracy" * (self.accuracy is not None),
        ]
        for n in sorted({steps, *(2**power for power in range(steps.bit_length()))}):
            right = "" if self.accuracy is None else f"{self.accuracy[n - 1]:>11.2%}"
            lines.append(
                f"{n:>5}{self.output_error[n - 1]:>14.1%}{self.agreement[n - 1]:>11.2%}{right}"
            )
        return "\n".join(
            lines + ([] if self.ann_accuracy is None else [f"  ANN{self.ann_accuracy:>36.2%}"])
        )


@torch.no_grad()
def conversion_report(
    ann: nn.Module,
    net: nn.Module,
    samples: Samples,
    labels: Tensor | None = None,
    *,
    steps: int = 32,
) -> ConversionReport:
    """Each layer's error against the ANN, and the accuracy after each step.

    Args:
        ann: the network that was converted.
        net: what `convert` made of it, also once fine-tuned or quantised.
        samples: held-out inputs [N, ...], or a `DataLoader`, whose labels are then used.
        labels: [N], for a tensor of samples.
        steps: how many to run for.
    """
    check_count("steps", steps)
    if labels is not None:
        if not hasattr(samples, "shape"):
            raise TypeError("labels go with a tensor of samples; a DataLoader gives its own")
        samples = [(samples, torch.as_tensor(labels))]
    tally = None
    with eval_mode(net):
        for x, own in batches(samples, ann):
            if own is not None and (own.numel() != len(x) or (own.float() % 1).any()):
                if labels is not None:
                    raise ValueError(
                        f"labels must be {len(x)} integers, got {own.dtype} {list(own.shape)}"
                    )
                own = None  # a regression's targets
            tally = tally or _Tally(trace_network(ann, x), net, steps)
            for start in range(0, len(x), size := at_a_time(tally.nodes, steps)):
                part = slice(start, start + size)
                tally.add(x[part], None if own is None else own.flatten()[part].to(x.device))
    if tally is None:
        raise ValueError("there are no samples; pass inputs that the ANN was not trained on")
    return tally.report()


class _Tally:
    def __init__(self, nodes: list[Node], net: nn.Module, steps: int) -> None:
        self.nodes, self.net, self.steps, self.neurons = nodes, net, steps, neurons_of(net, nodes)
        self.sums: dict[Any, Any] = {}

    def _count(self, key: Any, value: Tensor | int) -> None:
        self.sums[key] = self.sums.get(key, 0) + torch.as_tensor(value).cpu().double()

    def add(self, x: Tensor, labels: Tensor | None) -> None:
        last = self.nodes[-1]
        values = {
            n: v.float() for n, v in evaluated(self.nodes, x) if n in self.neurons or n is last
        }

        def hear(node: Node, layer: Any, _: Any, spikes: Tensor) -> None:
            wanted, rates = values[node], spikes.mean(0, dtype=torch.float32)
            counts = (wanted / layer.worth * self.steps + 1 - layer.v_threshold).floor()
            forms = (
                wanted.minimum(layer.worth),
                counts.clamp(0, self.steps) / self.steps * layer.worth,
                rates * layer.worth,
            )
            errors = [(form - wanted).square().sum() for form in forms]
            self._count(node, torch.stack([rates.mean() * len(x), wanted.square().sum(), *errors]))

        with ExitStack() as hooks:
            for node, layer in self.neurons.items():
                hooks.enter_context(layer.register_forward_hook(partial(hear, node)))
            output = (
                self.net(x.expand(self.steps, *x.shape)).float().reshape(self.steps, len(x), -1)
            )
        wanted = values[last].reshape(len(x), -1)
        means = output.cumsum(0) / torch.arange(1, self.steps + 1, device=x.device)[:, None, None]
        self._count("samples", len(x))
        self._count("size", wanted.square().sum())
        self._count("error", (means - wanted).square().sum((1, 2)))
        self._count("agreement", (self._answers(means) == self._answers(wanted)).sum(1))
        if labels is not None:
            self._count("accuracy", (self._answers(means) == labels).sum(1))
            self._count("ann", (self._answers(wanted) == labels).sum())

    def _answers(self, output: Tensor) -> Tensor:
        """One output is a yes or a no: a probability after a sigmoid, or else a logit."""
        if output.shape[-1] > 1:
            return output.argmax(-1)
        return (
            output[..., 0] > 0.5 * any(isinstance(n.layer, nn.Sigmoid) for n in self.nodes)
        ).long()

    def report(self) -> ConversionReport:
        sums, count, layers = self.sums, self.sums["samples"], {}
        for node in self.neurons:
            errors = (sums[node][2:] / sums[node][1].clamp(min=1e-30)).sqrt()
            layers[node.name] = LayerError(float(sums[node][0] / count), *errors.tolist())
        error = (sums["error"] / sums["size"].clamp(min=1e-30)).sqrt()
        right: Any = (
            (sums["accuracy"] / count, float(sums["ann"] / count))
            if "ann" in sums
            else (None, None)
        )
        return ConversionReport(layers, error, sums["agreement"] / count, *right)
