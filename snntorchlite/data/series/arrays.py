"""Reading series from the arrays x and y that a file holds."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ..formats.number_spelling import format_number
from ..reading_options import Reading
from .series import Label, Series, drop_negative_labels
from .time_axis import put_time_first, rows_are_steps


def series_from_arrays(
    x: np.ndarray, y: np.ndarray, reading: Reading, origin: Path, remarks: list[str]
) -> Series:
    """Interpret x and its labels, and append to `remarks` how."""
    x = to_values(x, origin)
    if x.ndim == 1:
        x = x[:, None]
    if x.ndim == 3 and y.ndim >= 2 and x.shape[2] != y.shape[1] == x.shape[1]:
        reading = reading._replace(shape=[x.shape[2]])  # a label at each step shows which is time
    items = split_into_sequences(x, reading, origin, remarks)
    count, steps = len(items), len(items[0])
    y = _decode_labels(y, count, steps, origin, remarks)
    if y.shape not in ((count,), (count, steps)):
        raise InputError(
            f"{origin} has sequences of shape {list(x.shape)} and labels of shape {list(y.shape)}; "
            "give [sequences, T, channels], and [sequences] or [sequences, T]"
        )
    names = _spell_labels(y.ravel())
    if y.ndim == 2:
        names = drop_negative_labels(names, remarks)
        labels: list[Label] = [names[i : i + steps] for i in range(0, len(names), steps)]
        return Series(drop_end_marker(items, remarks), labels)
    if x.ndim == 2 and rows_are_steps(x, names, x.shape[1] == 1, reading, origin):
        remarks.append("a step in each row")
        return Series([x], [drop_negative_labels(names, remarks)], is_continuous=True)
    return Series(drop_end_marker(items, remarks), list(names))


def split_into_sequences(
    x: np.ndarray, reading: Reading, origin: Path, remarks: list[str]
) -> list[np.ndarray]:
    """Split x [count, T], [count, T, ...] or [count, channels, T] into items [T, ...]."""
    x = to_values(x, origin)
    if x.ndim == 2:
        return list(x[..., None])
    return put_time_first(list(x), reading, origin, remarks)


def drop_end_marker(items: list[np.ndarray], remarks: list[str]) -> list[np.ndarray]:
    """Drop the last step of spike trains that all end in −1, as in the QT Database's files."""
    for item in items:
        if len(item) < 2 or (item[-1, 0] != -1).any() or not np.isin(item[:-1], (0, 1)).all():
            return items
    remarks.append("the last step is an end marker, and is dropped")
    return [item[:-1] for item in items]


def to_values(x: np.ndarray, origin: Path) -> np.ndarray:
    if not x.ndim or not x.size or x.dtype.kind not in "buif":
        raise InputError(
            f"{origin} has sequences of shape {list(x.shape)} and type {x.dtype}; give numbers, as "
            "[sequences, T, channels]"
        )
    # One-byte values, such as spikes, are kept as they are to save memory.
    return np.ascontiguousarray(x, x.dtype if x.dtype.itemsize == 1 else np.float32)


def _spell_labels(y: np.ndarray) -> list[str]:
    distinct, positions = np.unique(y, return_inverse=True)
    spell = str.strip if y.dtype.kind == "U" else format_number
    return np.array([spell(value) for value in distinct.tolist()], object)[positions].tolist()


def _decode_labels(
    y: np.ndarray, count: int, steps: int, origin: Path, remarks: list[str]
) -> np.ndarray:
    """Drop axes of size 1 and decode one-hot labels, which should leave [count] or [count, T]."""
    if y.size == count and y.ndim <= 2:  # MATLAB saves a vector as a row or a column
        y = y.ravel()
    if y.shape == (count, steps, 1):
        y = y[..., 0]
    if y.ndim not in (2, 3) or not y.size or y.dtype.kind == "U" or not np.isin(y, (0, 1)).all():
        return y
    if y.ndim == 2 and y.shape[1] == steps:
        # These are either two classes with a label at each step, or T classes in one-hot form.
        if (y.sum(1) == 1).all() and steps < count:
            remarks.append(f"labels of {steps} values with a single 1 taken as one-hot")
            return y.argmax(1)
        return y
    ones = y.sum(-1)
    if (ones > 1).any() or (y.ndim == 2 and (ones == 0).any()):
        raise InputError(f"{origin} gives several labels at once, or none; keep one for each")
    if (ones == 0).any():
        remarks.append("steps without a label count as class 0")
    return y.argmax(-1)
