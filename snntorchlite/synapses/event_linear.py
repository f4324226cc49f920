"""A dense layer whose work follows its input's spikes."""

import torch
from torch import Tensor, nn

from .._checks import has_values
from .._private_api import in_func_transform
from ..backends import on_cpu_route, selected_backend

_DENSEST = 0.08  # the share of non-zero input above which a matrix product is faster


class EventLinear(nn.Linear):
    """`nn.Linear` for sparse input: y = Σ over the non-zero x_i of x_i · W[:, i], plus the bias.

    It pays as a first layer behind a spiking encoder, on the CPU. It is the plain matrix product
    on other devices, under autocast, for input that needs a gradient, and above 8% of spikes.
    """

    def forward(self, input: Tensor) -> Tensor:
        """[..., in_features] to [..., out_features]."""
        if not self._is_sparse(input):
            return super().forward(input)
        rows = input.reshape(-1, self.in_features)
        samples, sources = rows.nonzero().T.contiguous()
        starts = torch.searchsorted(samples, torch.arange(len(rows)))
        output = nn.functional.embedding_bag(
            sources,
            self.weight.T.contiguous(),
            starts,
            mode="sum",
            per_sample_weights=rows[samples, sources],
        )
        output = output if self.bias is None else output.add_(self.bias)
        return output.view(*input.shape[:-1], self.out_features)

    def _is_sparse(self, x: Tensor) -> bool:
        if not (has_values(x) and on_cpu_route(x) and x.numel()) or x.requires_grad:
            return False
        if in_func_transform() or torch.is_autocast_enabled("cpu"):
            return False
        fits = x.shape[-1:] == (self.in_features,) and x.dtype == self.weight.dtype
        return (
            fits
            and selected_backend() != "reference"
            and bool(x.count_nonzero() <= _DENSEST * x.numel())
        )
