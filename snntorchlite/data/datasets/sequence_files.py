"""Turns a single file of sound, events or measurements into sequences."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ...errors import InputError
from ...sound import SoundEncoder
from ..cameras.files import CAMERA_SUFFIXES, holds_events
from ..examples.sequences import Sequences, Signal
from ..formats import sound
from ..formats.array_files import ARRAY_SUFFIXES
from ..formats.file_checks import format_suffix
from ..formats.heidelberg import HDF5_NAME, read_heidelberg
from ..formats.text_rows import TABLE_SUFFIXES
from ..reading_options import Reading
from ..series.archive_files import ARCHIVE_SUFFIXES
from ..series.labelling import check_length
from ..transforms.event_framing import Framing, check_sensor, read_from_time_zero
from .series_files import read_unlabelled_series

SERIES_SUFFIXES = (*ARRAY_SUFFIXES, *TABLE_SUFFIXES, *ARCHIVE_SUFFIXES)


class SequenceOptions(NamedTuple):
    """How to turn files into labelled sequences."""

    encoder: SoundEncoder
    trim: bool  # whether each sound is a word, to be cut out of the silence around it
    dt: float | None  # the width of a bin of events, in ms; None chooses it from the recordings
    class_names: list[str] | None = None  # in label order; None if the names are the labels

    def encode_sound_file(self, path: Path) -> np.ndarray:
        """Read a sound as levels [T, bands]. T is 0 if trimming finds no word."""
        encode = self.encoder.word if self.trim else self.encoder
        return encode(*sound.read_sound(path)).numpy()


def signal_of(path: Path) -> Signal | None:
    """What a file holds. Text and arrays, which may hold events, are judged by their content."""
    if path.suffix.lower() in sound.SUFFIXES:
        return "sound"
    if HDF5_NAME.search(path.name) or holds_events(path):
        return "events"
    return "arrays" if format_suffix(path) in SERIES_SUFFIXES else None


def sensor_of_model(reading: Reading) -> tuple[int, int] | None:
    """The camera's (width, height) if it is known. Without pooling, it is that of the frames."""
    if reading.sensor_size:
        return reading.sensor_size[0], reading.sensor_size[1]
    if reading.shape and len(reading.shape) == 3:
        return reading.shape[2], reading.shape[1]
    return None


def read_unlabelled_file(
    path: Path, model_signal: Signal, reading: Reading, options: SequenceOptions
) -> Sequences:
    """Read the sequences in one file, for prediction. Their labels are all 0.

    `model_signal` and `reading` describe the model's input. They decide how to read a file that
    could hold several kinds of signal, and whether it holds one sequence or several.
    """
    signal = signal_of(path) or model_signal
    sensor_size = sensor_of_model(reading)
    could_be_series = format_suffix(path) in SERIES_SUFFIXES
    if could_be_series and (model_signal == "sound" or sensor_size is None):
        signal = "arrays"

    to_dense: Callable[[np.ndarray], torch.Tensor] = torch.from_numpy
    if signal == "sound":
        items = [options.encode_sound_file(path)]
    elif model_signal == "sound":
        items = []  # so that the user is told that the model is for sound
    elif signal == "arrays":
        if not could_be_series:
            raise InputError(
                f"{path} is not a table or an array; save [T, channels] as .csv, .npy, .npz or .mat"
            )
        items = read_unlabelled_series(path, reading)
        if not reading.per_step:
            check_length(items, path)
    elif HDF5_NAME.search(path.name):
        items, _, channels = read_heidelberg(path)
        to_dense = Framing(options.dt or 1.0, (channels, 0)).to_frames
    else:
        recording = read_from_time_zero(path)
        if sensor_size is None:
            raise InputError(f"{path} is from an event camera, but the model is not for one")
        check_sensor(recording, sensor_size, path)
        items = [recording.events]
        to_dense = Framing(options.dt or 1.0, sensor_size).to_frames
    return Sequences(items, torch.zeros(len(items), dtype=torch.int64), signal, to_dense)


def may_hold(path: Path, signal: Signal) -> bool:
    """Whether a file in a folder is one that a model of this signal should label."""
    if signal == "events" and format_suffix(path) in (*CAMERA_SUFFIXES, ".npz", ".npy"):
        return True  # arrays may hold frames
    return signal_of(path) == signal
