"""Data sets: the bundled sample, downloads, and the user's own files."""

import hashlib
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
from .errors import InputError
from .idx import read_idx

Split = Literal["train", "test"]

SAMPLE = Path(__file__).parent.parent / "sample"
_DOWNLOADS = {"mnist": "MNIST", "fashion": "FashionMNIST"}  # torchvision's classes
_PREFIXES = {"train": "train", "test": "t10k"}


class Images(NamedTuple):
    pixels: Tensor  # uint8 [count, height, width]
    labels: Tensor  # int64 [count]

    def take(self, indices: Tensor | slice) -> "Images":
        return Images(self.pixels[indices], self.labels[indices])

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.pixels.contiguous().numpy())
        digest.update(self.labels.contiguous().numpy())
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
            f"there is no {source}; --data takes a folder of IDX files, or sample, mnist or fashion"
        )
    return path


def read_split(path: Path, split: Split) -> Images:
    prefix = _PREFIXES[split]
    files = [_find(path, f"{prefix}-{kind}-ubyte") for kind in ("images-idx3", "labels-idx1")]
    return checked(*map(read_idx, files), origin=files[0])


def checked(pixels: np.ndarray, labels: np.ndarray, origin: Path) -> Images:
    if pixels.ndim != 3 or labels.ndim != 1 or len(pixels) != len(labels) or not pixels.size:
        raise InputError(
            f"{origin} has images of shape {list(pixels.shape)} and labels of shape "
            f"{list(labels.shape)}; give [count, height, width] and [count], with a count above 0"
        )
    if (labels < 0).any() or (labels != labels.round()).any():
        raise InputError(f"{origin} has labels that are not 0, 1, 2, ...; number the classes so")
    try:
        levels = pixel_levels(torch.from_numpy(pixels))
    except ValueError as error:
        raise InputError(f"{origin}: {error}") from None
    return Images(levels, torch.from_numpy(labels.astype(np.int64)))


def _find(folder: Path, name: str) -> Path:
    for candidate in (folder / name, folder / f"{name}.gz"):
        if candidate.is_file():
            return candidate
    raise InputError(f"{folder} has no {name} or {name}.gz; point --data at the IDX files' folder")


def _downloaded(name: str) -> Path:
    """A download goes to a temporary folder first, so that the cache is whole or absent."""
    folder = cache_folder() / "data" / name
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
