"""The one form in which every reader returns a camera's events."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..formats.file_checks import check_size

# The names that different programs give to each field.
FIELD_NAMES = {
    "t": ("t", "timestamp", "ts", "time", "timestamps"),
    "x": ("x", "xs"),
    "y": ("y", "ys"),
    "p": ("p", "polarity", "on", "pol", "ps"),
}
EVENT = np.dtype([("t", "<i8"), ("x", "<i2"), ("y", "<i2"), ("p", "i1")])  # t is in µs
MAX_SENSOR_SIDE = 2**15 - 1  # pixels


class CameraRecording(NamedTuple):
    events: np.ndarray  # with the fields t, x, y and p
    sensor_size: tuple[int, int] | None = None  # (width, height), if the file states it


def to_events(t: np.ndarray, x: np.ndarray, y: np.ndarray, p: np.ndarray, path: Path) -> np.ndarray:
    """Check the fields, and join them into one array. `t` is in µs, and `p` becomes 0 or 1."""
    if t.ndim != 1 or not t.shape == x.shape == y.shape == p.shape:
        raise InputError(
            f"{path} has fields of different lengths; give t, x, y and p for each event"
        )
    check_size(len(t) * EVENT.itemsize, path)
    if not (np.isfinite(t).all() and are_coordinates(x) and are_coordinates(y) and is_polarity(p)):
        raise InputError(
            f"{path} has an invalid event; give each a time t, whole pixels x and y from 0, and a "
            "polarity p of 0 and 1, or of −1 and 1"
        )
    events = np.empty(len(t), EVENT)
    events["t"] = np.round(t) if t.dtype.kind == "f" else t
    events["x"] = x
    events["y"] = y
    events["p"] = p > 0
    return events


def are_coordinates(values: np.ndarray) -> bool:
    is_on_sensor = ((values >= 0) & (values < MAX_SENSOR_SIDE)).all()
    return bool(is_on_sensor) and not (values.dtype.kind == "f" and (values % 1).any())


def is_polarity(values: np.ndarray) -> bool:
    return bool(((values == 1) | (values == 0) | (values == -1)).all())
