"""Runs a `step` over a whole sequence as one kernel forward and one backward."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._torch_internals import has_storage, in_forward_mode, in_transform
from .compiler.ops import Unfusable
from .compiler.scan import Program
from .compiler.tape import State, Step, Trace, trace
from .cpu import emitter as cpu_emitter
from .cuda import emitter as cuda_emitter
from .cuda import self_check
from .passes import LAUNCHERS, Buffers, Passes

_REMEMBERED_PROGRAMS = 1024
_passes: OrderedDict[Program, Passes] = OrderedDict()
_found_pure: WeakKeyDictionary[object, set[Passes]] = WeakKeyDictionary()


def prepare(
    step: Step, first: Tensor, state: State, record: Sequence[str], storage: torch.dtype
) -> tuple[Passes, Trace]:
    """Trace `step` for one time step's input `first`, and find or derive its scans."""
    traced = trace(step, first, state)
    program = Program(traced.tape, tuple(list(state).index(name) for name in record), storage)
    passes = _passes.get(program)
    owner = getattr(step, "__self__", None)
    if passes is None or (owner is not None and passes not in _found_pure.get(owner, ())):
        _check_pure(step, first, state, traced)
    if passes is None:
        passes = _passes[program] = Passes(program)
        if len(_passes) > _REMEMBERED_PROGRAMS:
            _passes.popitem(last=False)
    if owner is not None:
        _found_pure.setdefault(owner, set()).add(passes)
    return passes, traced


def _check_pure(step: Step, first: Tensor, state: State, traced: Trace) -> None:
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
        before, again = operands(traced), trace(step, first, state)
    if again.tape != traced.tape or not all(
        torch.allclose(old, new, 0, 0, equal_nan=True)
        for old, new in zip(before, operands(again), strict=True)
    ):
        raise Unfusable(
            "its step differs from call to call; keep counters in the state, and draw noise with "
            "torch.rand or torch.randn"
        )


def run(
    step: Step,
    x: Tensor,
    first: Tensor,
    state: State,
    record: Sequence[str],
    fall_back: Callable[[str], None],
    keeps_layout: bool = False,
) -> tuple[Tensor, State, State]:
    """The output, final state and traces for x [T, ...]; `first` is x[0] as the step takes it.

    Raises `Unfusable` before any work is done. Later trouble goes to `fall_back`, and the tape
    is then replayed in plain PyTorch.
    """
    if x.device.type not in LAUNCHERS:
        raise Unfusable(f"there are none for the device {x.device.type!r}")
    if in_transform() or in_forward_mode():
        raise Unfusable("torch.func and forward-mode gradients need to see each operation")
    if not x.is_floating_point() or (x.is_cpu and x.dtype == torch.half):
        x = x.to(first.dtype)
    passes, traced = prepare(step, first, state, record, x.dtype)
    # Neurons are numbered as they lie in memory, so that channels-last input needs no copy.
    order = list(range(first.dim()))
    if keeps_layout and first.dim() > 2 and not x[0].is_contiguous() and all(x.stride()[1:]):
        order[1:] = sorted(order[1:], key=lambda dim: -x.stride(dim + 1))
    tensors = _flat_inputs(traced, x, order)
    wanted = frozenset(n for n, t in zip(passes.inputs, tensors, strict=True) if t.requires_grad)
    if wanted and torch.is_grad_enabled():
        passes.backward_scans(wanted, frozenset(["output"]))  # refuse now, if at all
        results = _Fused.apply(passes, fall_back, *tensors)
    else:
        results = _forward(passes, fall_back, tensors)
    output, *traces = (_shaped(result, first.shape, order) for result in results[: 1 + len(record)])
    final = (_shaped(result, first.shape, order) for result in results[1 + len(record) :])
    return output, dict(zip(state, final, strict=True)), dict(zip(record, traces, strict=True))


def source(step: Step, first: Tensor, state: State, device: str) -> str:
    """The generated code of the forward pass, and of the input's gradient."""
    with torch.enable_grad():
        passes, _ = prepare(step, first, state, (), first.dtype)
    scans = [passes.forward_scan]
    if first.is_floating_point():
        scans += passes.backward_scans(frozenset("x"), frozenset(["output"]))
    return "\n\n".join(map({"cpu": cpu_emitter, "cuda": cuda_emitter}[device].emit, scans))


