"""The event-driven kernel of one layer of a patch network, over a window of time steps.

Weights are stored neuron by neuron, which is the order that learning reads them in. Delivering
spike by spike would then miss the cache every time. So a small block of neurons runs through the
whole window while its weights are in the cache, and each neuron looks up the spikes in its patch.

Neurons are numbered across all layers. A neuron's age is the number of steps since it last fired.
"""

from typing import Any, NamedTuple

import numpy as np

from ..cpu import jit
from ..cpu.intrinsics import (
    flush_denormals,
    pointer,
    prefetch,
    restore_denormals,
    select,
    vectorise_freely,
)
from .aligned_arrays import CACHE_LINE_BYTES
from .counter_random import random_bits
from .int8_hebbian_rule import (
    DRAWS_PER_UPDATE,
    FRACTION_BITS,
    MAX_AGE,
    MAX_WEIGHT,
    SAMPLING_LANES,
    sampling_factor_and_offset,
    transfer_amount,
)
from .neuron_stepper import Population, neurons_from, step_neurons

_random_bits = jit.inline(random_bits)
_sampling_factor_and_offset = jit.inline(sampling_factor_and_offset)
_transfer_amount = jit.inline(transfer_amount)

_BLOCK_SIZE = 16  # the neurons that run through a window together
# In a window of this many steps, loading all of a block's weights beats missing them one by one.
_MIN_STEPS_TO_PREFETCH = 32


class SpikeWindow(NamedTuple):
    """The spikes of the whole network during a window of time steps."""

    # [steps, neurons] the neurons that fired. A layer's list starts at its first neuron's index.
    fired: np.ndarray
    # [steps, neurons + layers]. Entry `neuron + layer` is the position in `fired` of the layer's
    # first spike from that neuron on. Each layer has one more entry, for the end of its list.
    positions: np.ndarray
    ages: np.ndarray  # [steps, neurons]


class Layer(NamedTuple):
    """A layer of n neurons, and the synapses onto them."""

    patches: np.ndarray  # [n, 5] source layer, top, bottom, left and right
    starts: np.ndarray  # [n + 1] each neuron's range in `weights`
    weights: np.ndarray  # int8
    scale: np.ndarray  # [n] the current for one level of weight
    ages: np.ndarray  # [n] before the window
    layer_layout: np.ndarray  # [layers, 2] the first neuron and the width of every layer


class LearningParameters(NamedTuple):
    """The learning rate, and what gives each neuron its own random numbers in each step."""

    rate: float  # 0 for no learning
    random_key: int
    first_counter: int  # the random counter of this layer's first neuron in the window's first step
    counters_per_step: int  # the number of neurons in the whole network


@jit.kernel
def record_spikes(
    flags: np.ndarray, ages: np.ndarray, first_neuron: int, layer_number: int, window: SpikeWindow
) -> None:
    """Enter a layer's spike flags [steps, n] into the window, and advance its `ages` in place."""
    for t in range(len(flags)):
        fired = window.fired[t]
        positions = window.positions[t, first_neuron + layer_number :]
        position = first_neuron
        for i in range(flags.shape[1]):
            positions[i] = position
            fired[np.uint64(position)] = first_neuron + i
            position += flags[t, i]
        positions[flags.shape[1]] = position
        step_ages = window.ages[t, first_neuron:]
        for i in range(len(ages)):
            age = 0 if flags[t, i] else min(ages[i] + 1, MAX_AGE)
            step_ages[i] = age
            ages[i] = age


@jit.kernel
def simulate_input_layer(
    neurons: Population, currents: np.ndarray, frame_of_step: np.ndarray, flags: np.ndarray
) -> None:
    """Drive the neurons with `currents` [frames, n], and write their spike flags [steps, n]."""
    float_mode = flush_denormals()
    for t in range(len(flags)):
        input_address = currents[frame_of_step[t]].ctypes.data
        step_neurons(neurons, input_address, flags[t].ctypes.data, flags.shape[1])
    restore_denormals(float_mode)


