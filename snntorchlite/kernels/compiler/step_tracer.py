"""Calls a `step` once on placeholders, and records its torch calls on a tape.

Tracing costs a few microseconds for each torch call, so it is repeated on every run, and a kernel
can never be stale. A call that involves neither the input nor the state, such as
`exp(-dt / tau)`, is not recorded. It runs for real, and its result becomes an operand of the tape.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...backends import Unfusable
from .call_tape import (
    Argument,
    Call,
    Constant,
    Keywords,
    Leaf,
    LeafRole,
    Ref,
    State,
    Step,
    Tape,
    replay_call,
)
from .lowering import GraphRecorder, run_isolated

# What a leaf stands for in one run: a tensor, or a function that draws one time step's noise.
Source = Tensor | Callable[[], Tensor]

_SHAPE_READS = {"shape", "size", "numel", "__len__"}
_METADATA_READS = _SHAPE_READS | {"dim", "ndim", "dtype", "is_floating_point", "is_meta"}
_DEVICE_READS = {"device", "is_cuda", "is_cpu"}
_VALUE_READS = {"__bool__", "__int__", "__float__", "__index__", "item", "tolist", "numpy"}
# Lowering works on one-element tensors, on which these would pass for elementwise operations.
_RESHAPES = {"flatten", "ravel", "sum_to_size"}
_NOISE_LIKE = {"rand_like", "randn_like", "randint_like"}
_NOISE = {"rand", "randn", "randint", "normal", "bernoulli", "poisson"}
_UNSUPPORTED_NOISE = {
    "_standard_gamma",
    "bernoulli_",
    "binomial",
    "cauchy_",
    "dropout",
    "exponential_",
    "geometric_",
    "log_normal_",
    "multinomial",
    "normal_",
    "random_",
    "randperm",
    "uniform_",
}

# The most common calls are cached, to make tracing faster. They take only tensors and numbers, and
# none works in place. `_step_with_slope` is the spike function in core/surrogate.py.
_ARITHMETIC = {"add", "sub", "mul", "div", "pow", "ge", "gt", "lt", "le"}
_CACHEABLE = _ARITHMETIC | {f"__{name}__" for name in _ARITHMETIC}
_CACHEABLE |= {"__rsub__", "__rdiv__", "__rtruediv__", "where", "_step_with_slope"}
_MAX_CACHED_CALLS = 4096  # for each function
_CallCache = dict[tuple[Any, ...], tuple[Call, Tensor]]
_call_caches: dict[Callable[..., Any], _CallCache] = {}


class Trace(NamedTuple):
    """A tape, and the source of each of its leaves in this run."""

    tape: Tape
    sources: list[Source]


class LoggedCall(NamedTuple):
    func: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any


class ParameterLog:
    """The calls that a step made on parameters alone, so that they can be replayed."""

    def __init__(self) -> None:
        self.calls: list[LoggedCall] = []
        # Something else that the step does, for which repeating the calls is not enough.
        self.obstacle: str | None = None


def trace(step: Step, x: Tensor, state: State, log: ParameterLog | None = None) -> Trace:
    """Record `step` for the input `x` of one time step. Raises `Unfusable`."""
    for name, value in state.items():
        if value.shape != x.shape:
            raise Unfusable(f"its state {name!r} does not have the input's shape")
    tracer = _Tracer(x, log)
    traced_x = tracer.add_leaf("stream", "x", x, x.dtype)
    traced_state = {
        name: tracer.add_leaf("state", name, value, value.dtype) for name, value in state.items()
    }
    try:
        with tracer:
            output, new_state = step(traced_x, traced_state)
        if new_state.keys() != state.keys():
            raise Unfusable("its step changes the names of the state variables")
        results = [tracer.ref_of(output)]
        for name in state:
            results.append(tracer.ref_of(new_state[name]))
    except Unfusable:
        raise
    except Exception as error:
        # Tensor's operators turn some errors into NotImplemented, which hides the cause.
        if tracer.first_error:
            raise tracer.first_error from error
        raise Unfusable(f"its step could not be traced ({error})") from error
    if tracer.first_error:
        raise tracer.first_error
    for (name, old), new in zip(state.items(), results[1:], strict=True):
        if old.dtype != new.dtype and not (old.is_floating_point() and new.dtype.is_floating_point):
            raise Unfusable(f"its step turns the state {name!r} from {old.dtype} to {new.dtype}")
    return Trace(Tape(tuple(tracer.leaves), tuple(tracer.calls), tuple(results)), tracer.sources)


class _Tracer(TorchFunctionMode):
    """Intercepts a step's torch calls, and records those that involve a placeholder.

    Placeholders stand for the input, the state, noise, and whatever is computed from them. They
    are meta tensors, so one that escapes the tracer has no values that could be misread.
    """

    def __init__(self, x: Tensor, log: ParameterLog | None) -> None:
        super().__init__()
        self.log = log
        self.x = x
        self.shape = x.shape
        self.grad_enabled = torch.is_grad_enabled()
        self.context_key = self.shape, self.grad_enabled, torch.get_default_dtype()
        self.leaves: list[Leaf] = []
        self.calls: list[Call] = []
        self.sources: list[Source] = []
        self.first_error: Unfusable | None = None
        # Both are keyed by a tensor's id, and keep the tensor alive so that its id is not reused.
        self._placeholders: dict[int, tuple[Ref, Tensor]] = {}
        self._operands: dict[int, tuple[Ref, Tensor]] = {}

    def add_leaf(self, role: LeafRole, name: str, source: Source, dtype: torch.dtype) -> Tensor:
        """Add a stream or a state variable to the tape, and return its placeholder."""
        ref = Ref(len(self.leaves) + len(self.calls), dtype)
        self.leaves.append(Leaf(ref, role, name))
        self.sources.append(source)
        return self._add_placeholder(ref)

    def ref_of(self, tensor: Tensor) -> Ref:
        """Find a tensor on the tape. A real tensor that is not there yet becomes an operand."""
        if known := self._placeholders.get(id(tensor)) or self._operands.get(id(tensor)):
            return known[0]
        if tensor.is_meta or (tensor.dim() and tensor.device != self.x.device):
            raise Unfusable("its step uses a tensor that is not on the input's device")
        if tensor.dim() and self.log is None:  # a trace with a log has a dummy input shape
            tensor.expand(self.x.shape)  # raises RuntimeError unless the tensor broadcasts
        operand = tensor
        if tensor.dtype in (torch.half, torch.bfloat16):
            operand = self._handle_call(Tensor.float, (tensor,), {})
        ref = Ref(len(self.leaves) + len(self.calls), operand.dtype, tensor.dim() == 0)
        role: LeafRole = "uniform" if tensor.numel() == 1 else "per_neuron"
        self.leaves.append(Leaf(ref, role, f"p{len(self._operands)}"))
        self.sources.append(operand)
        self._operands[id(tensor)] = ref, tensor
        return ref

    def _add_placeholder(self, ref: Ref) -> Tensor:
        placeholder = _meta_tensor(ref, self.shape)
        self._placeholders[id(placeholder)] = ref, placeholder
        return placeholder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            if not (kwargs or self.log) and (cache := _call_caches.get(func)) is not None:
                return self._handle_cacheable_call(cache, func, args)
            return self._handle_call(func, args, kwargs or {})
        except Unfusable as error:
            self.first_error = self.first_error or error
            raise

    def _handle_cacheable_call(self, cache: _CallCache, func: Any, args: tuple[Any, ...]) -> Any:
        """Like `_handle_call`, but skips the checks if an earlier trace made the same call."""
        placeholders = self._placeholders
        if id(args[0]) not in placeholders and id(args[-1]) not in placeholders:
            return self._handle_call(func, args, {})
        key_parts: list[Any] = [self.context_key, torch.is_grad_enabled()]
        for arg in args:
            if known := placeholders.get(id(arg)):
                key_parts.append(known[0])
            elif type(arg) in (int, float):
                key_parts.append((type(arg), arg))
            else:
                key_parts.append(self._encode(arg, func.__name__))
        key = len(self.leaves) + len(self.calls), *key_parts  # it starts with the result's slot
        if (cached := cache.get(key)) is None:
            placeholder = self._handle_call(func, args, {})
            if len(cache) > _MAX_CACHED_CALLS:
                cache.clear()
            cache[key] = self.calls[-1], placeholder
            return placeholder
        call, placeholder = cached
        self.calls.append(call)
        placeholders[id(placeholder)] = call.ref, placeholder
        return placeholder

    def _handle_call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Run a call for real, record it on the tape, or raise `Unfusable`."""
        # Reading a property, such as `x.shape`, arrives as the `__get__` of its descriptor.
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        has_placeholder = self._has_placeholder((*args, *kwargs.values()))
        if self.log and any(map(_is_numpy, (*args, *kwargs.values()))):
            self.log.obstacle = "uses a numpy number (convert it to a Python float)"
        if name in _NOISE_LIKE or (name in _NOISE and not has_placeholder):
            return self._add_noise(func, name, args, kwargs)
        if name in _UNSUPPORTED_NOISE and not has_placeholder:
            raise Unfusable(
                f"its step draws random numbers with `{name}` (use torch.rand or torch.randn)"
            )
        if not has_placeholder or name in _METADATA_READS:
            result = func(*args, **kwargs)
            if self.log is not None:
                call = LoggedCall(func, args, kwargs, result)
                self._log_call(self.log, name, has_placeholder, call)
            return result
        if name in _DEVICE_READS:
            return func(self.x)
        if name == "requires_grad":
            return self.grad_enabled
        if name in _RESHAPES:
            raise Unfusable(f"its step uses `{name}`, which is not elementwise")
        if name in _VALUE_READS:
            raise Unfusable(
                f"its step branches on data, or reads it with `{name.strip('_')}` "
                "(use torch.where to choose between values)"
            )
        if self.grad_enabled and not torch.is_grad_enabled():
            raise Unfusable(
                "its step uses an autograd.Function or no_grad (use self.spike or detach instead)"
            )
        if _is_in_place(name) and id(args[0]) not in self._placeholders:
            raise Unfusable(f"its step writes to a tensor outside its state (`{name}`)")

        if name == "data":
            func = Tensor.detach
        tape_args = tuple(self._encode(arg, name) for arg in args)
        tape_kwargs = tuple((key, self._encode(arg, name)) for key, arg in kwargs.items())
        dtype, is_scalar = _infer_result_type(
            func, name, tape_args, tape_kwargs, torch.get_default_dtype()
        )
        ref = Ref(len(self.leaves) + len(self.calls), dtype, is_scalar)
        self.calls.append(Call(ref, func, tape_args, tape_kwargs))
        if name in _CACHEABLE:
            _call_caches.setdefault(func, {})
        return self._add_placeholder(ref)

    def _log_call(
        self, log: ParameterLog, name: str, has_placeholder: bool, call: LoggedCall
    ) -> None:
        if has_placeholder and name in _SHAPE_READS:
            log.obstacle = "reads the input's shape"
        elif name in _VALUE_READS or _is_in_place(name) or name == "__setitem__":
            log.obstacle = f"reads or writes the value of a neuron parameter (`{name.strip('_')}`)"
        elif torch.is_grad_enabled() != self.grad_enabled:
            log.obstacle = "uses an autograd.Function or no_grad on its neuron parameters"
        elif not has_placeholder:
            log.calls.append(call)

    def _has_placeholder(self, values: Sequence[Any]) -> bool:
        for value in values:
            if id(value) in self._placeholders:
                return True
            if type(value) in (list, tuple) and self._has_placeholder(value):
                return True
        return False

    def _encode(self, value: Any, name: str) -> Argument:
        """Convert an argument of the function `name` to the form that the tape stores."""
        if isinstance(value, Tensor):
            try:
                return self.ref_of(value)
            except RuntimeError:
                raise Unfusable(
                    f"its step uses `{name}` on a tensor that does not broadcast to the input's "
                    "shape"
                ) from None
        if isinstance(value, list | tuple | slice) and not isinstance(value, torch.Size):
            raise Unfusable(f"its step uses `{name}`, which is not elementwise")
        return Constant(type(value), value)

    def _add_noise(
        self, func: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Tensor:
        """Add noise as a stream. It does not depend on the state, so it can be drawn in advance."""
        if self._has_placeholder(args[:1]):  # as in `randn_like(v)`, which needs a real tensor
            args = (torch.empty_like(self.x, dtype=args[0].dtype), *args[1:])
        # The first argument of a `_like` function gives only a shape, so it needs no gradient.
        distribution_args = args[1:] if name in _NOISE_LIKE else args
        if self.grad_enabled:
            for arg in (*distribution_args, *kwargs.values()):
                if getattr(arg, "requires_grad", False):
                    raise Unfusable(
                        f"its step calls `{name}` on a learned parameter (draw standard noise, "
                        "and multiply it by the parameter)"
                    )
        if self._has_placeholder((*args, *kwargs.values())):
            raise Unfusable(
                f"its step calls `{name}` with an argument that depends on the input or the state"
            )
        dtype = kwargs.get("dtype") or _default_noise_dtype(name, args)
        draw = partial(func, *args, **kwargs)
        return self.add_leaf("stream", f"noise{len(self.leaves)}", draw, dtype)


@lru_cache(maxsize=4096)
def _meta_tensor(ref: Ref, shape: torch.Size) -> Tensor:
    """No operation ever runs on a placeholder, so all traces can share the same ones."""
    return torch.empty(() if ref.is_scalar else shape, dtype=ref.dtype, device="meta")


def _default_noise_dtype(name: str, args: tuple[Any, ...]) -> torch.dtype:
    for arg in args:
        if isinstance(arg, Tensor):
            return arg.dtype
    return torch.int64 if name == "randint" else torch.get_default_dtype()


def _is_numpy(value: Any) -> bool:
    return isinstance(value, np.generic | np.ndarray)


def _is_in_place(name: str) -> bool:
    if name.startswith("__"):  # such as `__iadd__`
        return name.startswith("__i") and name != "__invert__"
    return name.endswith("_")


@lru_cache(maxsize=8192)
def _infer_result_type(
    func: Any, name: str, args: tuple[Argument, ...], kwargs: Keywords, default_dtype: torch.dtype
) -> tuple[torch.dtype, bool]:
    """Lower one call to find the dtype of its result, and whether that is 0-d.

    Raises `Unfusable` if the call is not supported. `default_dtype` is only a key of the cache.
    """

    def lower_call() -> Any:
        recorder = GraphRecorder()
        values = {}
        for arg in (*args, *dict(kwargs).values()):
            if isinstance(arg, Ref):
                values[arg.slot] = recorder.add_input(str(arg.slot), arg.dtype, arg.is_scalar)
        with recorder:
            return replay_call(func, args, kwargs, values, torch.device("cpu"))

    try:
        result = run_isolated(lower_call)
    except Exception as error:
        raise Unfusable(f"its step uses `{name.strip('_')}`, which has no fused form") from error
    if not isinstance(result, Tensor):
        raise Unfusable(f"its step uses `{name.strip('_')}`, which does not return a tensor")
    return result.dtype, result.dim() == 0
