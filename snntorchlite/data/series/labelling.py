"""Turning series, whose labels are names, into the `Sequences` that a model trains on."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...errors import InputError
from ..examples.labels import MAX_CLASSES, NO_LABEL, labels_to_tensor
from ..examples.sequences import MAX_STEPS, Sequences
from ..examples.windows import choose_window_steps, cut_into_windows
from ..formats.class_to_index import label_for_class, sort_class_names
from ..formats.number_spelling import parse_number
from ..reading_options import Reading
from .gaps import remove_gaps
from .series import Label, Series

_FEW_RECORDINGS = 3  # of a class
_LONG_RECORDING = 256  # steps


def order_classes(names: Iterable[str], origin: Path) -> list[str] | None:
    """The distinct names in label order, or None if they are numbers that can be the labels."""
    numbers = {name: parse_number(name) for name in set(names)}
    fractions = [name for name, number in numbers.items() if number and number % 1 > 0]
    are_numbers = None not in numbers.values()
    if len(numbers) > MAX_CLASSES or (are_numbers and fractions):
        cause = f"the label {min(fractions)}" if fractions else f"{len(numbers):,} different labels"
        raise InputError(
            f"{origin} has {cause}; give each of at most {MAX_CLASSES:,} classes a name or a whole "
            "number"
        )
    if not are_numbers:
        return sort_class_names(numbers)
    if all(name.isdecimal() and int(name) < MAX_CLASSES for name in numbers):
        return None
    return sorted(numbers, key=lambda name: (numbers[name], name))


def number_labels(names: Sequence[str], class_names: list[str] | None, origin: Path) -> Tensor:
    """Return int64 [count], with `NO_LABEL` for an empty name."""
    distinct = sorted(set(names) - {""})
    numbers = np.array([label_for_class(name, class_names, origin) for name in distinct])
    lookup = dict(zip(distinct, labels_to_tensor(numbers, origin).tolist(), strict=True))
    return torch.tensor([lookup.get(name, NO_LABEL) for name in names], dtype=torch.int64)


def has_few_long_recordings(series: Series) -> bool:
    """True if a class has too few recordings to learn from, but they are long enough to be cut."""
    counts = Counter(label for label in series.labels if isinstance(label, str))
    are_few = bool(counts) and np.median(list(counts.values())) <= _FEW_RECORDINGS
    return bool(are_few and np.median([len(item) for item in series.items]) >= _LONG_RECORDING)


def label_each_step(series: Series) -> Series:
    """Repeat a recording's label at each of its steps, so that it can be cut into windows."""
    labels: list[Label] = [
        [label] * len(item) if isinstance(label, str) else label
        for item, label in zip(series.items, series.labels, strict=True)
    ]
    return series._replace(labels=labels, is_continuous=True)


def fill_series(series: Series, origin: Path, remarks: list[str]) -> Series:
    """Remove the padding and the gaps of every recording."""
    items = []
    for index, item in enumerate(series.items):
        place = f"{origin}, sequence {index}," if len(series.items) > 1 else str(origin)
        items.append(remove_gaps(item, place, remarks))
    return series._replace(items=items)


def check_length(items: list[np.ndarray], origin: Path) -> None:
    longest = max(map(len, items))
    if longest > MAX_STEPS:
        raise InputError(
            f"{origin} has a sequence of {longest:,} steps, over the limit of {MAX_STEPS:,}; cut "
            "it into shorter ones, or give it a label at each step"
        )


def to_sequences(
    series: Series,
    class_names: list[str] | None,
    reading: Reading,
    origin: Path,
    remarks: list[str],
) -> Sequences:
    """Number the labels, and cut long recordings into windows, whose length may be chosen here."""
    if not series.class_names():
        raise InputError(
            f"{origin} has only empty or negative labels; name the classes, or number them from 0"
        )
    items = series.items
    names = [label for label in series.labels if isinstance(label, str)]
    if names:
        check_length(items, origin)
        sequences = Sequences(items, number_labels(names, class_names, origin), "arrays")
        if "" in names:
            remarks.append("recordings without a label are left out")
        return sequences.take(sequences.labels != NO_LABEL)

    labels = [number_labels(label, class_names, origin) for label in series.labels]
    for item, step_labels in zip(items, labels, strict=True):
        step_labels[len(item) :] = NO_LABEL  # the padding
    positions = None
    if series.is_continuous or max(map(len, items)) > MAX_STEPS:
        wanted = MAX_STEPS if reading.is_online else None
        window_steps = reading.window_steps or choose_window_steps(labels, wanted)
        remarks.append(f"{sum(map(len, items)):,} steps cut into windows that do not overlap")
        items, labels = cut_into_windows(items, labels, window_steps)
        positions = torch.arange(len(items))
    padded = pad_sequence(labels, batch_first=True, padding_value=NO_LABEL)
    return Sequences(items, padded, "arrays", positions=positions)
