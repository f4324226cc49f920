"""Wraps the passes in torch operators, so that `torch.compile` sees one node for any T.

`torch.compile` cannot follow our tracer. So the step is traced once, outside the compiled graph,
with a log of the calls that it makes on parameters alone. The compiled graph repeats those calls,
and passes their results to the operator. Importing this file loads torch's compiler.

An operator takes only simple arguments. So a program is passed as a key into `_programs`, and a
list of names is passed as one string with spaces between the names.
"""

import ctypes
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._private_api import as_compiling, import_guard_scalar
from ..backends import Unfusable, fallback_reporter, report_fallback
from . import fused_autograd
from .compiler.call_tape import State
from .compiler.feedback_coupling import Coupling, CouplingKind
from .compiler.parameter_replay import ParameterCalls, extract_parameter_calls
from .compiler.scan import Buffers
from .compiler.step_tracer import ParameterLog
from .pass_runner import FallBack, Names, Passes, with_contiguous_steps
from .program_cache import trace_to_passes


class _RegisteredProgram(NamedTuple):
    passes: Passes
    fall_back: FallBack
    parameter_calls: ParameterCalls


_programs: dict[str, _RegisteredProgram] = {}
_guard_scalar: Any = import_guard_scalar()


def run(
    owner: nn.Module,
    stepping: Any,
    x: Tensor,
    first: Tensor,
    state: State,
    record: Sequence[str],
    final: bool,
    coupling: Coupling | None,
) -> fused_autograd.Results | None:
    """Do what `fused.run` does while `torch.compile` is tracing. Returns None if it cannot.

    `stepping` is the module whose `step` is run, and `owner` is the module that warnings name.
    """
    if any(value.shape != first.shape for value in state.values()):
        return None
    x = fused_autograd.to_storage_dtype(x, first.dtype, coupling)
    signature = (  # the arguments of `_trace_program`
        first.dtype,
        x.dtype,
        first.dim(),
        str(x.device),
        tuple((name, value.dtype) for name, value in state.items()),
        tuple(record),
        final,
        coupling.kind if coupling else None,
    )
    key_and_paths = _register_program(id(owner), id(stepping), signature, torch.is_grad_enabled())
    if not key_and_paths:
        return None
    # The result of this call is unused. It makes the compiler guard everything that the step
    # reads, so that a change leads to a new compilation and never to a stale kernel.
    with _GuardNumbers():
        stepping.step(first.clone(), {name: value.clone() for name, value in state.items()})
    key, *paths = key_and_paths.split(" ")
    module_tensors = [_get_attribute(stepping, path) for path in paths]
    coupling_tensors = [] if coupling is None else [coupling.weight, coupling.bias, coupling.last]
    results = _run_program(key, x, list(state.values()), module_tensors, coupling_tensors)
    return fused_autograd.split_results(results, state, record)


class _GuardNumbers(TorchFunctionMode):
    """Makes the compiler treat Python numbers as constants, as the kernel does.

    It would otherwise turn a number that changes between calls into an input of its graph.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for value in (*args, *kwargs.values()):
            if isinstance(value, (int, float)):
                _guard_scalar(value)
        return func(*args, **kwargs)


def _get_attribute(module: nn.Module, dotted_path: str) -> Any:
    value = module
    for name in dotted_path.split("."):
        value = getattr(value, name)
    return value


@torch.compiler.assume_constant_result
def _register_program(
    owner_id: int, stepping_id: int, signature: tuple[Any, ...], grad_enabled: bool
) -> str:
    """Trace a step, and return its program's key followed by the paths of the tensors it needs.

    If the step cannot be fused, this reports why and returns an empty string.
    """
    # Not every release of torch can pass a module here, so we get ids. Both modules are alive,
    # because the frame that is being compiled holds them.
    owner = ctypes.cast(owner_id, ctypes.py_object).value
    stepping = ctypes.cast(stepping_id, ctypes.py_object).value
    try:
        with torch.set_grad_enabled(grad_enabled), as_compiling():
            passes, parameter_calls = _trace_program(stepping, *signature)
    except Unfusable as reason:
        if not getattr(owner, "loops_by_design", False):
            report_fallback(owner, f"{reason}, so torch.compile unrolls it")
        return ""
    # Caches of compiled graphs outlive the process, so a key must mean the same in every process.
    description = passes.program, passes.forward_scan.nodes, parameter_calls
    key = hashlib.sha256(f"{description} {len(_programs)}".encode()).hexdigest()[:16]
    _programs[key] = _RegisteredProgram(passes, fallback_reporter(owner), parameter_calls)
    return " ".join([key, *parameter_calls.tensor_paths])


def _trace_program(
    module: Any,
    working_dtype: torch.dtype,
    storage_dtype: torch.dtype,
    ndim: int,
    device: str,
    state_dtypes: Sequence[tuple[str, torch.dtype]],
    record: Sequence[str],
    returns_state: bool,
    kind: CouplingKind | None,
) -> tuple[Passes, ParameterCalls]:
    """Trace the module's step on an input with one element, so that it serves every shape."""
    first = torch.zeros((), dtype=working_dtype, device=device).expand([1] * ndim)
    state = {name: first.to(dtype) for name, dtype in state_dtypes}
    log = ParameterLog()
    passes, traced = trace_to_passes(
        module.step, first, state, record, storage_dtype, returns_state, kind, log
    )
    return passes, extract_parameter_calls(module, log, traced.sources[1 + len(state) :])


