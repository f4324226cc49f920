"""The contract of every module that steps through time, and the loop that defines its result."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, TypeGuard

import torch
from torch import Tensor

from .._checks import check, has_values, in_torch_compile
from .._private_api import named_layers
from ..backends import FusionError, Unfusable, fallback_reporter, report_fallback, selected_backend
from ..kernels import fused, program_cache
from ..kernels.compiler.coupling import Coupling, Kind
from .call_cache import Call, remembered
from .call_context import context
from .custom_forward import goes_by_forward
from .guards import Method, follows_step, guard_methods
from .loop import in_dtype, plain_loop
from .parameters.module import ParameterModule, shaped_constants
from .state import Output, State, checked_state, working_dtype
from .state_routing import carried, has_own_forward
from .step_recorder import StepRecorder
from .surrogate import ArcTan, Surrogate, spike


class Neuron(ParameterModule):
    """A model that steps through time. Define `initial_state` and `step`; the rest is derived.

    Time comes first: inputs are [T, batch, ...]. The module holds parameters only. State is a dict
    of tensors that the caller owns, so there is nothing to reset.

    Args:
        surrogate: the slope of `spike` in the backward pass; `surrogate.ArcTan()` by default.

    Attributes:
        is_elementwise: whether each neuron steps alone. Set it to False in a class that couples
            them by design, and it runs the plain loop with no warning.
        emits_spikes: whether `activity` counts the output. False for a synapse, and for a wrapper
            whose spikes are another module's.
        runs_whole: False for a container, whose layers each take the sequence in turn.
    """

    is_elementwise = True
    emits_spikes = True
    runs_whole = True
    _keeps_integers = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        guard_methods(cls)

    def __init__(self, *, surrogate: Surrogate | None = None) -> None:
        super().__init__()
        if isinstance(surrogate, type) or not (surrogate is None or callable(surrogate)):
            raise TypeError(f"surrogate must be like snn.surrogate.ArcTan(), got {surrogate!r}")
        self.surrogate = ArcTan() if surrogate is None else surrogate

    @property
    def loops_by_design(self) -> bool:
        """Whether the plain loop is no surprise here, and so gets no warning."""
        return not self.is_elementwise

    def initial_state(self, x: Tensor) -> State:
        """The state at rest, for the input `x` [batch, ...] of one step."""
        raise NotImplementedError(f"{type(self).__name__} must define initial_state(x)")

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """The output and the new state, from one step's input [batch, ...]. No side effects.

        Whatever the class, a caller may pass None for the state at rest, and half-precision or bool
        input, which the method itself gets as float32.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(x, state)")

    def spike(self, x: Tensor) -> Tensor:
        """1 where x ≥ 0, else 0. Its gradient is the surrogate's slope at x."""
        return spike(x, self.surrogate)

    @follows_step
    def forward(self, x: Tensor) -> Tensor:
        """The output [T, batch, ...] for a whole sequence, from rest."""
        if (carrier := context.router) is not None:
            return carrier.call(self, self.run, x).spikes
        if type(self).run is not Neuron.run or "run" in self.__dict__:
            return self.run(x).spikes
        if (output := self._without_trace(x)) is not None:
            return output
        return self._run_steps(x, None, (), final=False).spikes

    @follows_step
    def run(self, x: Tensor, state: State | None = None, record: Sequence[str] = ()) -> Output:
        """Run over x [T, batch, ...], from `state` or from rest, tracing the `record`ed names.

        Spikes and traces have x's dtype. Half-precision input is integrated in float32.
        """
        if goes_by_forward(self, x, 1) and len(x):
            return carried(self, self.forward, x, state, record)
        return self._run_steps(x, state, record)

    def _without_trace(self, x: Tensor) -> Tensor | None:
        call = remembered(self, x, bind_kernel)
        return None if call is None else call(x)

    def _run_steps(
        self, x: Tensor, state: State | None, record: Sequence[str], final: bool = True
    ) -> Output:
        """Unless the `final` state is wanted, the result may be without it."""
        if (carrier := context.router) is not None:
            return carrier.call(self, self._run_steps, x, state, record)
        with _quiet_tracer():
            first = self._first_step(x)
            may_fuse = (has_values(x) or in_torch_compile()) and x.numel() > 0
            state = starting_state(self, first, state, uniform=may_fuse)
            names = [record] if isinstance(record, str) else list(dict.fromkeys(record))
            if not (inner := [name for name in names if name not in state]):
                return self._scan(x, first, state, names, None, final)
            taps = StepRecorder(self, [name for name in inner if name != "spikes"])
            blanks = taps.blanks(self.step, first, state) if taps.sources else {}
            known = [name for name in names if name in state or name in blanks]
            spikes, last, traces = self._scan(
                x, first, state | blanks, known, taps if blanks else None
            )
        traces = {name: traces[name] if name in known else spikes.clone() for name in names}
        return Output(spikes, {name: last[name] for name in state}, traces)

    def _scan(
        self,
        x: Tensor,
        first: Tensor,
        state: State,
        record: Sequence[str],
        taps: StepRecorder | None,
        final: bool = True,
    ) -> Output:
        """The sequence by the fastest path. A class may have a better one than this."""
        backend, reason = selected_backend(), None
        # Recorded graphs, meta and fake tensors follow the plain loop; they run no kernel of ours.
        if backend != "reference" and x.numel() and (has_values(x) or in_torch_compile()):
            result = self._fused(x, first, state, record, taps, final)
            if result is not None and not isinstance(result, str):
                return in_dtype(x.dtype, *result)
            reason = result if backend == "fused" or not self.loops_by_design else None
        step = self.step if taps is None else taps.around(self.step)
        output = plain_loop(step, x, first, state, record)  # first, so that a bug shows as itself
        if reason and has_values(x):
            report_fallback(self, reason)
        return output

    def _fused(
        self,
        x: Tensor,
        first: Tensor,
        state: State,
        record: Sequence[str],
        taps: StepRecorder | None,
        final: bool,
    ) -> fused.Results | str | None:
        """The kernels' results, or why there are none."""
        if not self.is_elementwise:
            return "its neurons are coupled to each other"
        return run_fused(self, self, x, first, state, record, taps, final)

    def kernel_source(self, x: Tensor, device: Literal["cpu", "cuda"] = "cpu") -> str:
        """The numba ("cpu") or Triton ("cuda") code that is generated for input like x [T, ...]."""
        check("device", device, ("cpu", "cuda"))
        first = self._first_step(x)
        try:
            return program_cache.kernel_source(self.step, first, self.initial_state(first), device)
        except Unfusable as refusal:
            raise FusionError(f"{type(self).__name__} has no kernels: {refusal}") from None

    def _first_step(self, x: Tensor) -> Tensor:
        """x[0] in the dtype to compute in; zeros if there is no step."""
        if not isinstance(x, Tensor) or x.dim() == 0:
            given = "a 0-d tensor" if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"the input must be a tensor [T, batch, ...], got {given}")
        first = x[0] if x.shape[0] else x.new_zeros(x.shape[1:])
        return first if x.dtype is torch.float32 else first.to(self._working_dtype(x))

    def _working_dtype(self, x: Tensor) -> torch.dtype:
        if self._keeps_integers and not x.is_floating_point():
            return torch.int64 if x.dtype == torch.int64 else torch.int32
        return working_dtype(x)


