"""`Neuron`, the base class of every module that steps through time.

This file holds the whole common path. `forward` and `run` check the input and the state, and then
run a fused kernel or else the reference loop, which defines the right result. The wrappers at the
end let a model's `step` be the bare equation. Everything else is in a side module:

- `overridden_forward`, for a class that overrides `forward`;
- `state_routing`, for a neuron inside `snn.run`, where `context.router` supplies the state;
- `sublayer_recorder`, for recording the layers inside a `step`;
- `kernel_dispatch` and `kernel_reuse`, for the kernels.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from .._checks import HALF_PRECISION, check, check_sequence, has_values, in_torch_compile
from .._modification_checks import remember_class
from .._torch_utils import quiet_jit_tracer, widen_under_autocast
from ..backends import report_fallback, selected_backend
from ..kernels.compiler.scan import output_dtype
from . import kernel_dispatch, overridden_forward
from .call_context import context, set_context
from .kernel_dispatch import RunArguments
from .kernel_reuse import cached_kernel
from .method_overrides import default_implementation, overrides, wrap_method
from .migration_hints import reject_array_as_step_input, reject_tensor_as_state
from .parameters.module import ParameterModule
from .starting_state import starting_state, warn_if_other_batch
from .state import Output, State, Step, as_names, clone_state, working_dtype
from .sublayer_recorder import SublayerRecorder, step_with_recording
from .surrogate import ArcTan, Surrogate, spike
from .time_loop_warning import warn_if_called_in_time_loop


class Neuron(ParameterModule):
    """The base class of all neurons, and of every other module that steps through time.

    To write a neuron model, define `initial_state` and `step`. The base class derives the rest from
    them, including a fused kernel, which is compiled code that runs all time steps in one call.

    Time comes first, so inputs are [T, batch, ...]. The module holds only parameters. The state is
    a dict of tensors that the caller keeps, so there is nothing to reset.

    Args:
        surrogate: the surrogate gradient, which is the slope that a spike has in the backward pass.
            The default is `snn.surrogate.ArcTan()`.

    Attributes:
        is_elementwise: whether each neuron steps independently of the others. Set it to False in a
            class that couples them, and it runs the reference loop with no warning.
        emits_spikes: whether `activity` counts the output as spikes. It is False for a synapse, and
            for a wrapper whose spikes are another module's. If it is False, float16 input is taken
            as float32 under float16 autocast, so that the output cannot overflow.
        step_is_pure: set it to True in a class whose `step` depends only on its arguments and on
            the module's own parameters and attributes, and not on a global variable or a closure. A
            call can then reuse its kernel without tracing `step` again. It is not inherited.
        forward_preserves_time_axis: in a class that overrides `forward`, set it to True if that
            maps a sequence [T, batch, ...] to a sequence, step for step; `run` and `step` then call
            it. Set it to False if it encodes, transposes or sums over time; they then leave it out.
            If it is not set, the library guesses from one trial call.
        runs_whole: False for a container, whose layers each take the whole sequence in turn.

    Example:
        >>> class IF(snn.Neuron):  # integrate and fire, with no leak
        ...     def initial_state(self, x):
        ...         return {"v": torch.zeros_like(x)}
        ...
        ...     def step(self, x, state):
        ...         v = state["v"] + x
        ...         spike = self.spike(v - 1)
        ...         return spike, {"v": v - spike}
        >>> IF()(torch.full((4, 1), 0.5)).flatten()
        tensor([0., 1., 0., 1.])
    """

    is_elementwise = True
    emits_spikes = True
    step_is_pure = False
    forward_preserves_time_axis: bool | None = None
    runs_whole = True
    _keeps_integers = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        wrap_method(cls, "step", _wrap_step)
        wrap_method(cls, "initial_state", _wrap_initial_state)
        overridden_forward.prepare_class(cls)
        # A subclass may override any method that `step` calls, so it has to declare this anew.
        cls.step_is_pure = vars(cls).get("step_is_pure", False)
        if cls.step_is_pure:
            remember_class(cls)

    def __init__(self, *, surrogate: Surrogate | None = None) -> None:
        super().__init__()
        if surrogate is None:
            surrogate = ArcTan()
        if isinstance(surrogate, type) or not callable(surrogate):
            raise TypeError(
                f"surrogate must be a function, or an instance such as snn.surrogate.ArcTan(); "
                f"got {surrogate!r}"
            )
        self.surrogate = surrogate

    @property
    def loops_by_design(self) -> bool:
        """Whether this module is expected to run without a fused kernel.

        If it is True, the module runs the reference loop without a `SlowPathWarning`.
        """
        return not self.is_elementwise

    def initial_state(self, x: Tensor) -> State:
        """Return the state before the first step, as a dict of tensors.

        Args:
            x: one step's input [batch, ...], which determines the state's shape and device.

        Example:
            >>> lif = snn.LIF(v_rest=-65.0, v_threshold=-50.0)
            >>> lif.initial_state(torch.zeros(1, 2))
            {'v': tensor([[-65., -65.]])}
        """
        raise NotImplementedError(f"{type(self).__name__} must define initial_state(x)")

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """Advance by one time step, and return the output and the new state.

        It must have no side effects. In every subclass, a caller may pass half-precision or bool
        input, which the method itself receives as float32.

        Args:
            x: one step's input [batch, ...].
            state: the state after the previous step. In every subclass, a caller may pass None to
                start from the initial state.

        Example:
            >>> lif, state = snn.LIF.from_decay(0.5), None
            >>> for x in torch.full((3, 1), 0.6):
            ...     spike, state = lif.step(x, state)
            ...     print(spike.item(), round(state["v"].item(), 2))
            0.0 0.6
            0.0 0.9
            1.0 0.0
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(x, state)")

    def spike(self, x: Tensor) -> Tensor:
        """Return 1 where x ≥ 0 and 0 elsewhere, with the surrogate's slope as the gradient.

        Args:
            x: the distance from the threshold, v − v_threshold.

        Example:
            >>> x = torch.tensor([-0.5, 0.0, 2.0], requires_grad=True)
            >>> spikes = snn.LIF(surrogate=snn.surrogate.Triangle()).spike(x)
            >>> spikes.sum().backward()
            >>> spikes.tolist(), x.grad.tolist()
            ([0.0, 1.0, 1.0], [0.5, 1.0, 0.0])
        """
        return spike(x, self.surrogate)

    @default_implementation
    def forward(self, x: Tensor) -> Tensor:
        """Run a whole sequence from the initial state, and return the output [T, batch, ...].

        A subclass may override it; see `forward_preserves_time_axis`.

        Args:
            x: the input [T, batch, ...].

        Example:
            >>> class SkippingLIF(snn.LIF):  # adds its input to its spikes
            ...     forward_preserves_time_axis = True
            ...
            ...     def forward(self, x):
            ...         return super().forward(x) + x
            >>> SkippingLIF.from_decay(1.0).run(torch.full((4, 1), 0.5)).spikes.flatten()
            tensor([0.5000, 1.5000, 0.5000, 1.5000])
        """
        if context.router is not None:
            spikes = context.router.run_module(self, self.run, x).spikes
        elif overrides(self, Neuron, "run"):
            spikes = self.run(x).spikes
        elif (kernel := self._find_cached_kernel(x)) is not None:
            spikes = kernel(x)
        else:
            spikes = self._prepare_and_run(x, None, (), keep_state=False).spikes
        warn_if_called_in_time_loop(self, x, spikes)
        return spikes

    @default_implementation
    def run(self, x: Tensor, state: State | None = None, record: Sequence[str] = ()) -> Output:
        """Run a sequence, and return the spikes, the final state and the recorded traces.

        Spikes and traces have the dtype of x. Half-precision input is integrated in float32.

        Args:
            x: the input [T, batch, ...].
            state: the state of an earlier run, to resume from. The default is the initial state.
            record: the names of the state variables to record at every step, such as "v".

        Example:
            >>> lif, x = snn.LIF.from_decay(0.5), torch.full((2, 1), 0.6)
            >>> out = lif.run(x, record=["v"])
            >>> out.traces["v"].flatten()
            tensor([0.6000, 0.9000])
            >>> lif.run(x, out.state).spikes.flatten()  # resumes from 0.9, and so fires at once
            tensor([1., 0.])
        """
        if overridden_forward.applies(self, x, batch_axis=1, record=record):
            return overridden_forward.run(self, x, state, record)
        return self._prepare_and_run(x, state, record)

    def kernel_source(self, x: Tensor, device: Literal["cpu", "cuda"] = "cpu") -> str:
        """Return the source code of the fused kernel that is generated for this neuron.

        Args:
            x: an example of the input [T, batch, ...].
            device: "cpu" for the numba code, or "cuda" for the Triton code.

        Example:
            >>> source = snn.LIF().kernel_source(torch.zeros(30, 1))
            >>> "def forward(" in source
            True
        """
        check("device", device, ("cpu", "cuda"))
        return kernel_dispatch.kernel_source(self, self._first_step(x), device)

    def _prepare_and_run(
        self, x: Tensor, state: State | None, record: Sequence[str], keep_state: bool = True
    ) -> Output:
        if context.router is not None:
            return context.router.run_module(self, self._prepare_and_run, x, state, record)
        with quiet_jit_tracer():
            first = self._first_step(x)
            x = _widen_unless_spiking(self, x)
            state = starting_state(self, first, state, may_expand=_kernels_can_read(x))
            names = as_names(record)
            if all(name in state for name in names):
                return self._run_fastest_path(RunArguments(x, first, state, names, keep_state))
            # Some names are not state variables, so the recorder makes state variables of them.
            recorder = SublayerRecorder(self, names, first, state)
            needed = recorder if recorder.sources else None  # "spikes" alone needs no variable
            run = RunArguments(x, first, recorder.state, recorder.variables, recorder=needed)
            return recorder.restore(self._run_fastest_path(run))

    def _run_fastest_path(self, run: RunArguments) -> Output:
        """Run a fused kernel if there is one, and the reference loop otherwise."""
        backend = selected_backend()
        why_not_fused = None
        # Eligibility traces come from the kernels' tape, which the reference backend then replays.
        needs_tape = backend != "reference" or context.eligibility is not None
        if needs_tape and _kernels_can_read(run.x):
            result = self._run_fused_kernels(run)
            if not isinstance(result, str):
                return _cast_outputs(run.x.dtype, *result)
            if backend == "fused" or (backend == "auto" and not self.loops_by_design):
                why_not_fused = result
        # The loop comes before the warning, so that a bug in `step` raises its own error.
        step = step_with_recording(self, run.recorder)
        output = reference_loop(step, run.x, run.first, run.state, run.record)
        if why_not_fused and has_values(run.x):
            report_fallback(self, why_not_fused)
        return output

    def _run_fused_kernels(self, run: RunArguments) -> kernel_dispatch.Results | str:
        """The kernels' results, or the reason why no kernel can run."""
        if not self.is_elementwise:
            return "its neurons are coupled to each other"
        return kernel_dispatch.run_fused(self, self, run)

    def _find_cached_kernel(self, x: Tensor) -> Callable[[Tensor], Tensor] | None:
        return cached_kernel(self, x)

    def _first_step(self, x: Tensor) -> Tensor:
        """x[0] in the dtype to compute in, or zeros of that shape if the sequence is empty."""
        check_sequence(x)
        if x.dim() == 0:
            raise TypeError("the input must be a tensor [T, batch, ...], got a 0-d tensor")
        first = x[0] if x.shape[0] else x.new_zeros(x.shape[1:])
        return first if x.dtype is torch.float32 else first.to(self._working_dtype(x))

    def _working_dtype(self, x: Tensor) -> torch.dtype:
        if self._keeps_integers and not x.is_floating_point():
            return torch.int64 if x.dtype == torch.int64 else torch.int32
        return working_dtype(x)


