"""The training loop that every learning method shares."""

import math
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..data import Examples, portable_name
from ..errors import InputError
from ..integer.convert import to_integer
from ..runs.progress_observer import Observer
from ..runs.recipe_files import fill_in
from . import distributed, legacy_data_reading, result_files
from .checkpoint import (
    FILE_NAME,
    Checkpoint,
    Progress,
    locate_model,
    read_checkpoint,
    write_checkpoint,
)
from .evaluation import check_model_fits, evaluate
from .learners import build_model, choose_learner
from .learners.base import Learner, Network
from .learners.integer import IntegerLearner, choose_calibration_samples
from .read_data import TrainingData, read_training_data, was_trained_on
from .recipe import Recipe, build_recipe

# Each stage of a run has its own stream of random numbers. An epoch therefore draws the same
# numbers whether or not the run was interrupted before it.
_SPLIT_STREAM = 0
_PREPARATION_STREAM = 1
_FIRST_EPOCH_STREAM = 2


def train(
    recipe: Recipe,
    data_path: Path,
    out: Path,
    device: torch.device,
    observer: Observer,
    saved: Checkpoint | None = None,
) -> dict[str, Any]:
    """Train a model or resume from `saved`, write the run to `out`, and return the test report."""
    data = read_training_data(data_path, recipe, saved.progress if saved else None, observer)
    recipe = _complete_recipe(recipe, data)
    model = _choose_float_model(recipe, saved).to(device)
    for examples in data.splits:
        check_model_fits(model, examples)
    training, validation = _split_off_validation(data, recipe)
    if len(training.labels) == recipe.limit:
        observer.note(
            f"Training on {recipe.limit:,} {training.noun}s, which is the recipe's limit."
        )
    learner = _build_learner(recipe, model)
    for remark in learner.remarks:
        observer.note(remark)
    progress = Progress(
        metrics=saved.progress.metrics if saved else [],
        fingerprint=data.training.fingerprint(),
        data=portable_name(data_path),
        reader=saved.progress.reader if saved else legacy_data_reading.READER_VERSION,
    )
    class_names = recipe.display_names(progress.fingerprint)

    if saved:
        if not was_trained_on(recipe, saved.progress, data.training, data_path):
            raise InputError(
                f"{out} was trained on other data than {data_path}; pass the original data as "
                "--data"
            )
        if saved.original is None:
            learner.load_state_dict(saved.learner_state)
        epochs_done = len(progress.metrics)
        observer.note(f"Resuming {out} after epoch {epochs_done} of {recipe.total_epochs}.")
    else:
        _seed_stream(recipe, _PREPARATION_STREAM)
        if not recipe.integer.start_from:
            learner.prepare(training, observer)
        _save_progress(out, learner, progress)
        if distributed.is_leader():
            result_files.write_initial_files(
                out, recipe, learner.draw_examples(training, class_names)
            )

    _train_remaining_epochs(learner, training, validation, progress, out, observer)
    if recipe.integer.weight_bits:
        learner = _build_integer_learner(learner, training, device, saved)
        observer.note(
            f"The model is now in integers, with {recipe.integer.weight_bits}-bit weights."
        )
        _train_remaining_epochs(learner, training, validation, progress, out, observer)

    final_model = learner.final_model(training)
    with observer.progress("Testing", len(data.test.labels)) as advance:
        report = evaluate(final_model, data.test, advance)
    if distributed.is_leader():
        stored_report = report | {"data": progress.data}
        result_files.write_final_files(out, progress.metrics, stored_report, class_names)
        # The checkpoint comes last, so a run that is marked as finished has all its files.
        finished = progress.model_copy(update={"finished": True, "data": None})
        checkpoint = Checkpoint(recipe, final_model, finished, {}, learner.original)
        write_checkpoint(out / FILE_NAME, checkpoint)
    return report


def _train_remaining_epochs(
    learner: Learner,
    training: Examples,
    validation: Examples,
    progress: Progress,
    out: Path,
    observer: Observer,
) -> None:
    """After each epoch, add its metrics to `progress` and save a checkpoint."""
    epochs = learner.recipe.total_epochs
    epochs_done = len(progress.metrics)
    if epochs_done >= learner.epochs.stop:
        return
    count = len(training.labels)
    with observer.progress("Training", learner.epochs.stop * count, epochs_done * count) as advance:
        for epoch in range(epochs_done, learner.epochs.stop):
            start_time = time.perf_counter()
            metrics = {"epoch": epoch + 1, **_epoch(learner, training, epoch, advance)}
            if len(validation.labels):
                report = evaluate(learner.final_model(training), validation)
                metrics["validation_accuracy"] = report["accuracy"]
            metrics["seconds"] = round(time.perf_counter() - start_time, 2)
            progress.metrics.append({name: float(value) for name, value in metrics.items()})
            _save_progress(out, learner, progress)
            observer.epoch_done(metrics, epochs)


