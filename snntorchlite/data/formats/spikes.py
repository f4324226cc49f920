"""Files of events: N-MNIST's recordings, and the HDF5 of Spiking Heidelberg Digits."""

import gzip
import io
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from .limits import LARGEST_ARRAY, check_size

NMNIST_SENSOR, COCHLEA = (34, 34, 2), (700, 1, 1)

_NMNIST_RECORD = np.dtype([("x", "u1"), ("y", "u1"), ("rest", "u1", 3)])
_PIXEL_EVENT = np.dtype([("t", "<u4"), ("x", "u1"), ("y", "u1"), ("p", "u1")])
_COCHLEA_EVENT = np.dtype([("t", "<u4"), ("x", "<u2")])
_OVERFLOW_ROW, _OVERFLOW = 240, 1 << 13  # an event in that row only says that the clock ran over
_LONGEST = 1000  # s


class Spikes(NamedTuple):
    recordings: list[np.ndarray]
    labels: np.ndarray
    sensor: tuple[int, int, int]


def read_nmnist(path: Path) -> np.ndarray:
    """5 bytes an event: x, y, a bit of polarity and 23 of µs, big-endian."""
    check_size(size := path.stat().st_size, path)
    if size % _NMNIST_RECORD.itemsize:
        raise InputError(f"{path} is cut off, or is no N-MNIST recording; download it again")
    records = np.fromfile(path, _NMNIST_RECORD)
    events, rest = np.empty(len(records), _PIXEL_EVENT), records["rest"].astype(np.uint32)
    is_overflow = records["y"] == _OVERFLOW_ROW
    events["x"], events["y"], events["p"] = records["x"], records["y"], rest[:, 0] >> 7
    stamps = (rest[:, 0] & 127) << 16 | rest[:, 1] << 8 | rest[:, 2]
    events["t"] = stamps + is_overflow.cumsum() * _OVERFLOW
    events = events[~is_overflow]
    if max(events["x"].max(initial=0), events["y"].max(initial=0)) >= NMNIST_SENSOR[0]:
        raise InputError(
            f"{path} has events outside N-MNIST's 34 × 34 pixels; bin another camera's with "
            "snn.bin_events, and save them as arrays"
        )
    return events


def read_heidelberg(path: Path) -> Spikes:
    """Ragged `spikes/times` in seconds and `spikes/units`, and `labels`."""
    import h5py

    try:
        with h5py.File(_unpacked(path), "r") as file:
            names = ("spikes/times", "spikes/units", "labels")
            if missing := [name for name in names if not isinstance(file.get(name), h5py.Dataset)]:
                raise InputError(
                    f"{path} has no {missing[0]}; give the layout of Spiking Heidelberg Digits, or "
                    "save arrays [sequences, T, channels] as .npz"
                )
            times, units, labels = (file[name] for name in names)
            if not times.shape[:1] == units.shape[:1] == labels.shape or not labels.size:
                raise InputError(
                    f"{path} needs times, units and a label for each of its recordings"
                )
            check_size(100 * labels.size, path)
            recordings, size = [], 0
            for pair in zip(times, units, strict=True):
                recordings.append(_cochlea_events(*pair, path))
                check_size(size := size + recordings[-1].nbytes, path)
            numbers = labels[:]
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path} is truncated, or is no HDF5 file; download it again") from None
    if numbers.dtype.kind not in "uif":
        raise InputError(f"{path} has text for labels; number the classes from 0")
    highest = max(int(events["x"].max(initial=0)) for events in recordings)
    return Spikes(recordings, numbers, (max(highest + 1, COCHLEA[0]), 1, 1))


def _unpacked(path: Path) -> Any:
    if path.suffix.lower() != ".gz":
        return path
    content = io.BytesIO()
    with gzip.open(path) as file:
        while block := file.read(LARGEST_ARRAY >> 8):
            check_size(content.tell() + content.write(block), path)
    return content


def _cochlea_events(times: np.ndarray, units: np.ndarray, path: Path) -> np.ndarray:
    times, units = np.atleast_1d(times).astype(np.float64), np.atleast_1d(units)
    is_sound = ((times >= 0) & (times < _LONGEST)).all() and (
        (units >= 0) & (units < 1 << 16)
    ).all()
    if times.shape != units.shape or times.ndim > 1 or not is_sound:
        raise InputError(
            f"{path} must give each spike a time from 0 to {_LONGEST} seconds and a unit from 0 to "
            "65,535; convert other units of time"
        )
    events = np.empty(len(times), _COCHLEA_EVENT)
    events["t"], events["x"] = np.round(times * 1e6), units
    return events