def _flat(tensor: Tensor, order: list[int]) -> Tensor:
    """[..., *shape] to [..., N]."""
    leading = tensor.dim() - len(order)
    if order != sorted(order):
        tensor = tensor.permute(*range(leading), *(leading + dim for dim in order))
    return tensor.reshape(*tensor.shape[:leading], -1)


def _shaped(flat: Tensor, shape: torch.Size, order: list[int]) -> Tensor:
    """The reverse of `_flat`."""
    leading = flat.dim() - 1
    tensor = flat.view([*flat.shape[:-1], *(shape[dim] for dim in order)])
    if order == sorted(order):
        return tensor
    return tensor.permute(*range(leading), *(leading + order.index(dim) for dim in sorted(order)))


def _flat_inputs(traced: Trace, x: Tensor, order: list[int]) -> list[Tensor]:
    draws = [source for source in traced.sources if not isinstance(source, Tensor)]
    # Step by step, so that a seed gives the numbers that it gives in the reference loop.
    drawn = [[draw().expand(x.shape[1:]) for draw in draws] for _ in range(len(x) if draws else 0)]
    noise = (torch.stack(rows) for rows in zip(*drawn, strict=True))
    tensors = [_rows(_flat(x, order))]
    for leaf, tensor in zip(traced.tape.leaves[1:], traced.sources[1:], strict=True):
        if not isinstance(tensor, Tensor):
            tensors.append(_flat(next(noise).to(x.device, leaf.ref.dtype), order).contiguous())
        elif leaf.role == "uniform":
            tensor = tensor if tensor.device == x.device else tensor.to(x.device)
            tensors.append(tensor if leaf.ref.scalar else tensor.view(1))
        else:
            flat = _flat(tensor.expand(x.shape[1:]), order)
            tensors.append(flat if leaf.role == "state" else flat.contiguous())
    return tensors


def _rows(stream: Tensor) -> Tensor:
    """[T, N] with contiguous rows. What is constant in time stays a single row in memory."""
    if stream.stride(1) == 1:
        return stream
    if stream.stride(0) == 0 and not stream.requires_grad:
        return stream[0].contiguous().expand_as(stream)
    return stream.contiguous()


def _forward(passes: Passes, fall_back: Any, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    buffers = dict(zip(passes.inputs, tensors, strict=True))
    results = _checked(passes, passes.forward, passes.replay_forward, buffers, fall_back)
    return tuple(results.values())


def _checked(key: Any, fused: Any, replay: Any, buffers: Buffers, fall_back: Any) -> Buffers:
    """No GPU has run these kernels before the user's, so there each is tried before it is used."""
    device = buffers["x"].device
    if LAUNCHERS[device.type] == "cuda" and (
        fault := self_check.fault((key, device), fused, replay, buffers)
    ):
        fall_back(fault)
        return replay(buffers)
    return fused(buffers)


class _Fused(torch.autograd.Function):
    """Keeps only its inputs for the backward pass, which computes the state again."""

    @staticmethod
    def forward(ctx: Any, passes: Passes, fall_back: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.passes, ctx.fall_back = passes, fall_back
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(
            *(
                _compact(tensor) if name in passes.states else tensor
                for name, tensor in zip(passes.inputs, tensors, strict=True)
            )
        )
        return _forward(passes, fall_back, tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        passes: Passes = ctx.passes
        buffers = dict(zip(passes.inputs, ctx.saved_tensors, strict=True))
        needs = zip(passes.inputs, ctx.needs_input_grad[2:], strict=True)
        wanted = frozenset(name for name, needed in needs if needed)
        incoming = {
            f"grad_{name}": grad
            for name, grad in zip((*passes.outputs, *passes.states), grads, strict=True)
            if grad is not None
        }
        replay = partial(passes.replay_backward, wanted=wanted)
        if torch.is_grad_enabled() or not all(map(has_storage, incoming.values())):
            ctx.fall_back("second-order and batched gradients need to see each operation")
            results = replay(buffers | incoming)
        else:
            buffers |= {name: _rows(g) if g.dim() == 2 else g for name, g in incoming.items()}
            key = passes, wanted, passes.given(buffers)
            fused = partial(passes.backward, wanted=wanted)
            results = _checked(key, fused, replay, buffers, ctx.fall_back)
        return None, None, *(results.get(name) for name in passes.inputs)


def _compact(state: Tensor) -> Tensor:
    """State at rest is one number. On a GPU, finding that out would stall the stream."""
    if state.is_cpu and state.stride(0) and not state.requires_grad:
        low, high = state.aminmax()
        if low.item() == high.item():
            return low.expand_as(state)
    return state
