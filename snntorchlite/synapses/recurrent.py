"""Feedback from a layer's spikes to its own input: `Recurrent` and `LateralInhibition`."""

from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized
from torch.nn.utils.prune import BasePruningMethod

from .._checks import Value, has_values, is_capturing
from .._modification_checks import is_unmodified
from ..core.kernel_dispatch import Results, RunArguments, run_fused
from ..core.kernel_reuse import cached_kernel
from ..core.layer_step import contains_neurons, input_dtype, probe_layer, step_layer
from ..core.method_overrides import has_custom_forward, overrides
from ..core.neuron import Neuron
from ..core.parameters.module import per_neuron_parameters
from ..core.state import State, filled_like, working_dtype
from ..kernels.compiler.feedback_coupling import Coupling, CouplingKind, compute_feedback
from .weight_access import effective_weight, is_plain_linear


class Feedback(Neuron):
    """A layer of neurons whose output of the previous step is fed back into its input."""

    is_elementwise = False
    emits_spikes = False

    def __init__(self, neuron: nn.Module) -> None:
        super().__init__()
        if not isinstance(neuron, nn.Module) or not contains_neurons(neuron):
            raise TypeError(f"expected a neuron such as snn.LIF(), got {type(neuron).__name__}")
        self.neuron = neuron

    @property
    def spike_key(self) -> str:
        """The name under which the state holds the previous step's spikes."""
        inner = self.neuron
        return f"outer_{inner.spike_key}" if isinstance(inner, Feedback) else "last_spike"

    @property
    def loops_by_design(self) -> bool:
        """True around a layer whose own neurons are coupled, or that has weights of its own."""
        if not isinstance(self.neuron, Neuron) or has_custom_forward(self.neuron):
            return True
        for part in self.neuron.modules():
            if isinstance(part, Neuron):
                if not part.is_elementwise:
                    return True
            elif "weight" in dir(part):  # `hasattr` would compute a parametrised weight
                return True
        return False

    def initial_state(self, x: Tensor) -> State:
        output, state = probe_layer(self.neuron, x.to(working_dtype(x)))
        return {**state, self.spike_key: filled_like(output).to(working_dtype(x))}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        inner_state = {name: value for name, value in state.items() if name != self.spike_key}
        current = self._feedback(state[self.spike_key])
        if current.shape[1:] != x.shape[1:]:
            raise ValueError(
                f"the connection must keep the shape {list(x.shape)} of the layer's input, or "
                f"come back to it, but gives {list(current.shape)}"
            )
        spike, inner_state = step_layer(self.neuron, x.to(working_dtype(x)) + current, inner_state)
        return spike, {**inner_state, self.spike_key: spike}

    def _feedback(self, spikes: Tensor) -> Tensor:
        """The input that these spikes add in the next step."""
        raise NotImplementedError

    def _coupling(self, last_spike: Tensor) -> Coupling | str:
        """The feedback in the form that the kernels take, or the reason why it has none."""
        raise NotImplementedError

    def _run_fused_kernels(self, run: RunArguments) -> Results | str:
        key, inner, first = self.spike_key, self.neuron, run.first
        # The backward pass keeps the state, so it gets copies: the caller may reset it in place.
        last_spike = run.state[key].clone()
        if not isinstance(inner, Neuron) or has_custom_forward(inner) or not inner.is_elementwise:
            return "the layer inside it is not one elementwise step"
        if overrides(self, Feedback, "step"):
            return "it overrides `step`"
        if last_spike.shape != first.shape or first.dim() == 0 or not first.is_floating_point():
            return "the layer inside it changes the shape"
        coupling = self._coupling(last_spike)
        if isinstance(coupling, str):
            return coupling

        # The kernels step the inner layer alone. The other variables follow from its output.
        feedback_names = [] if run.recorder is None else run.recorder.names_outside(inner)
        outer_names = [key, *feedback_names]
        state = {
            name: value.clone() for name, value in run.state.items() if name not in outer_names
        }
        record = [name for name in run.record if name in state]
        inner_run = RunArguments(run.x, first, state, record, run.keep_state, run.recorder)
        result = run_fused(self, inner, inner_run, coupling)
        if isinstance(result, str):
            return result
        output, state, traces = result
        if key in run.record:
            traces[key] = output.clone()
        for name in feedback_names:
            traces[name] = self._feedback(torch.cat([last_spike[None], output[:-1]]))
        last_state = state | {key: output[-1].clone()} if run.keep_state else {}
        return output, last_state, {name: traces[name] for name in run.record}

    def _find_cached_kernel(self, x: Tensor) -> Callable[[Tensor], Tensor] | None:
        if torch.compiler.is_compiling() or not is_unmodified(self, _COUPLING_KINDS):
            return None
        if overrides(self, Feedback, "step") or overrides(self, Feedback, "initial_state"):
            return None
        if has_custom_forward(self.neuron):
            return None
        kernel = cached_kernel(self.neuron, x, _COUPLING_KINDS[type(self)])
        if kernel is None or x.dim() < 2 or any(per_neuron_parameters(self)):
            return None
        coupling = self._coupling(x.new_zeros(x.shape[1:]))
        return None if isinstance(coupling, str) else partial(kernel, coupling=coupling)


