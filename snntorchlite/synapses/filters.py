"""A bank of convolution filters."""

import torch
from torch import Tensor

from ..neurons.base import working_dtype
from ..neurons.constants import Configured

# Kulkarni and Rajendran's lines, corners and wedges, with rows from top to bottom.
_EDGES = (
    *("010010010", "000111000", "100010001", "001010100"),
    *("010011000", "000110010", "010110000", "000011010"),
    *("101010000", "100010100", "001010001", "000010101"),
)
_WEIGHT_OF = {"1": 12_500.0, "0": -7_500.0}


class FilterBank(Configured):
    """out[f, r, c] = Σ weight[f, i, j] · x[r + i, c + j], with no padding and no bias.

    Input is [..., H, W], with any leading dimensions. Output is
    [..., filters, H − rows + 1, W − columns + 1], in pA for an input of spikes.

    Args:
        weight: [filters, rows, columns] in pA; an `nn.Parameter` is learned. The default is
            Kulkarni and Rajendran's twelve 3 × 3 filters of +12,500 and −7,500 pA.
    """

    weight: Tensor

    def __init__(self, weight: Tensor | None = None) -> None:
        super().__init__()
        if weight is None:
            weight = torch.tensor([[_WEIGHT_OF[bit] for bit in f] for f in _EDGES]).view(-1, 3, 3)
        self._constant("weight", weight)
        if self.weight.dim() != 3 or self.weight.numel() == 0:
            raise ValueError(
                f"filters must have shape [filters, rows, columns], got {list(self.weight.shape)}"
            )

    def forward(self, x: Tensor) -> Tensor:
        _, rows, columns = self.weight.shape
        if x.dim() < 2 or x.shape[-2] < rows or x.shape[-1] < columns:
            raise ValueError(
                f"the input must be [..., H, W], at least {rows} × {columns}; got {list(x.shape)}"
            )
        # A matrix product, since cuDNN's convolutions round their weights to 11 bits by default.
        height, width, dtype = x.shape[-2] - rows + 1, x.shape[-1] - columns + 1, working_dtype(x)
        is_autocast = x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)
        dtype = torch.get_autocast_dtype(x.device.type) if is_autocast else dtype
        x = x.to(dtype) if is_autocast or not x.is_floating_point() else x
        taps = [x[..., i : i + height, j : j + width] for i in range(rows) for j in range(columns)]
        patches = torch.stack(taps, -3).flatten(-2).to(dtype)
        # Expanded, or matmul would fold the batch with two transposing copies.
        output = self.weight.flatten(1).to(dtype).expand(*x.shape[:-2], -1, -1) @ patches
        return output.unflatten(-1, (height, width)).to(x.dtype)
