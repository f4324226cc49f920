"""Working out what kind of data set is at a path, and which file is which part of it."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..file_listing import is_hidden
from ..formats import array_files
from ..formats.file_checks import starts_with
from ..formats.zip_archive import is_zip
from .file_names import ParsedName, parse_name
from .file_selection import ambiguity_error, select_data_set
from .layout_types import DataKind, DataLayout, DataPart
from .picture_split_folders import find_picture_parts, has_one_class_only, select_picture_splits

_MAX_DEPTH = 3  # how many folders below the given one are searched
_MAX_FOLDERS = 2000
_IDX_NAME = re.compile(r"(images|labels)[-_.]idx\d[-_.](ubyte|int)( ?\(\d+\))?(\.gz)?$", re.I)
_CSV_NAME = re.compile(r"\.(csv|tsv)(\.gz)?$", re.I)
_TEXT_TABLE_NAME = re.compile(r"\.(train|test|txt|dat|data)(\.gz)?$", re.I)  # as USPS's zip.train
_PARQUET_NAME = re.compile(r"\.parquet$", re.I)
_PARQUET_MAGIC = b"PAR1"


class LayoutSearch(NamedTuple):
    """What to look for, which differs between images and sequences."""

    # Given a folder, the files below it and the name of the wanted data set, if there is one,
    # this returns the layout, or None if it finds no data.
    find_layout: Callable[[Path, list[Path], str | None], DataLayout | None]
    accepted_formats: str  # for the error, if nothing is found
    unpack: Callable[..., Path]  # unpacks zip files, and returns the folder with their contents


def make_image_search(unpack: Callable[..., Path]) -> LayoutSearch:
    """Return the search for a data set of images."""
    accepted_formats = (
        "IDX files such as train-images-idx3-ubyte, an .npz, a CSV, parquet files, or a folder of "
        "pictures for each class. Sound, events and other sequences need the recipe speech, nmnist "
        "or series"
    )
    return LayoutSearch(_find_image_layout, accepted_formats, unpack)


def detect_layout(path: Path, set_name: str | None, search: LayoutSearch) -> DataLayout:
    """Find the data set in a file or a folder. `set_name` picks one where there are several."""
    if path.is_file():
        return _detect_in_file(path, set_name, search)
    return _detect_in_folder(path, set_name, search)


def find_files_by_name(folder: Path, files: list[Path], pattern: re.Pattern[str]) -> list[DataPart]:
    """Return a part for each of the files below `folder` whose name matches the pattern."""
    return name_files(folder, [file for file in files if pattern.search(file.name)])


def name_files(folder: Path, files: list[Path]) -> list[DataPart]:
    """Return a part for each of the files below `folder`, with what its path says."""
    return [_add_folder_names(DataPart(file, parse_name(file.name)), folder) for file in files]


def find_arrays(folder: Path, files: list[Path], suffix: str) -> list[DataPart]:
    """Return a part for each array of images or labels in the files that have this suffix."""
    parts = []
    for file in files:
        if file.suffix.lower() == suffix:
            parts += [_add_folder_names(part, folder) for part in _list_arrays(file)]
    return parts


def _detect_in_folder(folder: Path, set_name: str | None, search: LayoutSearch) -> DataLayout:
    files = _list_files_below(folder)
    if layout := search.find_layout(folder, files, set_name):
        return layout

    archives = [file for file in files if file.suffix.lower() == ".zip"]
    if not archives:
        raise InputError(f"{folder} holds no data set; it needs {search.accepted_formats}")
    # Zip files that name a split, as Kaggle's train.csv.zip and test.csv.zip do, are one data set.
    splits = [file for file in archives if parse_name(file.name).split]
    if not splits and len(archives) > 1:
        raise ambiguity_error(archives[0], archives[1])
    chosen = splits or archives
    return detect_layout(search.unpack(*chosen), set_name, search)


def _detect_in_file(path: Path, set_name: str | None, search: LayoutSearch) -> DataLayout:
    name = parse_name(path.name)
    suffix = path.suffix.lower()
    if suffix in (".npz", ".mat") or (is_zip(path) and array_files.is_npz(path)):
        parts = _list_arrays(path)
        is_whole_set = len(parts) > 1 or (len(parts) == 1 and name.role is None)
        if is_whole_set:
            return select_data_set("arrays", parts, set_name, path)
        return _detect_around_array(path, set_name, search)
    if suffix == ".npy" or _IDX_NAME.search(path.name):
        return _detect_around_array(path, set_name, search)
    if is_zip(path):
        return detect_layout(search.unpack(path), set_name, search)
    if set_name:
        raise InputError(f"there is no {path / set_name}; point --data at {path}")
    kind: DataKind = "parquet" if starts_with(path, _PARQUET_MAGIC) else "table"
    return DataLayout(kind, [DataPart(path, ParsedName("all", None, name.stem))])


def _detect_around_array(path: Path, set_name: str | None, search: LayoutSearch) -> DataLayout:
    """Given a file with only images or only labels, find the rest of its data set beside it."""
    name = parse_name(path.name)
    if name.role is None:
        raise array_files.unnamed_arrays_error(path)
    siblings = _list_sibling_arrays(path)
    roles = {part.name.role for part in siblings}
    if len(roles) == 1:  # the others may be in subfolders
        return detect_layout(path.parent, set_name, search)
    return select_data_set("arrays", siblings, name.stem, path.parent)


def _list_sibling_arrays(path: Path) -> list[DataPart]:
    """List the arrays in all files of the same format in this file's folder, including its own."""
    is_idx = _IDX_NAME.search(path.name)
    parts = []
    for file in sorted(path.parent.iterdir()):
        if not file.is_file() or file.name.startswith("."):
            continue
        if is_idx:
            if _IDX_NAME.search(file.name):
                parts.append(DataPart(file, parse_name(file.name)))
        elif file.suffix.lower() == path.suffix.lower():
            parts += _list_arrays(file)
    return parts


