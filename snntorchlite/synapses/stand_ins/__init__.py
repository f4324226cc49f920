"""Faster stand-ins for three of torch's layers on the CPU, which `Sequential` picks."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..._modification_checks import is_unmodified
from ..._private_api import in_forward_mode_ad, in_func_transform, is_observed
from ...backends import on_cpu_route, selected_backend
from . import batch_norm, convolution, max_pool

_FINDERS = {
    nn.Conv2d: convolution.find_stand_in,
    nn.MaxPool2d: max_pool.find_stand_in,
    nn.BatchNorm2d: batch_norm.find_stand_in,
}


def find_stand_in(layer: nn.Module, x: Tensor) -> Callable[[Tensor], Tensor] | None:
    """A faster function for this layer, for the frames of x [T, batch, C, H, W], or else None.

    The function's output may be in any memory layout.
    """
    if type(x) is not Tensor or x.dim() != 5 or not is_unmodified(layer, _FINDERS):
        return None
    if not (x.numel() and on_cpu_route(x) and x.dtype in (torch.float32, torch.bfloat16)):
        return None
    if selected_backend() == "reference" or in_func_transform() or in_forward_mode_ad():
        return None
    if is_observed(x):
        return None
    return _FINDERS[type(layer)](layer, x)
