"""The kernels' entry point: runs a `step` over a whole sequence, as one autograd function.

Throughout, `fall_back` is a function that takes the reason why a kernel cannot run, and warns or
raises. If it returns, the tape is replayed in plain PyTorch instead.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._private_api import has_storage, in_forward_mode_ad, in_func_transform, missing_names
from ..backends import ROUTES, Unfusable, on_cpu_route, with_current_backend
from ..saved_tensors.block import current_recorder
from .compiler.call_tape import State, Step
from .compiler.feedback_coupling import Coupling, CouplingKind
from .compiler.scan import Buffers
from .compiler.step_tracer import Source
from .pass_runner import ONLY_OUTPUT, ONLY_X, FallBack, Passes, with_contiguous_steps
from .program_cache import trace_to_passes

Results = tuple[Tensor, State, State]  # the output, the final state and the recorded variables
# `run_forward`, or a function that does more around it, as for eligibility traces.
Forward = Callable[[Passes, FallBack, list[Tensor], Coupling | None], Sequence[Tensor]]


def run(
    step: Step,
    x: Tensor,
    first: Tensor,
    state: State,
    record: Sequence[str],
    fall_back: FallBack,
    *,
    final: bool = True,
    keeps_layout: bool = False,
    coupling: Coupling | None = None,
    forward: Forward | None = None,
) -> Results:
    """Run `step` over x [T, ...], starting from `state`.

    Raises `Unfusable` before any work is done. Later failures go to `fall_back`.

    Args:
        first: x[0], in the dtype that the step computes in.
        record: the state variables to return for every time step.
        final: whether to return the state after the last step.
        keeps_layout: whether the results may have x's memory layout, such as channels-last.
        coupling: the feedback from each step's output to the next step's input.
        forward: what to call in place of `run_forward`. It gets the axes in their own order.
    """
    if reason := why_unfusable(x):
        raise Unfusable(reason)
    x = to_storage_dtype(x, first.dtype, coupling)
    kind = coupling.kind if coupling else None
    passes, traced = trace_to_passes(step, first, state, record, x.dtype, final, kind)
    if forward is not None:
        inputs = _gather_inputs(passes, x, traced.sources[1:], None)
        return split_results(forward(passes, fall_back, inputs, coupling), state, record)
    axis_order = None
    if keeps_layout and not coupling and x.dim() > 3 and not x.is_contiguous():
        axis_order = _axes_in_memory_order(x)
    results = run_passes(passes, fall_back, x, traced.sources[1:], coupling, axis_order)
    return split_results(results, state, record)


def bind_kernel(
    step: Step,
    x: Tensor,
    first: Tensor,
    state: State,
    fall_back: FallBack,
    kind: CouplingKind | None,
) -> "BoundKernel | None":
    """Trace `step` once, for input whose steps are shaped like x's and a coupling of that `kind`.

    Returns None if the step draws noise or cannot be fused.
    """
    if why_unfusable(x):
        return None
    try:
        passes, traced = trace_to_passes(step, first, state, (), x.dtype, False, kind)
        tensors = [source for source in traced.sources if isinstance(source, Tensor)]
        if len(tensors) < len(traced.sources):
            return None
        # A single number is copied, so that the kernel does not follow a later change to it.
        sources = [s.clone() if s.numel() == 1 else s for s in tensors[1:]]
        kernel = bind_sources(passes, fall_back, x, sources)
        if torch.is_grad_enabled():
            learned = {name for name, t in kernel.inputs_by_name().items() if t.requires_grad}
            passes.backward_scans(ONLY_X | learned, ONLY_OUTPUT)
    except Unfusable:
        return None
    return kernel


def bind_sources(
    passes: Passes, fall_back: FallBack, x: Tensor, sources: Sequence[Tensor]
) -> "BoundKernel":
    """The kernel for input like x, with these tensors for the tape's other leaves."""
    return BoundKernel(passes, fall_back, _gather_inputs(passes, x, sources, None)[1:])


@dataclass(frozen=True)
class BoundKernel:
    """Runs a step's kernels without tracing it again, with the state and operands that it had."""

    passes: Passes
    fall_back: FallBack
    inputs: list[Tensor]  # those that follow x: the initial state, then the operands

    def __call__(
        self, x: Tensor, coupling: Coupling | None = None, state: State | None = None
    ) -> Tensor:
        """The output for x [T, ...], from the bound initial state or from `state`."""
        bound = self.inputs if state is None else [*state.values(), *self.inputs[len(state) :]]
        inputs = [with_contiguous_steps(x), *bound]
        return run_forward(self.passes, self.fall_back, inputs, coupling)[0]

    def for_first_samples(self, count: int) -> "BoundKernel":
        """The kernel for a batch that is no larger than the one for which it was bound."""
        leaves = self.passes.program.tape.leaves[1:]
        inputs = []
        for leaf, tensor in zip(leaves, self.inputs, strict=True):
            inputs.append(tensor if leaf.role == "uniform" else tensor[:count])
        return BoundKernel(self.passes, self.fall_back, inputs)

    def inputs_by_name(self) -> Buffers:
        return dict(zip(self.passes.inputs[1:], self.inputs, strict=False))