def _find_image_layout(folder: Path, files: list[Path], set_name: str | None) -> DataLayout | None:
    for kind, parts in _find_image_candidates(folder, files):
        if parts and kind == "pictures":
            return select_picture_splits(parts, set_name, folder)
        if parts:
            return select_data_set(kind, parts, set_name, folder)
    return None


def _find_image_candidates(
    folder: Path, files: list[Path]
) -> Iterator[tuple[DataKind, list[DataPart]]]:
    """Yield the parts of each kind, the preferred kind first."""
    yield "arrays", find_files_by_name(folder, files, _IDX_NAME)
    yield "arrays", find_arrays(folder, files, ".npz")
    # A single folder of pictures is more likely an assets/ folder than the data, so it comes last.
    pictures = find_picture_parts(folder)
    if not has_one_class_only(pictures):
        yield "pictures", pictures
    yield "table", find_files_by_name(folder, files, _CSV_NAME)
    yield "parquet", find_files_by_name(folder, files, _PARQUET_NAME)
    yield "arrays", find_arrays(folder, files, ".npy")
    text_files = find_files_by_name(folder, files, _TEXT_TABLE_NAME)
    yield "table", [part for part in text_files if part.name.split]
    yield "pictures", pictures
    for file in files:
        if file.suffix.lower() == ".npz":
            raise array_files.unnamed_arrays_error(file)


def _list_arrays(path: Path) -> list[DataPart]:
    """List a file's arrays of images or labels, going by their names and by the file's."""
    file_name = parse_name(path.name)
    names: dict[str | None, ParsedName]
    if path.suffix.lower() == ".npy":
        names = {None: ParsedName(None, None, "")}
        is_single = True
    else:
        members = array_files.list_array_names(path)
        names = {member: parse_name(member) for member in members}
        is_single = len(members) == 1

    parts = []
    for member, (split, role, stem) in names.items():
        if (
            stem and ParsedName(split, role, "") in names.values()
        ):  # as y_train_onehot beside y_train
            continue
        if role is None and is_single:
            role = file_name.role
        if role is not None:
            parts.append(
                DataPart(path, ParsedName(split or file_name.split, role, file_name.stem), member)
            )
    return parts


def _add_folder_names(part: DataPart, root: Path) -> DataPart:
    """Complete a part's name from its folders, as in train/x.npy or mnist/test/0000.parquet."""
    split, role, stem = part.name
    folders = part.path.relative_to(root).parent.parts
    nearest_first = [parse_name(folder) for folder in reversed(folders)]
    if split is None:
        split = next((name.split for name in nearest_first if name.split), None)
    if part.path.suffix.lower() == ".parquet":  # a shard's own name ends in a hash
        stem = next((name.stem for name in nearest_first if name.stem), "")
    return part._replace(name=ParsedName(split, role, stem))


def _list_files_below(root: Path) -> list[Path]:
    """List the visible files down to `_MAX_DEPTH` folders below the root."""
    files = []
    for count, (parent, folders, names) in enumerate(os.walk(root, followlinks=True), start=1):
        if count > _MAX_FOLDERS:
            raise InputError(
                f"{root} holds over {_MAX_FOLDERS:,} folders; point --data at the data set's own "
                "folder"
            )
        # os.walk descends only into the folders that are left in this list.
        depth = len(Path(parent).relative_to(root).parts)
        if depth >= _MAX_DEPTH:
            folders.clear()
        else:
            folders[:] = sorted(name for name in folders if not is_hidden(Path(name)))
        files += [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
    return files
