"""A bank of convolution filters."""

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from .._checks import HALF_PRECISION, check_count, has_values
from .._private_api import conv2d_without_tf32
from ..backends import ROUTES
from ..core.parameters.module import ParameterModule
from ..core.state import working_dtype

# Kulkarni and Rajendran's lines, corners and wedges, with rows from top to bottom.
_EDGES = (
    *("010010010", "000111000", "100010001", "001010100"),
    *("010011000", "000110010", "010110000", "000011010"),
    *("101010000", "100010100", "001010001", "000010101"),
)
_WEIGHT_OF = {"1": 12_500.0, "0": -7_500.0}


class FilterBank(ParameterModule):
    """out[f, r, c] = Σ weight[f, i, j] · x[r + i, c + j], with no bias.

    Input is [..., H, W], with any leading dimensions. Output is
    [..., filters, H − rows + 1, W − columns + 1], in pA for an input of spikes.

    Args:
        weight: [filters, rows, columns] in pA; an `nn.Parameter` is learned. The default is
            Kulkarni and Rajendran's twelve 3 × 3 filters of +12,500 and −7,500 pA.
        padding: zeros around the input, on each side; H and W count them.
    """

    weight: Tensor

    def __init__(self, weight: Tensor | None = None, padding: int = 0) -> None:
        super().__init__()
        if weight is None:
            weight = torch.tensor([[_WEIGHT_OF[bit] for bit in f] for f in _EDGES]).view(-1, 3, 3)
        self._add_parameter("weight", weight)
        self.padding = check_count("padding", padding, 0)
        if self.weight.dim() != 3 or self.weight.numel() == 0:
            raise ValueError(
                f"filters must have shape [filters, rows, columns], got {list(self.weight.shape)}"
            )

    def forward(self, x: Tensor) -> Tensor:
        """[..., H, W] to [..., filters, rows, columns] of positions."""
        _, rows, columns = self.weight.shape
        if x.dim() < 2 or any(
            size + 2 * self.padding < least
            for size, least in zip(x.shape[-2:], (rows, columns), strict=True)
        ):
            raise ValueError(
                f"the input must be [..., H, W], large enough for {rows} × {columns} filters; "
                f"got {list(x.shape)}"
            )
        images = x.reshape(-1, 1, *x.shape[-2:]).to(working_dtype(x))
        weight = self.weight[:, None].to(images.dtype)
        # By default cuDNN rounds weights to 11 bits, and 12,500 has 12.
        if has_values(x) and ROUTES.get(x.device.type) == "cuda":
            output = conv2d_without_tf32(images, weight, self.padding)
        else:
            output = conv2d(images, weight, padding=self.padding)
        output = output.to(x.dtype) if x.dtype in HALF_PRECISION else output
        return output.view(*x.shape[:-2], *output.shape[1:])