def reference_loop(
    step: Step, x: Tensor, first: Tensor, state: State, record: Sequence[str]
) -> Output:
    """Call `step` once for each time step. Every fast path is tested against this."""
    state = clone_state(state)  # `step` may change it in place
    if x.shape[0] == 0:
        # One step on zeros shows the shape and dtype that the empty output must have.
        output, _ = step(first, clone_state(state))
        traces = {name: state[name].unsqueeze(0)[:0] for name in record}
        return _cast_outputs(x.dtype, output.unsqueeze(0)[:0], state, traces)

    outputs = []
    histories: dict[str, list[Tensor]] = {name: [] for name in record}
    for x_t in x.to(first.dtype).unbind():
        output, new_state = step(x_t, dict(state))
        state = _keep_dtypes(new_state, state)
        if any(value is output for value in state.values()):
            output = output.clone()  # the next step may change its state in place
        outputs.append(output)
        for name, history in histories.items():
            history.append(state[name].clone())
    traces = {name: torch.stack(history) for name, history in histories.items()}
    return _cast_outputs(x.dtype, torch.stack(outputs), state, traces)


def _keep_dtypes(new_state: State, old_state: State) -> State:
    """Undo type promotion, as by a float64 parameter, so that the state's precision is constant."""
    return {
        name: value.to(output_dtype(value.dtype, old_state.get(name, value).dtype))
        for name, value in new_state.items()
    }


