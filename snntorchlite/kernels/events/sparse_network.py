"""The event-driven kernel of a sparse recurrent network, with delays, noise and STDP.

Each thread owns a range of neurons and the synapses onto them. In each step it advances its
neurons, waits at a barrier, and then delivers the spikes of all threads in order. So every sum is
taken in the same order, whatever the number of threads.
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
from .aligned_arrays import CACHE_LINE_BYTES
from .counter_random import NUM_QUANTILES, random_bits
from .neuron_stepper import Population, neurons_from, step_neurons
from .stdp import add_within_bounds

_random_bits = jit.inline(random_bits)

_TILE_SIZE = 2048  # neurons are advanced in tiles of this many, whose input fits the L1 cache
_SPINS_BEFORE_YIELD = 4000  # a few microseconds, after which other threads may need this core
_PREFETCH_AHEAD = 4  # a spike's synapses are prefetched this many spikes before they are used
_MAX_PREFETCHED_SYNAPSES = 256  # for one spike
_SYNAPSES_PER_LINE = 16  # the targets, or the weights, that fit one cache line
_SEARCH_RADIUS = 12  # a search starts within this many synapses of its guess

# These index `Plasticity.parameters`.
_POTENTIATION, _DEPRESSION, _W_MIN, _W_MAX, _PRE_DECAY, _POST_DECAY = range(6)

# A barrier is two cache lines of int64. The first counts arrivals, and the second is an abort flag.
_ABORT_INDEX = CACHE_LINE_BYTES // 8


class Synapses(NamedTuple):
    """The synapses, sorted by source and then by target, and the input that is in transit."""

    starts: np.ndarray  # [N + 1] each source's range in the next three arrays
    targets: np.ndarray
    weights: np.ndarray
    delays: np.ndarray  # in steps, at least 1
    in_transit: np.ndarray  # [longest delay, N] the input of step t is in row t % longest delay


class ExternalInput(NamedTuple):
    """The input that does not come through synapses."""

    current: np.ndarray  # [steps, N]; [1, N] if it is constant; [0, N] if there is none
    noise_std: np.ndarray  # [N], or empty if there is no noise
    noise_quantiles: np.ndarray
    noise_key: int


class Plasticity(NamedTuple):
    """The STDP rule and its traces. The arrays are empty if the network has no rule."""

    parameters: np.ndarray  # potentiation, depression, w_min, w_max, pre decay and post decay
    is_learning: bool  # if False, the traces advance but the weights stay fixed
    soft_bounds: bool
    nearest_pairing: bool  # a spike sets its trace to 1, and does not add 1
    pre_traces: np.ndarray  # [threads, N] each thread updates its own copy
    post_trace: np.ndarray  # [N]
    incoming_starts: np.ndarray  # [N + 1] each target's range in the next two arrays
    incoming_synapses: np.ndarray  # the indices of the synapses, sorted by target
    incoming_sources: np.ndarray


class ThreadGroup(NamedTuple):
    """What the threads of one call share."""

    boundaries: np.ndarray  # [threads + 1] each thread's range of neurons
    barrier: np.ndarray
    spikes: np.ndarray  # [threads, capacity] each thread's list of the neurons that fired
    step_starts: np.ndarray  # [threads, steps + 1] each step's range in that list


def make_thread_group(boundaries: np.ndarray, spikes: np.ndarray, steps: int) -> ThreadGroup:
    """A group for one call of `simulate` that runs at most `steps`."""
    barrier = np.zeros(2 * _ABORT_INDEX, np.int64)
    step_starts = np.zeros((len(spikes), steps + 1), np.int64)
    return ThreadGroup(boundaries, barrier, spikes, step_starts)


def abort(group: ThreadGroup) -> None:
    """Make the threads return that are waiting at the barrier for one that has failed."""
    group.barrier[_ABORT_INDEX] = 1


@jit.inline
def _wait_at_barrier(barrier: np.ndarray, arrivals: int) -> bool:
    """Arrive, and wait until there have been `arrivals` in total. Returns False after `abort`."""
    address = barrier.ctypes.data
    fetch_and_increment(address)
    spins = 0
    while atomic_load(address) < arrivals:
        spins += 1
        if spins > _SPINS_BEFORE_YIELD:
            if atomic_load(address + CACHE_LINE_BYTES):
                return False
            yield_thread()
    return True


@jit.helper
def _gather_input(
    current: np.ndarray,
    arriving: np.ndarray,
    external: ExternalInput,
    t: int,
    first_neuron: int,
    noise_counter: int,
) -> None:
    """Sum a tile's synaptic input, external input and noise into `current`. Clears `arriving`."""
    for i in range(len(current)):
        current[i] = arriving[i]
        arriving[i] = 0
    if len(external.current):
        row = external.current[min(t, len(external.current) - 1), first_neuron:]
        for i in range(len(current)):
            current[i] += row[i]
    if len(external.noise_std):
        std = pointer(external.noise_std[first_neuron:].ctypes.data, np.float32)
        quantiles = pointer(external.noise_quantiles.ctypes.data, np.float32)
        target = pointer(current.ctypes.data, np.float32)
        _add_noise(target, std, quantiles, len(current), external.noise_key, noise_counter)


