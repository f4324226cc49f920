"""Reads the inputs or the labels of a split that is stored as arrays: IDX, NumPy or MATLAB."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ..discovery import mnist_quirks
from ..discovery.file_names import Role, Split
from ..discovery.layout_types import DataLayout, DataPart
from ..formats import array_files
from ..formats.idx import read_idx


def read_split_array(source: DataLayout, split: Split, role: Role, origin: Path) -> np.ndarray:
    """Read one array of a split. If several files hold that array, they must be equal."""
    copies = source.parts_of(split, role)
    if not copies:
        raise missing_array_error(source, split, role, origin)
    first, *others = copies
    array = _read_part(first)
    for other in others:
        if _is_gzipped_copy(other, copies):
            continue
        if not np.array_equal(array.ravel(), _read_part(other).ravel()):
            raise InputError(
                f"{_describe_part(first)} and {_describe_part(other)} differ; point --data at the "
                "folder of a single data set"
            )
    return array


def is_idx(source: DataLayout) -> bool:
    """Whether a data set of arrays consists of IDX files."""
    return _is_idx_file(source.parts[0])


def missing_array_error(source: DataLayout, split: Split, role: Role, origin: Path) -> InputError:
    """An error that gives the usual name of the missing file or array."""
    if is_idx(source):
        prefix = "t10k" if split == "test" else split
        dimensions = 3 if role == "images" else 1
        name = f"{prefix}-{role}-idx{dimensions}-ubyte"
        return InputError(f"{origin} has no {name}, gzipped or not; put it beside the other files")
    name = "x" if role == "images" else "y"
    if split != "all":
        name += f"_{split}"
    return InputError(f"{origin} has no array {name}, nor {split} {role} by another name; add it")


def _is_idx_file(part: DataPart) -> bool:
    return not part.member and part.path.suffix.lower() != ".npy"


def _read_part(part: DataPart) -> np.ndarray:
    if not _is_idx_file(part):
        return array_files.read_array(part.path, part.member)
    array = read_idx(part.path)
    return mnist_quirks.drop_qmnist_metadata(array) if part.name.role == "labels" else array


def _is_gzipped_copy(part: DataPart, copies: list[DataPart]) -> bool:
    """torchvision leaves each .gz file beside the file that it unpacked from it."""
    return part.path.suffix == ".gz" and part._replace(path=part.path.with_suffix("")) in copies


def _describe_part(part: DataPart) -> str:
    return f"{part.path} ({part.member})" if part.member else str(part.path)