@torch.compiler.allow_in_graph
def _run_program(
    key: str,
    x: Tensor,
    state: list[Tensor],
    module_tensors: list[Tensor],
    coupling_tensors: list[Any],
) -> list[Tensor]:
    program = _programs[key]
    sources = [*state, *program.parameter_calls.compute_operands(x, module_tensors)]
    kind = program.passes.program.coupling
    coupling = Coupling(kind, *coupling_tensors) if kind else None
    # There is no `fall_back` to pass, because the operators use the one in `_programs`.
    results = fused_autograd.run_passes(_OperatorPasses(key), None, x, sources, coupling)  # type: ignore[arg-type]
    return list(results)


class _OperatorPasses:
    """Acts as a program's `Passes`, but calls an operator wherever those would launch kernels."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.passes = _programs[key].passes

    def __getattr__(self, name: str) -> Any:
        return getattr(self.passes, name)

    def forward_or_replay(self, buffers: Buffers, for_backward: bool, fall_back: None) -> Buffers:
        results = torch.ops.snntorchlite.forward(self.key, list(buffers.values()), for_backward)
        # Only a coupled layer returns the last two, or one of them.
        names = [*self.passes.results, "current", "spike_bits"]
        return dict(zip(names, results, strict=False))

    def backward_or_replay(self, buffers: Buffers, needs_grad: Names, fall_back: Any) -> Buffers:
        has_grad = self.passes.results_with_grad(buffers)
        reached = self.passes.inputs_reached_by_grad(needs_grad, has_grad)
        grads = torch.ops.snntorchlite.backward(
            self.key,
            " ".join(buffers),
            list(buffers.values()),
            " ".join(sorted(needs_grad)),
            " ".join(reached),
        )
        return dict(zip(reached, grads, strict=True))


def _make_buffers(passes: Passes, names: Sequence[str], tensors: list[Tensor]) -> Buffers:
    """Name the tensors, and restore the layout that the kernels need if the compiler changed it."""
    any_layout = {*passes.states, "link", "last", "weight"}
    buffers = {}
    for name, tensor in zip(names, tensors, strict=True):
        if name in any_layout:
            buffers[name] = tensor
        elif name in passes.streams:
            buffers[name] = with_contiguous_steps(tensor)
        else:
            buffers[name] = tensor.contiguous()
    return buffers


def _forward(key: str, tensors: list[Tensor], for_backward: bool) -> list[Tensor]:
    passes, fall_back, _ = _programs[key]
    buffers = _make_buffers(passes, passes.inputs, tensors)
    results = passes.forward_or_replay(buffers, for_backward, fall_back)
    if passes.cpu_failure:  # a replay has no "spike_bits", but the compiled graph expects them
        results = passes.allocate_results(buffers, for_backward) | results
    return list(results.values())


def _fake_forward(key: str, tensors: list[Tensor], for_backward: bool) -> list[Tensor]:
    passes = _programs[key].passes
    buffers = dict(zip(passes.inputs, tensors, strict=True))
    return list(passes.allocate_results(buffers, for_backward).values())


def _backward(
    key: str, names: str, tensors: list[Tensor], needs_grad: str, reached: str
) -> list[Tensor]:
    """Return a gradient for each input that is named in `reached`."""
    passes, fall_back, _ = _programs[key]
    buffers = _make_buffers(passes, names.split(), tensors)
    with torch.no_grad():
        grads = passes.backward_or_replay(buffers, frozenset(needs_grad.split()), fall_back)
    return [
        grads[name].contiguous() if name in grads else buffers[name].new_zeros(buffers[name].shape)
        for name in reached.split()
    ]


def _fake_backward(
    key: str, names: str, tensors: list[Tensor], needs_grad: str, reached: str
) -> list[Tensor]:
    buffers = dict(zip(names.split(), tensors, strict=True))
    return [buffers[name].new_empty(buffers[name].shape) for name in reached.split()]


torch.library.define(
    "snntorchlite::forward", "(str key, Tensor[] tensors, bool for_backward) -> Tensor[]"
)
torch.library.impl("snntorchlite::forward", "default", _forward)
torch.library.register_fake("snntorchlite::forward", _fake_forward)

torch.library.define(
    "snntorchlite::backward",
    "(str key, str names, Tensor[] tensors, str needs_grad, str reached) -> Tensor[]",
)
torch.library.impl("snntorchlite::backward", "default", _backward)
torch.library.register_fake("snntorchlite::backward", _fake_backward)
