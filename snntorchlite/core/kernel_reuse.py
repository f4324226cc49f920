"""Reusing a neuron's kernel from one call to the next, without tracing its `step` again.

That is safe only while everything that `step` can read is unchanged. So the class must declare
`step_is_pure`, and each call compares the module with a snapshot of it. The values of a learned or
per-neuron parameter are not in the snapshot. For such a module, each call repeats what `step`
computes from its parameters alone, and passes the results to the kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from .._checks import has_values
from .._private_api import has_layers
from .._torch_utils import preserve_random_state
from ..backends import Unfusable, on_cpu_route, selected_backend
from ..kernels.compiler.feedback_coupling import CouplingKind
from ..kernels.compiler.parameter_replay import ParameterCalls, extract_parameter_calls
from ..kernels.compiler.step_tracer import ParameterLog, trace
from ..kernels.fused_autograd import BoundKernel, bind_sources, why_unfusable
from .call_context import context
from .kernel_dispatch import bind_kernel
from .module_snapshot import Snapshot, is_pure, varying_tensors
from .starting_state import has_uniform_initial_state, starting_state
from .state import State, working_dtype

MAX_KERNELS_PER_NEURON = 16


class _ReplayingKernel:
    """A kernel whose operands are computed from the neuron's parameters, which may vary."""

    def __init__(self, kernel: BoundKernel, calls: ParameterCalls, state: State | None) -> None:
        # The bound inputs are left out, because they may hold an autograd graph.
        self.passes, self.fall_back = kernel.passes, kernel.fall_back
        self.calls = calls
        self.state = state  # the initial state, if that is the same at each call
        # The latest call without gradients: the values that varied, and the kernel for them.
        self.latest: tuple[dict[str, Tensor], BoundKernel] | None = None

    def for_call(self, neuron: Any, x: Tensor) -> Callable[..., Tensor]:
        if self.latest is not None:
            values, kernel = self.latest
            if all(torch.equal(getattr(neuron, name), value) for name, value in values.items()):
                state = _initial_state(neuron, x) if self.state is None else None
                return partial(kernel, state=state)
        state = _initial_state(neuron, x) if self.state is None else self.state
        parameters = [getattr(neuron, name) for name in self.calls.tensor_paths]
        may_keep = not torch.is_grad_enabled()
        if may_keep:  # a kept kernel must not share memory with the neuron
            parameters = [parameter.clone() for parameter in parameters]
        sources = [*state.values(), *self.calls.compute_operands(x, parameters)]
        kernel = bind_sources(self.passes, self.fall_back, x, sources)
        if may_keep:
            values = {name: tensor.clone() for name, tensor in varying_tensors(neuron).items()}
            self.latest = values, kernel
        return kernel


class _Entry(NamedTuple):
    snapshot: Snapshot
    # For each kind of call; None where there is no kernel.
    kernels: dict[Any, BoundKernel | _ReplayingKernel | None]


_entries: WeakKeyDictionary[nn.Module, _Entry] = WeakKeyDictionary()


def cached_kernel(
    neuron: Any, x: Any, coupling_kind: CouplingKind | None = None
) -> Callable[..., Tensor] | None:
    """A kernel that runs the neuron over x from its initial state, or None if it must be traced."""
    if not is_cacheable_call(neuron, x):
        return None
    entry = _entries.get(neuron)
    if entry is None or not entry.snapshot.is_current():
        if has_layers(neuron) or not is_pure(neuron):
            return None
        entry = _entries[neuron] = _Entry(Snapshot([neuron]), {})

    key = x.shape[1:], x.dtype, _torch_modes(), neuron.training, coupling_kind
    if key not in entry.kernels:
        if len(entry.kernels) == MAX_KERNELS_PER_NEURON:
            entry.kernels.clear()
        bind = _bind_replaying_kernel if varying_tensors(neuron) else bind_kernel
        with preserve_random_state(x):  # `initial_state` may draw, and is called again below
            entry.kernels[key] = bind(neuron, x, coupling_kind)
    kernel = entry.kernels.get(key)
    if isinstance(kernel, _ReplayingKernel):
        return kernel.for_call(neuron, x)
    if kernel is None or has_uniform_initial_state(neuron):
        return kernel
    # This initial state may be random, or depend on the input, so the bound one cannot be reused.
    return partial(kernel, state=_initial_state(neuron, x))


def _bind_replaying_kernel(
    neuron: Any, x: Tensor, coupling_kind: CouplingKind | None
) -> _ReplayingKernel | None:
    tensors = varying_tensors(neuron).values()
    if len(set(map(id, tensors))) < len(tensors):  # tied tensors could be untied unnoticed
        return None
    # The hooks hide these traces from checkpointing, which expects each call to save the same
    # tensors.
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
        kernel = bind_kernel(neuron, x, coupling_kind)
        if kernel is None:
            return None
        state, log = _initial_state(neuron, x), ParameterLog()
        traced = trace(neuron.step, x[0].to(working_dtype(x)), state, log)
        fixed_state = _fixed_initial_state(neuron, x)
    try:
        calls = extract_parameter_calls(neuron, log, traced.sources[1 + len(state) :])
    except Unfusable:  # it reads a parameter's value, for example, which only a new trace follows
        return None
    return _ReplayingKernel(kernel, calls, fixed_state)


def _fixed_initial_state(neuron: Any, x: Tensor) -> State | None:
    """The initial state, or None if it could depend on the input or on a tensor that varies."""
    if not has_uniform_initial_state(neuron):
        return None
    # Autograd shows what the state depends on, but only for the tensors that it follows.
    if not all(tensor.requires_grad for tensor in varying_tensors(neuron).values()):
        return None
    with torch.inference_mode(False), torch.enable_grad():
        state = _initial_state(neuron, x.new_zeros(1, *x.shape[1:]))
    return None if any(value.requires_grad for value in state.values()) else state


def _initial_state(neuron: Any, x: Tensor) -> State:
    return starting_state(neuron, x[0].to(working_dtype(x)), may_expand=True)


def is_cacheable_call(neuron: Any, x: Any) -> bool:
    if type(x) is not Tensor or not has_values(x):
        return False
    if not (getattr(neuron, "step_is_pure", False) and neuron.is_elementwise):
        return False
    if not (on_cpu_route(x) and x.dim() and x.numel() and x.is_contiguous()):
        return False
    if context.step_listener is not None or selected_backend() == "reference":
        return False
    return why_unfusable(x) is None


def _torch_modes() -> tuple[Any, ...]:
    """The global settings that can change a trace."""
    return (
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.get_default_dtype(),
        torch.is_autocast_enabled("cpu") and torch.get_autocast_dtype("cpu"),
    )
