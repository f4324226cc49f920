"""Reading a split of a data set, whatever its format."""

from pathlib import Path
from typing import Literal

import numpy as np
from torch import Tensor

from ..errors import InputError
from ..neurons.constants import check
from .formats import class_folders
from .formats.idx import read_idx
from .formats.npz import read_npz
from .formats.table import read_table
from .images import Images, as_images
from .layouts import Source, identify
from .locations import SAMPLE

Split = Literal["train", "test"]


def class_names(path: Path) -> list[str] | None:
    """The names of the classes, if the data set has any but their numbers."""
    source = identify(path)
    folders = [paths[0] for paths in source.parts.values()]
    return class_folders.class_names(folders) if source.kind == "pictures" else None


def read_split(
    path: Path, split: Split, names: list[str] | None = None, shape: tuple[int, ...] | None = None
) -> Images:
    """A split, or everything if the data has none. `names` and `shape` are for picture folders."""
    source = identify(path)
    if source.kind == "idx":
        files = [_idx_copies(source, f"{split} {part}", path) for part in ("images", "labels")]
        return as_images(_same_in_all(files[0]), _same_in_all(files[1]), files[0][0])
    (origin,) = source.parts.get(split) or source.parts["all"]
    if source.kind == "pictures":
        return as_images(*class_folders.read_class_folders(origin, names, shape), origin=origin)
    return as_images(
        *(read_npz(origin, split) if source.kind == "npz" else read_table(origin)), origin=origin
    )


def has_test_set(path: Path) -> bool:
    return "all" not in identify(path).parts


def _idx_copies(source: Source, part: str, folder: Path) -> list[Path]:
    if part not in source.parts:
        name = (
            part.replace("test", "t10k")
            .replace(" images", "-images-idx3")
            .replace(" labels", "-labels-idx1")
        )
        raise InputError(f"{folder} has no {name}-ubyte, gzipped or not; put it beside the others")
    return source.parts[part]


def _same_in_all(copies: list[Path]) -> np.ndarray:
    array = read_idx(copies[0])
    for other in copies[1:]:
        # An unpacked file beside its archive, as torchvision leaves them, is no rival.
        if other != Path(f"{copies[0]}.gz") and not np.array_equal(array, read_idx(other)):
            raise InputError(
                f"{copies[0]} and {other} differ; point --data at one data set's folder"
            )
    return array


def mnist_sample(split: Split = "train") -> tuple[Tensor, Tensor]:
    """The MNIST images inside the package, uint8 [N, 28, 28], and their labels [N].

    "train" has 7,000 of MNIST's training images, and "test" 1,500 of its test images.
    """
    check("split", split, ("train", "test"))
    return read_split(SAMPLE, split)
