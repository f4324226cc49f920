"""The training loop that every learning method shares."""

import math
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import data
from ..data import Examples, Images
from ..errors import InputError
from ..runs.progress import Observer
from . import distributed, inputs, results
from .checkpoint import FILE_NAME, Checkpoint, Progress, write_checkpoint
from .evaluation import check_fit, evaluate
from .learners import LEARNERS, build_model
from .learners.base import Learner
from .recipe import Recipe, class_names, to_recipe


def train(
    recipe: Recipe,
    source: Path,
    out: Path,
    device: torch.device,
    observer: Observer,
    saved: Checkpoint | None = None,
) -> dict[str, Any]:
    """Train, or go on from `saved`, with the data at `source`. Returns the test set's report."""
    everything, given, test, names = inputs.for_training(
        source, recipe, saved and saved.progress, observer
    )
    recipe = _sized(recipe.model_copy(update={"class_names": names}), everything, given, test)
    model = (saved.model if saved else build_model(recipe)).to(device)
    for examples in filter(None, (everything, given, test)):
        check_fit(model, examples)
    training, validation = _split(everything, recipe, given)
    if distributed.size() > 1 and not LEARNERS[recipe.method].distributes:
        raise InputError(
            f"{recipe.method} learns image by image in one process; run it without torchrun"
        )
    learner = LEARNERS[recipe.method](recipe, model)
    for remark in learner.remarks:
        observer.note(remark)
    fingerprint, place = everything.fingerprint(), data.name_of(source)
    reader = saved.progress.reader if saved else inputs.READER
    if saved and not inputs.is_same(saved.progress, everything, source):
        raise InputError(f"{out} was trained on other data than {source}; pass its own --data")
    metrics = list(saved.progress.metrics) if saved else []

    def save() -> None:
        if not distributed.is_leader():
            return
        progress = Progress(metrics=metrics, fingerprint=fingerprint, data=place, reader=reader)
        write_checkpoint(out / FILE_NAME, Checkpoint(recipe, model, progress, learner.state()))
        results.write_metrics(out, metrics)

    if saved:
        learner.restore(saved.learner_state)
        observer.note(f"Resuming {out} after epoch {len(metrics)} of {recipe.epochs}.")
    else:
        _seed(recipe, stream=1)
        learner.begin(training)
        save()
        if distributed.is_leader():
            results.start(out, recipe, training, class_names(recipe, fingerprint))
    count = len(training.labels)
    with observer.progress("Training", recipe.epochs * count, len(metrics) * count) as advance:
        for epoch in range(len(metrics), recipe.epochs):
            started = time.perf_counter()
            row = {"epoch": epoch + 1, **_epoch(learner, training, epoch, advance)}
            if len(validation.labels):
                row["validation_accuracy"] = evaluate(learner.result(training), validation)[
                    "accuracy"
                ]
            metrics.append({**row, "seconds": round(time.perf_counter() - started, 2)})
            save()
            observer.epoch_done(metrics[-1], recipe.epochs)
    result = learner.result(training)
    with observer.progress("Testing", len(test.labels)) as advance:
        report = evaluate(result, test, advance)
    if distributed.is_leader():
        results.write_results(
            out, metrics, report | {"data": place}, class_names(recipe, fingerprint)
        )
        # Last, so that a run which calls itself finished has all its files.
        progress = Progress(metrics=metrics, finished=True, fingerprint=fingerprint, reader=reader)
        write_checkpoint(out / FILE_NAME, Checkpoint(recipe, result, progress, {}))
    return report


def _epoch(
    learner: Learner, training: Examples, epoch: int, advance: Callable[[int], None]
) -> dict[str, float]:
    recipe, count = learner.recipe, len(training.labels)
    generator = _seed(recipe, stream=2 + epoch)
    batches = torch.randperm(count, generator=generator).tensor_split(
        math.ceil(count / learner.batch_size)
    )
    totals: Counter[str] = Counter()
    for number, indices in enumerate(batches):
        batch = training.batch(indices)
        if epoch < recipe.epochs - recipe.augment.plain_epochs:
            batch = learner.distorted(batch, generator)
        means = learner.learn(batch, epoch + number / len(batches))
        totals.update({name: mean * len(indices) for name, mean in means.items()})
        advance(len(indices))
    return {name: total / count for name, total in totals.items()}


def _seed(recipe: Recipe, stream: int) -> torch.Generator:
    """Seed torch, and a generator for the data. An epoch has its own stream, to be redone."""
    for_torch, for_data = np.random.SeedSequence([recipe.seed, stream]).generate_state(2).tolist()
    torch.manual_seed(for_torch)
    return torch.Generator().manual_seed(for_data)


def _split(
    everything: Examples, recipe: Recipe, given: Examples | None
) -> tuple[Examples, Examples]:
    """Nothing is held out of data that has a validation split."""
    order = torch.randperm(len(everything.labels), generator=_seed(recipe, stream=0))
    held_out = 0 if given else int(len(order) * recipe.validation)
    training = everything.take(order[held_out:][: recipe.limit])
    return training, given or everything.take(order[:held_out])


def _sized(recipe: Recipe, training: Examples, *others: Examples | None) -> Recipe:
    values = recipe.model_dump(exclude_none=True)
    found: dict[str, Any] = {
        "classes": 1 + max(int(part.labels.max()) for part in (training, *others) if part)
    }
    if isinstance(training, Images):
        found["image_size"] = list(training.pixels.shape[1:])
    else:
        found |= {
            "signal": training.signal,
            "shape": [*training.shape],
            "per_step": training.per_step,
        }
    values["model"] = found | values["model"]
    return to_recipe(values, "the recipe, with the data's size and classes")