guard_methods(Neuron)


def is_plain_elementwise(module: Any) -> TypeGuard[Neuron]:
    """Whether its `step` is all that a run does, for each neuron alone."""
    if not isinstance(module, Neuron) or has_own_forward(module) or "run" in vars(module):
        return False
    return module.is_elementwise and getattr(type(module).run, "follows_step", False)


def bind_kernel(neuron: Neuron, x: Tensor, kind: Kind | None) -> Call | None:
    """The neuron's kernels from rest, with its constants as they are now."""
    if x.dtype not in (torch.float32, torch.float64) and (kind or x.dtype != torch.bfloat16):
        return None
    first = x.detach()[0].to(working_dtype(x))
    state = starting_state(neuron, first, uniform=True)
    return fused.bind_kernel(neuron.step, x, first, state, fallback_reporter(neuron), kind)


def run_fused(
    owner: Neuron,
    stepping: Any,
    x: Tensor,
    first: Tensor,
    state: State,
    record: Sequence[str],
    taps: StepRecorder | None,
    final: bool,
    coupling: Coupling | None = None,
) -> fused.Results | str | None:
    """The results of the kernels for `stepping.step`, or why there are none."""
    if torch.compiler.is_compiling():
        from ..kernels import torch_compile  # loads the compiler, which is at work already

        if taps is not None or fused.why_unfusable(x):
            return None
        return torch_compile.run(owner, stepping, x, first, state, record, final, coupling)
    step = stepping.step if taps is None else taps.around(stepping.step)
    options = {"final": final, "keeps_layout": context.keeps_layout}
    try:
        return fused.run(
            step, x, first, state, record, fallback_reporter(owner), coupling=coupling, **options
        )
    except Unfusable as refusal:
        return str(refusal)


def _quiet_tracer() -> AbstractContextManager[Any]:
    """torch.jit.trace warns of every look at a shape; ours only choose an error message."""
    if not torch.jit.is_tracing():
        return nullcontext()
    return warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning)


def uniform_initial_state(initial_state: Method) -> Method:
    """Declares of an `initial_state` that it reads only the shape of its input, and draws nothing.

    With constants that are single numbers, the state of one neuron then stands for all. An override
    of the method does not inherit the claim.
    """
    initial_state.is_uniform = True  # type: ignore[attr-defined]
    return initial_state


def starting_state(
    neuron: Neuron, first: Tensor, given: State | None = None, uniform: bool = False
) -> State:
    """`given` or the state at rest, checked. With `uniform`, it may be a view of one number."""
    for name, constant in shaped_constants(neuron):
        _check_broadcast(name, constant, first)
        uniform = False
    uniform &= given is None and not named_layers(neuron)  # a parametrised constant is a child
    if uniform and getattr(neuron.initial_state, "is_uniform", False):
        one = neuron.initial_state(first.new_empty(()))
        return {name: value.expand(first.shape) for name, value in one.items()}
    rest = neuron.initial_state(first)
    if not isinstance(rest, dict) or not all(isinstance(v, Tensor) for v in rest.values()):
        raise TypeError(f"{type(neuron).__name__}.initial_state must return a dict of tensors")
    return rest if given is None else checked_state(given, rest)


def _check_broadcast(name: str, constant: Tensor, first: Tensor) -> None:
    sizes = zip(constant.shape, first.shape[first.dim() - constant.dim() :], strict=False)
    if constant.dim() > first.dim() or any(own != 1 and own != size for own, size in sizes):
        raise ValueError(
            f"{name} has shape {list(constant.shape)}, which does not broadcast to one step of "
            f"the input, {list(first.shape)}. Input is [T, batch, ...], and a per-channel "
            "value for images is [C, 1, 1]."
        )
