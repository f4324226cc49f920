"""A run's examples: those to train on, to validate on and to test on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .. import data
from ..data import DataSet, Examples, Images, ReadOptions, SignalSet
from ..data.discovery import known_datasets
from ..errors import InputError
from ..runs.progress import Observer
from .checkpoint import Progress
from .learners.sequence import sensing_of
from .recipe import Recipe, SequenceRecipe, is_of_garments

# The first release, reader 1, left EMNIST transposed, ignored validation splits, and prepared
# photos slightly otherwise. What it trained goes on as it began, as far as that can be.
READER = 2

_Read = tuple[dict[str, Examples], list[str] | None]  # the splits, and the classes' names


class Inputs(NamedTuple):
    training: Examples
    validation: Examples | None  # if the data has its own
    test: Examples
    class_names: list[str] | None


def for_training(path: Path, recipe: Recipe, saved: Progress | None, observer: Observer) -> Inputs:
    read = _sequences if isinstance(recipe, SequenceRecipe) else _images
    splits, names = read(path, recipe, saved, observer)
    training, validation = splits.pop("training"), splits.get("validation")
    noun = _noun(training)
    if not saved and len(found := _classes(training)) == 1:
        raise InputError(
            f"every training {noun} in {path} has the label {int(found[0])}, so there is nothing "
            "to tell apart; give data with two classes or more"
            + ", and head a CSV's labels `label`"
            * isinstance(training, Images)
        )
    if test := splits.get("test") or validation:
        if test is validation:
            observer.note("The data has no test set, so the validation split serves as one too.")
        return Inputs(training, validation, test, names)
    if len(training.labels) < 3:
        raise InputError(f"{path} has too few {noun}s to train and test on; give at least 3")
    training, test = data.hold_out(training)
    observer.note(
        f"The data has no test set, so {len(test.labels):,} of its {noun}s are held out as one."
    )
    return Inputs(training, None, test, names)


def _images(path: Path, recipe: Any, saved: Progress | None, observer: Observer) -> _Read:
    size = recipe.model.image_size
    with data.open_data(path) as source:
        names = recipe.class_names or source.class_names()
        is_current = not saved or saved.reader == READER
        are_garments = is_current and is_of_garments(recipe, "")
        wanted = ReadOptions(names, tuple(size) if size else None, are_garments)
        splits = {"training": (training := source.read("train", wanted))}
        wanted = wanted._replace(shape=training.pixels.shape[1:])
        if "validation" in source.splits and is_current:
            splits["validation"] = source.read("validation", wanted)
        if source.test_split == "test":
            splits["test"] = source.read("test", wanted)
        if saved and _was_transposed(source, saved, training):
            splits = {name: images.transposed() for name, images in splits.items()}
        observer.note(_summary(splits, source))
    return splits, names


def _sequences(path: Path, recipe: Any, saved: Progress | None, observer: Observer) -> _Read:
    sensing = sensing_of(recipe.model)
    with data.open_data(path, SignalSet) as source:
        names = recipe.class_names or source.class_names()
        others = [s for s in ("validation", "test") if source.test_split and s in source.splits]
        splits = {"training": source.read_sequences("train", sensing, names)}
        splits |= {split: source.read_sequences(split, sensing, names) for split in others}
        observer.note(_summary(splits, source))
        if wordless := source.without_word:
            observer.note(
                f"No word stands out of {len(wordless):,} recordings, such as {wordless[0].name}, "
                "so they are used whole. If steady sounds are meant, add --set model.trim=false."
            )
    return splits, names


def for_testing(path: Path, recipe: Recipe, saved: Progress, observer: Observer) -> Examples:
    """`saved.data` is where the model was trained, if that is known."""
    read = _test_sequences if isinstance(recipe, SequenceRecipe) else _test_images
    examples, is_in_one_piece = read(path, recipe, saved, observer)
    noun = _noun(examples)
    if len(found := _classes(examples)) == 1:
        observer.note(
            f"Every {noun} has the label {int(found[0])}, so the accuracy is of that class alone."
            + " If that is wrong, head a CSV's labels `label`." * isinstance(examples, Images)
        )
    if is_in_one_piece:
        training, held_out = data.hold_out(examples)
        if is_same(saved, training, path):
            observer.note(
                f"The model was trained on this data, so only the {noun}s held out then count."
            )
            return held_out
    return examples


def _test_sequences(
    path: Path, recipe: Any, saved: Progress, observer: Observer
) -> tuple[Examples, bool]:
    with data.open_data(path, SignalSet) as source:
        split, sensing = source.test_split, sensing_of(recipe.model)
        # The wrong kind of data is to be refused for that, and not for its classes.
        fits = source.is_sound == (recipe.model.signal == "sound")
        names = recipe.class_names if fits else source.class_names()
        sequences = source.read_sequences(split or "all", sensing, names)
        observer.note(_summary({split or "labelled": sequences}, source))
    return sequences, split is None


def _test_images(
    path: Path, recipe: Any, saved: Progress, observer: Observer
) -> tuple[Examples, bool]:
    with data.open_data(path) as source:
        is_fashion = saved.fingerprint == known_datasets.FASHION
        are_garments = is_fashion or (
            saved.reader == READER and is_of_garments(recipe, saved.fingerprint)
        )
        own, shape = source.class_names(), tuple(recipe.model.image_size or (28, 28))
        names = recipe.class_names or (
            known_datasets.as_garments(own) if is_fashion and own else None
        )
        images = source.read(source.test_split or "all", ReadOptions(names, shape, are_garments))
        if names and not source.is_pictures and own != names:
            first = ", ".join(f"{label} for {name}" for label, name in enumerate(names[:3]))
            observer.note(f"The data's labels must be numbered as the model's are: {first}, ...")
        kind = source.test_split or "labelled"
        observer.note(_summary({kind: images}, source))
        if source.is_transposed and saved.reader < READER and _was_transposed(source, saved, None):
            observer.note(
                "This model was trained on EMNIST as it is stored, so it is tested so too."
            )
            images = images.transposed()
        return images, source.test_split is None


def is_same(saved: Progress, training: Examples, path: Path) -> bool:
    """Whether the saved run was trained on these."""
    if saved.fingerprint == training.fingerprint():
        return True
    if saved.reader == READER or saved.data != data.name_of(path) or not path.is_dir():
        return False
    with data.open_data(path) as source:
        return source.is_pictures


def _was_transposed(source: DataSet, saved: Progress, training: Images | None) -> bool:
    if not source.is_transposed or saved.reader == READER:
        return False
    stored = (
        (training or source.read("train")).transposed()
        if {"train", "all"} & {*source.splits}
        else None
    )
    if stored is None:
        return False
    return (
        saved.fingerprint
        == (stored if source.test_split else data.hold_out(stored)[0]).fingerprint()
    )


def _noun(examples: Examples) -> str:
    return "image" if isinstance(examples, Images) else "sequence"


def _classes(*splits: Examples) -> torch.Tensor:
    found = torch.cat([examples.labels.unique() for examples in splits]).unique()
    return found[found >= 0]


def _summary(splits: Mapping[str, Examples], source: DataSet) -> str:
    *others, last = (f"{len(examples.labels):,} {name}" for name, examples in splits.items())
    counts = f"{', '.join(others)} and {last}" if others else last
    classes, first = len(_classes(*splits.values())), next(iter(splits.values()))
    if isinstance(first, Images):
        what = "images of {} × {}".format(*first.pixels.shape[1:])
    else:
        what = f"sequences of {first.signal}, with {' × '.join(map(str, first.shape))} values"
        what += " and a label at each step" if first.per_step else " a step"
    return (
        "; ".join(
            [f"Read {counts} {what}, in {classes} class{'es' * (classes > 1)}", *source.remarks]
        )
        + "."
    )
