"""Reads a split that has one folder of pictures for each class."""

from functools import partial
from pathlib import Path

import numpy as np

from ..file_listing import has_pictures, is_hidden, list_pictures, natural_sort_key
from ..photos.decoding import open_picture
from .class_to_index import label_for_class, sort_class_names
from .picture_pixels import ImageOptions, PictureKind, decode_pictures


def list_class_folders(folder: Path) -> list[Path]:
    """The visible subfolders that hold pictures, in natural order."""
    subfolders = [path for path in folder.iterdir() if path.is_dir()]
    visible = [path for path in subfolders if not is_hidden(Path(path.name))]
    return sorted(filter(has_pictures, visible), key=natural_sort_key)


def read_class_names(split_folders: list[Path]) -> list[str] | None:
    """The classes of all splits in label order, or None if the folders' names are the labels."""
    names: list[str] = []
    for split_folder in split_folders:
        names += [folder.name for folder in list_class_folders(split_folder)]
    return sort_class_names(names)


def read_class_folders(
    split_folder: Path, options: ImageOptions
) -> tuple[np.ndarray, np.ndarray, PictureKind]:
    """Read a split as uint8 pixels and labels [count], and also return what the pictures show."""
    files: list[Path] = []
    labels: list[int] = []
    for folder in list_class_folders(split_folder):
        label = label_for_class(folder.name, options.class_names, folder)
        pictures = list_pictures(folder)
        files += pictures
        labels += [label] * len(pictures)
    openers = [partial(open_picture, file) for file in files]
    pixels, kind = decode_pictures(openers, options, split_folder)
    return pixels, np.array(labels), kind