@jit.inline
def _patch_rows(layer: Layer, neuron: int) -> tuple[Any, Any, Any, Any]:
    """A neuron's patch as rows of consecutive neurons: (first neuron, length, rows, stride).

    A patch that is as wide as its source layer counts as one long row.
    """
    source, top, bottom, left, right = layer.patches[neuron]
    width = layer.layer_layout[source, 1]
    first = layer.layer_layout[source, 0] + top * width + left
    if right - left == width:
        return first, width * (bottom - top), 1, width
    return first, np.int64(right - left), np.int64(bottom - top), width


@jit.helper
def _sum_headroom(weights: Any, is_recent: Any, count: int, gains: Any, losses: Any) -> None:
    """Add to each lane how much its recent synapses can gain, and how much its others can lose."""
    vectorise_freely()
    for base in range(0, count, SAMPLING_LANES):
        for lane in range(min(SAMPLING_LANES, count - base)):
            weight = np.int32(weights[base + lane])
            gains[lane] += np.int32((MAX_WEIGHT - weight) * is_recent[base + lane])
            losses[lane] += np.int32((MAX_WEIGHT + weight) * (1 - is_recent[base + lane]))


@jit.helper
def _transfer_weight(
    weights: Any,
    is_recent: Any,
    count: int,
    gains: Any,
    losses: Any,
    gain_factor: Any,
    loss_factor: Any,
) -> None:
    """Change the weights. `gains` and `losses` hold the fraction of each lane's running totals."""
    vectorise_freely()
    fraction_mask = np.uint64(2**FRACTION_BITS - 1)
    for base in range(0, count, SAMPLING_LANES):
        for lane in range(min(SAMPLING_LANES, count - base)):
            weight = np.int32(weights[base + lane])
            is_gaining = is_recent[base + lane] != 0
            gain = gains[lane]
            loss = losses[lane]
            headroom = np.uint8(select(is_gaining, MAX_WEIGHT - weight, MAX_WEIGHT + weight))
            factor = np.uint64(select(is_gaining, gain_factor, loss_factor))
            total = np.uint64(headroom) * factor + select(is_gaining, gain, loss)
            levels = np.int32(total >> np.uint64(FRACTION_BITS))
            fraction = np.uint32(total & fraction_mask)
            gains[lane] = select(is_gaining, fraction, gain)
            losses[lane] = select(is_gaining, loss, fraction)
            weights[base + lane] = select(is_gaining, weight + levels, weight - levels)


@jit.helper
def _apply_long_rule(
    weights: np.ndarray,
    is_recent: np.ndarray,
    learning: LearningParameters,
    counter: int,
    lane_totals: np.ndarray,
) -> None:
    """Update the weights of one neuron that fired; `int8_hebbian_rule.py` explains the arithmetic.

    `is_recent` flags the synapses whose source has fired since the neuron's previous spike.
    `lane_totals` [2, SAMPLING_LANES] is scratch space for the gains and the losses.
    """
    count = len(weights)
    lanes = min(SAMPLING_LANES, count)
    for lane in range(lanes):
        lane_totals[0, lane] = 0
        lane_totals[1, lane] = 0
    weight_pointer = pointer(weights.ctypes.data, np.int8)
    recent_pointer = pointer(is_recent.ctypes.data, np.uint8)
    gains = pointer(lane_totals[0].ctypes.data, np.uint32)
    losses = pointer(lane_totals[1].ctypes.data, np.uint32)
    _sum_headroom(weight_pointer, recent_pointer, count, gains, losses)
    gain_headroom = 0
    loss_headroom = 0
    for lane in range(lanes):
        gain_headroom += lane_totals[0, lane]
        loss_headroom += lane_totals[1, lane]

    first_draw = DRAWS_PER_UPDATE * counter
    amount_bits = _random_bits(learning.random_key, first_draw)
    amount = _transfer_amount(learning.rate, min(gain_headroom, loss_headroom), amount_bits)
    if amount == 0:
        return
    gain_bits = _random_bits(learning.random_key, first_draw + 1)
    gain_factor, gain_total = _sampling_factor_and_offset(amount, gain_headroom, gain_bits)
    loss_bits = _random_bits(learning.random_key, first_draw + 2)
    loss_factor, loss_total = _sampling_factor_and_offset(amount, loss_headroom, loss_bits)

    # Replace each lane's headroom by the fraction that the lanes before it leave over.
    for lane in range(lanes):
        lane_gain = gain_factor * lane_totals[0, lane]
        lane_totals[0, lane] = gain_total % 2**FRACTION_BITS
        gain_total += lane_gain
        lane_loss = loss_factor * lane_totals[1, lane]
        lane_totals[1, lane] = loss_total % 2**FRACTION_BITS
        loss_total += lane_loss
    factors = np.uint32(gain_factor), np.uint32(loss_factor)
    _transfer_weight(weight_pointer, recent_pointer, count, gains, losses, *factors)


