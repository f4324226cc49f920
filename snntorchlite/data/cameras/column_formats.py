"""Reading events from columns of numbers, in text files and in NumPy's files."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..formats import array_files
from ..formats.file_checks import format_suffix
from ..formats.text_table import read_text_table
from .fields import FIELD_NAMES, CameraRecording, are_coordinates, is_polarity, to_events

Columns = Mapping[str, np.ndarray]  # by name; a column without one has its position

_MICROSECONDS = {"s": 1e6, "sec": 1e6, "seconds": 1e6, "ms": 1e3, "us": 1, "µs": 1, "ns": 1e-3}
_NAME_AND_UNIT = re.compile(r"([a-z]+)[ _]*[(\[]?(\w*)[)\]]?")
_LATEST_MICROSECONDS = 1e17  # a later time since 1970 must be in ns
_LONGEST_SECONDS = 1e4  # fractional times that span more than this are in µs
_JUDGED_ROWS = 1000


def read_event_columns(path: Path) -> CameraRecording:
    columns = _read_columns(path)
    names = _find_fields_by_name(columns) or _find_fields_by_values(columns)
    if names is None:
        if any(column.ndim > 2 for column in columns.values()):
            raise InputError(
                f"{path} holds frames, and not events; they need no binning, so load them with "
                "numpy.load, or give the file to `train` or `predict` as it is"
            )
        raise InputError(
            f"{path} has no columns that are clearly t, x, y and p; name them so, in a header or "
            "as the arrays of an .npz file"
        )
    t, x, y, p = (columns[name] for name in names)
    return CameraRecording(to_events(_to_microseconds(t, names[0]), x, y, p, path))


def has_event_columns(path: Path) -> bool:
    """Whether a text or NumPy file holds events, and not other measurements."""
    try:
        if format_suffix(path) == ".npz":
            members = [name.removesuffix(".npy") for name in array_files.list_array_names(path)]
            if len(members) > 1:  # their names tell, so they need not be read
                return _find_fields_by_name(dict.fromkeys(members)) is not None
        columns = _read_columns(path, _JUDGED_ROWS)
    except InputError:
        return False
    if names := _find_fields_by_name(columns):
        _, x, y, p = (columns[name] for name in names)
        return are_coordinates(x) and are_coordinates(y) and is_polarity(p)
    return _find_fields_by_values(columns) is not None


def _read_columns(path: Path, max_rows: int | None = None) -> Columns:
    suffix = format_suffix(path)
    if suffix == ".npy":
        return _split_array(array_files.read_array(path, None))
    if suffix == ".npz":
        members = array_files.list_array_names(path)
        arrays = {name.removesuffix(".npy"): array_files.read_array(path, name) for name in members}
        return _split_array(*arrays.values()) if len(arrays) == 1 else arrays
    table = read_text_table(path, max_rows)
    names = [heading or str(column) for column, heading in enumerate(table.headings)]
    if len(names) == 4:  # this gives the place of a cell that is no number
        table.select_numbers([0, 1, 2, 3])
    return dict(zip(names, table.numbers.T, strict=True))


def _split_array(array: np.ndarray) -> Columns:
    if array.dtype.names:
        return {name: array[name].ravel() for name in array.dtype.names}
    if array.ndim == 2 and array.shape[1] == 4 and array.dtype.kind in "uif":
        return {str(position): column for position, column in enumerate(array.T)}
    return {"": array}


def _find_fields_by_name(columns: Mapping[str, object]) -> list[str] | None:
    """The names of the columns t, x, y and p. A name may end in a unit, as in "t [ms]"."""
    found = {}
    for name in columns:
        parts = _NAME_AND_UNIT.fullmatch(name.lower())
        for field, accepted in FIELD_NAMES.items():
            if parts and parts[1] in accepted and parts[2] in ("", "px", *_MICROSECONDS):
                found[field] = name
    return [found[field] for field in FIELD_NAMES] if len(found) == len(FIELD_NAMES) else None


def _find_fields_by_values(columns: Columns) -> list[str] | None:
    """Among four columns without names, time rises, polarity has two values, and x precedes y."""
    if list(columns) != ["0", "1", "2", "3"]:
        return None
    for order in ("txyp", "xytp", "xypt", "tpxy"):
        names = [str(order.index(field)) for field in FIELD_NAMES]
        t, x, y, p = (columns[name] for name in names)
        time_rises = (t[1:] >= t[:-1]).mean() > 0.99 if len(t) > 1 else True
        if time_rises and are_coordinates(x) and are_coordinates(y) and is_polarity(p):
            return names
    return None


def _to_microseconds(t: np.ndarray, name: str) -> np.ndarray:
    """Go by the unit in the name. Without one, whole numbers are µs, and fractions seconds."""
    parts = _NAME_AND_UNIT.fullmatch(name.lower())
    if parts and parts[2] in _MICROSECONDS:
        return t.astype(np.float64) * _MICROSECONDS[parts[2]]
    if t.max(initial=0) > _LATEST_MICROSECONDS:
        return t // 1000
    if t.dtype.kind == "f" and (t % 1).any() and np.ptp(t) < _LONGEST_SECONDS:
        return t.astype(np.float64) * _MICROSECONDS["s"]
    return t
