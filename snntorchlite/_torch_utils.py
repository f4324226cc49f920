"""A module for the moment: in `eval()` mode, without autocast, or as a copy."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor, nn

Model = TypeVar("Model", bound=nn.Module)


@contextmanager
def eval_mode(
    layer: nn.Module, but: Callable[[nn.Module], bool] = lambda part: False
) -> Iterator[None]:
    training = [module for module in layer.modules() if module.training and not but(module)]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


def copy_module(model: Model) -> Model:
    """`deepcopy`, which alone refuses the weight that pruning has computed."""
    computed = {
        id(value): value.detach().clone()
        for module in model.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy(model, computed)


def no_autocast(x: Tensor) -> torch.autocast:
    """Autocast off, on x's device. Meta tensors have none."""
    kind = x.device.type
    return torch.autocast(kind if torch.amp.is_autocast_available(kind) else "cpu", enabled=False)
