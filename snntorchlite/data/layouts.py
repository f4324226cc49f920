"""Working out what kind of data set lies at a path."""

import os
import re
from pathlib import Path
from typing import Literal, NamedTuple

from ..errors import InputError
from .formats.class_folders import class_folders
from .pictures.decoding import is_hidden

_DEEPEST = 3  # folders below the given one
_MOST_FOLDERS = 2000
_IDX_NAME = re.compile(
    r"(train|t10k|test)[-_.](images|labels)[-_.]idx\d[-_.]ubyte( ?\(\d+\))?(\.gz)?$"
)
_TABLE_NAME = re.compile(r"\.(csv|tsv)(\.gz)?$")


class Source(NamedTuple):
    kind: Literal["idx", "npz", "table", "pictures"]
    # The paths for "train" and "test", or for "all" if the data has no split. IDX files go by
    # "<split> images" and "<split> labels", and each may have several copies.
    parts: dict[str, list[Path]]


def identify(path: Path) -> Source:
    if path.is_file():
        if _IDX_NAME.search(path.name.lower()):
            return identify(path.parent)
        with path.open("rb") as file:
            is_archive = file.read(2) == b"PK"
        return (
            _npz(path) if is_archive or path.suffix == ".npz" else Source("table", {"all": [path]})
        )
    files = _files_below(path)
    parts: dict[str, list[Path]] = {}
    for found in files:
        if match := _IDX_NAME.search(found.name.lower()):
            parts.setdefault(f"{_split_of(match[1])} {match[2]}", []).append(found)
    if parts:
        return Source("idx", parts)
    if archives := [found for found in files if found.suffix.lower() == ".npz"]:
        return _npz(_only(archives))
    if pictures := _picture_source(path):
        return pictures
    if tables := [found for found in files if _TABLE_NAME.search(found.name.lower())]:
        return Source("table", _by_split(tables) or {"all": [_only(tables)]})
    raise InputError(
        f"{path} holds no data set; it needs IDX files such as train-images-idx3-ubyte, an .npz, a "
        "CSV, or a folder of pictures for each class"
    )


def _npz(path: Path) -> Source:
    return Source("npz", {"train": [path], "test": [path]})


def _picture_source(folder: Path) -> Source | None:
    inner = class_folders(folder)
    if splits := _by_split(inner):
        return (
            Source("pictures", splits)
            if all(class_folders(p[0]) for p in splits.values())
            else None
        )
    if len(inner) == 1 and (nested := _picture_source(inner[0])):  # as unzip tools leave them
        return nested
    return Source("pictures", {"all": [folder]}) if inner else None


def _split_of(name: str) -> str | None:
    words = set(re.split("[^a-z0-9]+", name.lower()))
    return (
        "train"
        if words & {"train", "training"}
        else "test"
        if words & {"test", "testing", "t10k"}
        else None
    )


def _by_split(paths: list[Path]) -> dict[str, list[Path]] | None:
    splits = {
        split: [p for p in paths if _split_of(p.name) == split] for split in ("train", "test")
    }
    if all(splits.values()):
        return {split: [_only(found)] for split, found in splits.items()}
    return None


def _only(paths: list[Path]) -> Path:
    if len(paths) > 1:
        raise InputError(f"both {paths[0]} and {paths[1]} could be the data; point --data at one")
    return paths[0]


def _files_below(folder: Path) -> list[Path]:
    files = []
    for number, (parent, folders, names) in enumerate(os.walk(folder, followlinks=True)):
        if number == _MOST_FOLDERS:
            raise InputError(
                f"{folder} holds over {_MOST_FOLDERS:,} folders; point --data at the data set's own"
            )
        too_deep = len(Path(parent).relative_to(folder).parts) >= _DEEPEST
        folders[:] = (
            [] if too_deep else sorted(name for name in folders if not is_hidden(Path(name)))
        )
        files += [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
    return files
