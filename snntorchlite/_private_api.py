"""Every use of a private name of torch or numba.

Any release of theirs may drop such a name. It is then added to `missing_names`, and neurons run the
reference loop.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from importlib import import_module
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

F = TypeVar("F", bound=Callable[..., Any])

missing_names: list[str] = []
# The attributes in which a module keeps the hooks on its calls.
CALL_HOOK_NAMES = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_NUMBA_MODULES = {
    "CFunc": "numba.core.ccallback",
    "FunctionCache": "numba.core.caching",
    "cgutils": "numba.core",
    "global_compiler_lock": "numba.core.compiler_lock",
}
NO_REFERENCE_COUNTS = {"_nrt": False}  # an option of `numba.njit`


def import_from_numba(name: str) -> Any:
    """Loads numba. Raises `ImportError` if the name is gone, so that the caller falls back."""
    module = __import__(_NUMBA_MODULES[name], fromlist=[name])
    if not hasattr(module, name):
        raise ImportError(f"this numba has no {_NUMBA_MODULES[name]}.{name}")
    return getattr(module, name)


def set_numba_cache(compiled: Any, cache: Any) -> Any:
    """Make a numba function keep its machine code in that cache, and return the function."""
    compiled._cache = cache
    return compiled


def _import_from_torch(module: str, name: str, fallback: Any) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        missing_names.append(f"{module}.{name}")
        return fallback


def _if_name_is_missing(answer: Any) -> Callable[[F], F]:
    """Decorator: return this cautious answer if torch lacks a name that the function uses."""

    def decorate(function: Any) -> Any:
        @wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            try:
                return function(*args, **kwargs)
            except AttributeError as error:
                if str(error.name) not in missing_names:
                    missing_names.append(str(error.name))
                return answer

        return wrapper

    return decorate


DispatchMode: Any = _import_from_torch("torch.utils._python_dispatch", "TorchDispatchMode", object)
_FakeTensor = _import_from_torch("torch._subclasses", "FakeTensor", ())


class DispatchModeWithoutDynamo(DispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports torch._dynamo, which takes seconds


@_if_name_is_missing(True)
def in_func_transform() -> bool:
    """True inside a `torch.func` transform, such as `grad` or `vmap`."""
    return torch._C._are_functorch_transforms_active()


@_if_name_is_missing(True)
def in_forward_mode_ad() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


@_if_name_is_missing(False)
def in_dispatch_mode() -> bool:
    """True under any mode but those that declare that they need not see each operation."""
    for position in range(torch._C._len_torch_dispatch_stack()):
        if not getattr(torch._C._get_dispatch_stack_at(position), "allows_fast_paths", False):
            return True
    return False


def written_arguments(operator: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Tensor]:
    """The tensors that this call of an ATen operator changes in place."""
    schema = getattr(operator, "_schema", None)
    if schema is None or not schema.is_mutable:
        return []
    written = []
    for position, argument in enumerate(schema.arguments):
        if argument.alias_info is not None and argument.alias_info.is_write:
            written.append(args[position] if position < len(args) else kwargs.get(argument.name))
    return tensors_in(written)


def is_batch_norm_in_eval_mode(node: Any) -> bool:
    """True for such a node of the autograd graph, which treats each value by itself."""
    return "BatchNorm" in node.name() and not getattr(node, "_saved_training", True)


def version_of(tensor: Tensor) -> int:
    """The counter of the tensor's changes in place, which its views share."""
    return tensor._version


@_if_name_is_missing(nullcontext())
def hidden_from_function_modes() -> AbstractContextManager[Any]:
    """A block whose torch calls no `TorchFunctionMode` sees."""
    return torch._C.DisableTorchFunction()


@_if_name_is_missing(True)
def is_observed(x: Tensor) -> bool:
    """True if a mode, such as `FlopCounterMode`, expects to see each operation on x."""
    return torch._C._has_torch_function_unary(x) or in_dispatch_mode()


def is_exporting() -> bool:
    """In some releases, torch's public function is also True inside `torch.compile`."""
    flag = getattr(torch.compiler, "_is_exporting_flag", None)
    return torch.compiler.is_exporting() if flag is None else flag


@contextmanager
def as_compiling() -> Iterator[None]:
    """Make `is_compiling()` True in code that the compiler runs eagerly, as newer releases do."""
    before = torch.compiler.is_compiling()
    torch.compiler._is_compiling_flag = True
    try:
        yield
    finally:
        torch.compiler._is_compiling_flag = before


@_if_name_is_missing(None)
def view_base(tensor: Tensor) -> Tensor | None:
    """The tensor of which this one is a view, or None."""
    return tensor._base


def is_fake(tensor: Tensor) -> bool:
    return isinstance(tensor, _FakeTensor)


@_if_name_is_missing(False)
def has_storage(tensor: Tensor) -> bool:
    """False for the batched gradient that `vmap` passes to a backward function."""
    return torch._C._has_storage(tensor)


def keep_optimiser_off_the_gpu(optimiser: torch.optim.Optimizer) -> None:
    """Keep an optimiser of CPU tensors from starting CUDA, which raises if the GPU is unusable.

    Each `step` otherwise asks any GPU that torch lists whether it is capturing a graph.
    """
    for name in ("_accelerator_graph_capture_health_check", "_cuda_graph_capture_health_check"):
        setattr(optimiser, name, lambda: None)  # The second is the name in older versions.


