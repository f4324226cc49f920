"""Reading the HDF5 files of Spiking Heidelberg Digits."""

import gzip
import io
import re
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .file_checks import check_size

HDF5_NAME = re.compile(r"\.(h5|hdf5)(\.gz)?$", re.I)

_HEIDELBERG_DATASETS = ("spikes/times", "spikes/units", "labels")
_HEIDELBERG_CHANNELS = 700
_HEIDELBERG_EVENT = np.dtype([("t", "<u4"), ("x", "<u2")])
_MAX_SECONDS = 1000
_MAX_CHANNELS = 2**16
_BYTES_PER_EMPTY_RECORDING = 100  # roughly what an array takes without any data
_CHUNK_BYTES = 2**24


class EventRecordings(NamedTuple):
    recordings: list[np.ndarray]  # each is a structured array of events
    labels: np.ndarray
    channels: int


def read_heidelberg(path: Path) -> EventRecordings:
    """Read the recordings of an HDF5 file, which may be gzipped, as events with the fields t and x.

    The file has `labels`, and the ragged arrays `spikes/times` in seconds and `spikes/units`.
    """
    import h5py

    try:
        source = _gunzip(path) if path.suffix.lower() == ".gz" else path
        with h5py.File(source, "r") as file:
            for name in _HEIDELBERG_DATASETS:
                if not isinstance(file.get(name), h5py.Dataset):
                    raise InputError(
                        f"{path} has no {name}; give the layout of Spiking Heidelberg Digits, or "
                        "save arrays [sequences, T, channels], or a camera's t, x, y and p, as .npz"
                    )
            times, units, stored_labels = (file[name] for name in _HEIDELBERG_DATASETS)
            counts_agree = times.shape[:1] == units.shape[:1] == stored_labels.shape
            if not counts_agree or not stored_labels.size:
                raise InputError(
                    f"{path} needs times, units and a label for each of its recordings"
                )
            check_size(_BYTES_PER_EMPTY_RECORDING * stored_labels.size, path)
            recordings = []
            total_bytes = 0
            for recording_times, recording_units in zip(times, units, strict=True):
                events = _to_events(recording_times, recording_units, path)
                total_bytes += events.nbytes
                check_size(total_bytes, path)
                recordings.append(events)
            labels = stored_labels[:]
    except (OSError, EOFError, zlib.error):
        raise InputError(
            f"{path} is truncated, or is not an HDF5 file; download it again"
        ) from None
    if labels.dtype.kind not in "uif":  # unsigned, signed or floating-point numbers
        raise InputError(f"{path} has text for labels; number the classes from 0")
    channels_used = max(int(events["x"].max(initial=0)) for events in recordings) + 1
    return EventRecordings(recordings, labels, max(channels_used, _HEIDELBERG_CHANNELS))


def _gunzip(path: Path) -> io.BytesIO:
    content = io.BytesIO()
    with gzip.open(path) as file:
        while chunk := file.read(_CHUNK_BYTES):
            content.write(chunk)
            check_size(content.tell(), path)
    return content


def _to_events(seconds: np.ndarray, units: np.ndarray, path: Path) -> np.ndarray:
    seconds = np.atleast_1d(seconds).astype(np.float64)
    units = np.atleast_1d(units)
    is_valid = (
        seconds.ndim == 1
        and seconds.shape == units.shape
        and ((seconds >= 0) & (seconds < _MAX_SECONDS)).all()
        and ((units >= 0) & (units < _MAX_CHANNELS)).all()
    )
    if not is_valid:
        raise InputError(
            f"{path} must give each spike a time from 0 to {_MAX_SECONDS} seconds and a unit from "
            f"0 to {_MAX_CHANNELS - 1:,}; convert other units of time to seconds"
        )
    events = np.empty(len(seconds), _HEIDELBERG_EVENT)
    events["t"] = np.round(seconds * 1e6)
    events["x"] = units
    return events
