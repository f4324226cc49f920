"""A function with a removable singularity, which more than one model meets."""

import torch
from torch import Tensor


def x_over_expm1(x: Tensor) -> Tensor:
    """x / (eˣ − 1), with a finite value and gradient at and around 0."""
    near = x.abs() < 0.1
    far = torch.where(near, 1, x).clamp(max=40)
    square = torch.where(near, x, 0) ** 2
    series = 1 - x / 2 + square * (1 / 12 - square * (1 / 720 - square / 30240))
    return torch.where(near, series, far / torch.expm1(far))
