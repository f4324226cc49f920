"""How well a classifier does on labelled images or sequences."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._torch_utils import eval_mode
from ..data import Batch, Examples, Images, Sequences
from ..data.examples.sequences import NO_LABEL
from ..errors import InputError
from ..models import Classifier, SequenceNet
from . import distributed
from .learners.base import Network

_VALUES_AT_A_TIME = 1 << 23  # of a batch of sequences, in its widest layer


def check_fit(model: Any, examples: Examples) -> None:
    if isinstance(examples, Images):
        _check_size(model, examples)
    else:
        check_form(model, examples, "the data")
        if examples.per_step != model.per_step:
            kinds = ("each sequence", "each step")
            raise InputError(
                f"the model labels {kinds[model.per_step]}, but the data has a label for "
                f"{kinds[examples.per_step]}; train a model on it"
            )
    if (highest := int(examples.labels.max())) >= model.classes:
        raise InputError(
            f"the model has {model.classes} classes, but the data has the label {highest}; "
            "train a model with enough classes"
        )


def check_form(model: SequenceNet, sequences: Sequences, origin: str) -> None:
    if (sequences.signal == "sound") != (model.encoder is not None):
        wanted = "sound" if model.encoder else "events or arrays"
        raise InputError(
            f"the model is for {wanted}, but {origin} holds {sequences.signal}; train one on that"
        )
    if sequences.shape != model.shape:
        raise InputError(
            f"the model takes {list(model.shape)} values a step, but {origin} has "
            f"{list(sequences.shape)}; give [T, channels] with time first, or train a model on it"
        )


def _check_size(model: Classifier, images: Images) -> None:
    if images.pixels.shape[1:] != model.image_size:
        sizes = ("{} × {}".format(*size) for size in (model.image_size, images.pixels.shape[1:]))
        raise InputError(
            "the model is for images of {}, but the data's are {}; ".format(*sizes)
            + "resize them, or train a model on them"
        )


def at_a_time(model: Any, examples: Examples) -> int:
    if isinstance(examples, Images):
        return model.images_at_a_time
    longest = len(examples.dense(max(examples.items, key=len)))
    widest = max(max(weight.shape) for weight in model.parameters())
    return min(256, max(1, _VALUES_AT_A_TIME // max(1, longest * widest)))


def _answered(output: Tensor, batch: Batch) -> tuple[tuple[Tensor, ...], Tensor]:
    """A readout's arguments, and their labels. A labelled step is a sample of one step."""
    if batch.labels.dim() == 1:
        return (output, *batch.inputs[1:]), batch.labels
    is_labelled = batch.labels != NO_LABEL
    return (output[is_labelled.to(output.device)][None],), batch.labels[is_labelled]


@torch.no_grad()
def evaluate(
    model: Network, examples: Examples, advance: Callable[[int], None] = lambda count: None
) -> dict[str, Any]:
    """The report that `evaluate --json` prints. An image with no output spike counts as wrong."""
    check_fit(model, examples)
    count, classes, size = len(examples.labels), model.classes, at_a_time(model, examples)
    tallies = torch.zeros(len(model.readouts), 3, dtype=torch.int64)  # right, tied, silent
    confusion = torch.zeros(classes, classes + 1, dtype=torch.int64)
    spikes: Counter[str] = Counter()
    for number, start in enumerate(range(0, count, size)):
        if number % distributed.size() == distributed.rank():
            batch = examples.batch(slice(start, start + size))
            with eval_mode(model):
                output, counts = model.simulate(*batch.inputs)
            given, labels = _answered(output, batch)
            for tally, (name, readout) in zip(tallies, model.readouts.items(), strict=True):
                answers, _, tied, silent = (part.cpu() for part in readout(*given))
                tally += torch.stack([answers == labels, tied, silent]).sum(1)
                if name == model.readout:  # silence, -1, lands in the last column
                    confusion.index_put_((labels, answers), torch.tensor(1), accumulate=True)
            for layer, values in counts.items():
                spikes[layer] += int(values.flatten(1).sum(1).cpu().double().sum())
        advance(min(size, count - start))
    tallies, confusion = distributed.total(tallies), distributed.total(confusion)
    shares = distributed.gathered(spikes)
    spikes = Counter({layer: sum(share[layer] for share in shares) for layer in shares[0]})
    answered = int(confusion.sum())
    readouts = {
        name: {"accuracy": right / max(1, answered), "ties": tied, "silent": silent}
        for name, (right, tied, silent) in zip(model.readouts, tallies.tolist(), strict=True)
    }
    sizes = {"images": count}
    if isinstance(examples, Sequences):
        sizes |= {"sequences": count} | ({"steps": answered} if examples.per_step else {})
    return {
        **readouts[model.readout],
        **sizes,
        "readout": model.readout,
        "readouts": readouts,
        "spikes_per_image": {layer: total / count for layer, total in spikes.items()},
        "confusion": confusion.tolist(),
    }


def tested_on(report: dict[str, Any]) -> str:
    what = f"{report['images']:,} test {'sequences' if 'sequences' in report else 'images'}"
    return f"the {report['steps']:,} steps of {what}" if "steps" in report else what