def cpu_has_bfloat16() -> bool:
    is_supported = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    return is_supported is not None and is_supported()


def torch_library_file() -> str:
    """The shared library through which torch's OpenMP runtime is found."""
    return torch._C.__file__


def conv2d_without_tf32(x: Tensor, weight: Tensor, padding: int) -> Tensor:
    """`conv2d` without TF32, for this call alone: cuDNN's flags are the user's, and global."""
    if not hasattr(torch, "_convolution"):
        return torch.conv2d(x.double(), weight.double(), padding=padding).to(x.dtype)
    cudnn = torch.backends.cudnn
    return torch._convolution(
        x,
        weight,
        bias=None,
        stride=[1, 1],
        padding=[padding, padding],
        dilation=[1, 1],
        transposed=False,
        output_padding=[0, 0],
        groups=1,
        benchmark=cudnn.benchmark,
        deterministic=cudnn.deterministic or torch.are_deterministic_algorithms_enabled(),
        cudnn_enabled=cudnn.enabled,
        allow_tf32=False,
    )


def import_guard_scalar() -> Callable[[Any], Any] | None:
    """The function that makes `torch.compile` treat a number as a constant. Loads the compiler."""
    return _import_from_torch("torch.fx.experimental.symbolic_shapes", "guard_scalar", None)


def named_layers(module: nn.Module) -> list[tuple[str, nn.Module]]:
    """Like `named_children`, but a module that is used twice is listed twice."""
    return [(name, layer) for name, layer in module._modules.items() if layer is not None]


def has_layers(module: nn.Module) -> bool:
    return len(module._modules) > 0


def stored_tensor(module: nn.Module, name: str) -> Tensor | None:
    """The parameter or buffer itself; None if that attribute is computed from others."""
    return module._parameters.get(name, module._buffers.get(name))


def conv_padding(convolution: nn.Module) -> list[int]:
    """The layer's padding, in the order in which `functional.pad` takes it."""
    return convolution._reversed_padding_repeated_twice  # type: ignore[return-value]


def convolve(convolution: nn.Module, x: Tensor, weight: Tensor) -> Tensor:
    """The layer's convolution with another weight, and no bias."""
    return convolution._conv_forward(x, weight, None)  # type: ignore[operator]


def is_replica(module: nn.Module) -> bool:
    """True for a copy that `DataParallel` has made."""
    return module.__dict__.get("_is_replica", False)


@_if_name_is_missing(True)
def has_hooks(module: nn.Module, allowed: type | tuple[()] = ()) -> bool:
    """True if any hook sees the module's calls or gradients, other than an `allowed` pre-hook."""
    torch_module = nn.modules.module
    return bool(
        module._forward_hooks
        or [hook for hook in module._forward_pre_hooks.values() if not isinstance(hook, allowed)]
        or module._backward_hooks
        or module._backward_pre_hooks
        or torch_module._global_forward_hooks
        or torch_module._global_forward_pre_hooks
        or torch_module._global_backward_hooks
        or torch_module._global_backward_pre_hooks
    )


def set_named_layers(module: nn.Module, layers: list[tuple[str, nn.Module]]) -> None:
    """Make these the module's children, in this order."""
    module._modules.clear()
    module._modules.update(layers)


@_if_name_is_missing(None)
def storage_use_count(storage: torch.UntypedStorage) -> int | None:
    return torch._C._storage_Use_Count(storage._cdata)


def forward_pre_hooks(module: nn.Module) -> list[Any]:
    return list(module._forward_pre_hooks.values())


def remove_forward_hooks(module: nn.Module) -> None:
    module._forward_pre_hooks.clear()
    module._forward_hooks.clear()


def uses_batch_statistics(module: nn.Module) -> bool:
    """True for a batch norm that has no running statistics to use in `eval()` mode."""
    return isinstance(module, nn.modules.batchnorm._BatchNorm) and module.running_mean is None


def map_tensors(function: Callable[[Tensor], Any], nested: Any) -> Any:
    """The same tuples, lists and dicts, with the function applied to each tensor in them."""
    return map_instances(Tensor, function, nested)


def map_instances(cls: type | tuple[type, ...], function: Callable[[Any], Any], nested: Any) -> Any:
    return torch.utils._pytree.tree_map_only(cls, function, nested)


def tensors_in(nested: Any) -> list[Tensor]:
    """The tensors in nested tuples, lists and dicts."""
    return [leaf for leaf in torch.utils._pytree.tree_leaves(nested) if isinstance(leaf, Tensor)]


def is_compiler_loaded() -> bool:
    """False if nothing can have been compiled. Loading the compiler to ask would take seconds."""
    return "torch._dynamo" in sys.modules


def is_compile_wrapper(module: nn.Module) -> bool:
    """True for the result of `torch.compile(module)`, whose only child is that module."""
    return "_orig_mod" in module._modules


def is_compiled_module(module: nn.Module) -> bool:
    """True after `torch.compile(module)` or `module.compile()`."""
    return is_compile_wrapper(module) or bool(getattr(module, "_compiled_call_impl", None))