class Recurrent(Feedback):
    """A recurrent layer, which feeds the previous step's spikes back into the neurons' input.

        the neurons' input at step t = x(t) + connection(spikes(t − 1))

    The input and the output are [T, batch, ...]. The state is that of the neuron, plus
    "last_spike".

    Args:
        neuron: any neuron, or a module that contains neurons.
        connection: the layer that maps the neurons' output to their input, such as
            `nn.Linear(N, N)` or a convolution.

    Example:
        >>> connection = nn.Linear(2, 2, bias=False)
        >>> connection.weight.data = torch.tensor([[0.0, 2.0], [2.0, 0.0]])  # mutual excitation
        >>> x = torch.zeros(4, 1, 2)
        >>> x[0, 0, 0] = 2.0  # one pulse, to neuron 0
        >>> snn.Recurrent(snn.LIF.from_decay(0.5), connection)(x)[:, 0].tolist()
        [[1.0, 0.0], [0.0, 1.0], [1.0, 0.0], [0.0, 1.0]]
    """

    def __init__(self, neuron: nn.Module, connection: nn.Module) -> None:
        super().__init__(neuron)
        if not isinstance(connection, nn.Module) or contains_neurons(connection):
            raise TypeError("the connection must be an ordinary layer, such as nn.Linear(N, N)")
        self.connection = connection

    @property
    def loops_by_design(self) -> bool:
        """Whether this module is expected to run without a fused kernel.

        It is True if the connection is not a Linear layer, or if the layer inside has coupled
        neurons or weights of its own.
        """
        return not is_plain_linear(self.connection) or super().loops_by_design

    def _feedback(self, spikes: Tensor) -> Tensor:
        return self.connection(spikes.to(input_dtype(self.connection, spikes)))

    def _coupling(self, last_spike: Tensor) -> Coupling | str:
        linear = self.connection
        if not is_plain_linear(linear) or overrides(self, Recurrent, "_feedback"):
            return "its connection is not an nn.Linear"
        if not is_unmodified(linear, allowed_hook=BasePruningMethod):
            return "its connection has hooks or a replaced method, which must see each step"
        weight_and_bias = _fixed_weight_and_bias(linear, last_spike)
        if weight_and_bias is None:
            return "its connection draws new weights for each step"
        weight, bias = weight_and_bias
        size = last_spike.shape[-1]
        fits = weight.shape == (size, size) and (bias is None or bias.shape == (size,))
        if not fits or weight.device != last_spike.device or weight.layout != torch.strided:
            return "its connection is not a dense square matrix on the input's device"
        return Coupling("matrix", weight, bias, last_spike)


class LateralInhibition(Feedback):
    """A layer in which each spike inhibits all the other neurons in the next step.

        a neuron's input at step t = x(t) + weight · Σ the other neurons' spikes(t − 1)

    The input and the output are [T, batch, ..., N], and the N neurons of the last dimension inhibit
    each other. The state is that of the neuron, plus "last_spike".

    Args:
        neuron: the layer of neurons. To pass the inhibition through a synaptic filter, give a
            `Sequential` of a synapse and a neuron.
        weight: what each spike adds to the other neurons' input, in the unit of that input. A
            negative weight inhibits.

    Example:
        >>> lif, x = snn.LIF.from_decay(0.5), torch.tensor([1.5, 0.8]).repeat(10, 1, 1)
        >>> lif(x).sum(0)
        tensor([[10.,  5.]])
        >>> snn.LateralInhibition(lif, weight=-1.0)(x).sum(0)  # the stronger silences the weaker
        tensor([[10.,  0.]])
    """

    weight: Tensor

    def __init__(self, neuron: nn.Module, weight: Value = -1.0) -> None:
        super().__init__(neuron)
        self._add_parameter("weight", weight)

    def _feedback(self, spikes: Tensor) -> Tensor:
        return compute_feedback("others", spikes, self.weight)

    def _coupling(self, last_spike: Tensor) -> Coupling | str:
        if overrides(self, LateralInhibition, "_feedback"):
            return "it overrides the feedback"
        return Coupling("others", self.weight, None, last_spike)


_COUPLING_KINDS: dict[type, CouplingKind] = {Recurrent: "matrix", LateralInhibition: "others"}
# The connections that drew their weights at random in their latest call.
_random_connections: WeakSet[nn.Module] = WeakSet()


def _fixed_weight_and_bias(linear: nn.Module, x: Tensor) -> tuple[Tensor, Any] | None:
    """None if a parametrisation draws them at random, as DropConnect does."""
    if not (is_parametrized(linear) and has_values(x)):
        return effective_weight(linear), effective_weight(linear, "bias")
    if is_capturing(x):  # the generator's state is out of reach, so the warm-up call decides
        if linear in _random_connections:
            return None
        return effective_weight(linear), effective_weight(linear, "bias")
    generator = (
        torch.cuda.default_generators[x.device.index] if x.is_cuda else torch.default_generator
    )
    random_state = generator.get_state()
    weight, bias = effective_weight(linear), effective_weight(linear, "bias")
    if torch.equal(random_state, generator.get_state()):
        _random_connections.discard(linear)
        return weight, bias
    _random_connections.add(linear)
    generator.set_state(random_state)  # the reference loop makes the draws that count
    return None
