"""A run's images: those to train on, to validate on and to test on."""

from pathlib import Path
from typing import NamedTuple

import torch

from .. import data
from ..data import DataSet, Images, Wanted, known
from ..errors import InputError
from ..runs.observer import Observer
from .checkpoint import Progress
from .recipe import Recipe, is_of_garments

# The first release, reader 1, left EMNIST transposed, ignored validation splits, and prepared
# photos slightly otherwise. What it trained goes on as it began, as far as that can be.
READER = 2


class Inputs(NamedTuple):
    training: Images
    validation: Images | None  # if the data has its own
    test: Images
    class_names: list[str] | None


def for_training(path: Path, recipe: Recipe, saved: Progress | None, observer: Observer) -> Inputs:
    size = recipe.model.image_size
    with data.opened(path) as source:
        names = recipe.class_names or source.class_names()
        is_current = not saved or saved.reader == READER
        are_garments = is_current and is_of_garments(recipe, "")
        wanted = Wanted(names, tuple(size) if size else None, are_garments)
        splits = {"training": (training := source.read("train", wanted))}
        wanted = wanted._replace(shape=training.pixels.shape[1:])
        if "validation" in source.splits and is_current:
            splits["validation"] = source.read("validation", wanted)
        if source.test_split == "test":
            splits["test"] = source.read("test", wanted)
        if saved and _was_transposed(source, saved, training):
            splits = {name: images.transposed() for name, images in splits.items()}
        observer.note(_summary(splits, source))
    training, validation = splits.pop("training"), splits.get("validation")
    if not saved and len(found := training.labels.unique()) == 1:
        raise InputError(
            f"every training image in {path} has the label {int(found[0])}, so there is nothing to "
            "tell apart; give data with two classes or more, and head a CSV's labels `label`"
        )
    if test := splits.get("test") or validation:
        if test is validation:
            observer.note("The data has no test set, so the validation split serves as one too.")
        return Inputs(training, validation, test, names)
    if len(training.labels) < 3:
        raise InputError(f"{path} has too few images to train and test on; give at least 3")
    training, test = data.hold_out(training)
    observer.note(
        f"The data has no test set, so {len(test.labels):,} of its images are held out as one."
    )
    return Inputs(training, None, test, names)


def for_testing(
    path: Path, recipe: Recipe, shape: tuple[int, int], saved: Progress, observer: Observer
) -> Images:
    """`saved.data` is where the model was trained, if that is known."""
    with data.opened(path) as source:
        is_fashion = saved.fingerprint == known.FASHION
        are_garments = is_fashion or (
            saved.reader == READER and is_of_garments(recipe, saved.fingerprint)
        )
        own = source.class_names()
        names = recipe.class_names or (known.as_garments(own) if is_fashion and own else None)
        images = source.read(source.test_split or "all", Wanted(names, shape, are_garments))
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
        is_in_one_piece = source.test_split is None
    if len(found := images.labels.unique()) == 1:
        observer.note(
            f"Every image has the label {int(found[0])}, so the accuracy is of that class alone. "
            "If that is wrong, head a CSV's labels `label`."
        )
    if is_in_one_piece:
        training, held_out = data.hold_out(images)
        if is_same(saved, training, path):
            observer.note(
                "The model was trained on this data, so only the images held out then count."
            )
            return held_out
    return images


def is_same(saved: Progress, training: Images, path: Path) -> bool:
    """Whether the saved run was trained on these images."""
    if saved.fingerprint == training.fingerprint():
        return True
    if saved.reader == READER or saved.data != data.name_of(path) or not path.is_dir():
        return False
    with data.opened(path) as source:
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


def _summary(splits: dict[str, Images], source: DataSet) -> str:
    *others, last = (f"{len(images.labels):,} {name}" for name, images in splits.items())
    counts = f"{', '.join(others)} and {last}" if others else last
    classes = len(torch.cat([images.labels for images in splits.values()]).unique())
    height, width = next(iter(splits.values())).pixels.shape[1:]
    what = f"{counts} images of {height} × {width}, in {classes} class{'es' * (classes > 1)}"
    return "; ".join([f"Read {what}", *source.remarks]) + "."
