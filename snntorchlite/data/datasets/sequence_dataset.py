"""A data set of sequences, whatever its format: sound, events or arrays."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...sound import SoundEncoder
from ..discovery.file_names import Split, parsed
from ..discovery.layouts import Kind, Part, Search, Source, arrays_among, parts_named
from ..discovery.locations import SAMPLE
from ..discovery.recording_labels import recordings_among
from ..examples.images import class_numbers
from ..examples.sequences import MOST_STEPS, Sequences, Signal, as_items, as_sequences
from ..formats import npz, sound, spikes
from ..photos.decoding import natural_order
from ..transforms.event_binning import bin_events
from .image_dataset import DataSet

_HDF5_NAME = re.compile(r"\.(h5|hdf5)(\.gz)?$", re.I)
_ARRAYS = (".npz", ".mat", ".npy")
_NEEDS = (
    "sound files or N-MNIST's .bin files in a folder for each class, sound files named like "
    "7_anna_12.wav, Spiking Heidelberg Digits' HDF5 files, or arrays x and y in an .npz or a .mat"
)


class Preprocessing(NamedTuple):
    """How files are to become sequences."""

    encoder: SoundEncoder
    trim: bool  # whether a sound is a word, with quiet around it
    dt: float  # ms, for events

    def heard(self, path: Path, trim: bool) -> np.ndarray:
        return (self.encoder.word if trim else self.encoder)(*sound.read_sound(path)).numpy()

    def binned(self, sensor: tuple[int, int, int], events: np.ndarray) -> Tensor:
        """From time 0, where these formats' recordings begin."""
        if (steps := int(events["t"].max(initial=0) / (1000 * self.dt)) + 1) > MOST_STEPS:
            raise InputError(f"a recording takes {steps:,} steps of {self.dt:g} ms; raise model.dt")
        frames = bin_events(events, sensor, dt=self.dt, steps=steps, start=0)
        return frames if sensor[1] > 1 else frames[:, 0]


class SignalSet(DataSet):
    """As `DataSet`, but `read_sequences` takes the place of `read`."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        super().__init__(path, stack)
        self.without_word: list[Path] = []

    def _search(self) -> Search:
        return Search(_candidates, _NEEDS, self._unpack)

    @cached_property
    def _source(self) -> Source:
        kind, parts, _ = super()._source
        if kind in ("table", "parquet"):  # as any one file is taken to be
            if not _HDF5_NAME.search(self.path.name):
                raise InputError(f"{self.path} is no data set of sequences; give {_NEEDS}")
            kind = "spikes"
        if left := [part.path for part in parts if not part.name.split]:
            self.remarks.append(f"{left[0].parent.name} is left out: it is no split with labels")
        return Source(kind, [part for part in parts if part.name.split])

    @property
    def test_split(self) -> Split | None:
        return None if len(self.splits) == 1 else super().test_split

    @property
    def is_sound(self) -> bool:
        return signal_of(self._source.parts[0].path) == "sound"

    def class_names(self) -> list[str] | None:
        if self._source.kind != "recordings":
            return None
        names = {part.name.stem for part in self._source.parts}
        if all(name.isdecimal() for name in names):
            return None
        return sorted(names, key=lambda name: (natural_order(Path(name)), name))

    def read_sequences(
        self, split: Split, sensing: Preprocessing, names: list[str] | None
    ) -> Sequences:
        """A split, or all of data that is in one piece."""
        split = split if self.test_split else self.splits[0]
        kind, parts = self._source.kind, self._source.of(split)
        remarks: list[str] = []
        if not parts:
            raise InputError(
                f"{self.path} has no {split} split; add one, or point --data at a part"
            )
        if kind == "arrays":
            x, y = self._array(split, "images"), self._array(split, "labels")
            found = as_sequences(x, y, parts[0].path, remarks)
        elif kind == "spikes":
            recordings, labels, sensor = spikes.read_heidelberg(parts[0].path)
            numbers = class_numbers(labels, parts[0].path)
            found = Sequences(recordings, numbers, "events", partial(sensing.binned, sensor))
        else:
            found = self._recordings(parts, sensing, _labels(parts, names))
        if names and kind == "recordings":
            remarks.append(f"the classes are {', '.join(names[:10])}" + ", ..." * (len(names) > 10))
        self.remarks += [remark for remark in remarks if remark not in self.remarks]
        return found

    def _recordings(self, parts: list[Part], sensing: Preprocessing, labels: Tensor) -> Sequences:
        if signal_of(parts[0].path) == "events":
            items = [spikes.read_nmnist(part.path) for part in parts]
            return Sequences(items, labels, "events", partial(sensing.binned, spikes.NMNIST_SENSOR))
        items = []
        for path, *_ in parts:
            if not len(levels := sensing.heard(path, sensing.trim)):
                self.without_word.append(path)
                levels = sensing.heard(path, trim=False)
            items.append(levels if len(levels) else np.zeros((1, levels.shape[1]), np.float32))
        return Sequences(items, labels, "sound")


def speech_sample() -> tuple[Tensor, int]:
    """A spoken "seven" from the Free Spoken Digit Dataset's test set: [samples], and its Hz."""
    waveform, rate = sound.read_sound(SAMPLE / "7_jackson_0.wav")
    return waveform, rate


