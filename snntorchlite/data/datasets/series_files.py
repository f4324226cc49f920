"""Reading series from any kind of table or array file, and joining those of several files."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..discovery.file_names import parse_name
from ..formats import array_files
from ..formats.array_files import ARRAY_SUFFIXES
from ..formats.file_checks import check_size, format_suffix
from ..reading_options import Reading
from ..series.archive_files import ARCHIVE_SUFFIXES, read_archive_file
from ..series.arrays import drop_end_marker, split_into_sequences, to_values
from ..series.labelling import fill_series, label_each_step
from ..series.series import Label, Series
from ..series.tables import read_labelled_table, read_unlabelled_table
from ..series.time_axis import put_time_first


def read_labelled_files(paths: Sequence[Path], reading: Reading, remarks: list[str]) -> Series:
    """Read files that hold their own labels."""

    def read(path: Path, reading: Reading) -> Series:
        if format_suffix(path) in ARCHIVE_SUFFIXES:
            return read_archive_file(path)
        return read_labelled_table(path, reading, remarks)

    parts = _read_each(paths, read, reading)
    parts = [fill_series(part, path, remarks) for part, path in zip(parts, paths, strict=True)]
    if any(part.is_continuous for part in parts):
        parts = [label_each_step(part) for part in parts]
    return _join(parts, paths)


def read_recording_files(
    paths: Sequence[Path], labels: Sequence[str], reading: Reading, remarks: list[str]
) -> Series:
    """Read files that each hold a recording, and give them these labels."""

    def read(path: Path, reading: Reading) -> Series:
        if format_suffix(path) not in ARRAY_SUFFIXES:
            return read_unlabelled_table(path, reading, remarks)
        x = to_values(_read_input_array(path), path)
        return Series([x[:, None] if x.ndim == 1 else x], [""])

    parts = _read_each(paths, read, reading)
    items = [item for part in parts for item in part.items]
    if not parts[0].columns:  # with headings, the columns are certainly the channels
        items = put_time_first(items, reading, paths[0], remarks)
    upright = iter(items)
    for index, (part, path, label) in enumerate(zip(parts, paths, labels, strict=True)):
        own_items = [next(upright) for _ in part.items]
        own_labels: list[Label] = [label] * len(own_items)
        parts[index] = fill_series(Series(own_items, own_labels, part.columns), path, remarks)
    return _join(parts, paths)


def read_unlabelled_series(path: Path, reading: Reading) -> list[np.ndarray]:
    """Read the recordings in one file, for a model whose input has the `shape` in `reading`."""
    suffix = format_suffix(path)
    if suffix in ARCHIVE_SUFFIXES:
        series = read_archive_file(path)
    elif suffix in ARRAY_SUFFIXES:
        items = drop_end_marker(_split_input_array(path, reading), remarks=[])
        series = Series(items, [])
    else:
        series = read_unlabelled_table(path, reading, remarks=[])
        if not series.columns:
            series = series._replace(items=put_time_first(series.items, reading, path, remarks=[]))
    return fill_series(series, path, remarks=[]).items


def _read_each(
    paths: Sequence[Path], read: Callable[[Path, Reading], Series], reading: Reading
) -> list[Series]:
    """The first file's headings choose the columns of the others, whatever their order."""
    parts = []
    size = 0
    for path in paths:
        part = read(path, reading)
        reading = reading._replace(columns=reading.columns or part.columns)
        size += sum(item.nbytes for item in part.items)
        check_size(size, path.parent)
        parts.append(part)
    return parts


def _join(parts: list[Series], paths: Sequence[Path]) -> Series:
    shape = parts[0].items[0].shape[1:]
    for part, path in zip(parts, paths, strict=True):
        if part.items[0].shape[1:] != shape:
            raise InputError(
                f"{path} has steps of the shape {list(part.items[0].shape[1:])}, but {paths[0]} "
                f"has {list(shape)}; give every file the same channels"
            )
    return parts[0]._replace(
        items=[item for part in parts for item in part.items],
        labels=[label for part in parts for label in part.labels],
    )


def _split_input_array(path: Path, reading: Reading) -> list[np.ndarray]:
    """The model's shape tells one recording from several."""
    x = _read_input_array(path)
    shape = tuple(reading.shape or ())
    if x.shape[1:] == shape or (x.ndim == 1 and shape == (1,)):
        return split_into_sequences(x[None], reading, path, remarks=[])
    if (x.shape[2:] or (1,)) == shape or (x.ndim == 3 and x.shape[1:2] == shape):
        return split_into_sequences(x, reading, path, remarks=[])
    if x.ndim == 2 and x.shape[:1] == shape:
        return split_into_sequences(x[None], reading, path, remarks=[])
    sizes = ", ".join(map(str, shape))
    raise InputError(
        f"{path} has the shape {list(x.shape)}; give [T, {sizes}] or [sequences, T, {sizes}]"
    )


def _read_input_array(path: Path) -> np.ndarray:
    """Read the file's only array, or the one that has a name such as x."""
    if format_suffix(path) == ".npy":
        return array_files.read_array(path, None)
    names = array_files.list_array_names(path)
    candidates = [name for name in names if parse_name(name).role == "images"] or names
    for_testing = [name for name in candidates if parse_name(name).split == "test"]
    if len(candidates) != 1 and len(for_testing) != 1:
        raise InputError(
            f"{path} holds {len(candidates)} arrays; keep only one, or name the input array x"
        )
    return array_files.read_array(path, (for_testing or candidates)[0])
