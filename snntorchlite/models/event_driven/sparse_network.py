"""SparseNetwork on the event-driven CPU kernel."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends import Unfusable
from ...core.neuron import Neuron
from ...core.state import State
from ...kernels.cpu.threads import run_in_step
from ...kernels.events import sparse_network as kernel
from ...kernels.events.counter_random import key_of, normal_quantiles
from ...kernels.events.neuron_stepper import spiking_stepper
from ...learning.stdp import STDP, decays, heights
from ...synapses.sparse_connections import SparseConnections
from ..recording import Recording, joined

_NEURONS_PER_THREAD = 8000  # with fewer, the barrier costs more than it saves
_STEPS_PER_CALL = 1000  # Ctrl-C is seen between calls
_SPIKES_PER_CALL = 1 << 20


class Parts(NamedTuple):
    neuron: Neuron
    connections: SparseConnections
    noise: Tensor
    stdp: STDP | None
    seed: int


def run_events(
    net: Parts,
    names: list[str],
    steps: int,
    external: Tensor,
    state: State,
    traces: State,
    chosen: Tensor,
) -> Recording:
    """As the plain path, whose arguments these are. Raises `Unfusable` before any work is done."""
    links, size = net.connections, net.connections.neurons
    if links.weight.dtype != torch.float32:
        raise Unfusable("its event-driven kernel is for float32")
    stepper = spiking_stepper(net.neuron.step, {name: state[name] for name in names}, [size])
    threads = max(1, min(torch.get_num_threads(), size // _NEURONS_PER_THREAD))
    edges = np.array([size * i // threads // 16 * 16 for i in range(threads)] + [size])
    arrays = links.starts, links.target, links.weight, links.delay, state["in_transit"]
    synapses = kernel.Synapses(*(tensor.contiguous().numpy() for tensor in arrays))
    noise = net.noise.float().expand(size if net.noise.any() or net.noise.dim() else 0)
    rule = _plasticity(net, state, threads)
    spikes = np.empty((threads, size + _SPIKES_PER_CALL), np.int32)
    clock, done, events = int(state["clock"]), 0, []
    external = external if external.any() else external[:0]
    while done < steps:
        length = min(_STEPS_PER_CALL, steps - done)
        rows = external[done : done + length] if len(external) > 1 else external
        floats = (
            tensor.detach().contiguous().numpy() for tensor in (rows, noise, normal_quantiles())
        )
        drive = kernel.Drive._make([*floats, key_of(net.seed)])
        team = kernel.Team(
            edges, np.zeros(16, np.int64), spikes, np.zeros((threads, length + 1), np.int64)
        )
        probes = _probes(stepper.state, traces, chosen.numpy(), done)
        arguments = stepper.population(), synapses, drive, rule, probes, team, clock + done
        length = run_in_step(
            partial(kernel.simulate, *arguments), threads, partial(team.barrier.put, 8, 1)
        )
        events.append(_events(team, length, clock + done))
        done += length
    if net.stdp:
        state["pre_trace"] = torch.from_numpy(rule.pre_traces[0].copy())
    state |= stepper.state | {
        "clock": state["clock"] + steps,
        "in_transit": torch.from_numpy(synapses.pending),
    }
    return Recording(*joined(events, external.device), state, traces)


def _plasticity(net: Parts, state: State, threads: int) -> kernel.Plasticity:
    rule, links = net.stdp, net.connections
    floats, integers = np.empty(0, np.float32), np.empty(0, np.int64)
    if rule is None:
        no_traces = np.empty((threads, 0), np.float32)
        return kernel.Plasticity(floats, False, False, False, no_traces, floats, *[integers] * 3)
    incoming = [integers] * 3
    if rule.is_learning:
        order = links.target.argsort(stable=True)
        counts = torch.bincount(links.target, minlength=links.neurons)
        starts = torch.nn.functional.pad(counts.cumsum(0), (1, 0))
        incoming = [tensor.numpy() for tensor in (starts, order, links.source[order])]
    return kernel.Plasticity(
        np.array([*heights(rule), rule.w_min, rule.w_max, *decays(rule)], np.float32),
        rule.is_learning,
        rule.bounds == "soft",
        rule.pairing == "nearest",
        state["pre_trace"].repeat(threads, 1).numpy(),
        state["post_trace"].numpy(),
        *incoming,
    )


def _probes(state: State, traces: State, chosen: np.ndarray, step: int) -> np.ndarray:
    rows = [np.empty((0, 5), np.int64)]
    for name, trace in traces.items():
        size = trace.dtype.itemsize
        sources = state[name].data_ptr() + size * chosen
        targets = trace[step].data_ptr() + size * np.arange(len(chosen))
        rows.append(
            np.stack(np.broadcast_arrays(chosen, sources, size, targets, size * len(chosen)), 1)
        )
    return np.concatenate(rows)


def _events(team: kernel.Team, length: int, clock: int) -> Tensor:
    parts = [
        np.stack([np.arange(clock, clock + length).repeat(np.diff(ends)), spikes[: ends[-1]]])
        for spikes, ends in zip(team.spikes, team.ends[:, : length + 1], strict=True)
    ]
    events = np.concatenate(parts, axis=1)
    return torch.from_numpy(events[:, events[0].argsort(kind="stable")])
