"""Measures a model's accuracy and spike counts on labelled examples."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._torch_utils import eval_mode
from ..data import Batch, Examples
from ..data.examples.labels import NO_LABEL
from ..errors import InputError
from . import distributed
from .learners.base import Network


def check_model_fits(model: Network, examples: Examples) -> None:
    """Raise `InputError` unless the model takes these inputs and has enough classes."""
    examples.check_model(model)
    highest_label = int(examples.labels.max())
    if highest_label >= model.classes:
        raise InputError(
            f"the model has {model.classes} classes, but the data has the label {highest_label}; "
            "train a model with enough classes"
        )


@torch.no_grad()
def evaluate(
    model: Network, examples: Examples, advance: Callable[[int], None] = lambda count: None
) -> dict[str, Any]:
    """Return the report that `evaluate --json` prints.

    An example that causes no output spike counts as wrong. `advance` is called with the size of
    each finished batch. Under torchrun the processes take turns, and all return the same report.
    """
    check_model_fits(model, examples)
    count = len(examples.labels)
    batch_size = examples.test_batch_size(model)
    totals = _Totals(model)
    for number, start in enumerate(range(0, count, batch_size)):
        if number % distributed.world_size() == distributed.rank():
            totals.add_batch(examples.batch(slice(start, start + batch_size)))
        advance(min(batch_size, count - start))
    totals.sum_over_processes()
    return totals.build_report(examples)


def describe_test_set(report: dict[str, Any]) -> str:
    """A phrase for what a report was measured on, such as "1,500 test images"."""
    examples = f"{report['images']:,} test {example_noun(report)}s"
    return f"the {report['steps']:,} steps of {examples}" if "steps" in report else examples


def example_noun(report: dict[str, Any]) -> str:
    return "sequence" if "sequences" in report else "image"


class _Totals:
    """The running counts of an evaluation."""

    def __init__(self, model: Network) -> None:
        self.model = model
        # For each readout, the numbers of correct, tied and silent predictions.
        self.outcomes = torch.zeros(len(model.readouts), 3, dtype=torch.int64)
        # A silent output is predicted as −1, which indexes the extra last column.
        self.confusion = torch.zeros(model.classes, model.classes + 1, dtype=torch.int64)
        self.spikes: Counter[str] = Counter()  # for each layer

    def add_batch(self, batch: Batch) -> None:
        model = self.model
        with eval_mode(model):
            output, spike_counts = model.simulate(*batch.inputs)
        arguments, labels = _readout_arguments(output, batch)
        for outcomes, (name, readout) in zip(self.outcomes, model.readouts.items(), strict=True):
            predicted, _, tied, silent = (tensor.cpu() for tensor in readout(*arguments))
            outcomes += torch.stack([predicted == labels, tied, silent]).sum(1)
            if name == model.readout:
                self.confusion.index_put_((labels, predicted), torch.tensor(1), accumulate=True)
        for layer, counts in spike_counts.items():
            self.spikes[layer] += int(counts.flatten(1).sum(1).cpu().double().sum())

    def sum_over_processes(self) -> None:
        distributed.all_sum(self.outcomes)
        distributed.all_sum(self.confusion)
        spikes_of_each_process = distributed.all_gather(self.spikes)
        self.spikes = Counter()
        for spikes in spikes_of_each_process:
            self.spikes.update(spikes)

    def build_report(self, examples: Examples) -> dict[str, Any]:
        count = len(examples.labels)
        predictions = int(self.confusion.sum())
        readouts = {}
        for name, outcomes in zip(self.model.readouts, self.outcomes.tolist(), strict=True):
            correct, tied, silent = outcomes
            accuracy = correct / max(1, predictions)
            readouts[name] = {"accuracy": accuracy, "ties": tied, "silent": silent}
        # Programs read "images" and "spikes_per_image", so every kind of data has those keys.
        sizes = {"images": count}
        sizes[f"{examples.noun}s"] = count
        if examples.labels.dim() == 2:
            sizes["steps"] = predictions
        return {
            **readouts[self.model.readout],
            **sizes,
            "readout": self.model.readout,
            "readouts": readouts,
            "spikes_per_image": {layer: total / count for layer, total in self.spikes.items()},
            "confusion": self.confusion.tolist(),
        }


def _readout_arguments(output: Tensor, batch: Batch) -> tuple[tuple[Tensor, ...], Tensor]:
    """Return the arguments for a readout, and the labels that it should predict."""
    if batch.labels.dim() == 1:
        return (output, *batch.inputs[1:]), batch.labels
    # With a label at each step, each labelled step becomes a sample that is one step long.
    is_labelled = batch.labels != NO_LABEL
    labelled_steps = output[is_labelled.to(output.device)]
    return (labelled_steps[None],), batch.labels[is_labelled]
