"""Feedback from a layer's spikes to its own input."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized
from torch.nn.utils.prune import BasePruningMethod

from .._checks import Value, has_values
from .._private_api import has_hooks
from ..core.call_cache import remembered
from ..core.nested_steps import advance, contains_neurons, input_dtype, rest_of
from ..core.neuron import Neuron, bind_kernel, run_fused
from ..core.parameters.module import shaped_constants
from ..core.state import State, filled_like, working_dtype
from ..core.state_routing import has_own_forward
from ..core.step_recorder import StepRecorder
from ..kernels.compiler.coupling import Coupling, feedback
from ..kernels.fused import Results
from .event_linear import EventLinear
from .weight_access import effective_weight


class Feedback(Neuron):
    """A layer whose input is added to by its own last output."""

    is_elementwise = False
    emits_spikes = False

    def __init__(self, neuron: nn.Module) -> None:
        super().__init__()
        if not isinstance(neuron, nn.Module) or not contains_neurons(neuron):
            raise TypeError(f"expected a neuron such as snn.LIF(), got {type(neuron).__name__}")
        self.neuron = neuron

    @property
    def spike_key(self) -> str:
        """The name of the last step's spikes in the state."""
        inner = self.neuron
        return f"outer_{inner.spike_key}" if isinstance(inner, Feedback) else "last_spike"

    def _feedback(self, spikes: Tensor) -> Tensor:
        raise NotImplementedError

    def _coupling(self, last: Tensor) -> Coupling | str:
        """The feedback as the kernels take it, or why they cannot."""
        raise NotImplementedError

    @property
    def loops_by_design(self) -> bool:
        """True around a layer whose own neurons are coupled, or that has weights of its own."""
        return any(
            not part.is_elementwise if isinstance(part, Neuron) else "weight" in dir(part)
            for part in self.neuron.modules()
        ) or (not isinstance(self.neuron, Neuron) or has_own_forward(self.neuron))

    def _without_trace(self, x: Tensor) -> Tensor | None:
        kind = {Recurrent: "matrix", LateralInhibition: "others"}.get(type(self))
        if torch.compiler.is_compiling():
            return None
        is_own = {"step", "initial_state"} & {*vars(self), *vars(type(self))}
        if (
            kind is None
            or is_own
            or (call := remembered(self.neuron, x, bind_kernel, kind)) is None
        ):
            return None
        if x.dim() < 2 or any(shaped_constants(self)):
            return None
        coupling = self._coupling(x.new_zeros(x.shape[1:]))
        return None if isinstance(coupling, str) else call(x, coupling)

    def _fused(
        self,
        x: Tensor,
        first: Tensor,
        state: State,
        record: Sequence[str],
        taps: StepRecorder | None,
        final: bool,
    ) -> Results | str | None:
        key, inner, last = self.spike_key, self.neuron, state[self.spike_key].clone()
        if not isinstance(inner, Neuron) or has_own_forward(inner) or not inner.is_elementwise:
            return "the layer inside it is not one elementwise step"
        if type(self).step is not Feedback.step or "step" in self.__dict__:
            return "its step is its own"
        if last.shape != first.shape or first.dim() == 0 or not first.is_floating_point():
            return "the layer inside it changes the shape"
        if isinstance(coupling := self._coupling(last), str):
            return coupling
        heard = [] if taps is None else taps.outside(inner)  # names for the connection's output
        # Copies, which the backward pass keeps: the caller may reset the state in place.
        own = {name: value.clone() for name, value in state.items() if name not in (key, *heard)}
        names = [name for name in record if name in own]
        result = run_fused(self, inner, x, first, own, names, taps, final, coupling)
        if result is None or isinstance(result, str):
            return result
        output, own, traces = result
        if key in record:
            traces[key] = output.clone()
        for name in heard:
            traces[name] = self._feedback(torch.cat([last[None], output[:-1]]))
        traces = {name: traces[name] for name in record}
        return output, (own | {key: output[-1].clone()} if final else {}), traces

    def initial_state(self, x: Tensor) -> State:
        output, state = rest_of(self.neuron, x.to(working_dtype(x)))
        return {**state, self.spike_key: filled_like(output).to(working_dtype(x))}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        inner = {name: value for name, value in state.items() if name != self.spike_key}
        heard = self._feedback(state[self.spike_key])
        if heard.shape[1:] != x.shape[1:]:
            raise ValueError(
                f"the connection must keep the shape {list(x.shape)} of the layer's input, or "
                f"come back to it, but gives {list(heard.shape)}"
            )
        spike, inner = advance(self.neuron, x.to(working_dtype(x)) + heard, inner)
        return spike, {**inner, self.spike_key: spike}


