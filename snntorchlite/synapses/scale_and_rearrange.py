"""Ordinary layers that torch lacks, which imported and converted networks need."""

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


class Rearrange(nn.Module):
    """Any slicing, zero padding or permutation of each sample's values.

    `sources` has the shape of one sample's output. Its entry n picks the n-th value of the
    flattened input, counting from 1, and 0 gives a zero.
    """

    sources: Tensor

    def __init__(self, sources: Tensor) -> None:
        super().__init__()
        self.register_buffer("sources", sources)

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.pad(x.flatten(1), (1, 0))[:, self.sources]
