"""Small helpers around torch: temporary modes, and copying a module."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ._checks import has_values

Model = TypeVar("Model", bound=nn.Module)


@contextmanager
def eval_mode(
    model: nn.Module, but: Callable[[nn.Module], bool] = lambda module: False
) -> Iterator[None]:
    """Put the model in `eval()` mode for a while, except the modules for which `but` is True."""
    in_training = [module for module in model.modules() if module.training and not but(module)]
    for module in in_training:
        module.training = False
    try:
        yield
    finally:
        for module in in_training:
            module.training = True


def no_autocast(x: Tensor) -> torch.autocast:
    """Turn autocast off on x's device."""
    device_type = x.device.type
    if not torch.amp.is_autocast_available(device_type):  # as for meta tensors
        device_type = "cpu"
    return torch.autocast(device_type, enabled=False)


def preserve_random_state(x: Tensor) -> AbstractContextManager[Any]:
    """Afterwards, put the random generators of the CPU and of x's GPU back as they were."""
    if not has_values(x):
        return nullcontext()
    return torch.random.fork_rng([x.device] if x.is_cuda else [])


def quiet_jit_tracer() -> AbstractContextManager[Any]:
    """`torch.jit.trace` warns whenever a shape is read, but we read shapes only to check them."""
    if not torch.jit.is_tracing():
        return nullcontext()
    return warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning)


def copy_module(model: Model) -> Model:
    """A deep copy that also works after pruning, whose computed weight `deepcopy` rejects."""
    copies_by_id = {}
    for module in model.modules():
        for value in vars(module).values():
            if isinstance(value, Tensor) and not value.is_leaf:
                copies_by_id[id(value)] = value.detach().clone()
    return copy.deepcopy(model, copies_by_id)
