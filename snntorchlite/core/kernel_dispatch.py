"""Handing a neuron's `step` to the kernels, which run its whole loop over time at once."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..backends import FusionError, Unfusable, fallback_reporter
from ..kernels import fused_autograd, program_cache
from ..kernels.compiler.feedback_coupling import Coupling, CouplingKind
from ..kernels.fused_autograd import BoundKernel
from .call_context import context
from .method_overrides import has_custom_forward, is_default
from .starting_state import starting_state
from .state import State, working_dtype
from .sublayer_recorder import SublayerRecorder, step_with_recording

Results = fused_autograd.Results  # the output, the last state and the traces


class RunArguments(NamedTuple):
    """One run over a sequence, after its input and state have been checked."""

    x: Tensor
    first: Tensor  # x[0], in the dtype to compute in
    state: State
    record: Sequence[str]  # names of state variables
    keep_state: bool = True  # if False, the result may leave out the last state
    recorder: SublayerRecorder | None = None  # if layers inside the step are recorded


def run_fused(
    owner: nn.Module, neuron: Any, run: RunArguments, coupling: Coupling | None = None
) -> Results | str:
    """The results of the kernels for `neuron.step`, or the reason why no kernel can run.

    `owner` is the module that a warning names: the neuron, or the recurrent layer around it.
    """
    if torch.compiler.is_compiling():
        return _run_under_torch_compile(owner, neuron, run, coupling)
    traces = context.eligibility
    try:
        return fused_autograd.run(
            step_with_recording(neuron, run.recorder),
            run.x,
            run.first,
            run.state,
            run.record,
            fallback_reporter(owner),
            final=run.keep_state,
            keeps_layout=context.keeps_layout,
            coupling=coupling,
            forward=None if traces is None else partial(traces.run_layer, owner, neuron),
        )
    except Unfusable as reason:
        return str(reason)


def _run_under_torch_compile(
    owner: nn.Module, neuron: Any, run: RunArguments, coupling: Coupling | None
) -> Results | str:
    from ..kernels import torch_compile  # importing it loads the compiler

    results = None
    if run.recorder is None and not fused_autograd.why_unfusable(run.x):
        results = torch_compile.run(
            owner, neuron, run.x, run.first, run.state, run.record, run.keep_state, coupling
        )
    return "torch.compile unrolls it" if results is None else results


def is_plain_elementwise(module: Any) -> bool:
    """True for an elementwise neuron whose `forward` and `run` are only the loop over `step`."""
    if has_custom_forward(module) or not is_default(getattr(module, "run", None)):
        return False
    return module.is_elementwise


def bind_kernel(neuron: Any, x: Tensor, coupling_kind: CouplingKind | None) -> BoundKernel | None:
    """A function from input like x to the output, with the neuron's parameters as they are now.

    It starts from the initial state for this x. Returns None if no kernel can be bound.
    """
    takes_bfloat16 = coupling_kind is None and x.dtype == torch.bfloat16
    if x.dtype not in (torch.float32, torch.float64) and not takes_bfloat16:
        return None
    first = x.detach()[0].to(working_dtype(x))
    state = starting_state(neuron, first, may_expand=True)
    return fused_autograd.bind_kernel(
        neuron.step, x, first, state, fallback_reporter(neuron), coupling_kind
    )


def kernel_source(neuron: Any, first: Tensor, device: str) -> str:
    try:
        return program_cache.kernel_source(neuron.step, first, neuron.initial_state(first), device)
    except Unfusable as reason:
        raise FusionError(f"{type(neuron).__name__} has no kernels: {reason}") from None