def _epoch(
    learner: Learner, training: Examples, epoch: int, advance: Callable[[int], None]
) -> dict[str, float]:
    """Train for one epoch, and return the means of the learner's metrics over all examples."""
    recipe = learner.recipe
    count = len(training.labels)
    generator = _seed_stream(recipe, _FIRST_EPOCH_STREAM + epoch)
    batch_count = learner.batches_per_epoch = math.ceil(count / learner.batch_size)
    batches = torch.randperm(count, generator=generator).tensor_split(batch_count)
    is_augmented = epoch < learner.epochs.stop - recipe.augment.plain_epochs
    totals: Counter[str] = Counter()
    for number, indices in enumerate(batches):
        batch, shard = training.batch_shard(indices, distributed.own_samples(len(indices)))
        if is_augmented:
            batch = learner.augment(batch, generator, shard)
        means = learner.learn(batch, epoch + number / batch_count, shard)
        totals.update({name: mean * len(indices) for name, mean in means.items()})
        advance(len(indices))
    return {name: total / count for name, total in totals.items()} | learner.finish_epoch()


def _save_progress(out: Path, learner: Learner, progress: Progress) -> None:
    if distributed.is_leader():
        state = learner.state_dict()
        checkpoint = Checkpoint(learner.recipe, learner.model, progress, state, learner.original)
        write_checkpoint(out / FILE_NAME, checkpoint)
        result_files.write_metrics(out, progress.metrics)


def _complete_recipe(recipe: Recipe, data: TrainingData) -> Recipe:
    """Set the class names, and the other keys that the recipe leaves to the data."""
    origin = "the recipe, with the data's size and classes"
    values = recipe.model_dump(exclude_none=True) | {"class_names": data.class_names}
    recipe = build_recipe(fill_in(values, data.settings), origin).choose_method(data.training)
    highest_label = max(int(examples.labels.max()) for examples in data.splits)
    from_data = {"classes": highest_label + 1, **recipe.model_settings(data.training)}
    return build_recipe(fill_in(recipe.model_dump(exclude_none=True), {"model": from_data}), origin)


def _split_off_validation(data: TrainingData, recipe: Recipe) -> tuple[Examples, Examples]:
    """Shuffle and limit the training set, and hold out a validation set if the data has none."""
    generator = _seed_stream(recipe, _SPLIT_STREAM)
    order = data.training.hold_out_order(generator, recipe.validation)
    validation = data.validation
    if validation is None:
        validation_count = int(len(order) * recipe.validation)
        validation = data.training.take(order[:validation_count])
        order = order[validation_count:]
    return data.training.take(order[: recipe.limit]), validation


def _choose_float_model(recipe: Recipe, saved: Checkpoint | None) -> Network:
    """The model that training in floats starts or resumes from."""
    if saved:
        return saved.original or saved.model
    model = build_model(recipe)
    if name := recipe.integer.start_from:
        start = read_checkpoint(locate_model(name))
        keys = start.recipe.model.model_dump(exclude_none=True)
        for key, value in recipe.model.model_dump(exclude_none=True).items():
            if keys.get(key, value) != value:
                raise InputError(
                    f"{name} has {key} = {keys[key]!r}, but this recipe and data give {value!r}; "
                    "use the recipe and the data that it was trained with"
                )
        try:
            model.load_state_dict((start.original or start.model).state_dict())
        except RuntimeError:
            raise InputError(
                f"{name} is another kind of network than this recipe's; use its own recipe"
            ) from None
    return model


def _build_integer_learner(
    first_learner: Learner, training: Examples, device: torch.device, saved: Checkpoint | None
) -> Learner:
    """Convert the trained model, unless the saved run has done so."""
    if saved and saved.original is not None:
        learner = IntegerLearner(saved.model.to(device), saved.original, first_learner)
        learner.load_state_dict(saved.learner_state)
        return learner
    original = first_learner.final_model(training)
    samples = choose_calibration_samples(training, original)
    whole = to_integer(original, samples, **first_learner.recipe.integer.bits)
    return IntegerLearner(whole.to(device), original, first_learner)


def _build_learner(recipe: Recipe, model: Network) -> Learner:
    learner_class = choose_learner(recipe)
    if distributed.world_size() > 1 and not learner_class.supports_distributed:
        raise InputError(f"{recipe.method} learns in one process; run it without torchrun")
    return learner_class(recipe, model)


def _seed_stream(recipe: Recipe, stream: int) -> torch.Generator:
    """Seed torch's global generator, and return a second one for shuffling and augmentation."""
    torch_seed, data_seed = np.random.SeedSequence([recipe.seed, stream]).generate_state(2).tolist()
    torch.manual_seed(torch_seed)
    return torch.Generator().manual_seed(data_seed)
