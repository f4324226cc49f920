"""From a `step` to its passes, which are derived once for each tape."""

from collections import OrderedDict
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..backends import Unfusable
from .compiler.coupling import Kind
from .compiler.scan import Program
from .compiler.tape import Notes, State, Step, Trace, trace
from .coupled import CoupledPasses
from .cpu import emitter as cpu_emitter
from .cuda import emitter as cuda_emitter
from .forward_backward import Passes

_REMEMBERED_PROGRAMS = 1024
_passes: OrderedDict[Program, Passes] = OrderedDict()
_found_pure: WeakKeyDictionary[object, set[Passes]] = WeakKeyDictionary()


def prepare(
    step: Step,
    first: Tensor,
    state: State,
    record: Sequence[str],
    storage: torch.dtype,
    final: bool = True,
    coupling: Kind | None = None,
    notes: Notes | None = None,
) -> tuple[Passes, Trace]:
    """Trace `step` for one time step's input `first`, and find or derive its scans."""
    traced = trace(step, first, state, notes)
    program = Program(
        traced.tape, tuple(list(state).index(name) for name in record), storage, final, coupling
    )
    passes = _passes.get(program)
    owner = getattr(step, "__self__", None)
    if is_new := passes is None or (owner is not None and passes not in _found_pure.get(owner, ())):
        _check_pure(step, first, state, traced, notes)
    if passes is None:
        passes = _passes[program] = (CoupledPasses if coupling else Passes)(program)
        if len(_passes) > _REMEMBERED_PROGRAMS:
            _passes.popitem(last=False)
    if owner is not None and is_new:
        _found_pure.setdefault(owner, set()).add(passes)
    return passes, traced


def _check_pure(
    step: Step, first: Tensor, state: State, traced: Trace, notes: Notes | None
) -> None:
    """A counter, or noise that the tracer does not know, would be frozen at its first value."""

    def operands(of: Trace) -> list[Tensor]:
        pairs = zip(of.tape.leaves, of.sources, strict=True)
        return [
            t.detach().clone()
            for leaf, t in pairs
            if isinstance(t, Tensor) and leaf.role in ("lane", "uniform")
        ]

    # Out of sight of checkpointing, which expects every call to save the same tensors.
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
        before, again = operands(traced), trace(step, first, state, notes and Notes())
    if again.tape != traced.tape or not all(
        torch.allclose(old, new, 0, 0, equal_nan=True)
        for old, new in zip(before, operands(again), strict=True)
    ):
        raise Unfusable(
            "its step differs from call to call; keep counters in the state, and draw noise with "
            "torch.rand or torch.randn"
        )


def kernel_source(step: Step, first: Tensor, state: State, device: str) -> str:
    """The generated code of the forward pass, and of the input's gradient."""
    with torch.enable_grad():
        passes, _ = prepare(step, first, state, (), first.dtype)
    scans = [passes.forward_scan]
    if first.is_floating_point():
        scans += passes.backward_scans(frozenset("x"), frozenset(["output"]))
    return "\n\n".join(map({"cpu": cpu_emitter, "cuda": cuda_emitter}[device].emit, scans))
