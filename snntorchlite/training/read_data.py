"""Reads the examples for training a recipe, and for testing a trained model."""

from pathlib import Path
from typing import Any, NamedTuple

from ..data import Examples, hold_out
from ..data.discovery.file_names import Split
from ..data.examples.labels import distinct_labels
from ..errors import InputError
from ..runs.progress_observer import Observer
from . import legacy_data_reading
from .checkpoint import Progress
from .recipe import Recipe

_MIN_UNSPLIT_EXAMPLES = 3  # two to train on and one to test on


class TrainingData(NamedTuple):
    training: Examples
    validation: Examples | None  # None unless the data set has a validation split
    test: Examples
    class_names: list[str] | None
    settings: dict[str, dict[str, Any]]  # the recipe's keys that reading has decided, by table

    @property
    def splits(self) -> list[Examples]:
        return [split for split in (self.training, self.validation, self.test) if split is not None]


def read_training_data(
    path: Path, recipe: Recipe, saved: Progress | None, observer: Observer
) -> TrainingData:
    """Read every split of the data at `path`. `saved` is the progress of a run that is resumed."""
    with recipe.open_data(path, legacy_data_reading.labelled_by_paths(saved, path)) as dataset:
        class_names = recipe.class_names or dataset.class_names()
        split_names: list[Split] = ["train"]
        if dataset.has_validation_split and not legacy_data_reading.is_from_first_release(saved):
            split_names.append("validation")
        if dataset.test_split == "test":
            split_names.append("test")
        options = legacy_data_reading.adapt_recipe(recipe, saved).training_options(class_names)
        splits = dataset.read_splits(split_names, options)
        if saved and legacy_data_reading.trained_on_transposed(saved, dataset, splits["train"]):
            splits = {name: images.transposed() for name, images in splits.items()}
        for message in (dataset.summarize(splits), *dataset.training_warnings()):
            observer.note(message)

    training = splits["train"]
    validation = splits.get("validation")
    noun = training.noun
    labels = distinct_labels(training.labels)
    if len(labels) == 1 and not saved:
        raise InputError(
            f"every training {noun} in {path} has the label {labels[0]}, so there is nothing to "
            f"tell apart; give data with two classes or more.{dataset.label_advice}"
        )
    if "test" in splits and not set(labels) & set(distinct_labels(splits["test"].labels)):
        observer.note(
            "warning: training and testing share no class, so the labels are probably not the "
            "ones that you mean; give both splits a folder for each class"
        )
    if "test" in splits:
        return TrainingData(training, validation, splits["test"], class_names, dataset.settings)
    if validation is not None:
        observer.note("The data has no test set, so the validation split serves as one too.")
        return TrainingData(training, validation, validation, class_names, dataset.settings)
    if saved and dataset.splits == ["validation"] and saved.fingerprint == training.fingerprint():
        # An earlier release held nothing out of such data. Its run can only end as it began.
        observer.note("This run is tested on its own training data, so its accuracy is too high.")
        return TrainingData(training, training, training, class_names, dataset.settings)
    if len(training.labels) < _MIN_UNSPLIT_EXAMPLES:
        raise InputError(
            f"{path} has too few {noun}s to train and test on; give at least "
            f"{_MIN_UNSPLIT_EXAMPLES}"
        )
    training, test = hold_out(training, not legacy_data_reading.is_from_earlier_release(saved))
    observer.note(f"The data has no test set, so {test.describe_held_out()} are held out as one.")
    return TrainingData(training, None, test, class_names, dataset.settings)


def read_test_data(path: Path, recipe: Recipe, saved: Progress, observer: Observer) -> Examples:
    """Read the examples at `path` on which to test the model of a checkpoint."""
    with recipe.open_data(path, legacy_data_reading.labelled_by_paths(saved, path)) as dataset:
        split = dataset.test_split or "all"
        options = legacy_data_reading.adapt_recipe(recipe, saved).test_options(
            dataset, saved.fingerprint
        )
        examples = dataset.read(split, options)
        for message in (*dataset.test_warnings(options), dataset.summarize({split: examples})):
            observer.note(message)
        if legacy_data_reading.trained_on_transposed(saved, dataset):
            observer.note(
                "This model was trained on EMNIST's images as they are stored, transposed, so it "
                "is tested on them that way too."
            )
            examples = examples.transposed()

    noun = examples.noun
    labels = distinct_labels(examples.labels)
    if len(labels) == 1:
        label = dict(enumerate(options.class_names or ())).get(labels[0], labels[0])
        observer.note(
            f"Every {noun} has the label {label}, so the accuracy is of that class alone."
            f"{dataset.label_advice}"
        )
    if split == "all":
        training, held_out = hold_out(
            examples, not legacy_data_reading.is_from_earlier_release(saved)
        )
        if was_trained_on(recipe, saved, training, path):
            observer.note(
                f"The model was trained on this data, so only the {noun}s that training held out "
                "are tested."
            )
            return held_out
    return examples


def read_calibration_data(path: Path, recipe: Recipe, saved: Progress) -> tuple[Examples, Split]:
    """Read examples that show a model's usual input: the training split, if there is one."""
    with recipe.open_data(path, legacy_data_reading.labelled_by_paths(saved, path)) as dataset:
        split: Split = "train" if "train" in dataset.splits else dataset.splits[0]
        options = legacy_data_reading.adapt_recipe(recipe, saved).test_options(
            dataset, saved.fingerprint
        )
        return dataset.read(split, options), split


def was_trained_on(recipe: Recipe, saved: Progress, training: Examples, path: Path) -> bool:
    """Whether the saved run used these training examples, which were read from `path`."""
    if saved.fingerprint == training.fingerprint():
        return True
    return legacy_data_reading.trained_on_other_preparation(recipe, saved, path)
