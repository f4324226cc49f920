"""What the library needs of torch that torch gives no public name."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.utils import _pytree


def in_transform() -> bool:
    """Whether `torch.func` is at work: `grad`, `vmap` and their kin."""
    return torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def is_fake(tensor: Tensor) -> bool:
    return isinstance(tensor, torch._subclasses.FakeTensor)


def has_storage(tensor: Tensor) -> bool:
    """False for a batch of gradients that poses as one."""
    return torch._C._has_storage(tensor)


def cpu_has_bfloat16() -> bool:
    return torch.cpu._is_avx512_bf16_supported()


def library_file() -> str:
    """The shared library through which torch's OpenMP runtime is found."""
    return torch._C.__file__


def has_forward_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def layers_of(module: nn.Module) -> list[tuple[str, nn.Module]]:
    """As `named_children`, which would skip a module that is used twice."""
    return [(name, layer) for name, layer in module._modules.items() if layer is not None]


def stored(module: nn.Module, name: str) -> Tensor | None:
    """The parameter or buffer itself; None if that attribute is computed from others."""
    return module._parameters.get(name, module._buffers.get(name))


def padding_of(convolution: nn.Module) -> list[int]:
    """As `functional.pad` takes it."""
    return convolution._reversed_padding_repeated_twice  # type: ignore[return-value]


def convolve(convolution: nn.Module, x: Tensor, weight: Tensor) -> Tensor:
    """The layer's convolution with another weight, and no bias."""
    return convolution._conv_forward(x, weight, None)  # type: ignore[operator]


def is_replica(module: nn.Module) -> bool:
    """Whether `DataParallel` made it."""
    return module.__dict__.get("_is_replica", False)


def has_hooks(module: nn.Module, but: type | tuple[()] = ()) -> bool:
    """Whether anything sees a call of the module, or its gradients."""
    everywhere = nn.modules.module
    return bool(
        module._forward_hooks
        or [hook for hook in module._forward_pre_hooks.values() if not isinstance(hook, but)]
        or module._backward_hooks
        or module._backward_pre_hooks
        or everywhere._global_forward_hooks
        or everywhere._global_forward_pre_hooks
        or everywhere._global_backward_hooks
        or everywhere._global_backward_pre_hooks
    )


def set_layers(module: nn.Module, layers: list[tuple[str, nn.Module]]) -> None:
    """Make these the module's children, in this order."""
    module._modules.clear()
    module._modules.update(layers)


def storage_users(storage: torch.UntypedStorage) -> int:
    return torch._C._storage_Use_Count(storage._cdata)


def forward_pre_hooks(module: nn.Module) -> list[Any]:
    return list(module._forward_pre_hooks.values())


def map_tensors(function: Callable[[Tensor], Tensor], nested: Any) -> Any:
    """The same tuples, lists and dicts, with the function applied to each tensor in them."""
    return _pytree.tree_map_only(Tensor, function, nested)


def is_compiled_module(module: nn.Module) -> bool:
    """By `torch.compile(module)` or `module.compile()`."""
    return "_orig_mod" in module._modules or module._compiled_call_impl is not None
