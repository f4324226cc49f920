"""A sparse recurrent network, whose synaptic work follows the spikes.

Each thread owns a range of neurons and the synapses onto them. After one barrier a step, it reads
every thread's spikes in order, so each sum has one order whatever the number of threads.
"""

from typing import Any, NamedTuple

import numpy as np

from ..cpu import jit
from ..cpu.intrinsics import (
    atomic_load,
    copy_bytes,
    fetch_and_increment,
    flush_denormals,
    pointer,
    prefetch,
    restore_denormals,
    trailing_zeros,
    vectorise_freely,
    yield_thread,
)
from .counter_random import NORMAL_LEVELS, random_bits
from .neuron_stepper import Population, advance, starting_at
from .stdp import bounded

_random_bits = jit.inline(random_bits)
_TILE = 2048  # neurons whose input stays in the first-level cache
_AHEAD = 4  # spikes whose synapses are fetched from memory while this one's are used
_SPINS = 4000  # a few microseconds, after which the other threads may need this core


class Synapses(NamedTuple):
    """Sorted by source, then target."""

    starts: np.ndarray  # [N + 1]
    targets: np.ndarray
    weights: np.ndarray
    delays: np.ndarray  # steps, from 1
    pending: np.ndarray  # [longest delay, N] the input of step t is in row t % longest delay


class Drive(NamedTuple):
    external: np.ndarray  # [steps, N], [1, N] if constant, or [0, N] for none
    noise: np.ndarray  # [N] standard deviations, or empty
    quantiles: np.ndarray
    key: int


class Plasticity(NamedTuple):
    constants: np.ndarray  # up, down, low, high, and the two traces' decay; empty for none
    learning: bool
    soft: bool
    nearest: bool
    pre_traces: np.ndarray  # [threads, N] a copy for each
    post_trace: np.ndarray
    incoming_starts: np.ndarray  # [N + 1]
    incoming: np.ndarray  # synapses, by target
    sources: np.ndarray  # of those


class Team(NamedTuple):
    edges: np.ndarray  # [threads + 1] each thread's first neuron
    barrier: np.ndarray  # the number of arrivals; a cache line on, whether to give up
    spikes: np.ndarray  # [threads, capacity] the neurons that fired
    ends: np.ndarray  # [threads, steps + 1] where each step ends in `spikes`


@jit.inline
def _wait(barrier: np.ndarray, arrivals: int) -> bool:
    address = barrier.ctypes.data
    fetch_and_increment(address)
    spins = 0
    while atomic_load(address) < arrivals:
        spins += 1
        if spins > _SPINS:
            if atomic_load(address + 64):
                return False
            yield_thread()
    return True


@jit.helper
def _gather_input(
    current: np.ndarray, pending: np.ndarray, drive: Drive, t: int, first: int, counter: int
) -> None:
    for i in range(len(current)):
        current[i] = pending[i]
        pending[i] = 0
    if len(drive.external):
        external = drive.external[min(t, len(drive.external) - 1), first:]
        for i in range(len(current)):
            current[i] += external[i]
    if len(drive.noise):
        sizes = pointer(drive.noise[first:].ctypes.data, np.float32)
        quantiles = pointer(drive.quantiles.ctypes.data, np.float32)
        target = pointer(current.ctypes.data, np.float32)
        _add_noise(target, sizes, quantiles, len(current), drive.key, counter)


@jit.helper
def _add_noise(
    current: Any, sizes: Any, quantiles: Any, count: int, key: int, counter: int
) -> None:
    vectorise_freely()
    for i in range(count):
        current[i] += sizes[i] * quantiles[_random_bits(key, counter + i) & (NORMAL_LEVELS - 1)]


@jit.inline
def _prefetch_synapses(synapses: Synapses, source: int, first: int, last: int) -> None:
    """Those that would end on the neurons first...last, if targets were spread evenly."""
    start, size = synapses.starts[source], synapses.pending.shape[1]
    per_neuron = (synapses.starts[source + 1] - start) / size
    low = start + np.int64(first * per_neuron)
    for s in range(low, min(start + np.int64(last * per_neuron), low + 256) + 15, 16):
        prefetch(pointer(synapses.targets.ctypes.data, np.int32), s)
        prefetch(pointer(synapses.weights.ctypes.data, np.float32), s)
        prefetch(pointer(synapses.delays.ctypes.data, np.int16), s)


@jit.inline
def _append_flagged(flags: np.ndarray, first: int, found: np.ndarray, count: int) -> int:
    """Append first + i for each flag i that is set. `flags` are bytes, a multiple of 8 of them."""
    words = flags.view(np.int64)
    for w in range(len(words)):
        bits = words[w]
        while bits:
            found[count] = first + 8 * w + (trailing_zeros(bits) >> 3)
            count += 1
            bits &= bits - 1
    return count


