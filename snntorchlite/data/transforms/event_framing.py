"""Turning the recordings of a data set into frames of a size that a network can take."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...errors import InputError
from ..cameras.fields import CameraRecording
from ..cameras.files import read_camera_file
from ..examples.sequences import MAX_STEPS
from .event_binning import bin_events

_NMNIST_SIDE = 34
_MAX_FRAME_SIDE = 64  # a larger sensor's pixels are pooled
_SIZE_TOLERANCE = 1.1  # A size that was measured from events may be a little too small.
_TYPICAL_STEPS = 32


class Framing(NamedTuple):
    """How events become frames."""

    dt: float  # ms
    sensor_size: tuple[int, int]  # (width, height); a cochlea has its channels and a height of 0

    @property
    def pooling(self) -> int:
        """The side of the square of pixels that is added up into one value."""
        return math.ceil(max(self.sensor_size) / _MAX_FRAME_SIDE)

    def count_steps(self, events: np.ndarray) -> int:
        steps = int(events["t"].max(initial=0) / (1000 * self.dt)) + 1  # t is in µs
        if steps > MAX_STEPS:
            raise InputError(f"a recording takes {steps:,} steps of {self.dt:g} ms; raise model.dt")
        return steps

    def to_frames(self, events: np.ndarray) -> Tensor:
        """Bin a recording from time 0, as [T, 2, height, width] or a cochlea's [T, channels]."""
        width, height = self.sensor_size
        steps = self.count_steps(events)
        if not height:
            return bin_events(events, (width, 1, 1), dt=self.dt, steps=steps, start=0)[:, 0]
        columns, rows = math.ceil(width / self.pooling), math.ceil(height / self.pooling)
        pooled = {
            "t": events["t"],
            "x": np.minimum(events["x"] // self.pooling, columns - 1),
            "y": np.minimum(events["y"] // self.pooling, rows - 1),
            "p": events["p"],
        }
        return bin_events(pooled, (columns, rows, 2), dt=self.dt, steps=steps, start=0)


def read_from_time_zero(path: Path) -> CameraRecording:
    """Read a recording, and start its clock at its first event. N-MNIST's has started already."""
    recording = read_camera_file(path)
    if path.suffix.lower() != ".bin" and len(recording.events):
        recording.events["t"] -= recording.events["t"].min()
    return recording


def measure_sensor(recordings: Sequence[CameraRecording]) -> tuple[int, int]:
    """The smallest sensor that fits all the recordings. It is never smaller than N-MNIST's."""
    widths, heights = zip(*map(_size_of, recordings), strict=True)
    return max(_NMNIST_SIDE, *widths), max(_NMNIST_SIDE, *heights)


def check_sensor(recording: CameraRecording, sensor_size: tuple[int, int], path: Path) -> None:
    """Raise `InputError` if a recording is from another camera than the model is for."""
    for own, expected in zip(_size_of(recording), sensor_size, strict=True):
        is_smaller = recording.sensor_size and max(own, _NMNIST_SIDE) * _SIZE_TOLERANCE < expected
        if own > expected * _SIZE_TOLERANCE or is_smaller:
            raise InputError(
                "{} is from a sensor of {} × {} pixels, but the model is for {} × {}; use "
                "recordings of one camera".format(path, *_size_of(recording), *sensor_size)
            )


def choose_time_step(recordings: Sequence[np.ndarray]) -> float:
    """A dt in ms, with two digits, that divides a typical recording into a few dozen steps."""
    duration = np.median([events["t"].max(initial=0) for events in recordings]) / 1000
    return float(f"{max(duration / _TYPICAL_STEPS, 0.001):.2g}")


def _size_of(recording: CameraRecording) -> tuple[int, int]:
    events = recording.events
    extent = int(events["x"].max(initial=0)) + 1, int(events["y"].max(initial=0)) + 1
    return recording.sensor_size or extent
