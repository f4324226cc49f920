"""Small helpers around torch: temporary modes, and copying a module."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, fx, nn
from torch.nn.parameter import is_lazy

from ._checks import can_read
from ._private_api import (
    in_dispatch_mode,
    in_func_transform,
    is_compile_wrapper,
    remove_forward_hooks,
)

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
    return torch.autocast(_autocast_device_type(x), enabled=False)


def _autocast_device_type(x: Tensor) -> str:
    """The type of x's device, or "cpu" if that has no autocast, as for meta tensors."""
    if torch.compiler.is_compiling():  # torch 2.8 cannot trace the question below
        return "cpu" if x.is_meta else x.device.type
    return x.device.type if torch.amp.is_autocast_available(x.device.type) else "cpu"


def in_float16_autocast(x: Tensor) -> bool:
    """True if autocast on x's device lowers to float16, whose largest value is 65,504.

    A current in pA can exceed that. bfloat16 has the range of float32, and needs no such care.
    """
    device_type = _autocast_device_type(x)
    if not torch.is_autocast_enabled(device_type):
        return False
    return torch.get_autocast_dtype(device_type) == torch.float16


def no_float16_autocast(x: Tensor) -> AbstractContextManager[Any]:
    """Turn autocast off on x's device if it lowers to float16, for a block that makes currents."""
    return no_autocast(x) if in_float16_autocast(x) else nullcontext()


def widen_under_autocast(x: Tensor) -> Tensor:
    """Under float16 autocast, float16 as float32, so that a current made from it has room."""
    return x.float() if x.dtype == torch.float16 and in_float16_autocast(x) else x


def preserve_random_state(x: Tensor) -> AbstractContextManager[Any]:
    """Afterwards, put the random generators of the CPU and of x's GPU back as they were.

    It does nothing while a graph is traced or captured, since their state is out of reach then.
    """
    if not can_read(x):
        return nullcontext()
    return torch.random.fork_rng([x.device] if x.is_cuda else [])


def quiet_jit_tracer() -> AbstractContextManager[Any]:
    """`torch.jit.trace` warns whenever a shape is read, but we read shapes only to check them."""
    if not torch.jit.is_tracing():
        return nullcontext()
    return warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning)


def copy_module(model: Model) -> Model:
    """A deep copy that also works where a tensor was computed, as a pruned weight is."""
    copies_by_id = {}
    for module in model.modules():
        for value in (*vars(module).values(), *module.buffers(recurse=False)):
            if isinstance(value, Tensor) and not value.is_leaf:
                copies_by_id[id(value)] = value.detach().clone()
    duplicate = copy.deepcopy(model, copies_by_id)
    if isinstance(model, fx.GraphModule):  # its copy is always in training mode
        duplicate.train(model.training)
        for path, module in duplicate.named_modules():
            module.training = model.get_submodule(path).training
    return duplicate


def can_copy_for_trial(model: nn.Module) -> bool:
    """False if a copy would have to be compiled, or would initialise its lazy layers anew.

    It is also False while a tool such as `FlopCounterMode` would see the trial's operations.
    """
    if in_func_transform() or in_dispatch_mode():
        return False
    if any(is_lazy(parameter) for parameter in model.parameters()):
        return False
    return not any(is_compile_wrapper(module) for module in model.modules())


def copy_for_trial(model: Model) -> Model:
    """A copy in `eval()` mode, whose calls neither change the original nor reach its hooks."""
    duplicate = copy_module(model)
    for module in duplicate.modules():
        remove_forward_hooks(module)
        module.training = False
    return duplicate


def is_nearly_equal(a: Tensor, b: Tensor) -> bool:
    """True if two results differ by no more than the order of a sum can make them."""
    if a.shape != b.shape or a.numel() == 0:
        return a.shape == b.shape
    precision = torch.finfo(a.dtype).eps if a.is_floating_point() else 0.0
    a, b = (values.float().nan_to_num(0, 0, 0) for values in (a, b))
    return bool((a - b).abs().max() <= max(1e-4, 8 * precision) * a.abs().max())
