"""The conditions that all the stand-ins ask about."""

import torch
from torch import Tensor

from ..._private_api import has_storage

_MIN_ELEMENTS = 1 << 18


def is_large(x: Tensor) -> bool:
    """Smaller input is not worth compiling a kernel for."""
    return x.numel() >= _MIN_ELEMENTS


def needs_torch_backward(grad: Tensor) -> bool:
    """Second-order and batched gradients need to see each operation."""
    return torch.is_grad_enabled() or not has_storage(grad)
