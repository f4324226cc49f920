"""Converts the arrays x and y that a file holds into labelled sequences."""

from pathlib import Path

import numpy as np
import torch

from ...errors import InputError
from .labels import NO_LABEL, labels_to_tensor
from .sequences import Sequences

MAX_STEPS = 100_000


def sequences_from_arrays(
    x: np.ndarray, y: np.ndarray, origin: Path, remarks: list[str]
) -> Sequences:
    """Convert x [count, T, ...] and its labels, and append what was changed to `remarks`."""
    items = split_into_sequences(x, origin, remarks)
    count, steps = x.shape[:2]
    y = _decode_labels(y, count, steps, origin, remarks)
    if y.shape == (count,):
        return Sequences(items, labels_to_tensor(y, origin), "arrays")
    if y.shape != (count, steps):
        raise InputError(
            f"{origin} has sequences of shape {list(x.shape)} and labels of shape {list(y.shape)}; "
            "give [sequences, T, channels], and [sequences] or [sequences, T]"
        )
    lengths = np.array([len(item) for item in items])
    is_labelled = (y >= 0) & (np.arange(steps) < lengths[:, None])
    if not is_labelled.any():
        raise InputError(f"{origin} has no label of 0 or more; number the classes from 0")
    if (y < 0).any():
        remarks.append("steps with a negative label are left out")
    labels = labels_to_tensor(np.where(is_labelled, y, 0), origin)
    return Sequences(items, labels.masked_fill(torch.from_numpy(~is_labelled), NO_LABEL), "arrays")


def split_into_sequences(x: np.ndarray, origin: Path, remarks: list[str]) -> list[np.ndarray]:
    """Split x [count, T, ...] into its sequences, each without the NaN that pads its end."""
    if x.ndim < 2 or not x.size or x.shape[1] > MAX_STEPS:
        raise InputError(
            f"{origin} has sequences of shape {list(x.shape)}; give [sequences, T, channels], with "
            f"T from 1 to {MAX_STEPS:,}"
        )
    if x.ndim == 2:
        x = x[..., None]
    # One-byte values, such as spikes, are kept as they are to save memory.
    x = np.ascontiguousarray(x, x.dtype if x.dtype.itemsize == 1 else np.float32)
    if _has_end_marker(x):
        remarks.append("the last step is an end marker, and is dropped")
        x = x[:, :-1]
    sequences = []
    for index, sequence in enumerate(x):
        values = sequence.reshape(len(sequence), -1)
        is_padding = np.isnan(values).all(1)
        length = np.flatnonzero(~is_padding).max(initial=0) + 1
        if not np.isfinite(values[:length]).all():
            raise InputError(
                f"{origin} has NaN or infinity within sequence {index}; fill in the gaps. NaN may "
                "only pad a sequence's end"
            )
        sequences.append(sequence[:length])
    return sequences


def _has_end_marker(x: np.ndarray) -> bool:
    """Whether these are spike trains that all end in −1, as in the QT Database's files."""
    ends_in_minus_one = x.shape[1] > 1 and (x[:, -1, 0] == -1).all()
    return bool(ends_in_minus_one and np.isin(x[:, :-1], (0, 1)).all())


def _decode_labels(
    y: np.ndarray, count: int, steps: int, origin: Path, remarks: list[str]
) -> np.ndarray:
    """Drop axes of size 1 and decode one-hot labels, which should leave [count] or [count, T]."""
    if y.size == count and y.ndim <= 2:  # MATLAB saves a vector as a row or a column
        y = y.ravel()
    if y.shape == (count, steps, 1):
        y = y[..., 0]
    if y.ndim not in (2, 3) or not y.size or not np.isin(y, (0, 1)).all():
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
