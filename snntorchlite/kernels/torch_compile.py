"""The passes as operators of torch, so that `torch.compile` sees one node whatever T is.

The compiler cannot follow our tracer. So a step is traced beside it, once, and what the step does
to parameters alone is noted too. Those calls are then made again inside the compiler's graph, and
their results go to the operator. Importing this file loads the compiler.
"""

import ctypes
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._private_api import as_compiling, import_guard_scalar
from ..backends import Unfusable, fallback_reporter, report_fallback
from . import fused
from .compiler.coupling import Coupling, Kind
from .compiler.prologue import Prologue, prologue_of
from .compiler.tape import Notes, State
from .forward_backward import Buffers, Names, Passes, in_rows
from .program_cache import prepare


class _Program(NamedTuple):
    passes: Passes
    report: Callable[[str], None]
    prologue: Prologue


_programs: dict[str, _Program] = {}
_guard_number: Any = import_guard_scalar()


def run(
    owner: nn.Module,
    stepping: Any,
    x: Tensor,
    first: Tensor,
    state: State,
    record: Sequence[str],
    final: bool,
    coupling: Coupling | None,
) -> fused.Results | None:
    """As `fused.run`, inside the compiler, for the step of the module `stepping`; or None."""
    x, kind = fused.stored(x, first.dtype, coupling), coupling.kind if coupling else None
    dtypes = tuple((name, value.dtype) for name, value in state.items())
    if any(value.shape != first.shape for value in state.values()):
        return None
    signature = first.dtype, x.dtype, first.dim(), str(x.device), dtypes, tuple(record), final, kind
    answer = _enrol(id(owner), id(stepping), signature, torch.is_grad_enabled())
    if not answer:
        return None
    # Dead code, which has the compiler guard all that the step reads: no kernel goes stale.
    with _FixingNumbers():
        stepping.step(first.clone(), {name: value.clone() for name, value in state.items()})
    key, *names = answer.split(" ")
    tensors = [_looked_up(stepping, name) for name in names]
    own = [] if coupling is None else [coupling.weight, coupling.bias, coupling.last]
    return fused.named(_apply(key, x, list(state.values()), tensors, own), state, record)


class _FixingNumbers(TorchFunctionMode):
    """The compiler would make an input of a number that changes; in a kernel it is a constant."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in (*args, *(kwargs or {}).values()):
            if isinstance(value, (int, float)):
                _guard_number(value)
        return func(*args, **(kwargs or {}))


def _looked_up(module: Any, path: str) -> Any:
    for name in path.split("."):
        module = getattr(module, name)
    return module


@torch.compiler.assume_constant_result
def _enrol(owner_id: int, stepping_id: int, signature: Any, differentiating: bool) -> str:
    """The program's key and the paths of the tensors that it takes; or nothing, with a warning."""
    # Not every release can pass a module here. Both are alive, in the frame that is being compiled.
    owner, stepping = (ctypes.cast(n, ctypes.py_object).value for n in (owner_id, stepping_id))
    try:
        with torch.set_grad_enabled(differentiating), as_compiling():
            program = _traced(stepping, fallback_reporter(owner), *signature)
    except Unfusable as refusal:
        if not getattr(owner, "loops_by_design", False):
            report_fallback(owner, f"{refusal}, so torch.compile unrolls it")
        return ""
    # Caches of compiled graphs outlive the process, so a key must mean the same in every one.
    described = program.passes.program, program.passes.forward_scan.nodes, program.prologue
    key = hashlib.sha256(f"{described} {len(_programs)}".encode()).hexdigest()[:16]
    _programs[key] = program
    return " ".join([key, *program.prologue.names])


def _traced(
    stepping: Any,
    report: Callable[[str], None],
    working: torch.dtype,
    storage: torch.dtype,
    rank: int,
    device: str,
    dtypes: Any,
    record: Sequence[str],
    final: bool,
    kind: Kind | None,
) -> _Program:
    first = torch.zeros((), dtype=working, device=device).expand([1] * rank)
    state = {name: first.to(dtype) for name, dtype in dtypes}
    notes = Notes()
    passes, traced = prepare(stepping.step, first, state, record, storage, final, kind, notes)
    return _Program(passes, report, prologue_of(stepping, notes, traced.sources[1 + len(state) :]))


