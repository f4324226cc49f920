"""Labelled sequences in memory, and the padded batches that are made from them."""

import hashlib
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...errors import InputError
from .base import Shard
from .labels import NO_LABEL
from .windows import latest_first

Signal = Literal["sound", "events", "arrays"]

MAX_STEPS = 100_000

_MAX_TEST_BATCH_SIZE = 256
_MAX_TEST_BATCH_VALUES = 1 << 23  # steps × sequences × neurons, in the model's widest layer


class Padded(NamedTuple):
    """A batch of sequences of different lengths, as `pad_batch` returns it."""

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
        """Select some of the samples. Labels that begin with [T, batch] count as time-first."""
        is_per_step = self.labels.shape[:2] == self.x.shape[:2]
        labels = self.labels[:, samples] if is_per_step else self.labels[samples]
        return Padded(self.x[:, samples], self.lengths[samples], labels)


def pad_batch(samples: Sequence[tuple[Any, Any]], *, per_step: bool | None = None) -> Padded:
    """Pad sequences of different lengths into one time-first batch, as a loader's `collate_fn`.

    Args:
        samples: pairs (x [T, ...], label). Each x is a tensor or an array, and T may differ between
            the samples. Integer inputs become floats. A label is a number, or [T] for a label at
            each step.
        per_step: whether a label's first axis is time. By default it is if it has the length T in
            every sample. Pass False for a vector that labels a whole sample, such as a one-hot one.

    Returns:
        The padded input [T, batch, ...], the lengths [batch] in steps, and the labels.

    Example:
        >>> samples = [(torch.ones(3, 1), 7), (torch.ones(1, 1), 4)]
        >>> x, lengths, labels = snn.pad_batch(samples)
        >>> x[:, :, 0].tolist(), lengths, labels
        ([[1.0, 1.0], [1.0, 0.0], [1.0, 0.0]], tensor([3, 1]), tensor([7, 4]))
    """
    are_pairs = all(isinstance(sample, tuple | list) and len(sample) == 2 for sample in samples)
    if not samples or not are_pairs:
        raise ValueError("a batch must be one or more pairs (x [T, ...], label)")
    inputs = _inputs_to_tensors([x for x, _ in samples])
    try:
        labels = [torch.as_tensor(label) for _, label in samples]
    except (TypeError, ValueError):
        raise TypeError(f"a label must be a number, got {samples[0][1]!r}") from None
    labels = [label if label.is_floating_point() else label.long() for label in labels]
    lengths = torch.tensor([len(x) for x in inputs])
    pairs = zip(inputs, labels, strict=True)
    fit_the_steps = all(label.shape[:1] == x.shape[:1] for x, label in pairs)
    if per_step is None:
        per_step = fit_the_steps
        if per_step and _look_one_hot(labels):
            warnings.warn(
                f"each label has {len(labels[0])} values, as many as x has steps, so that axis is "
                "taken for time and the labels become [T, batch]. But they look one-hot; for "
                "[batch, classes], use functools.partial(snn.pad_batch, per_step=False), or else "
                "per_step=True",
                stacklevel=2,
            )
    elif per_step and not fit_the_steps:
        raise ValueError("with per_step=True, each label must be [T, ...], with the T of its x")
    if per_step:
        return Padded(pad_sequence(inputs), lengths, pad_sequence(labels, padding_value=NO_LABEL))
    if len({label.shape for label in labels}) > 1:
        raise ValueError("the labels differ in shape; give a number, or one for each step of its x")
    return Padded(pad_sequence(inputs), lengths, torch.stack(labels))


def _look_one_hot(labels: list[Tensor]) -> bool:
    """True if each label could give the probabilities of the same two or more classes."""
    shape = labels[0].shape
    if len(shape) != 1 or shape[0] < 2 or any(label.shape != shape for label in labels):
        return False
    return all(label.min() >= 0 and abs(label.sum() - 1) < 0.01 for label in labels)


def _inputs_to_tensors(inputs: list[Any]) -> list[Tensor]:
    """Convert each sample's x to a float tensor, and check that they can be padded together."""
    if any(isinstance(x, np.ndarray) and x.dtype.names for x in inputs):
        raise TypeError("the samples are raw events; give the data set snn.bin_events as transform")
    tensors = [torch.as_tensor(x) for x in inputs]
    if any(x.dim() == 0 for x in tensors) or len({x.shape[1:] for x in tensors}) > 1:
        shapes = sorted({str(list(x.shape)) for x in tensors})
        raise ValueError(
            f"the samples must be [T, ...] and differ only in T, got {', '.join(shapes[:4])}"
        )
    return [x if x.is_floating_point() else x.to(torch.get_default_dtype()) for x in tensors]


