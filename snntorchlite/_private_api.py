"""What the library needs of torch and numba that they give no public name.

Any release may drop one of these. It then goes into `missing_names`, and the plain loop runs.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from importlib import import_module
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

F = TypeVar("F", bound=Callable[..., Any])

missing_names: list[str] = []
_NUMBA = {
    "CFunc": "numba.core.ccallback",
    "FunctionCache": "numba.core.caching",
    "cgutils": "numba.core",
    "global_compiler_lock": "numba.core.compiler_lock",
}


def import_from_numba(name: str) -> Any:
    """Loads numba. Raises `ImportError`, which whoever loads a kernel expects."""
    module = __import__(_NUMBA[name], fromlist=[name])
    if not hasattr(module, name):
        raise ImportError(f"this numba has no {_NUMBA[name]}.{name}")
    return getattr(module, name)


def set_numba_cache(compiled: Any, cache: Any) -> Any:
    """The numba function, which now keeps its machine code there."""
    compiled._cache = cache
    return compiled


def _of_torch(module: str, name: str, otherwise: Any) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        missing_names.append(f"{module}.{name}")
        return otherwise


def _or_else(answer: Any) -> Callable[[F], F]:
    """The cautious `answer`, where torch lacks a name that the function uses."""

    def guard(function: Any) -> Any:
        @wraps(function)
        def guarded(*args: Any, **kwargs: Any) -> Any:
            try:
                return function(*args, **kwargs)
            except AttributeError as error:
                if str(error.name) not in missing_names:
                    missing_names.append(str(error.name))
                return answer

        return guarded

    return guard


DispatchMode: Any = _of_torch("torch.utils._python_dispatch", "TorchDispatchMode", object)
_FakeTensor = _of_torch("torch._subclasses", "FakeTensor", ())


class DispatchModeWithoutDynamo(DispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports torch._dynamo, which takes seconds


@_or_else(True)
def in_func_transform() -> bool:
    """Whether `torch.func` is at work: `grad`, `vmap` and their kin."""
    return torch._C._are_functorch_transforms_active()


@_or_else(True)
def in_forward_mode_ad() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def is_exporting() -> bool:
    """Inside `torch.compile`, some releases' public function always says True."""
    flag = getattr(torch.compiler, "_is_exporting_flag", None)
    return torch.compiler.is_exporting() if flag is None else flag


@contextmanager
def as_compiling() -> Iterator[None]:
    """For code that the compiler calls for real. Newer releases say so by themselves."""
    before = torch.compiler.is_compiling()
    torch.compiler._is_compiling_flag = True
    try:
        yield
    finally:
        torch.compiler._is_compiling_flag = before


def is_fake(tensor: Tensor) -> bool:
    return isinstance(tensor, _FakeTensor)


@_or_else(False)
def has_storage(tensor: Tensor) -> bool:
    """False for a batch of gradients that poses as one."""
    return torch._C._has_storage(tensor)


def cpu_has_bfloat16() -> bool:
    return getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def torch_library_file() -> str:
    """The shared library through which torch's OpenMP runtime is found."""
    return torch._C.__file__


def conv2d_without_tf32(x: Tensor, weight: Tensor, padding: int) -> Tensor:
    """`conv2d` without TF32, for this call alone: cuDNN's flags are the user's, and global."""
    if not hasattr(torch, "_convolution"):
        return torch.conv2d(x.double(), weight.double(), padding=padding).to(x.dtype)
    cudnn = torch.backends.cudnn
    repeats = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
    geometry = [1, 1], [padding] * 2, [1, 1], False, [0, 0], 1
    flags = cudnn.benchmark, repeats, cudnn.enabled, False
    return torch._convolution(x, weight, None, *geometry, *flags)


def import_guard_scalar() -> Callable[[Any], Any] | None:
    """What has `torch.compile` treat a number as a constant. Loads the compiler."""
    return _of_torch("torch.fx.experimental.symbolic_shapes", "guard_scalar", None)


def named_layers(module: nn.Module) -> list[tuple[str, nn.Module]]:
    """As `named_children`, which would skip a module that is used twice."""
    return [(name, layer) for name, layer in module._modules.items() if layer is not None]


def stored_tensor(module: nn.Module, name: str) -> Tensor | None:
    """The parameter or buffer itself; None if that attribute is computed from others."""
    return module._parameters.get(name, module._buffers.get(name))


def conv_padding(convolution: nn.Module) -> list[int]:
    """As `functional.pad` takes it."""
    return convolution._reversed_padding_repeated_twice  # type: ignore[return-value]


def convolve(convolution: nn.Module, x: Tensor, weight: Tensor) -> Tensor:
    """The layer's convolution with another weight, and no bias."""
    return convolution._conv_forward(x, weight, None)  # type: ignore[operator]


def is_replica(module: nn.Module) -> bool:
    """Whether `DataParallel` made it."""
    return module.__dict__.get("_is_replica", False)


@_or_else(True)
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


def set_named_layers(module: nn.Module, layers: list[tuple[str, nn.Module]]) -> None:
    """Make these the module's children, in this order."""
    module._modules.clear()
    module._modules.update(layers)


@_or_else(None)
def storage_use_count(storage: torch.UntypedStorage) -> int | None:
    return torch._C._storage_Use_Count(storage._cdata)


def forward_pre_hooks(module: nn.Module) -> list[Any]:
    return list(module._forward_pre_hooks.values())


def map_tensors(function: Callable[[Tensor], Any], nested: Any) -> Any:
    """The same tuples, lists and dicts, with the function applied to each tensor in them."""
    return torch.utils._pytree.tree_map_only(Tensor, function, nested)


def is_compiled_module(module: nn.Module) -> bool:
    """By `torch.compile(module)` or `module.compile()`."""
    return "_orig_mod" in module._modules or bool(getattr(module, "_compiled_call_impl", None))
