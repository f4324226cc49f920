"""A folder of pictures for each class."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from ...errors import InputError
from ..photos.decoding import (
    border,
    colour,
    grey,
    has_pictures,
    is_hidden,
    natural_order,
    opened,
    pictures_in,
)
from .limits import check_size

Opener = Callable[[], AbstractContextManager[Image.Image]]

_LARGEST_KEPT_SIDE = 64


class ReadOptions(NamedTuple):
    """How pictures are to become images."""

    names: list[str] | None = None  # the classes, in the order of their labels
    shape: tuple[int, ...] | None = None
    are_garments: bool = False


def class_folders(folder: Path) -> list[Path]:
    visible = (
        path for path in folder.iterdir() if path.is_dir() and not is_hidden(Path(path.name))
    )
    return sorted((path for path in visible if has_pictures(path)), key=natural_order)


def class_names(folders: list[Path]) -> list[str] | None:
    """The classes in the order of their labels, or None if the folders' names are the labels."""
    names = sorted(
        {Path(path.name) for folder in folders for path in class_folders(folder)}, key=natural_order
    )
    return None if all(name.name.isdecimal() for name in names) else [name.name for name in names]


def read_class_folders(folder: Path, wanted: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    files, labels, names = [], [], wanted.names
    for path in class_folders(folder):
        if not (path.name in names if names else path.name.isdecimal()):
            known = ", ".join(names) if names else "0, 1, 2, ..."
            raise InputError(f"{path} is none of the model's classes ({known}); rename the folder")
        files += (pictures := pictures_in(path))
        labels += [names.index(path.name) if names else min(int(path.name), 2**31)] * len(pictures)
    return as_pixels([partial(opened, file) for file in files], wanted, folder), np.array(labels)


def as_pixels(
    pictures: Sequence[Opener],
    wanted: ReadOptions,
    origin: Path,
    any_ground: bool = False,
) -> np.ndarray:
    """Small pictures on black, of the commonest size, stay as they are. The rest are prepared."""
    from ..photos.centring import prepared  # these load scipy
    from ..photos.garments import prepared_garment

    height, width = wanted.shape or _commonest_shape(pictures[:: len(pictures) // 200 + 1])
    check_size(len(pictures) * height * width, origin)
    prepare = prepared_garment if wanted.are_garments else prepared
    images = np.zeros((len(pictures), height, width), np.uint8)
    for image, opener in zip(images, pictures, strict=True):
        with opener() as picture:
            levels = grey(picture)
            photo = colour(picture) if wanted.are_garments else levels
        if levels.shape == image.shape and (any_ground or np.median(border(levels)) < 0.1):
            image[:] = np.round(levels * 255)
        elif (pixels := prepare(photo, (height, width))) is not None:
            image[:] = pixels
    return images


def _commonest_shape(pictures: Sequence[Opener]) -> tuple[int, ...]:
    shapes: Counter[tuple[int, int]] = Counter()
    for opener in pictures:
        with opener() as picture:
            shapes[picture.height, picture.width] += 1
    shape, count = shapes.most_common(1)[0]
    return shape if max(shape) <= _LARGEST_KEPT_SIDE and 2 * count > len(pictures) else (28, 28)