def why_unfusable(x: Tensor) -> str | None:
    """The reason why no step at all can be fused for this input right now, or None."""
    if x.device.type not in ROUTES:
        return f"there are none for the device {x.device.type!r}"
    # These two calls come first, because they add to `missing_names` if torch lacks what they use.
    is_transformed = in_func_transform() or in_forward_mode_ad()
    if missing_names:
        return f"torch {torch.__version__} has no {missing_names[0]}; upgrade snntorchlite"
    if is_transformed:
        return "torch.func and forward-mode gradients need to see each operation"
    return None


def to_storage_dtype(x: Tensor, working_dtype: torch.dtype, coupling: Coupling | None) -> Tensor:
    """Convert x to `working_dtype`, unless the kernels can read it as it is."""
    if x.dtype == working_dtype:
        return x
    is_readable = x.dtype == torch.bfloat16 or (x.dtype == torch.half and not on_cpu_route(x))
    return x if is_readable and not coupling else x.to(working_dtype)


def split_results(results: Sequence[Tensor], state: State, record: Sequence[str]) -> Results:
    """Split what `run_passes` returns into the output, the final state and the traces."""
    output, *others = results
    traces = others[: len(record)]
    final_values = others[len(record) :]
    final_state = dict(zip(state, final_values, strict=True)) if final_values else {}
    return output, final_state, dict(zip(record, traces, strict=True))


def run_passes(
    passes: Passes,
    fall_back: FallBack,
    x: Tensor,
    sources: Sequence[Source],
    coupling: Coupling | None = None,
    axis_order: list[int] | None = None,
) -> Sequence[Tensor]:
    """Compute the tensors that `passes.results` names, from x and the other leaves' `sources`.

    With an `axis_order`, the kernels see the axes of each time step in that order.
    """
    inputs = _gather_inputs(passes, x, sources, axis_order)
    results = run_forward(passes, fall_back, inputs, coupling)
    if axis_order is None:
        return results
    inverse_order = [axis_order.index(axis) for axis in sorted(axis_order)]
    return [_permute_last_axes(result, inverse_order) for result in results]


def _axes_in_memory_order(x: Tensor) -> list[int] | None:
    """The axes of one time step: the batch, then the others by falling stride.

    Numbering the neurons in this order saves a copy of channels-last input. Returns None if x is
    broadcast along one of these axes.
    """
    strides = x.stride()[1:]
    if not all(strides):
        return None
    return [0, *sorted(range(1, len(strides)), key=lambda axis: -strides[axis])]


def _permute_last_axes(tensor: Tensor, order: list[int] | None) -> Tensor:
    if order is None:
        return tensor
    leading = tensor.dim() - len(order)
    return tensor.permute(*range(leading), *(leading + axis for axis in order))


def _gather_inputs(
    passes: Passes, x: Tensor, sources: Sequence[Source], axis_order: list[int] | None
) -> list[Tensor]:
    """Make a tensor for each of the tape's leaves, laid out as the kernels expect it."""
    step_shape = x.shape[1:]
    inputs = [with_contiguous_steps(_permute_last_axes(x, axis_order))]
    if draws := [source for source in sources if not isinstance(source, Tensor)]:
        noise = _draw_noise(draws, x)
    for (ref, role, _), source in zip(passes.program.tape.leaves[1:], sources, strict=True):
        tensor = source if isinstance(source, Tensor) else next(noise).to(ref.dtype)
        if role == "uniform":
            if tensor.device != x.device:
                tensor = tensor.to(x.device)
            inputs.append(tensor if ref.is_scalar else tensor.view(1))
        elif role == "state":
            inputs.append(_permute_last_axes(tensor, axis_order))
        elif role == "per_neuron":
            inputs.append(_permute_last_axes(tensor.expand(step_shape), axis_order).contiguous())
        else:
            inputs.append(_permute_last_axes(tensor, axis_order).contiguous())
    return inputs


def _draw_noise(draws: list[Callable[[], Tensor]], x: Tensor) -> Iterator[Tensor]:
    """Yield noise shaped like x [T, ...] for each of the functions that draw one time step's."""
    # It is drawn step by step, so that a seed gives the same numbers as in the reference loop.
    step_shape = x.shape[1:]
    steps = [[draw().expand(step_shape) for draw in draws] for _ in range(len(x))]
    for stream in zip(*steps, strict=True):
        yield torch.stack(stream).to(x.device)


