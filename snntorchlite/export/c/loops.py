"""Loops over all values of a shape, with the index into each array that broadcasts to it."""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby

from torch import Tensor

Shape = Sequence[int]


class Loops:
    """As few nested loops as the arrays' shapes allow, so that the innermost one is long."""

    def __init__(self, shape: Shape, array_shapes: Iterable[Shape] = ()) -> None:
        self._shape = shape
        array_shapes = list(array_shapes)

        def find_varying(axis: int) -> list[bool]:
            return [self._varies(other, axis) for other in array_shapes]

        long_axes = [axis for axis, size in enumerate(shape) if size > 1]
        # Neighbouring axes share a loop if the same arrays vary along them.
        self._axes = [list(axes) for _, axes in groupby(long_axes, find_varying)]
        count = len(self._axes)
        self._counters = ["i"] if count == 1 else [f"i{number}" for number in range(count)]

    def index(self, array_shape: Shape) -> str:
        """The position in an array of that shape, which was among `array_shapes` or is `shape`."""
        counters, sizes = [], []
        for counter, axes in zip(self._counters, self._axes, strict=True):
            if self._varies(array_shape, axes[0]):
                counters.append(counter)
                sizes.append(self._size(axes))
        return flat_index(counters, sizes)

    def around(self, statements: Iterable[str]) -> str:
        starts = [
            f"for (int {counter} = 0; {counter} < {self._size(axes)}; {counter}++) {{"
            for counter, axes in zip(self._counters, self._axes, strict=True)
        ]
        return "\n".join([*starts, *statements, *"}" * len(starts)])

    def _varies(self, array_shape: Shape, axis: int) -> bool:
        from_end = len(self._shape) - axis
        return from_end <= len(array_shape) and array_shape[-from_end] > 1

    def _size(self, axes: list[int]) -> int:
        return math.prod(self._shape[axis] for axis in axes)


def flat_index(counters: Sequence[str], sizes: Sequence[int]) -> str:
    """The position of element [counters] in a flat array with those sizes."""
    terms = []
    for axis, counter in enumerate(counters):
        stride = math.prod(sizes[axis + 1 :])
        terms.append(counter if stride == 1 else f"{counter} * {stride}")
    return " + ".join(terms) or "0"


def without_repeats(values: Tensor) -> Tensor:
    """The smallest tensor that broadcasts to the same values."""
    for axis in range(values.dim()):
        first = values.narrow(axis, 0, 1)
        if (values == first).all():
            values = first
    return values