class Recurrent(Feedback):
    """Adds connection(the previous step's spikes) to a layer's input.

    Input and output are [T, batch, ...]. The state is the neuron's, and "last_spike".

    Args:
        neuron: any neuron, or a module that holds some.
        connection: from the layer's output to its input: `nn.Linear(N, N)`, or a convolution.
    """

    def __init__(self, neuron: nn.Module, connection: nn.Module) -> None:
        super().__init__(neuron)
        if not isinstance(connection, nn.Module) or contains_neurons(connection):
            raise TypeError("the connection must be an ordinary layer, such as nn.Linear(N, N)")
        self.connection = connection

    def _feedback(self, spikes: Tensor) -> Tensor:
        return self.connection(spikes.to(input_dtype(self.connection, spikes)))

    @property
    def loops_by_design(self) -> bool:
        """True also for a connection that is no Linear layer."""
        return not _is_linear(self.connection) or super().loops_by_design

    def _coupling(self, last: Tensor) -> Coupling | str:
        linear: Any = self.connection
        if not _is_linear(linear) or type(self)._feedback is not Recurrent._feedback:  # noqa: SLF001
            return "its connection is not an nn.Linear"
        if has_hooks(linear, but=BasePruningMethod):
            return "its connection has hooks, which must see each step"
        is_watched = is_parametrized(linear) and has_values(last)
        draws = _generator(last).get_state() if is_watched else None
        weight, bias = (effective_weight(linear, name) for name in ("weight", "bias"))
        if draws is not None and not torch.equal(draws, _generator(last).get_state()):
            _generator(last).set_state(draws)
            return "its connection draws new weights for each step"
        size = last.shape[-1]
        fits = weight.shape == (size, size) and (bias is None or bias.shape == (size,))
        if not fits or weight.device != last.device or weight.layout != torch.strided:
            return "its connection is not a dense square matrix on the input's device"
        return Coupling("matrix", weight, bias, last)


class LateralInhibition(Feedback):
    """Adds weight · (the other neurons' spikes of the previous step) to each neuron's input.

    Input and output are [T, batch, ..., N], and the N neurons of the last dimension inhibit each
    other. The state is the neuron's, and "last_spike".

    Args:
        neuron: the layer. To filter the inhibition, give a `Sequential` of a synapse and a neuron.
        weight: in the unit of the input; negative inhibits.
    """

    weight: Tensor

    def __init__(self, neuron: nn.Module, weight: Value = -1.0) -> None:
        super().__init__(neuron)
        self._add_parameter("weight", weight)

    def _feedback(self, spikes: Tensor) -> Tensor:
        return feedback("others", spikes, self.weight)

    def _coupling(self, last: Tensor) -> Coupling | str:
        if type(self)._feedback is not LateralInhibition._feedback:  # noqa: SLF001
            return "its feedback is its own"
        return Coupling("others", self.weight, None, last)


def _generator(x: Tensor) -> torch.Generator:
    return torch.cuda.default_generators[x.device.index] if x.is_cuda else torch.default_generator


def _is_linear(layer: nn.Module) -> bool:
    return (
        type(layer).forward in (nn.Linear.forward, EventLinear.forward)
        and type(layer).__call__ is nn.Module.__call__
        and "forward" not in layer.__dict__
    )
