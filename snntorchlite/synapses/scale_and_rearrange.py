"""Ordinary layers that torch lacks, which imported and converted networks need."""

import torch
from torch import Tensor, nn


class Scale(nn.Module):
    """x · scale + shift, elementwise."""

    scale: Tensor
    shift: Tensor | None

    def __init__(self, scale: Tensor, shift: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("scale", scale)
        if shift is None:  # torch.export fails on a buffer that is None
            self.shift = None
        else:
            self.register_buffer("shift", shift)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.scale if self.shift is None else self.shift.addcmul(x, self.scale)


class Reshape(nn.Module):
    """Gives each sample this shape, and keeps the order of its values."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.shape = shape

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(x.shape[0], *self.shape)


class Rearrange(nn.Module):
    """Any slicing, zero padding or permutation of each sample's values.

    `sources` has the shape of one sample's output. Its entry n picks the n-th value of the
    flattened input, counting from 1, and 0 gives a zero. That holds for samples of `input_shape`.
    Others go to the layer `at_other_sizes`, if one has been set.
    """

    sources: Tensor
    input_shape: tuple[int, ...] | None = None

    def __init__(self, sources: Tensor, input_shape: tuple[int, ...] | None = None) -> None:
        super().__init__()
        self.register_buffer("sources", sources)
        self.input_shape = input_shape

    def forward(self, x: Tensor) -> Tensor:
        if self.input_shape is None or torch.jit.is_tracing() or x.shape[1:] == self.input_shape:
            values = x.flatten(1) if x.dim() > 1 else x[:, None]
            return nn.functional.pad(values, (1, 0))[:, self.sources]
        at_other_sizes = getattr(self, "at_other_sizes", None)
        if at_other_sizes is None:
            raise ValueError(
                f"this layer rearranges samples of shape {list(self.input_shape)}, but got "
                f"{list(x.shape[1:])}; convert the network again with samples of the new size"
            )
        output: Tensor = at_other_sizes(x)
        return output
