"""A recurrent network with sparse connections."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import NON_NEGATIVE, Value, check_count
from .._memory import require_memory
from ..backends import fall_back_on_failure, fallback_reporter, use_event_kernels
from ..core.neuron import Neuron, starting_state
from ..core.parameters.module import ParameterModule
from ..core.state import State, checked_state, recorded_names, working_dtype
from ..kernels.events.counter_random import NORMAL_LEVELS, key_of, normal_quantiles, random_bits
from ..learning.stdp import STDP, sparse_step
from ..synapses.sparse_connections import SparseConnections
from .recording import Recording, joined


class SparseNetwork(ParameterModule):
    """N neurons whose input is Σ arriving weights + external input + noise · N(0, 1).

    On the CPU it is event-driven and threaded; elsewhere it is plain PyTorch. It has no batch and
    no gradients. Any output of the neuron but 0 counts as one spike.

    Args:
        neuron: any neuron. Its constants may be [N].
        connections: the synapses.
        noise: the standard deviation in each step, a number or [N], in the unit of the input.
        stdp: `snn.STDP(connections, ...)`, to learn outside `eval()` mode. It pairs spikes by when
            they were fired, whatever the delay, and leaves weights outside its bounds alone: with
            `w_min=0`, inhibitory synapses stay fixed.
        seed: decides the noise, which is the same on any device and at any thread count.
    """

    noise: Tensor
    seed: Tensor

    def __init__(
        self,
        neuron: Neuron,
        connections: SparseConnections,
        *,
        noise: Value = 0.0,
        stdp: STDP | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(neuron, Neuron) or not isinstance(connections, SparseConnections):
            raise TypeError("SparseNetwork takes a neuron, and then snn.SparseConnections")
        if stdp is not None and (stdp.layer is not connections or stdp.tau_eligibility):
            raise ValueError("stdp must be snn.STDP(connections, ...), with no tau_eligibility")
        if stdp is not None and stdp.dt != (dt := getattr(neuron, "dt", stdp.dt)):
            raise ValueError(f"the rule's dt ({stdp.dt:g}) is not the neuron's; pass it dt={dt:g}")
        self.neuron, self.connections, self.stdp = neuron, connections, stdp
        self._add_parameter("noise", noise, NON_NEGATIVE)
        if self.noise.shape not in ((), (connections.neurons,)):
            raise ValueError(f"noise must be one number or [{connections.neurons}]")
        self.register_buffer("seed", torch.tensor(check_count("seed", seed, 0)))

    def forward(self, steps: int, x: Value = 0.0) -> tuple[Tensor, Tensor]:
        """The steps and neurons of the spikes of a run from rest."""
        return self.run(steps, x)[:2]

    @torch.no_grad()
    def run(
        self,
        steps: int,
        x: Value = 0.0,
        state: State | None = None,
        record: Sequence[str] = (),
        neurons: Sequence[int] | Tensor | None = None,
    ) -> Recording:
        """Run for `steps`, from `state` or from rest.

        Args:
            x: external input: a number, [N], or [steps, N].
            record: the neuron's state variables to trace.
            neurons: those to trace them in; all by default.
        """
        size, weight = self.connections.neurons, self.connections.weight
        first = weight.new_zeros(size, dtype=working_dtype(weight))
        external = torch.as_tensor(x).to(first)
        if external.shape not in ((), (size,), (check_count("steps", steps, 0), size)):
            raise ValueError(
                f"x must be a number, [{size}] or [{steps}, {size}]; got {list(external.shape)}"
            )
        external = external if external.dim() == 2 else external.expand(1, size)
        own = starting_state(self.neuron, first)
        rest = self._own_rest(first)
        if clash := own.keys() & rest.keys():
            raise ValueError(f"the network uses the state name {min(clash)!r}; rename the neuron's")
        rest = own | rest
        state = rest if state is None else checked_state(state, rest)
        chosen = torch.arange(size) if neurons is None else torch.as_tensor(neurons)
        chosen = chosen.nonzero() if chosen.dtype == torch.bool else chosen
        chosen = chosen.to(first.device, torch.int64).flatten()
        if ((chosen < 0) | (chosen >= size)).any():
            raise ValueError(f"the neurons to trace must be from 0 to {size - 1}")
        names = recorded_names(record, own)
        require_memory(8 * steps * len(chosen) * len(names), "the traces", "choose fewer `neurons`")
        traces = {name: own[name].new_empty(steps, len(chosen)) for name in names}
        job = (
            steps,
            external,
            {name: value.clone() for name, value in state.items()},
            traces,
            chosen,
        )
        if use_event_kernels(self, first):
            with fall_back_on_failure(fallback_reporter(self)):
                from .event_driven.sparse_network import Parts, run_events  # loads numba

                parts = Parts(self.neuron, self.connections, self.noise, self.stdp, int(self.seed))
                return run_events(parts, list(own), *job)
        return self._plain(list(own), *job)

    def fan_outs(self) -> dict[str, Tensor]:
        """Each neuron's number of synapses, layer by layer."""
        return {"neuron": self.connections.starts.diff()}

    def _own_rest(self, first: Tensor) -> State:
        delay = self.connections.delay
        slots = int(delay.max()) if len(delay) else 1
        require_memory(3 * slots * first.nbytes, "the spikes in transit", "use shorter delays")
        rest = {
            "clock": first.new_zeros((), dtype=torch.int64),
            "in_transit": first.new_zeros(slots, len(first)),
        }
        traces = ("pre_trace", "post_trace") if self.stdp else ()
        return rest | {name: torch.zeros_like(first) for name in traces}

    def _plain(
        self,
        names: list[str],
        steps: int,
        external: Tensor,
        state: State,
        traces: State,
        chosen: Tensor,
    ) -> Recording:
        links, pending, device = self.connections, state["in_transit"], external.device
        own, clock, events = {name: state[name] for name in names}, int(state["clock"]), []
        key, quantiles = key_of(int(self.seed)), normal_quantiles().to(device)
        everyone = torch.arange(links.neurons, device=device)
        source = links.source if self.stdp else None
        for t in range(steps):
            now, slots = clock + t, len(pending)
            bits = random_bits(key, now * links.neurons + everyone)
            current = pending[now % slots] + external[min(t, len(external) - 1)]
            pending[now % slots] = 0
            spikes, own = self.neuron.step(
                current + self.noise * quantiles[bits % NORMAL_LEVELS], own
            )
            fired = spikes.nonzero()[:, 0]
            counts = links.starts[fired + 1] - links.starts[fired]
            used = (links.starts[fired] - (counts.cumsum(0) - counts)).repeat_interleave(counts)
            used += torch.arange(len(used), device=device)
            places = (now + links.delay[used].long()) % slots * links.neurons + links.target[used]
            pending.view(-1).index_add_(0, places, links.weight[used].to(pending.dtype))
            if self.stdp and source is not None:
                sparse_step(self.stdp, (spikes != 0).to(pending.dtype), source, state)
            events.append(torch.stack([torch.full_like(fired, now), fired]))
            for name, trace in traces.items():
                trace[t] = own[name][chosen]
        return Recording(
            *joined(events, device), state | own | {"clock": state["clock"] + steps}, traces
        )
