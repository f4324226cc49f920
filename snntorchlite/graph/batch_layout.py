"""Telling a traced tensor's batch axes from the axes of one sample."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from .errors import UnsupportedCallError


class BatchLayout(NamedTuple):
    """The leading sizes of the traced input: (batch,), or (T, batch) for a spiking network.

    A spiking network may also fold those two axes into one, and unfold them again.
    """

    sizes: tuple[int, ...]

    @property
    def rows(self) -> int:
        return math.prod(self.sizes)

    def count_leading_axes(self, x: Tensor) -> int:
        if x.shape[: len(self.sizes)] == self.sizes:
            return len(self.sizes)
        if x.shape[:1] == (self.rows,):
            return 1
        raise self.make_mixing_error()

    def sample_shape(self, x: Tensor) -> tuple[int, ...]:
        return tuple(x.shape[self.count_leading_axes(x) :])

    def as_rows(self, x: Tensor) -> Tensor:
        """x as [rows, ...]."""
        return x.reshape(self.rows, *self.sample_shape(x))

    def find_offsets(self, x: Tensor) -> list[int]:
        """Each number of axes that may come before the batch axes of x, as after `stack`."""
        count = len(self.sizes)
        return [0] + [n for n in range(1, x.dim()) if x.shape[n : n + count] == self.sizes]

    def move_batch(self, x: Tensor, start: int, end: int) -> Tensor:
        """Move the batch axes of x from the offset `start` to the offset `end`."""
        return x if start == end else x.movedim(self.axes_at(start), self.axes_at(end))

    def axes_at(self, offset: int) -> tuple[int, ...]:
        return tuple(range(offset, offset + len(self.sizes)))

    def slices_time(self, x: Tensor, index: Any) -> bool:
        """True for `x[:20]`, which changes nothing in a traced sequence that is shorter."""
        first = index[0] if isinstance(index, tuple) and index else index
        if len(self.sizes) == 1 or x.shape[:2] != self.sizes or not isinstance(first, slice):
            return False
        return first.start not in (None, 0) or first.stop not in (None, len(x))

    def without_time_axis(self, dim: Any, rank: int) -> Any:
        """Renumber the `dim` argument of a call on [T, batch, ...] for [T · batch, ...]."""
        if isinstance(dim, tuple | list):
            return [self.without_time_axis(one, rank) for one in dim]
        if not isinstance(dim, int):
            return dim
        if dim % rank < 2:
            raise self.make_mixing_error()
        return dim % rank - 1

    def make_mixing_error(self) -> UnsupportedCallError:
        if len(self.sizes) == 1:
            return UnsupportedCallError(
                "it mixes samples, merges the batch with another dimension, or has the batch size "
                "in an argument; keep the batch a dimension of its own"
            )
        return UnsupportedCallError(
            "it works along time or the batch, as a mean over the steps or a loop over them does; "
            "keep [T, batch, ...] throughout, and sum over time outside the network"
        )
