"""Data sets: the bundled sample, downloads, and the user's own files."""

import hashlib
import math
import shutil
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._files import cache_folder
from ..encoding import pixel_levels
from ..neurons.constants import check
from .data_sources import Source, identify
from .errors import InputError
from .formats import class_folders
from .formats.idx import read_idx
from .formats.npz import read_npz
from .formats.table import read_table
from .recipe import MOST_CLASSES

Split = Literal["train", "test"]

SAMPLE = Path(__file__).parent.parent / "sample"
_DOWNLOADS = {"mnist": "MNIST", "fashion": "FashionMNIST"}  # torchvision's classes


class Images(NamedTuple):
    pixels: Tensor  # uint8 [count, height, width]
    labels: Tensor  # int64 [count]

    def take(self, indices: Tensor | slice) -> "Images":
        return Images(self.pixels[indices], self.labels[indices])

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.pixels.contiguous().numpy().data)
        digest.update(self.labels.contiguous().numpy().data)
        return digest.hexdigest()[:16]


def locate(source: str) -> Path:
    """The path of a data set: the user's own, "sample", or "mnist" or "fashion" in the cache."""
    if source == "sample":
        return SAMPLE
    if source in _DOWNLOADS:
        return _downloaded(_DOWNLOADS[source])
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(
            f"there is no {source}; --data takes a file or folder, or sample, mnist or fashion"
        )
    return path


def name_of(path: Path) -> str:
    """What `locate` takes to find this path again, from any folder."""
    known = {SAMPLE: "sample"} | {_cached(kind): name for name, kind in _DOWNLOADS.items()}
    return known.get(path, str(path.resolve()))


def _cached(kind: str) -> Path:
    return cache_folder() / "data" / kind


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
        return _checked(_same_in_all(files[0]), _same_in_all(files[1]), files[0][0])
    (origin,) = source.parts.get(split) or source.parts["all"]
    if source.kind == "pictures":
        return _checked(*class_folders.read_class_folders(origin, names, shape), origin=origin)
    return _checked(
        *(read_npz(origin, split) if source.kind == "npz" else read_table(origin)), origin=origin
    )


def has_test_set(path: Path) -> bool:
    return "all" not in identify(path).parts


def hold_out(everything: Images) -> tuple[Images, Images]:
    """A training and a test set from data that has no split; the test is a fixed seventh."""
    order = torch.randperm(len(everything.labels), generator=torch.Generator().manual_seed(0))
    size = -(-len(order) // 7)
    return everything.take(order[size:]), everything.take(order[:size])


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


def _checked(pixels: np.ndarray, labels: np.ndarray, origin: Path) -> Images:
    if pixels.ndim == 2 and (side := math.isqrt(pixels.shape[1])) ** 2 == pixels.shape[1]:
        pixels = pixels.reshape(len(pixels), side, side)
    if pixels.ndim == 4 and 1 in (pixels.shape[1], pixels.shape[3]):
        pixels = pixels[:, 0] if pixels.shape[1] == 1 else pixels[..., 0]
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if pixels.ndim != 3 or labels.ndim != 1 or len(pixels) != len(labels) or not pixels.size:
        raise InputError(
            f"{origin} has images of shape {list(pixels.shape)} and labels of shape "
            f"{list(labels.shape)}; give [count, height, width] and [count], with a count above 0"
        )
    labels = labels.astype(np.float64)
    if (wrong := ~np.isin(labels, np.arange(MOST_CLASSES))).any():
        raise InputError(
            f"{origin} has the label {labels[wrong][0]:g}; "
            f"number the classes from 0 to at most {MOST_CLASSES - 1}"
        )
    if pixels.dtype != np.uint8:
        pixels = pixels.astype(np.float32, copy=False)
        if pixels.max() > 1:  # levels from 0 to 255
            if pixels.max() > 255:
                raise InputError(
                    f"{origin} has the pixel value {pixels.max():g}; scale them to 0...255"
                )
            pixels = pixels / 255
    try:
        levels = pixel_levels(torch.from_numpy(np.ascontiguousarray(pixels)))
    except ValueError as error:
        raise InputError(f"{origin}: {error}") from None
    return Images(levels, torch.from_numpy(labels).long())


def _downloaded(name: str) -> Path:
    """A download goes to a temporary folder first, so that the cache is whole or absent."""
    folder = _cached(name)
    if folder.is_dir():
        return folder
    import torchvision

    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as partial, redirect_stdout(sys.stderr):
            print(f"Downloading {name} to {folder}")
            getattr(torchvision.datasets, name)(partial, download=True)
            if not folder.is_dir():  # another process may have been quicker
                shutil.move(Path(partial, name, "raw"), folder)
    except Exception as error:  # torchvision passes on whatever the network or the disk raises
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"could not download {name} ({cause}); put its four IDX files in a folder and pass "
            "--data FOLDER, or pass --data sample"
        ) from None
    return folder


def mnist_sample(split: Split = "train") -> tuple[Tensor, Tensor]:
    """The MNIST images inside the package, uint8 [N, 28, 28], and their labels [N].

    "train" has 7,000 of MNIST's training images, and "test" 1,500 of its test images.
    """
    check("split", split, ("train", "test"))
    return read_split(SAMPLE, split)
