"""Runs a SparseNetwork on the event-driven CPU kernel."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends import Unfusable
from ...core.neuron import Neuron
from ...core.state import State
from ...kernels.cpu.threads import run_in_lockstep
from ...kernels.events import sparse_network as kernel
from ...kernels.events.counter_random import key_from_seed, normal_quantiles
from ...kernels.events.neuron_stepper import make_spike_flag_stepper
from ...learning.stdp import STDP, pair_amplitudes, trace_decays
from ...synapses.sparse_connections import SparseConnections
from ..recording import Recording, concatenate_events, merge_by_step

_MIN_NEURONS_PER_THREAD = 8000  # with fewer, the barrier costs more than the thread saves
_NEURONS_PER_CACHE_LINE = 16  # of float32; each thread's range starts at a multiple of this
_STEPS_PER_CALL = 1000  # Python notices Ctrl-C only between calls of the kernel
_SPIKES_PER_CALL = 1 << 20  # a call ends early once a thread has listed more than this


class SparseNetworkSpec(NamedTuple):
    """What the kernel needs from a SparseNetwork."""

    neuron: Neuron
    connections: SparseConnections
    noise: Tensor
    stdp: STDP | None
    seed: int


def run_event_driven(
    net: SparseNetworkSpec,
    neuron_state_names: list[str],
    steps: int,
    external: Tensor,
    state: State,
    traces: State,
    traced_neurons: Tensor,
) -> Recording:
    """The fast equivalent of `SparseNetwork._run_reference`, which describes the arguments.

    If it raises `Unfusable`, it does so before changing anything.
    """
    connections = net.connections
    size = connections.neurons
    if connections.weight.dtype != torch.float32:
        raise Unfusable("its event-driven kernel supports only float32")
    neuron_state = {name: state[name] for name in neuron_state_names}
    stepper = make_spike_flag_stepper(net.neuron.step, neuron_state, [size])
    threads = max(1, min(torch.get_num_threads(), size // _MIN_NEURONS_PER_THREAD))
    boundaries = _split_among_threads(size, threads)
    synapses = kernel.Synapses(
        starts=connections.starts.contiguous().numpy(),
        targets=connections.target.contiguous().numpy(),
        weights=connections.weight.contiguous().numpy(),
        delays=connections.delay.contiguous().numpy(),
        in_transit=state["in_transit"].contiguous().numpy(),
    )
    # Empty arrays tell the kernel to skip the noise and the external input.
    has_noise = net.noise.any() or net.noise.dim() > 0
    noise_std = net.noise.float().expand(size if has_noise else 0)
    if not external.any():
        external = external[:0]
    rule = _lay_out_plasticity(net, state, threads)
    spike_lists = np.empty((threads, size + _SPIKES_PER_CALL), np.int32)

    clock = int(state["clock"])
    events = []
    done = 0
    while done < steps:
        max_steps = min(_STEPS_PER_CALL, steps - done)
        current = external[done : done + max_steps] if len(external) > 1 else external
        external_input = kernel.ExternalInput(
            current=current.detach().contiguous().numpy(),
            noise_std=noise_std.detach().contiguous().numpy(),
            noise_quantiles=normal_quantiles().numpy(),
            noise_key=key_from_seed(net.seed),
        )
        group = kernel.make_thread_group(boundaries, spike_lists, max_steps)
        probes = _make_probes(stepper.state, traces, traced_neurons.numpy(), done)
        neurons = stepper.make_population()
        run_thread = partial(
            kernel.simulate, neurons, synapses, external_input, rule, probes, group, clock + done
        )
        steps_run = run_in_lockstep(run_thread, threads, partial(kernel.abort, group))
        events.append(_collect_events(group, steps_run, clock + done))
        done += steps_run

    if net.stdp:
        state["pre_trace"] = torch.from_numpy(rule.pre_traces[0].copy())
    state |= stepper.state
    state["clock"] = state["clock"] + steps
    state["in_transit"] = torch.from_numpy(synapses.in_transit)
    return Recording(*concatenate_events(events, external.device), state, traces)


def _split_among_threads(neurons: int, threads: int) -> np.ndarray:
    """The boundaries [threads + 1] of each thread's range of neurons."""
    boundaries = []
    for thread in range(threads):
        first = neurons * thread // threads
        boundaries.append(first - first % _NEURONS_PER_CACHE_LINE)
    return np.array([*boundaries, neurons])


def _lay_out_plasticity(net: SparseNetworkSpec, state: State, threads: int) -> kernel.Plasticity:
    rule = net.stdp
    incoming_starts = incoming_synapses = incoming_sources = np.empty(0, np.int64)
    if rule is None:
        return kernel.Plasticity(
            parameters=np.empty(0, np.float32),
            is_learning=False,
            soft_bounds=False,
            nearest_pairing=False,
            pre_traces=np.empty((threads, 0), np.float32),
            post_trace=np.empty(0, np.float32),
            incoming_starts=incoming_starts,
            incoming_synapses=incoming_synapses,
            incoming_sources=incoming_sources,
        )
    if rule.is_learning:
        connections = net.connections
        order = connections.target.argsort(stable=True)
        fan_ins = torch.bincount(connections.target, minlength=connections.neurons)
        incoming_starts = torch.nn.functional.pad(fan_ins.cumsum(0), (1, 0)).numpy()
        incoming_synapses = order.numpy()
        incoming_sources = connections.source[order].numpy()
    return kernel.Plasticity(
        parameters=np.array(
            [*pair_amplitudes(rule), rule.w_min, rule.w_max, *trace_decays(rule)], np.float32
        ),
        is_learning=rule.is_learning,
        soft_bounds=rule.bounds == "soft",
        nearest_pairing=rule.pairing == "nearest",
        pre_traces=state["pre_trace"].repeat(threads, 1).numpy(),
        post_trace=state["post_trace"].numpy(),
        incoming_starts=incoming_starts,
        incoming_synapses=incoming_synapses,
        incoming_sources=incoming_sources,
    )


def _make_probes(state: State, traces: State, neurons: np.ndarray, first_step: int) -> np.ndarray:
    """The table that tells `kernel.simulate` to copy these neurons' state into `traces`."""
    rows = [np.empty((0, 5), np.int64)]
    for name, trace in traces.items():
        item_size = trace.dtype.itemsize
        value_addresses = state[name].data_ptr() + item_size * neurons
        trace_addresses = trace[first_step].data_ptr() + item_size * np.arange(len(neurons))
        trace_stride = item_size * len(neurons)
        columns = np.broadcast_arrays(
            neurons, value_addresses, item_size, trace_addresses, trace_stride
        )
        rows.append(np.stack(columns, 1))
    return np.concatenate(rows)


def _collect_events(group: kernel.ThreadGroup, steps: int, clock: int) -> Tensor:
    """The events [2, spikes] of a call that ran `steps` from step `clock`."""
    thread_events = []
    for spikes, step_starts in zip(group.spikes, group.step_starts[:, : steps + 1], strict=True):
        times = np.arange(clock, clock + steps).repeat(np.diff(step_starts))
        thread_events.append(np.stack([times, spikes[: step_starts[-1]]]))
    return merge_by_step(thread_events)
