"""Runs a `step` over a whole sequence as one kernel forward and one backward."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._private_api import has_storage, in_forward_mode_ad, in_func_transform, missing_names
from ..backends import ROUTES, Unfusable, on_cpu_route, with_current_backend
from .compiler.coupling import Coupling, Kind
from .compiler.tape import State, Step
from .forward_backward import Passes, in_rows
from .program_cache import prepare

Source = Tensor | Callable[[], Tensor]
Results = tuple[Tensor, State, State]

_OUTPUT = frozenset(["output"])


def run(
    step: Step,
    x: Tensor,
    first: Tensor,
    state: State,
    record: Sequence[str],
    fall_back: Callable[[str], None],
    *,
    final: bool = True,
    keeps_layout: bool = False,
    coupling: Coupling | None = None,
) -> Results:
    """The output, `final` state and traces for x [T, ...]; `first` is x[0] as the step takes it.

    Raises `Unfusable` before any work is done. Later trouble goes to `fall_back`, and the tape
    is then replayed in plain PyTorch.
    """
    if refusal := why_unfusable(x):
        raise Unfusable(refusal)
    x = stored(x, first.dtype, coupling)
    kind = coupling and coupling.kind
    passes, traced = prepare(step, first, state, record, x.dtype, final, kind)
    # Neurons are numbered as they lie in memory, so that channels-last input needs no copy.
    order = None
    if (
        keeps_layout
        and not coupling
        and x.dim() > 3
        and not x.is_contiguous()
        and all(x.stride()[1:])
    ):
        order = [0, *sorted(range(1, first.dim()), key=lambda dim: -x.stride(dim + 1))]
    results = apply(passes, fall_back, x, traced.sources[1:], coupling, order)
    return named(results, state, record)


def bind_kernel(
    step: Step, x: Tensor, first: Tensor, state: State, fall_back: Any, kind: Kind | None
) -> Callable[..., Tensor] | None:
    """From input with steps like x's, and a coupling of that `kind`, to the output.

    The state and the step's operands stay as they are now. None if it draws noise, or cannot fuse.
    """
    if why_unfusable(x):
        return None
    try:
        passes, traced = prepare(step, first, state, (), x.dtype, False, kind)
        if torch.is_grad_enabled():
            passes.backward_scans(frozenset("x"), _OUTPUT)
    except Unfusable:
        return None
    if not all(isinstance(source, Tensor) for source in traced.sources):
        return None
    operands = _inputs(passes, x, traced.sources[1:], None)[1:]
    return partial(_call, passes, fall_back, [t.clone() if t.numel() == 1 else t for t in operands])


def _call(
    passes: Passes,
    fall_back: Any,
    operands: list[Tensor],
    x: Tensor,
    coupling: Coupling | None = None,
    state: State | None = None,
) -> Tensor:
    if state is not None:  # in place of the state that was bound, which leads the operands
        operands = [*state.values(), *operands[len(state) :]]
    return _results(passes, fall_back, [in_rows(x), *operands], coupling)[0]


def why_unfusable(x: Tensor) -> str | None:
    if x.device.type not in ROUTES:
        return f"there are none for the device {x.device.type!r}"
    is_transformed = in_func_transform() or in_forward_mode_ad()
    if missing_names:
        return f"torch {torch.__version__} has no {missing_names[0]}; upgrade snntorchlite"
    if is_transformed:
        return "torch.func and forward-mode gradients need to see each operation"
    return None


def stored(x: Tensor, working: torch.dtype, coupling: Coupling | None) -> Tensor:
    """x in a dtype that the kernels read."""
    is_read = x.dtype == torch.bfloat16 or (x.dtype == torch.half and not on_cpu_route(x))
    return x if x.dtype == working or (is_read and not coupling) else x.to(working)


def named(results: Sequence[Tensor], state: State, record: Sequence[str]) -> Results:
    output, *others = results
    traces, last = others[: len(record)], others[len(record) :]
    final = dict(zip(state, last, strict=True)) if last else {}
    return output, final, dict(zip(record, traces, strict=True))


def apply(
    passes: Passes,
    fall_back: Any,
    x: Tensor,
    sources: Sequence[Source],
    coupling: Coupling | None = None,
    order: list[int] | None = None,
) -> Sequence[Tensor]:
    """The passes' results, from what the tape's other leaves stand for."""
    results = _results(passes, fall_back, _inputs(passes, x, sources, order), coupling)
    if order is None:
        return results
    return [_permuted(result, [order.index(dim) for dim in sorted(order)]) for result in results]


def _results(
    passes: Passes, fall_back: Any, tensors: list[Tensor], coupling: Coupling | None
) -> Sequence[Tensor]:
    if coupling is not None:
        tensors += _coupling_inputs(coupling, tensors[0])
        tensors[0] = tensors[0].detach()
    pairs = zip(passes.inputs, tensors, strict=True) if torch.is_grad_enabled() else ()
    if wanted := frozenset([name for name, tensor in pairs if tensor.requires_grad]):
        passes.backward_scans(wanted, _OUTPUT)  # refuse now, if at all
        return _Fused.apply(passes, fall_back, *tensors)
    buffers = dict(zip(passes.inputs, tensors, strict=True))
    return list(passes.checked_forward(buffers, False, fall_back).values())


def _permuted(tensor: Tensor, order: list[int] | None) -> Tensor:
    if order is None:
        return tensor
    leading = tensor.dim() - len(order)
    return tensor.permute(*range(leading), *(leading + dim for dim in order))


def _inputs(
    passes: Passes, x: Tensor, sources: Sequence[Source], order: list[int] | None
) -> list[Tensor]:
    shape, tensors = x.shape[1:], [in_rows(_permuted(x, order))]
    if draws := [source for source in sources if not isinstance(source, Tensor)]:
        # Step by step, so that a seed gives the numbers that it gives in the reference loop.
        drawn = [[draw().expand(shape) for draw in draws] for _ in range(len(x))]
        noise = (torch.stack(rows).to(x.device) for rows in zip(*drawn, strict=True))
    for (ref, role, _), source in zip(passes.program.tape.leaves[1:], sources, strict=True):
        tensor = source if isinstance(source, Tensor) else next(noise).to(ref.dtype)
        if role == "uniform":
            tensor = tensor if tensor.device == x.device else tensor.to(x.device)
            tensors.append(tensor if ref.scalar else tensor.view(1))
        elif role == "state":
            tensors.append(_permuted(tensor, order))
        else:
            tensors.append(
                _permuted(tensor.expand(shape) if role == "lane" else tensor, order).contiguous()
            )
    return tensors


def _coupling_inputs(coupling: Coupling, x: Tensor) -> list[Tensor]:
    kind, weight, bias, last = coupling
    weight = weight.to(x.device, x.dtype)
    weight = weight.expand(x.shape[1:]) if kind == "others" else weight
    bias = x.new_zeros(x.shape[-1]) if bias is None else bias.to(x.dtype)
    return [_Link.apply(x), weight, bias, last.to(x.dtype)]


class _Link(torch.autograd.Function):
    """Zeros that take no memory, and pass their gradient on to x."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return x.new_zeros(()).expand_as(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, passes: Passes, fall_back: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        buffers = dict(zip(passes.inputs, tensors, strict=True))
        results = passes.checked_forward(buffers, True, fall_back)
        kept = passes.kept(buffers, results)
        kept = kept | {name: _compact(kept[name]) for name in passes.states}
        ctx.passes, ctx.fall_back, ctx.names = passes, with_current_backend(fall_back), list(kept)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*kept.values())
        return tuple([results[name] for name in passes.results])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        passes: Passes = ctx.passes
        buffers = dict(zip(ctx.names, ctx.saved_tensors, strict=True))
        needs = zip(passes.inputs, ctx.needs_input_grad[2:], strict=True)
        wanted = frozenset([name for name, needed in needs if needed])
        incoming = [
            (n, grad) for n, grad in zip(passes.results, grads, strict=True) if grad is not None
        ]
        if torch.is_grad_enabled() or not all(has_storage(grad) for _, grad in incoming):
            ctx.fall_back("second-order and batched gradients need to see each operation")
            results = passes.replay_backward(
                buffers | {f"grad_{n}": g for n, g in incoming}, wanted
            )
        else:
            for name, grad in incoming:
                buffers[f"grad_{name}"] = in_rows(grad) if name in passes.outputs else grad
            results = passes.checked_backward(buffers, wanted, ctx.fall_back)
        return None, None, *[results.get(name) for name in passes.inputs]


def _compact(state: Tensor) -> Tensor:
    """State at rest is one number. On a GPU, finding that out would stall the stream."""
    is_readable = type(state) is Tensor and on_cpu_route(state)
    if is_readable and any(state.stride()) and not state.requires_grad:
        low, high = state.aminmax()
        if low.item() == high.item():
            return low.expand_as(state)
    return state