def signal_of(path: Path) -> Signal | None:
    """What a file holds, by its name."""
    if path.suffix.lower() == ".bin" or _HDF5_NAME.search(path.name):
        return "events"
    if path.suffix.lower() in _ARRAYS:
        return "arrays"
    return "sound" if path.suffix.lower() in sound.SUFFIXES else None


def sequences_in(
    path: Path, signal: Signal, shape: tuple[int, ...], sensing: Preprocessing
) -> Sequences:
    """What one file holds for a model whose steps have that `shape`; the labels are all 0."""
    dense = torch.from_numpy
    if (found := signal_of(path) or signal) == "sound":
        items = [sensing.heard(path, sensing.trim)]
    elif found == "arrays":
        x = _array_in(path)
        is_one = x.shape[1:] == shape or (x.ndim == 1 and shape == (1,))
        if not is_one and (x.shape[2:] or (1,)) != shape and signal != "sound":
            sizes = ", ".join(map(str, shape))
            raise InputError(
                f"{path} is {list(x.shape)}; give [T, {sizes}] or [sequences, T, {sizes}]"
            )
        items = as_items(x[None] if is_one else x, path, [])
    elif _HDF5_NAME.search(path.name):
        items, _, sensor = spikes.read_heidelberg(path)
        dense = partial(sensing.binned, sensor)
    else:
        items, dense = [spikes.read_nmnist(path)], partial(sensing.binned, spikes.NMNIST_SENSOR)
    return Sequences(items, torch.zeros(len(items), dtype=torch.int64), found, dense)


def _array_in(path: Path) -> np.ndarray:
    if path.suffix.lower() not in _ARRAYS:
        raise InputError(f"{path} is not an array; save [T, channels] as .npy, .npz or .mat")
    if path.suffix.lower() == ".npy":
        return npz.read_array(path, None)
    members = npz.members(path)
    named = [member for member in members if parsed(member).role == "images"] or members
    if len(named) != 1:
        raise InputError(f"{path} holds {len(named)} arrays; keep one, or call the one to label x")
    return npz.read_array(path, named[0])


def _candidates(folder: Path, files: list[Path]) -> Iterator[tuple[Kind, list[Part]]]:
    """In the order in which they count."""
    yield "spikes", parts_named(folder, files, _HDF5_NAME)
    for suffix in _ARRAYS:
        yield "arrays", arrays_among(folder, files, suffix)
    yield "recordings", recordings_among(folder, [f for f in files if signal_of(f) == "sound"])
    yield "recordings", recordings_among(folder, [f for f in files if f.suffix.lower() == ".bin"])
    if unknown := [file for file in files if file.suffix.lower() in _ARRAYS]:
        raise npz.unknown_arrays(unknown[0])


def _labels(parts: list[Part], names: list[str] | None) -> Tensor:
    for path, name, _ in parts:
        if not (name.stem in names if names else name.stem.isdecimal()):
            known = ", ".join(names) if names else "0, 1, 2, ..."
            raise InputError(f"{path} is of none of the model's classes ({known}); rename it")
    stems = (part.name.stem for part in parts)
    numbers = [names.index(stem) if names else min(int(stem), 2**31) for stem in stems]
    return class_numbers(np.array(numbers), parts[0].path.parent)
