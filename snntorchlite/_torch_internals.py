"""What the library needs of torch that torch gives no public name."""

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad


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
