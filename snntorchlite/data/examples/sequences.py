"""Labelled sequences, which become dense only a batch at a time."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...errors import InputError
from .images import class_numbers

Signal = Literal["sound", "events", "arrays"]

NO_LABEL = -1
MOST_STEPS = 100_000


class Padded(NamedTuple):
    """What `pad_batch` returns."""

    x: Tensor
    """[T, batch, ...], with zeros after each sample's end."""
    lengths: Tensor
    """[batch], in steps."""
    labels: Tensor
    """[batch] or, for a label at each step, [T, batch] with −1 after each sample's end."""

    @property
    def inputs(self) -> tuple[Tensor, Tensor]:
        return self.x, self.lengths

    def take(self, samples: slice) -> "Padded":
        return Padded(self.x[:, samples], self.lengths[samples], self.labels[..., samples])


def pad_batch(samples: Sequence[tuple[Any, Any]]) -> Padded:
    """A `DataLoader`'s `collate_fn`: from pairs (x [T, ...], label) to (x, lengths, labels).

    x is a tensor or an array, whose T may differ between the samples; integers become floats. A
    label is a number, or [T] for one at each step.
    """
    if not samples or not all(isinstance(s, tuple | list) and len(s) == 2 for s in samples):
        raise ValueError("a batch must be one or more pairs (x [T, ...], label)")
    if any(getattr(x.dtype, "names", None) for x, _ in samples if isinstance(x, np.ndarray)):
        raise TypeError("the samples are raw events; give the data set snn.bin_events as transform")
    xs = [torch.as_tensor(x) for x, _ in samples]
    if len(shapes := {x.shape[1:] if x.dim() else None for x in xs}) > 1 or None in shapes:
        found = ", ".join(sorted({str(list(x.shape)) for x in xs})[:4])
        raise ValueError(f"the samples must be [T, ...] and differ in T alone, got {found}")
    xs = [x if x.is_floating_point() else x.to(torch.get_default_dtype()) for x in xs]
    try:
        labels = [torch.as_tensor(label) for _, label in samples]
    except (TypeError, ValueError):
        raise TypeError(f"a label must be a number, got {samples[0][1]!r}") from None
    labels = [label if label.is_floating_point() else label.long() for label in labels]
    lengths = torch.tensor([len(x) for x in xs])
    if all(label.shape[:1] == x.shape[:1] for x, label in zip(xs, labels, strict=True)):
        return Padded(pad_sequence(xs), lengths, pad_sequence(labels, padding_value=NO_LABEL))
    if len({label.shape for label in labels}) > 1:
        raise ValueError("the labels differ in shape; give a number, or one for each step of its x")
    return Padded(pad_sequence(xs), lengths, torch.stack(labels))


class Sequences(NamedTuple):
    items: list[np.ndarray]  # as compact as they came
    labels: Tensor  # int64 [count], or [count, longest T] with NO_LABEL where there is none
    signal: Signal
    dense: Callable[[np.ndarray], Tensor] = torch.from_numpy  # from an item to [T, *shape]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dense(self.items[0]).shape[1:])

    @property
    def per_step(self) -> bool:
        return self.labels.dim() == 2

    def take(self, indices: Tensor | slice) -> "Sequences":
        chosen = torch.arange(len(self.items))[indices].tolist()
        return self._replace(items=[self.items[i] for i in chosen], labels=self.labels[chosen])

    def batch(self, indices: Tensor | slice) -> Padded:
        items, labels, *_ = self.take(indices)
        x, lengths, _ = pad_batch([(self.dense(item), 0) for item in items])
        return Padded(x.float(), lengths, labels.T[: len(x)] if self.per_step else labels)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.labels.contiguous().numpy().data)
        for item in self.items:
            # A sound's levels round otherwise on another processor.
            digest.update(b"%d" % len(item) if self.signal == "sound" else item.tobytes())
        return digest.hexdigest()[:16]


def as_sequences(x: np.ndarray, y: np.ndarray, origin: Path, remarks: list[str]) -> Sequences:
    """From x [count, T, ...] and its labels. Adds to the `remarks` whatever it changes."""
    count, steps = (*x.shape, 0, 0)[:2]
    items = as_items(x, origin, remarks)
    y = y.ravel() if y.size == count and y.ndim <= 2 else y  # MATLAB has only rows and columns
    y = y[..., 0] if y.shape == (count, steps, 1) else y
    is_binary = y.size and np.isin(y, (0, 1)).all()
    if (
        y.ndim == 2
        and y.shape[1] == steps
        and is_binary
        and (y.sum(1) == 1).all()
        and steps < count
    ):
        remarks.append(f"labels of {steps} values with a single 1 taken as one-hot")
        y = y.argmax(1)
    elif is_binary and (y.ndim == 3 or (y.ndim == 2 and y.shape[1] != steps)):
        if (y.sum(-1) > 1).any() or (y.ndim == 2 and not y.any(1).all()):
            raise InputError(f"{origin} gives several labels at once, or none; keep one for each")
        if not y.any(-1).all():
            remarks.append("steps without a label count as class 0")
        y = y.argmax(-1)
    if y.shape not in ((count,), (count, steps)):
        raise InputError(
            f"{origin} has sequences of shape {list(x.shape)} and labels of shape {list(y.shape)}; "
            "give [sequences, T, channels], and [sequences] or [sequences, T]"
        )
    if y.ndim == 1:
        return Sequences(items, class_numbers(y, origin), "arrays")
    is_labelled = (y >= 0) & (np.arange(steps) < np.array([len(item) for item in items])[:, None])
    if not is_labelled.any():
        raise InputError(f"{origin} has no label of 0 or more; number the classes from 0")
    remarks += ["steps with a negative label are left out"] * bool((y < 0).any())
    labels = class_numbers(np.where(is_labelled, y, 0), origin)
    return Sequences(items, labels.masked_fill(torch.from_numpy(~is_labelled), NO_LABEL), "arrays")


def as_items(x: np.ndarray, origin: Path, remarks: list[str]) -> list[np.ndarray]:
    """Each sequence of x [count, T, ...], up to the NaN that pads it."""
    if x.ndim < 2 or not x.size or x.shape[1] > MOST_STEPS:
        raise InputError(
            f"{origin} has sequences of shape {list(x.shape)}; give [sequences, T, channels], with "
            f"T from 1 to {MOST_STEPS:,}"
        )
    x = x[..., None] if x.ndim == 2 else x
    x = np.ascontiguousarray(x, x.dtype if x.dtype.itemsize == 1 else np.float32)
    if x.shape[1] > 1 and (x[:, -1, 0] == -1).all() and np.isin(x[:, :-1], (0, 1)).all():
        remarks.append("the last step is an end marker, and is dropped")
        x = x[:, :-1]
    items = []
    for number, item in enumerate(x):
        values = item.reshape(len(item), -1)
        length = np.flatnonzero(~np.isnan(values).all(1)).max(initial=0) + 1
        if not np.isfinite(values[:length]).all():
            raise InputError(
                f"{origin} has NaN or infinity within sequence {number}; fill the gaps in. NaN may "
                "only pad a sequence's end"
            )
        items.append(item[:length])
    return items