class Sequences(NamedTuple):
    """The `Examples` of sequences. To save memory, only a batch at a time becomes dense."""

    items: list[np.ndarray]  # one for each sequence; events are not yet binned
    labels: Tensor  # int64 [count], or [count, longest T] with NO_LABEL where there is none
    signal: Signal
    to_dense: Callable[[np.ndarray], Tensor] = torch.from_numpy  # turns an item into [T, *shape]
    count_steps: Callable[[np.ndarray], int] | None = None  # finds T, if `to_dense` is slow
    positions: Tensor | None = None  # for windows of long recordings, their order in time [count]

    @property
    def noun(self) -> str:
        return "sequence"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one step."""
        return tuple(self.to_dense(self.items[0]).shape[1:])

    @property
    def per_step(self) -> bool:
        """Whether each step has a label, and not each sequence."""
        return self.labels.dim() == 2

    def describe(self) -> str:
        shortest, longest = map(int, self.lengths().aminmax())
        steps = f"{shortest:,} to {longest:,}" if shortest < longest else f"{longest:,}"
        channels = " × ".join(map(str, self.shape))
        channels += " channel" if self.shape == (1,) else " channels"
        labelling = " and a label at each step" if self.per_step else ""
        content = "measurements" if self.signal == "arrays" else self.signal
        return f"sequences of {content}, with T = {steps} steps of {channels}{labelling}"

    def describe_held_out(self) -> str:
        count = len(self.labels)
        if self.positions is None:
            return f"{count:,} of its sequences"
        is_one_stretch = int(self.positions.max() - self.positions.min()) == count - 1
        return f"the last {count:,} windows in time" + (
            "" if is_one_stretch else ", class by class,"
        )

    def take(self, indices: Tensor | slice) -> "Sequences":
        chosen = torch.arange(len(self.items))[indices].tolist()
        return self._replace(
            items=[self.items[i] for i in chosen],
            labels=self.labels[chosen],
            positions=None if self.positions is None else self.positions[chosen],
        )

    def hold_out_order(self, generator: torch.Generator, fraction: float) -> Tensor:
        if self.positions is not None:
            return latest_first(self.positions, self.labels, fraction)
        return torch.randperm(len(self.labels), generator=generator)

    def batch(self, indices: Tensor | slice) -> Padded:
        batch, _ = self.batch_shard(indices, slice(None))
        return batch

    def batch_shard(self, indices: Tensor | slice, samples: slice) -> tuple[Padded, Shard]:
        whole = self.take(indices)
        lengths = whole.lengths()
        steps = int(lengths.max())  # Augmentation draws noise for the whole batch's steps.
        own = whole.take(samples)
        sequences = [self.to_dense(item) for item in own.items]
        x = torch.zeros(steps, len(sequences), *sequences[0].shape[1:], dtype=torch.float32)
        for sample, sequence in enumerate(sequences):
            x[: len(sequence), sample] = sequence
        labels = own.labels.T[:steps] if self.per_step else own.labels
        return Padded(x, lengths[samples], labels), Shard(samples, len(lengths), lengths)

    def lengths(self) -> Tensor:
        """[count], in steps."""
        if self.count_steps:
            return torch.tensor([self.count_steps(item) for item in self.items])
        return torch.tensor([len(self.to_dense(item)) for item in self.items])

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.labels.contiguous().numpy().data)
        for item in self.items:
            # Encoded sound rounds differently on other processors, so only its length is hashed.
            digest.update(b"%d" % len(item) if self.signal == "sound" else item.tobytes())
        return digest.hexdigest()[:16]

    def model_settings(self) -> dict[str, Any]:
        return {"signal": self.signal, "shape": list(self.shape), "per_step": self.per_step}

    def check_model(self, model: Any) -> None:
        self.check_model_input(model, "the data")
        if self.per_step != model.per_step:
            labelled = {True: "each step", False: "each sequence"}
            raise InputError(
                f"the model labels {labelled[model.per_step]}, but the data has a label for "
                f"{labelled[self.per_step]}; train a model on this data"
            )

    def check_model_input(self, model: Any, origin: str) -> None:
        """The part of `check_model` that also applies to sequences without labels."""
        is_for_sound = model.encoder is not None
        if is_for_sound != (self.signal == "sound"):
            expected = "sound" if is_for_sound else "events or arrays"
            raise InputError(
                f"the model is for {expected}, but {origin} holds {self.signal}; train a model on "
                "that kind of data"
            )
        if self.shape != model.shape:
            raise InputError(
                f"the model takes steps of the shape {list(model.shape)}, but {origin} has "
                f"{list(self.shape)}; give [T, channels] with time first, or train a model on it"
            )

    def test_batch_size(self, model: Any) -> int:
        steps = len(self.to_dense(max(self.items, key=len)))
        width = max(max(parameter.shape) for parameter in model.parameters())
        batch_size = _MAX_TEST_BATCH_VALUES // max(1, steps * width)
        return min(_MAX_TEST_BATCH_SIZE, max(1, batch_size))

    def activity_input(self, max_count: int) -> tuple[Tensor, int, str]:
        # Sequences of the most common length need no padding, which would lower the rates.
        lengths = self.lengths()
        indices = (lengths == lengths.mode().values).nonzero()[:, 0]
        x = self.batch(indices[:: math.ceil(len(indices) / max_count)]).x
        return x, x.shape[1], f"sequences of {len(x):,} steps"
