"""`snn.read_events`, which chooses the reader for an event camera's file."""

import os
import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..formats.file_checks import check_file_size, format_suffix
from ..formats.text_rows import TABLE_SUFFIXES
from . import camera_formats
from .column_formats import has_event_columns, read_event_columns
from .fields import EVENT, CameraRecording

_COLUMN_SUFFIXES = (*TABLE_SUFFIXES, ".npy", ".npz")
_AEDAT_VERSION = re.compile(rb"#!AER-DAT(\d)\.(\d)")
_SAVE_AS_NPZ = "save the arrays t, x, y and p with numpy.savez"
# The formats that are not read, each with its name and the way to convert it.
_OTHER_FORMATS = {
    ".aedat": ("AEDAT 2 or 3", f"read it with tonic.io, and {_SAVE_AS_NPZ}"),
    ".dat": ("Prophesee's DAT", "convert it with Prophesee's metavision_file_to_csv"),
    ".es": ("Event Stream", f"read it with the package event_stream, and {_SAVE_AS_NPZ}"),
    ".bag": ("ROS's bag format", f"read it with the package rosbags, and {_SAVE_AS_NPZ}"),
    ".h5": ("HDF5", f"read it with h5py, and {_SAVE_AS_NPZ}"),
    ".hdf5": ("HDF5", f"read it with h5py, and {_SAVE_AS_NPZ}"),
    ".mat": ("MATLAB's format", f"read it with scipy.io.loadmat, and {_SAVE_AS_NPZ}"),
}
# Only cameras use these, so they count as events even if they then get an error.
CAMERA_SUFFIXES = (".bin", ".aedat4", ".raw", ".aedat", ".es")


def read_events(path: str | os.PathLike[str]) -> np.ndarray:
    """Read the recording of an event camera.

    The formats are AEDAT 4, Prophesee's EVT 2 and EVT 3 (`.raw`), N-MNIST's `.bin` at any sensor
    size, text with four columns, and NumPy's `.npy` and `.npz`, which includes SpikingJelly's
    files. AEDAT 4 and EVT 3 need the extra `events`.

    In text and arrays, a time that is named like `t_ms` or `time [s]` has that unit. Otherwise,
    whole numbers are taken as µs, and fractions as seconds.

    Args:
        path: the file, of up to 1 GiB.

    Returns:
        A structured array [events] in the file's order, as `bin_events` takes it. Its fields are
        the time `t` in µs, the pixel's column `x` and row `y`, and the polarity `p`, which is 1
        for brighter and 0 for darker.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "events.txt")
        ...     _ = path.write_text("0.0015 3 1 1\\n0.0042 2 0 0\\n")  # seconds, x, y, polarity
        ...     events = snn.read_events(path)
        >>> events["t"].tolist(), events["x"].tolist()
        ([1500, 4200], [3, 2])
        >>> snn.bin_events(events, sensor_size=(4, 2, 2), dt=1.0).shape
        torch.Size([3, 2, 2, 4])
    """
    return read_camera_file(Path(path).expanduser()).events.astype(EVENT, copy=False)


def read_camera_file(path: Path) -> CameraRecording:
    """Choose the reader by the file's first bytes if they tell, and otherwise by its suffix."""
    check_file_size(path)
    suffix = format_suffix(path)
    with path.open("rb") as file:
        start = file.read(16)
    if aedat := _AEDAT_VERSION.match(start):
        if aedat[1] == b"4":
            return camera_formats.read_aedat4(path)
        _, remedy = _OTHER_FORMATS[".aedat"]
        raise _unreadable_format_error(path, f"AEDAT {int(aedat[1])}.{int(aedat[2])}", remedy)
    if suffix == ".aedat4":
        raise InputError(f"{path} does not begin as AEDAT 4 does; record or copy it again")
    if suffix == ".raw":
        return camera_formats.read_prophesee(path)
    if suffix == ".bin":
        return camera_formats.read_nmnist(path)
    if suffix in _COLUMN_SUFFIXES:
        return read_event_columns(path)
    name, remedy = _OTHER_FORMATS.get(suffix, ("an unknown format", _SAVE_AS_NPZ))
    raise _unreadable_format_error(path, name, remedy)


def holds_events(path: Path) -> bool:
    """Whether a file is a camera's recording. Text and arrays are judged by their content."""
    suffix = format_suffix(path)
    if suffix == ".dat":  # other programs use this suffix too
        with path.open("rb") as file:
            return file.read(2) == b"% "
    return suffix in CAMERA_SUFFIXES or (suffix in _COLUMN_SUFFIXES and has_event_columns(path))


def _unreadable_format_error(path: Path, name: str, remedy: str) -> InputError:
    return InputError(f"{path} is in {name}, from which events are not read; {remedy}")