@torch.compiler.allow_in_graph
def _apply(
    key: str, x: Tensor, state: list[Tensor], tensors: list[Tensor], own: list[Any]
) -> list[Tensor]:
    program = _programs[key]
    sources = [*state, *program.prologue.operands(x, tensors)]
    kind = program.passes.program.coupling
    coupling = Coupling(kind, *own) if kind else None
    return list(fused.apply(_Operated(key), None, x, sources, coupling))  # type: ignore[arg-type]


class _Operated:
    """A program's passes, with each launch behind an operator."""

    def __init__(self, key: str) -> None:
        self.key, self.passes = key, _programs[key].passes

    def __getattr__(self, name: str) -> Any:
        return getattr(self.passes, name)

    def checked_forward(self, buffers: Buffers, keeps: bool, _: Any) -> Buffers:
        results = torch.ops.snntorchlite.forward(self.key, list(buffers.values()), keeps)
        return dict(zip([*self.passes.results, "current", "fired"], results, strict=False))

    def checked_backward(self, buffers: Buffers, wanted: Names, _: Any) -> Buffers:
        names = self.passes.gradient_names(wanted, self.passes.given(buffers))
        arguments = (
            " ".join(buffers),
            list(buffers.values()),
            " ".join(sorted(wanted)),
            " ".join(names),
        )
        return dict(zip(names, torch.ops.snntorchlite.backward(self.key, *arguments), strict=True))


def _laid_out(passes: Passes, names: Sequence[str], tensors: list[Tensor]) -> Buffers:
    """The compiler chooses its own strides."""
    free = {*passes.states, "link", "last", "weight"}
    streams = passes.streams
    pairs = zip(names, tensors, strict=True)
    return {n: t if n in free else in_rows(t) if n in streams else t.contiguous() for n, t in pairs}


def _forward(key: str, tensors: list[Tensor], keeps: bool) -> list[Tensor]:
    passes, report, *_ = _programs[key]
    buffers = _laid_out(passes, passes.inputs, tensors)
    results = passes.checked_forward(buffers, keeps, report)
    unused = passes.blank_results(buffers, keeps) if passes.cpu_fault else {}  # by a replay
    return list((unused | results).values())


def _forward_shapes(key: str, tensors: list[Tensor], keeps: bool) -> list[Tensor]:
    passes = _programs[key].passes
    return list(
        passes.blank_results(dict(zip(passes.inputs, tensors, strict=True)), keeps).values()
    )


def _backward(
    key: str, names: str, tensors: list[Tensor], wanted: str, reached: str
) -> list[Tensor]:
    passes, report, *_ = _programs[key]
    buffers = _laid_out(passes, names.split(), tensors)
    with torch.no_grad():
        grads = passes.checked_backward(buffers, frozenset(wanted.split()), report)
    return [
        grads[name].contiguous() if name in grads else buffers[name].new_zeros(buffers[name].shape)
        for name in reached.split()
    ]


def _backward_shapes(
    key: str, names: str, tensors: list[Tensor], wanted: str, reached: str
) -> list[Tensor]:
    buffers = dict(zip(names.split(), tensors, strict=True))
    return [buffers[name].new_empty(buffers[name].shape) for name in reached.split()]


for _name, _schema, _real, _shapes in (
    ("forward", "(str key, Tensor[] tensors, bool keeps)", _forward, _forward_shapes),
    (
        "backward",
        "(str key, str names, Tensor[] tensors, str wanted, str reached)",
        _backward,
        _backward_shapes,
    ),
):
    torch.library.define(f"snntorchlite::{_name}", f"{_schema} -> Tensor[]")
    torch.library.impl(f"snntorchlite::{_name}", "default", _real)
    torch.library.register_fake(f"snntorchlite::{_name}", _shapes)