@jit.inline
def _first_onto(synapses: Synapses, source: int, target: int) -> int:
    low, high = synapses.starts[source], synapses.starts[source + 1]
    if target == 0 or target == synapses.pending.shape[1]:
        return high if target else low
    guess = low + (high - low) * target // synapses.pending.shape[1]
    if low < guess - 12 and synapses.targets[guess - 12] < target:  # stay in the prefetched lines
        low = guess - 12
    if guess + 12 < high and synapses.targets[guess + 12] >= target:
        high = guess + 12
    while low < high:
        middle = (low + high) >> 1
        below = synapses.targets[np.uint64(middle)] < target
        low, high = (middle + 1, high) if below else (low, middle)
    return low


@jit.inline
def _adapt(weights: np.ndarray, synapse: int, change: float, rule: Plasticity) -> None:
    low, high = rule.constants[2], rule.constants[3]
    if low <= weights[synapse] <= high:
        weights[synapse] = bounded(weights[synapse], change, low, high, rule.soft)


@jit.kernel
def simulate(
    neurons: Population,
    synapses: Synapses,
    drive: Drive,
    rule: Plasticity,
    probes: np.ndarray,
    team: Team,
    clock: int,
    thread: int,
) -> int:
    """Run from step `clock` until `team.ends` or `team.spikes` is full; returns the steps done.

    Each row of `probes` is a traced value's neuron, address, size, and its trace's address and
    stride in bytes.
    """
    threads, (slots, size) = len(team.spikes), synapses.pending.shape
    first, last = team.edges[thread], team.edges[thread + 1]
    current = np.empty(_TILE, np.float32)
    flags = np.zeros((last - first + 7) // 8 * 8, np.uint8)
    pending, pre_trace = synapses.pending.ravel(), rule.pre_traces[thread]
    post_trace, plastic = rule.post_trace[first:last], len(rule.constants) > 0
    mode, done, full = flush_denormals(), 0, False
    while done < team.ends.shape[1] - 1 and not full:
        slot = (clock + done) % slots
        for tile in range(first, last, _TILE):
            lanes = min(_TILE, last - tile)
            arriving = synapses.pending[slot, tile : tile + lanes]
            _gather_input(
                current[:lanes], arriving, drive, done, tile, (clock + done) * size + tile
            )
            fired = flags.ctypes.data + tile - first
            advance(starting_at(neurons, tile), current.ctypes.data, fired, lanes)
        for probe in probes:
            if first <= probe[0] < last:
                copy_bytes(probe[3] + done * probe[4], probe[1], probe[2])
        start = team.ends[thread, done]
        stop = team.ends[thread, done + 1] = _append_flagged(
            flags, first, team.spikes[thread], start
        )
        if not _wait(team.barrier, threads * (done + 1)):
            break
        if plastic:
            for i in range(len(pre_trace)):
                pre_trace[i] *= rule.constants[4]
            for i in range(len(post_trace)):
                post_trace[i] *= rule.constants[5]
        for other in range(threads):
            full |= team.ends[other, done + 1] + size > team.spikes.shape[1]
            sources = team.spikes[other, team.ends[other, done] : team.ends[other, done + 1]]
            for source in sources:
                prefetch(pointer(synapses.starts.ctypes.data, np.int64), source)
            for source in sources[:_AHEAD]:
                _prefetch_synapses(synapses, source, first, last)
            for number, source in enumerate(sources):
                if number + _AHEAD < len(sources):
                    _prefetch_synapses(synapses, sources[number + _AHEAD], first, last)
                low, high = (
                    _first_onto(synapses, source, first),
                    _first_onto(synapses, source, last),
                )
                for s in range(np.uint64(low), np.uint64(high)):
                    row = slot + synapses.delays[s]
                    row -= slots * (row >= slots)
                    pending[np.uint64(row * size + synapses.targets[s])] += synapses.weights[s]
                if plastic:
                    pre_trace[source] = 1 if rule.nearest else pre_trace[source] + np.float32(1)
                    for s in range(low, high if rule.learning else low):
                        change = rule.constants[1] * rule.post_trace[synapses.targets[s]]
                        _adapt(synapses.weights, s, change, rule)
        for target in team.spikes[thread, start : stop if plastic else start]:
            rule.post_trace[target] = 1 if rule.nearest else rule.post_trace[target] + np.float32(1)
            if rule.learning:
                for k in range(rule.incoming_starts[target], rule.incoming_starts[target + 1]):
                    change = rule.constants[0] * pre_trace[rule.sources[k]]
                    _adapt(synapses.weights, rule.incoming[k], change, rule)
        done += 1
    restore_denormals(mode)
    return done