def run_forward(
    passes: Passes,
    fall_back: FallBack,
    inputs: list[Tensor],
    coupling: Coupling | None,
    saved: Buffers | None = None,
) -> Sequence[Tensor]:
    """Run the forward pass, through the autograd function only if a gradient is needed.

    If `saved` is given, it receives the buffers that the backward pass needs.
    """
    if coupling is not None:
        inputs += _coupling_inputs(coupling, inputs[0])
        inputs[0] = inputs[0].detach()  # x receives its gradient through the link
    if torch.is_grad_enabled():
        pairs = zip(passes.inputs, inputs, strict=True)
        needs_grad = frozenset([name for name, tensor in pairs if tensor.requires_grad])
        if needs_grad or saved is not None:
            # If there can be no backward pass, raise `Unfusable` now, while the caller can react.
            passes.backward_scans(needs_grad, ONLY_OUTPUT)
            return _FusedFunction.apply(passes, fall_back, saved, *inputs)
    buffers = dict(zip(passes.inputs, inputs, strict=True))
    return list(_forward_pass(passes, fall_back, buffers, for_backward=False).values())


def _forward_pass(
    passes: Passes, fall_back: FallBack, buffers: Buffers, for_backward: bool
) -> Buffers:
    """Compute the results. Under `low_memory`, also report what it cannot see inside a kernel."""
    recorder = current_recorder()
    if recorder is None or not (for_backward or torch.is_grad_enabled()):
        return passes.forward_or_replay(buffers, for_backward, fall_back)
    with recorder.paused():
        results = passes.forward_or_replay(buffers, for_backward, fall_back)
    if passes.is_spikes:
        recorder.note_spikes(results["output"])
    if "current" in results:

        def current_with_feedback(buffers: Buffers) -> Tensor:
            return passes.forward_or_replay(buffers, True, fall_back)["current"]

        recorder.note_recomputable(results["current"], current_with_feedback, buffers, slow=True)
    return results


def _coupling_inputs(coupling: Coupling, x: Tensor) -> list[Tensor]:
    """The four inputs that a coupled layer has after the tape's: link, weight, bias and last."""
    kind, weight, bias, last = coupling
    weight = weight.to(x.device, x.dtype)
    if kind == "others":
        weight = weight.expand(x.shape[1:])
    bias = x.new_zeros(x.shape[-1]) if bias is None else bias.to(x.dtype)
    return [_GradientLink.apply(x), weight, bias, last.to(x.dtype)]


class _GradientLink(torch.autograd.Function):
    """Returns zeros that take no memory, and passes their gradient on to x."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return x.new_zeros(()).expand_as(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad


class _FusedFunction(torch.autograd.Function):
    """Connects the forward and the backward pass of a `Passes` to autograd."""

    @staticmethod
    def forward(
        ctx: Any, passes: Passes, fall_back: FallBack, shared: Buffers | None, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        buffers = dict(zip(passes.inputs, inputs, strict=True))
        results = _forward_pass(passes, fall_back, buffers, for_backward=True)
        saved = passes.buffers_to_save(buffers, results)
        if shared is not None:
            shared.update(saved)
        saved = saved | {name: _compress_uniform_state(saved[name]) for name in passes.states}
        ctx.passes = passes
        ctx.fall_back = with_current_backend(fall_back)
        ctx.saved_names = list(saved)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*saved.values())
        return tuple([results[name] for name in passes.results])

    @staticmethod
    def backward(ctx: Any, *result_grads: Tensor | None) -> tuple[Tensor | None, ...]:
        passes: Passes = ctx.passes
        buffers = dict(zip(ctx.saved_names, ctx.saved_tensors, strict=True))
        input_flags = zip(passes.inputs, ctx.needs_input_grad[3:], strict=True)
        needs_grad = frozenset([name for name, is_needed in input_flags if is_needed])
        named_grads = zip(passes.results, result_grads, strict=True)
        incoming = [(name, grad) for name, grad in named_grads if grad is not None]
        if torch.is_grad_enabled() or not all(has_storage(grad) for _, grad in incoming):
            ctx.fall_back("second-order and batched gradients need to see each operation")
            for name, grad in incoming:
                buffers[f"grad_{name}"] = grad
            grads = passes.replay_backward(buffers, needs_grad)
        else:
            for name, grad in incoming:
                if name in passes.output_dtypes:
                    grad = with_contiguous_steps(grad)
                buffers[f"grad_{name}"] = grad
            grads = passes.backward_or_replay(buffers, needs_grad, ctx.fall_back)
        return None, None, None, *[grads.get(name) for name in passes.inputs]


def is_kernel_node(node: Any) -> bool:
    """True for the node of the autograd graph that a layer's kernels leave."""
    return node.name() == f"{_FusedFunction.__name__}Backward"


def _compress_uniform_state(state: Tensor) -> Tensor:
    """If all neurons have the same initial state, return a view of one number, to save memory.

    This is done only on the CPU, because the check would make the host wait for a GPU.
    """
    is_readable = type(state) is Tensor and on_cpu_route(state)
    if is_readable and any(state.stride()) and not state.requires_grad:
        low, high = state.aminmax()
        if low.item() == high.item():
            return low.expand_as(state)
    return state