@jit.kernel
def simulate(
    neurons: Population,
    layer: Layer,
    window: SpikeWindow,
    learning: LearningParameters,
    flags: np.ndarray,
    neuron_range: tuple[int, int],
) -> None:
    """Run a range of the layer's neurons through the window, and write their flags [steps, n]."""
    current = np.empty(_BLOCK_SIZE, np.float32)
    ages = np.empty(_BLOCK_SIZE, np.int64)
    patch_rows = np.empty((_BLOCK_SIZE, 4), np.int64)  # the result of `_patch_rows` for each lane
    is_recent = np.empty(0, np.uint8)
    lane_totals = np.empty((2, SAMPLING_LANES), np.uint32)
    weights = pointer(layer.weights.ctypes.data, np.int8)
    float_mode = flush_denormals()
    for block in range(neuron_range[0], neuron_range[1], _BLOCK_SIZE):
        lanes = min(_BLOCK_SIZE, neuron_range[1] - block)
        block_neurons = neurons_from(neurons, block)
        for lane in range(lanes):
            ages[lane] = layer.ages[block + lane]
            first, length, rows, stride = _patch_rows(layer, block + lane)
            patch_rows[lane, 0] = first
            patch_rows[lane, 1] = length
            patch_rows[lane, 2] = rows
            patch_rows[lane, 3] = stride
        if len(flags) >= _MIN_STEPS_TO_PREFETCH:
            for i in range(layer.starts[block], layer.starts[block + lanes], CACHE_LINE_BYTES):
                prefetch(weights, i)

        for t in range(len(flags)):
            # Each neuron sums the weights of the spikes in its patch, row by row.
            fired = pointer(window.fired.ctypes.data + t * window.fired.strides[0], np.int32)
            positions_address = window.positions.ctypes.data + t * window.positions.strides[0]
            positions = pointer(positions_address, np.int32)
            for lane in range(lanes):
                first = patch_rows[lane, 0]
                length = patch_rows[lane, 1]
                source = layer.patches[block + lane, 0]
                # Adding this to the number of a neuron in the row gives the index of its weight.
                weight_offset = layer.starts[block + lane] - first
                total = 0
                for _ in range(patch_rows[lane, 2]):
                    for i in range(positions[first + source], positions[first + source + length]):
                        total += weights[weight_offset + fired[i]]
                    stride = patch_rows[lane, 3]
                    first += stride
                    weight_offset += length - stride
                current[lane] = np.float32(total) * layer.scale[block + lane]
            flags_address = flags.ctypes.data + t * flags.shape[1] + block
            step_neurons(block_neurons, current.ctypes.data, flags_address, lanes)

            if not learning.rate:
                continue
            for lane in range(lanes):
                neuron = block + lane
                age = min(ages[lane] + 1, MAX_AGE)
                ages[lane] = 0 if flags[t, neuron] else age
                if not flags[t, neuron]:
                    continue
                first = patch_rows[lane, 0]
                length = patch_rows[lane, 1]
                rows = patch_rows[lane, 2]
                if len(is_recent) < length * rows:
                    is_recent = np.empty(length * rows, np.uint8)
                for row in range(rows):
                    source_ages = window.ages[t, first + row * patch_rows[lane, 3] :]
                    row_is_recent = is_recent[row * length :]
                    for i in range(length):
                        row_is_recent[i] = source_ages[i] < np.uint16(age)
                counter = learning.first_counter + t * learning.counters_per_step + neuron
                neuron_weights = layer.weights[layer.starts[neuron] : layer.starts[neuron + 1]]
                _apply_long_rule(neuron_weights, is_recent, learning, counter, lane_totals)
    restore_denormals(float_mode)
