"""The contract of every module that steps through time, and the loop that defines its result."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._torch_internals import in_transform, layers_of
from ..backends import FusionError, fall_back, selected_backend
from ..kernels import fused
from ..kernels.compiler.ops import Unfusable
from ..kernels.compiler.scan import output_dtype
from .constants import HALF_PRECISION, Configured, Value, check, has_values, shaped_constants
from .surrogate import ArcTan, Surrogate, spike

State = dict[str, Tensor]
Method = TypeVar("Method", bound=Callable[..., State])

_LARGE = 1 << 16  # input elements from which it pays not to write out the state at rest


class Output(NamedTuple):
    """What `Neuron.run` returns."""

    spikes: Tensor
    """[T, batch, ...]. For a module that does not spike, its output: a current or a potential."""
    state: State
    """The state after the last step. Pass it to the next `run` to go on."""
    traces: State
    """[T, batch, ...] for each recorded state variable, as it is at the end of each step."""


def detach(state: Mapping[str, Tensor]) -> State:
    """The same state without its autograd history, for truncated backpropagation."""
    return {name: value.detach() for name, value in state.items()}


class Neuron(Configured):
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
    """

    is_elementwise = True
    emits_spikes = True
    _keeps_integers = False

    def __init__(self, *, surrogate: Surrogate | None = None) -> None:
        super().__init__()
        if isinstance(surrogate, type) or not (surrogate is None or callable(surrogate)):
            raise TypeError(f"surrogate must be like snn.surrogate.ArcTan(), got {surrogate!r}")
        self.surrogate = ArcTan() if surrogate is None else surrogate

    def initial_state(self, x: Tensor) -> State:
        """The state at rest, for the input `x` [batch, ...] of one step."""
        raise NotImplementedError(f"{type(self).__name__} must define initial_state(x)")

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """The output and the new state, from one step's input [batch, ...]. No side effects."""
        raise NotImplementedError(f"{type(self).__name__} must define step(x, state)")

    def spike(self, x: Tensor) -> Tensor:
        """1 where x ≥ 0, else 0. Its gradient is the surrogate's slope at x."""
        return spike(x, self.surrogate)

    def forward(self, x: Tensor) -> Tensor:
        """The output [T, batch, ...] for a whole sequence, from rest."""
        return self.run(x).spikes

    def run(self, x: Tensor, state: State | None = None, record: Sequence[str] = ()) -> Output:
        """Run over x [T, batch, ...], from `state` or from rest, tracing the `record`ed state.

        Spikes and traces have x's dtype. Half-precision input is integrated in float32.
        """
        first = self._first_step(x)
        state = starting_state(self, first, state, uniform=has_values(x) and x.numel() >= _LARGE)
        record = recorded_names(record, state)
        # The compiler, meta and fake tensors follow the plain loop; they run no kernel of ours.
        if x.numel() == 0 or not has_values(x) or torch.jit.is_tracing():
            return self._loop(x, first, state, record)
        backend = selected_backend()
        if backend == "reference" or (backend == "auto" and not self.is_elementwise):
            return self._loop(x, first, state, record)
        try:
            if not self.is_elementwise:
                raise Unfusable("its neurons are coupled to each other")
            result = fused.run(self.step, x, first, state, record, partial(fall_back, self))
            return _in_dtype(x.dtype, *result)
        except Unfusable as refusal:
            reason = str(refusal)
        output = self._loop(x, first, state, record)  # first, so that a bug in step shows as itself
        fall_back(self, reason)
        return output

    def kernel_source(self, x: Tensor, device: Literal["cpu", "cuda"] = "cpu") -> str:
        """The numba ("cpu") or Triton ("cuda") code that is generated for input like x [T, ...]."""
        check("device", device, ("cpu", "cuda"))
        first = self._first_step(x)
        try:
            return fused.source(self.step, first, self.initial_state(first), device)
        except Unfusable as refusal:
            raise FusionError(f"{type(self).__name__} has no kernels: {refusal}") from None

    def _first_step(self, x: Tensor) -> Tensor:
        """x[0] in the dtype to compute in; zeros if there is no step."""
        if not isinstance(x, Tensor) or x.dim() == 0:
            given = "a 0-d tensor" if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"the input must be a tensor [T, batch, ...], got {given}")
        first = x[0] if x.shape[0] else x.new_zeros(x.shape[1:])
        return first.to(self._working_dtype(x))

    def _working_dtype(self, x: Tensor) -> torch.dtype:
        if self._keeps_integers and not x.is_floating_point():
            return torch.int64 if x.dtype == torch.int64 else torch.int32
        return working_dtype(x)

    def _loop(self, x: Tensor, first: Tensor, state: State, record: Sequence[str]) -> Output:
        """The reference: every fast path is tested against this."""
        if x.shape[0] == 0:
            output, _ = self.step(first, state)
            traces = {name: state[name].unsqueeze(0)[:0] for name in record}
            return _in_dtype(x.dtype, output.unsqueeze(0)[:0], state, traces)
        outputs, states = [], []
        state = {name: value.clone() for name, value in state.items()}  # a step may work in place
        for x_t in x.to(first.dtype).unbind():
            output, new_state = self.step(x_t, dict(state))
            state = {
                name: value.to(output_dtype(value.dtype, state.get(name, value).dtype))
                for name, value in new_state.items()
            }
            outputs.append(output)
            states.append({name: state[name].clone() for name in record})
        traces = {name: torch.stack([past[name] for past in states]) for name in record}
        return _in_dtype(x.dtype, torch.stack(outputs), state, traces)


