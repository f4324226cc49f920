"""A data set, whatever its format: its splits, its classes' names, and how it was taken."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from torch import Tensor

from ..._checks import check
from ...errors import InputError
from ..discovery import known_datasets
from ..discovery.file_names import Role, Split
from ..discovery.layouts import Part, Search, Source, for_images, identify
from ..discovery.locations import SAMPLE
from ..examples.images import Images, as_images
from ..formats import archive, class_folders, npz, parquet
from ..formats.class_folders import ReadOptions
from ..formats.columns import NoLabels, Table
from ..formats.idx import read_idx
from ..formats.table import read_table

_MOST_ZIPS = 8
_ANY = ReadOptions()


class DataSet:
    """See `open_data`. `remarks` gathers what a user should know of how the data was taken."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path, self._stack = path, stack
        self.unpacked: dict[Path, Path] = {}  # each zip file's folder
        self._unpacked_bytes = 0
        self.remarks: list[str] = []

    @cached_property
    def _source(self) -> Source:
        place, wanted = (
            (self.path, None) if self.path.exists() else (self.path.parent, self.path.name)
        )
        source = identify(place, wanted, self._search())
        self.remarks += source.remarks
        return source

    def _search(self) -> Search:
        return for_images(self._unpack)

    @cached_property
    def splits(self) -> list[Split]:
        """Those that have labels; "all" if there is only one, and no other is missed."""
        source, found = self._source, []
        for split in dict.fromkeys(part.name.split for part in source.parts):
            assert split is not None
            try:
                if source.kind in ("table", "parquet") and split in ("validation", "test"):
                    self._table(split, _ANY, most=1)
                found.append(split)
            except NoLabels:
                if len(source.parts) == len(source.of(split)):
                    raise
                self.remarks.append(
                    f"{source.of(split)[0].path.name} is left out: it has no labels"
                )
        return found

    @property
    def test_split(self) -> Split | None:
        """What to measure a model on. None for data in one piece, whatever its name."""
        first = self._source.parts[0]
        is_numpy = first.member or first.path.suffix.lower() == ".npy"
        may_be_whole = self._source.kind != "arrays" or (is_numpy and self.splits == ["train"])
        if len(self.splits) == 1 and (may_be_whole or "all" in self.splits):
            return None
        return "validation" if "validation" in self.splits and "test" not in self.splits else "test"

    @property
    def is_pictures(self) -> bool:
        return self._source.kind == "pictures"

    @property
    def is_transposed(self) -> bool:
        return known_datasets.is_emnist(self._source.parts[0])

    def class_names(self) -> list[str] | None:
        """The names of the classes, if the data set has any but their numbers."""
        kind, parts, _ = self._source
        if kind == "pictures":
            return class_folders.class_names([part.path for part in parts])
        return (
            parquet.class_names(parts[0].path)
            if kind == "parquet"
            else known_datasets.class_names(parts[0])
        )

    def read(self, split: Split, wanted: ReadOptions = _ANY) -> Images:
        """A split, or all of data that is in one piece."""
        split = split if self.test_split else self.splits[0]
        source, remarks = self._source, []
        if source.kind == "arrays":
            pixels, labels = self._array(split, "images"), self._array(split, "labels")
            remarks.append("labels from arrays of their own")
        elif split not in self.splits:
            raise InputError(
                f"{self.path} has no {split} split; add one, or point --data at a part"
            )
        elif source.kind == "pictures":
            pixels, labels = class_folders.read_class_folders(source.of(split)[0].path, wanted)
            remarks.append("labels from the folders' names")
        else:
            pixels, labels, remarks = self._table(split, wanted)
        origin = (source.of(split, "images") or source.of(split))[0].path
        images = as_images(pixels, labels, origin, remarks)
        if self.is_transposed:
            images = images.transposed()
            remarks.append("turned upright, since EMNIST is stored transposed")
        self.remarks += [remark for remark in remarks if remark not in self.remarks]
        return images

    def _table(self, split: Split, wanted: ReadOptions, most: int | None = None) -> Table:
        paths = [part.path for part in self._source.of(split)]
        if self._source.kind == "parquet":
            return parquet.read_parquet(paths, wanted, most)
        return read_table(paths[0], most)

    def _array(self, split: Split, role: Role) -> np.ndarray:
        if not (copies := self._source.of(split, role)):
            raise _missing(self._source.parts[0], split, role, self.path)
        array = _read(copies[0])
        for other in copies[1:]:
            # An unpacked file beside its archive, as torchvision leaves them, is no rival.
            is_archive = (
                other.path.suffix == ".gz"
                and other._replace(path=other.path.with_suffix("")) in copies
            )
            if not is_archive and not np.array_equal(array.ravel(), _read(other).ravel()):
                names = (
                    f"{p.path} ({p.member})" if p.member else p.path for p in (copies[0], other)
                )
                raise InputError(
                    "{} and {} differ; point --data at one data set's folder".format(*names)
                )
        return array

    @cached_property
    def _scratch(self) -> Path:
        folder = tempfile.TemporaryDirectory(prefix="snntorchlite-", ignore_cleanup_errors=True)
        return Path(self._stack.enter_context(folder))

    def _unpack(self, *paths: Path) -> Path:
        if len(self.unpacked) + len(paths) > _MOST_ZIPS:
            raise InputError(
                f"{self.path} holds over {_MOST_ZIPS} zip files; unpack the data set's own"
            )
        together = self._scratch / str(len(self.unpacked))
        for path in paths:
            folder = self.unpacked[path] = together / path.stem if len(paths) > 1 else together
            folder.mkdir(parents=True, exist_ok=True)
            self._unpacked_bytes += archive.unpack(path, folder, self._unpacked_bytes)
        return together


@contextmanager
def open_data(path: Path, kind: Callable[[Path, ExitStack], Any] = DataSet) -> Iterator[Any]:
    """The data at `path`, which may also be "<folder or zip file>/<one set's name>"."""
    with ExitStack() as stack:
        data = kind(path, stack)
        try:
            yield data
        except InputError as error:  # name the zip file, not where it was unpacked
            message = str(error)
            for zipped, folder in reversed(data.unpacked.items()):
                message = message.replace(str(folder), str(zipped))
            raise InputError(message) from None


def _read(part: Part) -> np.ndarray:
    if part.member or part.path.suffix.lower() == ".npy":
        return npz.read_array(part.path, part.member)
    array = read_idx(part.path)
    return known_datasets.classes_of(array) if part.name.role == "labels" else array


def _missing(other: Part, split: Split, role: Role, place: Path) -> InputError:
    if other.member or other.path.suffix.lower() == ".npy":
        name = ("x" if role == "images" else "y") + f"_{split}" * (split != "all")
        return InputError(
            f"{place} has no array {name}, nor {split} {role} by another name; add it"
        )
    name = f"{'t10k' if split == 'test' else split}-{role}-idx{3 if role == 'images' else 1}-ubyte"
    return InputError(f"{place} has no {name}, gzipped or not; put it beside the others")


def read_split(path: Path, split: Split) -> Images:
    with open_data(path) as data:
        return data.read(split, ReadOptions(data.class_names()))


def mnist_sample(split: Literal["train", "test"] = "train") -> tuple[Tensor, Tensor]:
    """The MNIST images inside the package, uint8 [N, 28, 28], and their labels [N].

    "train" has 7,000 of MNIST's training images, and "test" 1,500 of its test images.
    """
    check("split", split, ("train", "test"))
    return read_split(SAMPLE, split)