def _cast_outputs(dtype: torch.dtype, output: Tensor, state: State, traces: State) -> Output:
    """Give the output and the traces the input's dtype. The state keeps its precision."""
    traces = {name: trace.to(output_dtype(trace.dtype, dtype)) for name, trace in traces.items()}
    return Output(output.to(output_dtype(output.dtype, dtype)), state, traces)


def _widen_unless_spiking(neuron: Neuron, x: Tensor) -> Tensor:
    """The output takes its dtype from x. Spikes fit into float16, but a sum of currents may not."""
    return x if neuron.emits_spikes else widen_under_autocast(x)


def _kernels_can_read(x: Tensor) -> bool:
    """False for empty, meta and fake tensors, and while a graph is exported."""
    return (has_values(x) or in_torch_compile()) and x.numel() > 0


def _wrap_step(step: Callable[..., Any]) -> Callable[..., Any]:
    """Make a model's `step` accept None for the state, and half-precision or bool input."""
    parameters = list(inspect.signature(step).parameters.values())[1:]
    argument_names = [parameter.name for parameter in parameters[:2]]
    handles_none_itself = len(parameters) > 1 and parameters[1].default is None

    def wrapper(self: Neuron, *args: Any, **kwargs: Any) -> Any:
        for name in argument_names[len(args) :]:  # the input and the state may come by keyword
            if name in kwargs:
                args = (*args, kwargs.pop(name))
        if not args or not isinstance(args[0], Tensor):
            reject_array_as_step_input(self, args)
            return step(self, *args, **kwargs)
        given = _widen_unless_spiking(self, args[0])
        state = args[1] if len(args) > 1 else None
        x = given if given.dtype is torch.float32 else _cast_step_input(self, given)
        if isinstance(state, Tensor):
            reject_tensor_as_state(self)

        is_outermost = type(self).step is wrapper  # False in a call of super().step
        has_more_arguments = len(args) > 2 or bool(kwargs)
        if is_outermost and not has_more_arguments and overridden_forward.applies(self, x):
            return overridden_forward.step(self, given, state)

        if state is None and not handles_none_itself:
            state = self.initial_state(x)
        elif isinstance(state, Mapping):
            warn_if_other_batch(self, x, state)

        router = context.router
        if router is None:
            result = step(self, x, state, *args[2:], **kwargs)
        else:
            with set_context(router=None):  # this step passes on its layers' state itself
                result = step(self, x, state, *args[2:], **kwargs)
        if given.dtype in HALF_PRECISION and result[0].is_floating_point():
            result = (result[0].to(given.dtype), *result[1:])

        if router is not None:
            router.after_step(self, state, *result[:2])
        if context.step_listener is not None and is_outermost:
            context.step_listener.after_step(self, *result[:2])
        return result

    return wrapper


def _wrap_initial_state(initial_state: Callable[..., State]) -> Callable[..., State]:
    """Make a model's `initial_state` accept the same input as its `step`."""

    def wrapper(self: Neuron, *args: Any, **kwargs: Any) -> State:
        if args and isinstance(args[0], Tensor):
            x = _cast_step_input(self, args[0])
            args = (x, *args[1:])
            if type(self).initial_state is wrapper and overridden_forward.applies(self, x):
                return overridden_forward.initial_state(self, x)
        router = context.router
        if router is None:
            return initial_state(self, *args, **kwargs)
        with set_context(router=None):
            return router.start_step_loop(self, initial_state(self, *args, **kwargs))

    return wrapper


def _cast_step_input(neuron: Neuron, x: Tensor) -> Tensor:
    if x.dtype == torch.bool:
        return x.to(neuron._working_dtype(x))  # noqa: SLF001
    if x.dtype in HALF_PRECISION:
        has_half_precision_layers = any(p.dtype == x.dtype for p in neuron.parameters())
        return x if has_half_precision_layers else x.float()
    return x


wrap_method(Neuron, "step", _wrap_step)
wrap_method(Neuron, "initial_state", _wrap_initial_state)
