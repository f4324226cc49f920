"""How well a classifier does on labelled images."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch

from .._modes import evaluating
from ..data import Images
from ..errors import InputError
from ..models.classifier import Classifier
from . import team


def check_fit(model: Classifier, images: Images) -> None:
    if images.pixels.shape[1:] != model.image_size:
        sizes = ("{} × {}".format(*size) for size in (model.image_size, images.pixels.shape[1:]))
        raise InputError(
            "the model is for images of {}, but the data's are {}; ".format(*sizes)
            + "resize them, or train a model on them"
        )
    if (highest := int(images.labels.max())) >= model.classes:
        raise InputError(
            f"the model has {model.classes} classes, but the data has the label {highest}; "
            "train a model with enough classes"
        )


@torch.no_grad()
def evaluate(
    model: Classifier, images: Images, advance: Callable[[int], None] = lambda count: None
) -> dict[str, Any]:
    """The report that `evaluate --json` prints. An image with no output spike counts as wrong."""
    check_fit(model, images)
    count, classes = len(images.labels), model.classes
    tallies = torch.zeros(len(model.readouts), 3, dtype=torch.int64)  # right, tied, silent
    confusion = torch.zeros(classes, classes + 1, dtype=torch.int64)
    spikes: Counter[str] = Counter()
    for number, start in enumerate(range(0, count, model.images_at_a_time)):
        pixels, labels = images.take(slice(start, start + model.images_at_a_time))
        if number % team.size() == team.rank():
            with evaluating(model):
                output, counts = model.simulate(pixels)
            for tally, (name, readout) in zip(tallies, model.readouts.items(), strict=True):
                answers, _, tied, silent = (part.cpu() for part in readout(output))
                tally += torch.stack([answers == labels, tied, silent]).sum(1)
                if name == model.readout:  # silence, -1, lands in the last column
                    confusion.index_put_((labels, answers), torch.tensor(1), accumulate=True)
            for layer, values in counts.items():
                spikes[layer] += int(values.flatten(1).sum(1).cpu().double().sum())
        advance(len(labels))
    tallies, confusion = team.total(tallies), team.total(confusion)
    shares = team.gathered(spikes)
    spikes = Counter({layer: sum(share[layer] for share in shares) for layer in shares[0]})
    readouts = {
        name: {"accuracy": right / count, "ties": tied, "silent": silent}
        for name, (right, tied, silent) in zip(model.readouts, tallies.tolist(), strict=True)
    }
    return {
        **readouts[model.readout],
        "images": count,
        "readout": model.readout,
        "readouts": readouts,
        "spikes_per_image": {layer: total / count for layer, total in spikes.items()},
        "confusion": confusion.tolist(),
    }
