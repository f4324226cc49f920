"""The interfaces through which training and evaluation use every kind of data."""

import math
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from .labels import spread_over_classes

_TEST_FRACTION_DENOMINATOR = 7  # the same ratio as MNIST's 10,000 of 70,000


class Batch(Protocol):
    """A named tuple of dense tensors, ready for a model."""

    @property
    def labels(self) -> Tensor:
        """[batch], or [T, batch] if each step has a label."""

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """The arguments of the model's `simulate`. A readout takes all but the first as well."""


class Shard(NamedTuple):
    """Which part of a batch one process has, and what it must know of the whole batch."""

    samples: slice  # positions in the whole batch
    batch_size: int  # of the whole batch
    lengths: Tensor | None = None  # [batch_size], if the samples are sequences


class Examples(Protocol):
    """One split of a data set, in memory."""

    @property
    def labels(self) -> Tensor:
        """int64 [count], or [count, T] if each step has a label."""

    @property
    def noun(self) -> str:
        """What messages call one example, such as "image"."""

    def describe(self) -> str:
        """A phrase for the data set's summary, such as "images of 28 × 28"."""

    def describe_held_out(self) -> str:
        """A phrase for these examples as a part of their data set, such as "60 of its images"."""

    def take(self, indices: Tensor | slice) -> Self:
        """Select some of the examples."""

    def hold_out_order(self, generator: torch.Generator, fraction: float) -> Tensor:
        """Order the examples so that the first `fraction` can be held out. It is usually random."""

    def batch(self, indices: Tensor | slice) -> Batch:
        """Select some of the examples, as dense tensors."""

    def batch_shard(self, indices: Tensor, samples: slice) -> tuple[Batch, Shard]:
        """The `samples` of `batch(indices)`, without making the other samples dense."""

    def fingerprint(self) -> str:
        """A hash of the contents. Checkpoints store it, so its definition must never change."""

    def model_settings(self) -> dict[str, Any]:
        """The settings that a model needs for this input, named as in a recipe's `model` table."""

    def check_model(self, model: Any) -> None:
        """Raise `InputError` if the model was built for another form of input or of labels."""

    def test_batch_size(self, model: Any) -> int:
        """How many examples the model can evaluate at once within a modest amount of memory."""

    def activity_input(self, max_count: int) -> tuple[Tensor, int, str]:
        """Choose examples on which to measure firing rates, spread evenly over the split.

        Returns one input tensor without padding, the number of examples, and a phrase for them.
        """


ExamplesT = TypeVar("ExamplesT", bound=Examples)


def hold_out(examples: ExamplesT, with_every_class: bool = True) -> tuple[ExamplesT, ExamplesT]:
    """Divide unsplit data into a training set and a test set, which is always the same seventh.

    Earlier releases did not see to it that both sets have every class.
    """
    generator = torch.Generator().manual_seed(0)
    order = examples.hold_out_order(generator, 1 / _TEST_FRACTION_DENOMINATOR)
    test_count = math.ceil(len(order) / _TEST_FRACTION_DENOMINATOR)
    if with_every_class:
        order = spread_over_classes(order, examples.labels, test_count)
    return examples.take(order[test_count:]), examples.take(order[:test_count])