def uniform_rest(initial_state: Method) -> Method:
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
    uniform &= given is None and not layers_of(neuron)  # a parametrised constant is a child
    if uniform and getattr(neuron.initial_state, "is_uniform", False):
        one = neuron.initial_state(first.new_empty(()))
        return {name: value.expand(first.shape) for name, value in one.items()}
    rest = neuron.initial_state(first)
    if not isinstance(rest, dict) or not all(isinstance(v, Tensor) for v in rest.values()):
        raise TypeError(f"{type(neuron).__name__}.initial_state must return a dict of tensors")
    return rest if given is None else checked_state(given, rest)


def working_dtype(x: Tensor) -> torch.dtype:
    """The floating-point dtype in which to integrate `x`."""
    if x.dtype in HALF_PRECISION:
        return torch.float32
    return x.dtype if x.is_floating_point() else torch.get_default_dtype()


def filled_like(x: Tensor, value: Value = 0.0) -> Tensor:
    """A state variable for the input `x`, at `value`."""
    if isinstance(value, Tensor) and (value.requires_grad or in_transform()):
        return torch.zeros_like(x, dtype=working_dtype(x)) + value.to(working_dtype(x))
    state = torch.empty_like(x, dtype=working_dtype(x))  # in x's memory layout
    return state.copy_(value) if isinstance(value, Tensor) else state.fill_(value)


def recorded_names(record: Sequence[str], state: State) -> list[str]:
    names = [record] if isinstance(record, str) else list(dict.fromkeys(record))
    for name in names:
        check("state variable", name, tuple(state))
    return names


def checked_state(given: State, rest: State) -> State:
    """`given` in the order and dtypes of `rest`, whose names, shapes and device it must have."""
    if not isinstance(given, Mapping) or set(given) != set(rest):
        found = list(given) if isinstance(given, Mapping) else type(given).__name__
        raise ValueError(f"the state must be a dict of {list(rest)}, as in out.state; got {found}")
    for name, expected in rest.items():
        if not isinstance(given[name], Tensor):
            raise TypeError(f"the state {name!r} must be a tensor, got {given[name]!r}")
        if given[name].shape != expected.shape:
            raise ValueError(
                f"the state {name!r} has shape {list(given[name].shape)}, but this input needs "
                f"{list(expected.shape)}. Pass state=None to start a new batch from rest."
            )
        if given[name].device != expected.device:
            raise ValueError(
                f"the state {name!r} is on {given[name].device}, but the input is on "
                f"{expected.device}. Move one of them with .to()."
            )
    return {name: given[name].to(expected.dtype) for name, expected in rest.items()}


def _in_dtype(dtype: torch.dtype, output: Tensor, state: State, traces: State) -> Output:
    traces = {name: trace.to(output_dtype(trace.dtype, dtype)) for name, trace in traces.items()}
    return Output(output.to(output_dtype(output.dtype, dtype)), state, traces)


def _check_broadcast(name: str, constant: Tensor, first: Tensor) -> None:
    sizes = zip(reversed(constant.shape), reversed(first.shape), strict=False)
    if constant.dim() > first.dim() or any(own != 1 and own != size for own, size in sizes):
        raise ValueError(
            f"{name} has shape {list(constant.shape)}, which does not broadcast to one step of "
            f"the input, {list(first.shape)}. Input is [T, batch, ...], and a per-channel "
            "value for images is [C, 1, 1]."
        )
