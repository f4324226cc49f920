"""A data set of sequences, stored as sound files, event recordings, tables or arrays."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...errors import InputError, list_names
from ..cameras.fields import CameraRecording
from ..discovery.file_names import Split
from ..discovery.layout_detection import LayoutSearch
from ..discovery.layout_types import DataLayout
from ..discovery.locations import SAMPLE
from ..discovery.sequence_layouts import SUPPORTED_LAYOUTS, find_sequence_layout
from ..examples.labels import labels_to_tensor
from ..examples.sequences import Sequences, Signal
from ..formats import sound
from ..formats.file_checks import check_size, format_suffix
from ..formats.heidelberg import HDF5_NAME, read_heidelberg
from ..formats.text_rows import TABLE_SUFFIXES
from ..reading_options import Reading
from ..series import labelling
from ..series.arrays import series_from_arrays
from ..series.series import Series
from ..series.tables import ARCHIVE_NAME, has_label_column
from ..transforms.event_framing import (
    Framing,
    check_sensor,
    choose_time_step,
    measure_sensor,
    read_from_time_zero,
)
from .base import DataSet
from .sequence_files import SERIES_SUFFIXES, SequenceOptions, sensor_of_model, signal_of
from .series_files import read_labelled_files, read_recording_files
from .split_array_reader import read_split_array

_NOTHING_KNOWN = Reading()
_MAX_LISTED = 10  # names in the summary
_MIN_EVENT_STEPS = 3
_MAX_WORD_MS = 800  # sounds that are typically longer may be phrases


class SequenceDataSet(DataSet[Sequences, SequenceOptions]):
    """Labelled sequences. Sound is encoded as it is read, and events are binned batch by batch.

    Attributes:
        reading: what is known about the files. What the first split shows is added to it, so that
            the later splits are read in the same way.
    """

    def __init__(self, path: Path, cleanup: ExitStack, reading: Reading = _NOTHING_KNOWN) -> None:
        super().__init__(path, cleanup)
        self.reading = reading
        self._untrimmed_sounds: list[Path] = []
        self._series: dict[Split, Series] = {}
        self._camera_recordings: dict[Split, list[CameraRecording]] = {}

    @cached_property
    def signal(self) -> Signal:
        source = self._source
        if source.kind != "recordings":
            return "events" if source.kind == "spikes" else "arrays"
        signal = signal_of(source.parts[0].path) or "arrays"
        return "arrays" if signal == "events" and self.reading.rows != "auto" else signal

    def class_names(self) -> list[str] | None:
        source = self._source
        if source.kind == "spikes":
            return None
        if source.kind == "recordings":
            return labelling.order_classes((part.name.stem for part in source.parts), self.path)
        training_first = sorted(self.splits, key=lambda split: split != "train")
        names = [
            name for split in training_first for name in self._load_series(split).class_names()
        ]
        return labelling.order_classes(names, self.path)

    def read_splits(
        self, splits: Sequence[Split], options: SequenceOptions
    ) -> dict[Split, Sequences]:
        if self._source.kind == "recordings" and self.signal == "events":
            for split in self.splits:  # the sensor must fit them all
                self._load_camera_recordings(split)
        return super().read_splits(splits, options)

    def training_warnings(self) -> list[str]:
        paths = self._untrimmed_sounds
        if not paths:
            return []
        return [
            f"No word stands out of {len(paths):,} recordings, such as {paths[0].name}, so they "
            "are used whole. If they are meant to be steady sounds, add --set model.trim=false."
        ]

    def _search(self) -> LayoutSearch:
        find_layout = partial(find_sequence_layout, self.reading)
        return LayoutSearch(find_layout, SUPPORTED_LAYOUTS, self._unpack)

    def _find_files(self) -> DataLayout:
        layout = super()._find_files()
        self.settings["reading"]["name_field"] = layout.name_field
        if layout.kind not in ("table", "parquet"):  # the search takes any single file for a table
            return layout
        path = layout.parts[0].path
        if HDF5_NAME.search(path.name):
            return layout._replace(kind="spikes")
        if format_suffix(path) in (*SERIES_SUFFIXES, ".dat", ".data"):
            return layout._replace(kind="series")
        raise InputError(f"{self.path} is not a data set of sequences; give {SUPPORTED_LAYOUTS}")

    def _has_labels(self, split: Split) -> bool:
        """Competitions publish their test tables without labels."""
        path = self._source.parts_of(split)[0].path
        is_table = self._source.kind == "series" and format_suffix(path) in TABLE_SUFFIXES
        if not is_table or split in ("train", "all") or ARCHIVE_NAME.search(path.name):
            return True
        if has_label_column(path, self.reading, may_guess=True):
            return True
        self.remarks.append(f"{path.name} is left out: it has no labels")
        return False

    def _read(self, split: Split, options: SequenceOptions, remarks: list[str]) -> Sequences:
        parts = self._source.parts_of(split)
        origin = parts[0].path
        if self._source.kind == "spikes":
            recordings, numbers, channels = read_heidelberg(origin)
            labels = labels_to_tensor(numbers, origin)
            return self._to_event_sequences(recordings, labels, (channels, 0), options)
        if options.class_names:
            remarks.append(f"the classes are {list_names(options.class_names, _MAX_LISTED)}")
        if self.signal == "arrays":
            return self._read_series(split, options, remarks)

        names = [part.name.stem for part in parts]
        labels = labelling.number_labels(names, options.class_names, self.path)
        if self.signal == "sound":
            sounds = [self._read_sound(part.path, options) for part in parts]
            duration = np.median([len(levels) for levels in sounds]) * options.encoder.dt
            if options.trim and duration < _MAX_WORD_MS:
                self.settings["reading"]["single_words"] = True
            return Sequences(sounds, labels, "sound")
        return self._read_camera(split, labels, options, remarks)

    def _read_series(self, split: Split, options: SequenceOptions, remarks: list[str]) -> Sequences:
        series = self._load_series(split)
        sequences = labelling.to_sequences(
            series, options.class_names, self.reading, self.path, remarks
        )
        if sequences.positions is not None and not self.reading.window_steps:
            self._keep_setting(window_steps=sequences.labels.shape[1])
        return sequences

    def _load_series(self, split: Split) -> Series:
        """Read a split of measurements only once, though its labels are needed before it."""
        if split in self._series:
            return self._series[split]
        source, reading, remarks = self._source, self.reading, self.remarks
        parts = source.parts_of(split)
        paths = [part.path for part in parts]
        if source.kind == "arrays":
            x = read_split_array(source, split, "images", self.path)
            y = read_split_array(source, split, "labels", self.path)
            series = series_from_arrays(x, y, reading, paths[0], remarks)
            series = labelling.fill_series(series, paths[0], remarks)
        elif source.kind == "recordings":
            names = [part.name.stem for part in parts]
            series = read_recording_files(paths, names, reading, remarks)
        else:
            series = read_labelled_files(paths, reading, remarks)

        has_one_recording_a_file = source.kind != "arrays" and len(series.items) == len(paths)
        needs_windows = reading.per_step
        if needs_windows is None:
            needs_windows = labelling.has_few_long_recordings(series)
        if has_one_recording_a_file and needs_windows:
            series = labelling.label_each_step(series)
        if reading.shape is None:
            self._keep_setting(columns=reading.columns or series.columns)
            if series.columns:
                remarks.append(f"the channels are {list_names(series.columns, _MAX_LISTED)}")
            self.reading = self.reading._replace(
                shape=list(series.items[0].shape[1:]), per_step=isinstance(series.labels[0], list)
            )
        self._series[split] = series
        return series

    def _read_camera(
        self, split: Split, labels: Tensor, options: SequenceOptions, remarks: list[str]
    ) -> Sequences:
        recordings = self._load_camera_recordings(split)
        sensor_size = sensor_of_model(self.reading)
        if sensor_size is None:
            loaded = self._camera_recordings.values()
            sensor_size = measure_sensor([recording for own in loaded for recording in own])
            self._keep_setting(sensor_size=list(sensor_size))
        for recording, part in zip(recordings, self._source.parts_of(split), strict=True):
            check_sensor(recording, sensor_size, part.path)
        pooling = Framing(1.0, sensor_size).pooling
        if pooling > 1:
            width, height = sensor_size
            remarks.append(f"{width} × {height} pixels pooled in squares of {pooling}")
        events = [recording.events for recording in recordings]
        return self._to_event_sequences(events, labels, sensor_size, options)

    def _load_camera_recordings(self, split: Split) -> list[CameraRecording]:
        if split not in self._camera_recordings:
            recordings = self._camera_recordings[split] = []
            size = 0
            for part in self._source.parts_of(split):
                recordings.append(read_from_time_zero(part.path))
                size += recordings[-1].events.nbytes
                check_size(size, self.path)
        return self._camera_recordings[split]

    def _to_event_sequences(
        self,
        recordings: list[np.ndarray],
        labels: Tensor,
        sensor_size: tuple[int, int],
        options: SequenceOptions,
    ) -> Sequences:
        dt = options.dt or self.settings["model"].setdefault("dt", choose_time_step(recordings))
        framing = Framing(dt, sensor_size)
        sequences = Sequences(recordings, labels, "events", framing.to_frames, framing.count_steps)
        if sequences.lengths().max() < _MIN_EVENT_STEPS and self.reading.shape is None:
            warnings.warn(
                f"the recordings last fewer than {_MIN_EVENT_STEPS} steps of {dt:g} ms; add --set "
                f"dt={choose_time_step(recordings):g}, or use the recipe series",
                stacklevel=2,
            )
        return sequences

    def _read_sound(self, path: Path, options: SequenceOptions) -> np.ndarray:
        """Encode a sound as [T, bands], with at least one step."""
        levels = options.encode_sound_file(path)
        if not len(levels):  # trimming found no word
            self._untrimmed_sounds.append(path)
            levels = options._replace(trim=False).encode_sound_file(path)
        if not len(levels):
            levels = np.zeros((1, levels.shape[1]), np.float32)
        return levels

    def _keep_setting(self, **setting: Any) -> None:
        """Use a key of [reading] for the later splits, and keep it for the trained model."""
        self.reading = self.reading._replace(**setting)
        self.settings["reading"] |= setting


def speech_sample() -> tuple[Tensor, int]:
    """Load the recording of a spoken "seven" that ships with the package.

    It is from the test set of the Free Spoken Digit Dataset.

    Returns:
        The waveform [samples], and its sample rate in Hz.

    Example:
        >>> waveform, rate = snn.speech_sample()
        >>> waveform.shape, rate
        (torch.Size([3457]), 8000)
    """
    waveform, rate = sound.read_sound(SAMPLE / "7_jackson_0.wav")
    return waveform, rate
