"""The interface that every kind of data set has: splits, class names, reading and a summary."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from ...errors import InputError
from ..discovery.file_names import Split
from ..discovery.layout_detection import LayoutSearch, detect_layout
from ..discovery.layout_types import DataLayout
from ..examples.base import ExamplesT
from ..examples.labels import distinct_labels
from ..formats import zip_archive

OptionsT = TypeVar("OptionsT")

_MAX_ZIP_FILES = 8
_SPLIT_ADJECTIVES: dict[Split, str] = {
    "train": "training",
    "validation": "validation",
    "test": "test",
    "all": "labelled",
}


class DataSet(ABC, Generic[ExamplesT, OptionsT]):
    """The data at one path, in any supported format. Create one with `open`.

    A subclass for a new kind of data defines `_search`, `class_names` and `_read`.

    Attributes:
        remarks: what the user should know about how the files were interpreted.
        settings: the recipe's keys that reading has decided, by table, to be kept with the model.
        unpacked: the temporary folder of each zip file that has been unpacked.
        label_advice: a sentence to append to a message about labels that look wrong.
    """

    label_advice = ""

    def __init__(self, path: Path, cleanup: ExitStack) -> None:
        self.path = path
        self.remarks: list[str] = []
        self.settings: dict[str, dict[str, Any]] = {"model": {}, "reading": {}}
        self.unpacked: dict[Path, Path] = {}
        self._unpacked_bytes = 0
        self._cleanup = cleanup

    @classmethod
    @contextmanager
    def open(cls, path: Path, **options: Any) -> Iterator[Self]:
        """Open the data at `path`, and delete whatever was unpacked when the block ends.

        Where a folder or a zip file holds several data sets, `path` may end in the name of one,
        as in gzip.zip/emnist-digits. `options` go to the subclass's constructor.
        """
        with ExitStack() as cleanup:
            dataset = cls(path, cleanup, **options)
            try:
                yield dataset
            except InputError as error:
                # The user knows the zip file, but not the temporary folder.
                message = str(error)
                for zip_file, folder in reversed(dataset.unpacked.items()):
                    message = message.replace(str(folder), str(zip_file))
                raise InputError(message) from None

    @cached_property
    def splits(self) -> list[Split]:
        """The splits that have labels. Data whose files name no split has the one split "all"."""
        splits = dict.fromkeys(part.name.split for part in self._source.parts)
        return [split for split in splits if split and self._has_labels(split)]

    @property
    def is_unsplit(self) -> bool:
        """Whether the data is a single collection, whatever split its files are named after."""
        return len(self.splits) == 1

    @property
    def has_validation_split(self) -> bool:
        return not self.is_unsplit and "validation" in self.splits

    @property
    def test_split(self) -> Split | None:
        """The split to evaluate a model on, or None if the data is unsplit."""
        if self.is_unsplit:
            return None
        if "validation" in self.splits and "test" not in self.splits:
            return "validation"
        return "test"

    @abstractmethod
    def class_names(self) -> list[str] | None:
        """The class names in label order, or None if the classes have only numbers."""

    def read(self, split: Split, options: OptionsT) -> ExamplesT:
        """Read one split. Unsplit data is read whole, whichever split is asked for."""
        if self.is_unsplit:
            split = self.splits[0]
        if split not in self.splits:
            raise self._missing_split_error(split)
        remarks: list[str] = []
        examples = self._read(split, options, remarks)
        self.remarks += remarks
        return examples

    def read_splits(self, splits: Sequence[Split], options: OptionsT) -> dict[Split, ExamplesT]:
        """Read several splits for the same model."""
        return {split: self.read(split, options) for split in splits}

    def summarize(self, splits: Mapping[Split, ExamplesT]) -> str:
        """One sentence that tells the user what was read, and how it was interpreted."""
        sizes = [
            f"{len(examples.labels):,} {_SPLIT_ADJECTIVES[split]}"
            for split, examples in splits.items()
        ]
        listed = sizes[0] if len(sizes) == 1 else f"{', '.join(sizes[:-1])} and {sizes[-1]}"
        description = next(iter(splits.values())).describe()
        count = len(distinct_labels(*(examples.labels for examples in splits.values())))
        classes = f"{count} classes" if count > 1 else f"{count} class"
        remarks = dict.fromkeys(self.remarks)  # each only once
        return "; ".join([f"Read {listed} {description}, in {classes}", *remarks]) + "."

    def training_warnings(self) -> list[str]:
        """What the user should check before training on the splits that have been read."""
        return []

    def test_warnings(self, options: OptionsT) -> list[str]:
        """What the user should check before trusting an accuracy that is measured on this data."""
        return []

    @abstractmethod
    def _search(self) -> LayoutSearch:
        """Describe which files can hold this kind of data."""

    @abstractmethod
    def _read(self, split: Split, options: OptionsT, remarks: list[str]) -> ExamplesT:
        """Read a split that exists, and append to `remarks` how its files were interpreted."""

    def _has_labels(self, split: Split) -> bool:
        return True

    def _missing_split_error(self, split: Split) -> InputError:
        return InputError(
            f"{self.path} has no {split} split; add one, or point --data at a single split"
        )

    @cached_property
    def _source(self) -> DataLayout:
        """The format of the data, and the files of each split."""
        return self._find_files()

    def _find_files(self) -> DataLayout:
        if self.path.exists():
            source = detect_layout(self.path, None, self._search())
        else:  # the path ends in the name of one data set among several
            source = detect_layout(self.path.parent, self.path.name, self._search())
        self.remarks += source.remarks
        return source

    @cached_property
    def _temporary_folder(self) -> Path:
        folder = tempfile.TemporaryDirectory(prefix="snntorchlite-", ignore_cleanup_errors=True)
        return Path(self._cleanup.enter_context(folder))

    def _unpack(self, *zip_files: Path) -> Path:
        """Unpack zip files that belong together, and return one folder with all their contents."""
        if len(self.unpacked) + len(zip_files) > _MAX_ZIP_FILES:
            raise InputError(
                f"{self.path} holds over {_MAX_ZIP_FILES} zip files; unpack those that belong to "
                "the data set"
            )
        parent = self._temporary_folder / str(len(self.unpacked))
        for zip_file in zip_files:
            folder = parent / zip_file.stem if len(zip_files) > 1 else parent
            folder.mkdir(parents=True, exist_ok=True)
            self.unpacked[zip_file] = folder
            self._unpacked_bytes += zip_archive.unpack(zip_file, folder, self._unpacked_bytes)
        return parent