@jit.helper
def _add_noise(current: Any, std: Any, quantiles: Any, count: int, key: int, counter: int) -> None:
    vectorise_freely()
    for i in range(count):
        current[i] += std[i] * quantiles[_random_bits(key, counter + i) & (NUM_QUANTILES - 1)]


@jit.inline
def _prefetch_synapses(synapses: Synapses, source: int, first_neuron: int, end_neuron: int) -> None:
    """Prefetch a source's synapses onto a range of neurons, assuming evenly spread targets."""
    start = synapses.starts[source]
    size = synapses.in_transit.shape[1]
    synapses_per_target = (synapses.starts[source + 1] - start) / size
    low = start + np.int64(first_neuron * synapses_per_target)
    high = min(start + np.int64(end_neuron * synapses_per_target), low + _MAX_PREFETCHED_SYNAPSES)
    for s in range(low, high + (_SYNAPSES_PER_LINE - 1), _SYNAPSES_PER_LINE):
        prefetch(pointer(synapses.targets.ctypes.data, np.int32), s)
        prefetch(pointer(synapses.weights.ctypes.data, np.float32), s)
        prefetch(pointer(synapses.delays.ctypes.data, np.int16), s)


@jit.inline
def _append_spikes(flags: np.ndarray, first_neuron: int, spikes: np.ndarray, count: int) -> int:
    """Append `first_neuron + i` for each flag i that is set, and return the new count.

    The flags are bytes. They are tested eight at a time, so their number is a multiple of 8.
    """
    words = flags.view(np.int64)
    for w in range(len(words)):
        bits = words[w]
        while bits:
            byte = trailing_zeros(bits) >> 3
            spikes[count] = first_neuron + 8 * w + byte
            count += 1
            bits &= bits - 1  # clear the lowest set bit
    return count


@jit.inline
def _search_synapses(synapses: Synapses, source: int, target: int) -> int:
    """The index of the source's first synapse onto the neuron `target` or a later one."""
    low = synapses.starts[source]
    high = synapses.starts[source + 1]
    size = synapses.in_transit.shape[1]
    if target == 0 or target == size:
        return high if target else low
    # Narrow the binary search around an estimate, to stay within the prefetched cache lines.
    guess = low + (high - low) * target // size
    if low < guess - _SEARCH_RADIUS and synapses.targets[guess - _SEARCH_RADIUS] < target:
        low = guess - _SEARCH_RADIUS
    if guess + _SEARCH_RADIUS < high and synapses.targets[guess + _SEARCH_RADIUS] >= target:
        high = guess + _SEARCH_RADIUS
    while low < high:
        middle = (low + high) >> 1
        is_below = synapses.targets[np.uint64(middle)] < target
        low, high = (middle + 1, high) if is_below else (low, middle)
    return low


@jit.inline
def _update_weight(weights: np.ndarray, synapse: int, change: float, rule: Plasticity) -> None:
    """Apply an STDP change, unless the weight is outside the rule's bounds and therefore fixed."""
    w_min = rule.parameters[_W_MIN]
    w_max = rule.parameters[_W_MAX]
    if w_min <= weights[synapse] <= w_max:
        weights[synapse] = add_within_bounds(
            weights[synapse], change, w_min, w_max, rule.soft_bounds
        )


