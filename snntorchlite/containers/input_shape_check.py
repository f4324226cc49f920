"""Checking the input of a converted network, which knows the shape of a sample."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from .._user_code import warn_at_user_line


@contextmanager
def checked_input_shape(
    x: Tensor, sample_shape: tuple[int, ...], resizable_axes: tuple[int, ...]
) -> Iterator[None]:
    """Warn if x is not [T, batch, *sample_shape], and give that cause to an error that follows.

    It does not raise at once, since layers such as Flatten can serve for other shapes.
    """
    problem = _find_problem(tuple(x.shape), sample_shape, resizable_axes)
    if problem:
        warn_at_user_line(problem)
    try:
        yield
    except RuntimeError as error:
        if problem:
            raise ValueError(problem) from error
        raise


def _find_problem(
    shape: tuple[int, ...], sample_shape: tuple[int, ...], resizable_axes: tuple[int, ...]
) -> str | None:
    def fits(sizes: tuple[int, ...]) -> bool:
        return len(sizes) == len(sample_shape) and all(
            size == sample_shape[axis] or axis in resizable_axes for axis, size in enumerate(sizes)
        )

    expected = f"this network takes [T, batch, {', '.join(map(str, sample_shape))}]"
    if fits(shape[1:]):
        return (
            f"{expected}, but its input {list(shape)} has no time axis, so the samples are taken "
            "for time steps. Repeat them over time with snn.ConstantEncoder()(x, steps); or, if "
            "this is one sample's sequence, add the batch axis with x[:, None]"
        )
    if len(shape) == len(sample_shape) + 2 and not fits(shape[2:]):
        return (
            f"{expected}, but its input is {list(shape)}, and it is not known to be right at that "
            "size. Resize the input, or make the network again for samples of that size"
        )
    return None