@jit.kernel
def simulate(
    neurons: Population,
    synapses: Synapses,
    external: ExternalInput,
    rule: Plasticity,
    probes: np.ndarray,
    group: ThreadGroup,
    clock: int,
    thread: int,
) -> int:
    """Run one thread's neurons from step `clock`, and return the number of steps done.

    All threads of the group must call this at the same time. They stop after the group's number
    of steps, or earlier if a list of spikes could overflow.

    Each row of `probes` records one state variable of one neuron. It holds the neuron, the value's
    address, its size in bytes, the address of its trace, and the trace's stride in bytes.
    """
    threads = len(group.spikes)
    delay_slots, size = synapses.in_transit.shape
    first_neuron = group.boundaries[thread]
    end_neuron = group.boundaries[thread + 1]
    current = np.empty(_TILE_SIZE, np.float32)
    flags = np.zeros((end_neuron - first_neuron + 7) // 8 * 8, np.uint8)
    in_transit = synapses.in_transit.ravel()
    pre_trace = rule.pre_traces[thread]
    local_post_trace = rule.post_trace[first_neuron:end_neuron]
    has_rule = len(rule.parameters) > 0
    float_mode = flush_denormals()
    t = 0
    is_full = False
    while t < group.step_starts.shape[1] - 1 and not is_full:
        # Advance this thread's neurons, record their state, and publish their spikes.
        slot = (clock + t) % delay_slots
        for tile in range(first_neuron, end_neuron, _TILE_SIZE):
            lanes = min(_TILE_SIZE, end_neuron - tile)
            arriving = synapses.in_transit[slot, tile : tile + lanes]
            _gather_input(current[:lanes], arriving, external, t, tile, (clock + t) * size + tile)
            flags_address = flags.ctypes.data + tile - first_neuron
            step_neurons(neurons_from(neurons, tile), current.ctypes.data, flags_address, lanes)
        for probe in probes:
            if first_neuron <= probe[0] < end_neuron:
                trace_address = probe[3] + t * probe[4]
                copy_bytes(trace_address, probe[1], probe[2])
        first_spike = group.step_starts[thread, t]
        end_spike = _append_spikes(flags, first_neuron, group.spikes[thread], first_spike)
        group.step_starts[thread, t + 1] = end_spike
        if not _wait_at_barrier(group.barrier, threads * (t + 1)):
            break

        if has_rule:
            for i in range(len(pre_trace)):
                pre_trace[i] *= rule.parameters[_PRE_DECAY]
            for i in range(len(local_post_trace)):
                local_post_trace[i] *= rule.parameters[_POST_DECAY]

        # Deliver every thread's spikes to this thread's neurons, and depress those synapses.
        for sender in range(threads):
            sender_end = group.step_starts[sender, t + 1]
            is_full |= sender_end + size > group.spikes.shape[1]
            sources = group.spikes[sender, group.step_starts[sender, t] : sender_end]
            for source in sources:
                prefetch(pointer(synapses.starts.ctypes.data, np.int64), source)
            for source in sources[:_PREFETCH_AHEAD]:
                _prefetch_synapses(synapses, source, first_neuron, end_neuron)
            for number, source in enumerate(sources):
                if number + _PREFETCH_AHEAD < len(sources):
                    upcoming = sources[number + _PREFETCH_AHEAD]
                    _prefetch_synapses(synapses, upcoming, first_neuron, end_neuron)
                low = _search_synapses(synapses, source, first_neuron)
                high = _search_synapses(synapses, source, end_neuron)
                for s in range(np.uint64(low), np.uint64(high)):
                    row = slot + synapses.delays[s]
                    row -= delay_slots * (row >= delay_slots)  # wrap around without a branch
                    in_transit[np.uint64(row * size + synapses.targets[s])] += synapses.weights[s]
                if has_rule:
                    if rule.nearest_pairing:
                        pre_trace[source] = 1
                    else:
                        pre_trace[source] += np.float32(1)
                    if rule.is_learning:
                        for s in range(low, high):
                            post = rule.post_trace[synapses.targets[s]]
                            change = rule.parameters[_DEPRESSION] * post
                            _update_weight(synapses.weights, s, change, rule)

        # Potentiate the synapses onto this thread's neurons that fired.
        if has_rule:
            for target in group.spikes[thread, first_spike:end_spike]:
                if rule.nearest_pairing:
                    rule.post_trace[target] = 1
                else:
                    rule.post_trace[target] += np.float32(1)
                if rule.is_learning:
                    for k in range(rule.incoming_starts[target], rule.incoming_starts[target + 1]):
                        pre = pre_trace[rule.incoming_sources[k]]
                        change = rule.parameters[_POTENTIATION] * pre
                        _update_weight(synapses.weights, rule.incoming_synapses[k], change, rule)
        t += 1
    restore_denormals(float_mode)
    return t
