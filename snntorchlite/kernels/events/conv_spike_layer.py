"""ConvSpikeNet's hidden layer: from images to spike events, without a [T, neurons] array.

A pixel's input spike train depends only on its grey level, and many levels have the same train.
So a hidden neuron's input is a weighted sum of a few distinct trains, and is zero unless one of
them fires. A neuron whose weights provably cannot lift it to the threshold is never simulated.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compiler.call_tape import State, Step
from ..cpu import jit
from ..cpu.intrinsics import (
    VECTOR_FLOATS,
    add_positive_vector,
    add_vector,
    clear_vector,
    flush_denormals,
    restore_denormals,
    trailing_zeros,
)
from .aligned_arrays import FLOAT32_BYTES, aligned_view, round_up_to_vectors
from .neuron_stepper import NeuronStepper, Workspace, reset_state, step_neurons

TILE_SIZE = 512  # neurons are simulated in tiles of this many, whose state fits the L1 cache
_TILE_ROUNDING = 2 * VECTOR_FLOATS  # a partly filled tile is simulated up to a multiple of this
# A tile's arrays have rows of an odd number of cache lines, so that columns spread over the cache.
_ROW_STRIDE = TILE_SIZE + VECTOR_FLOATS
_STEPS_PER_WORD = 32  # a neuron's spikes are packed into words, one bit for each step
_WORD_BYTES = _STEPS_PER_WORD // 8
_MAX_FILTERS = 1 << 32  # a candidate neuron is stored as position * _MAX_FILTERS + filter


class LayerTables(NamedTuple):
    """The distinct input trains and the filters, laid out for `find_events`."""

    train_of_level: np.ndarray  # [256] each grey level's train, or -1 if it is silent
    amplitude: np.ndarray  # [256] each grey level's factor on its train
    step_starts: np.ndarray  # [T + 1] each step's range in `firing_trains`
    firing_trains: np.ndarray  # the trains that fire, listed step by step
    # [trains, 3], with the columns a, b and c. Weights w on the trains raise a neuron's potential
    # by at most max(0, Σ w a) + Σ max(0, w) b + Σ max(0, -w) c.
    rise_bounds: np.ndarray
    rise_to_fire: float  # a neuron whose bound is lower is skipped; -inf skips none
    weights: np.ndarray  # [rows, columns, filters padded to whole vectors]
    filters: int


def build_tables(
    trains: Tensor, amplitude: Tensor, rise_bounds: Tensor, rise_to_fire: float, weight: Tensor
) -> LayerTables:
    """Merge the grey levels that have the same train, and lay out the filters.

    Args:
        trains: [T, 256] each level's spikes.
        amplitude: [256] each level's factor on its train.
        rise_bounds: [256, 3] for each level; see `LayerTables`.
        weight: [filters, rows, columns].
    """
    level_trains = np.ascontiguousarray(trains.numpy().T > 0)
    amplitudes = amplitude.numpy()
    first_level_of_train: dict[bytes, int] = {}
    for level in np.flatnonzero(level_trains.any(1) & (amplitudes > 0)):
        first_level_of_train.setdefault(level_trains[level].tobytes(), int(level))
    distinct_levels = list(first_level_of_train.values())
    train_numbers = {train: number for number, train in enumerate(first_level_of_train)}
    train_of_level = np.array(
        [train_numbers.get(train.tobytes(), -1) for train in level_trains], np.int32
    )
    train_of_level[amplitudes == 0] = -1
    firing_steps, firing_trains = np.nonzero(level_trains[distinct_levels].T)

    filters, rows, columns = weight.shape
    weights = np.zeros((rows, columns, round_up_to_vectors(filters)), np.float32)
    weights[..., :filters] = weight.detach().permute(1, 2, 0).numpy()
    return LayerTables(
        train_of_level=train_of_level,
        amplitude=amplitudes,
        step_starts=np.searchsorted(firing_steps, np.arange(len(trains) + 1)),
        firing_trains=np.ascontiguousarray(firing_trains),
        rise_bounds=rise_bounds.numpy()[distinct_levels],
        rise_to_fire=rise_to_fire,
        weights=weights,
        filters=filters,
    )


def make_bit_packing_stepper(step: Step, initial_state: State) -> NeuronStepper:
    """A stepper whose output packs each neuron's last 32 steps, the newest in the lowest bit."""

    def step_and_pack(x: Tensor, state: State) -> tuple[Tensor, State]:
        spike, new_state = step(x, {name: state[name] for name in initial_state})
        word = state["packed spikes"] * 2 + (spike > 0)
        return word, {**new_state, "packed spikes": word}

    no_spikes = torch.zeros(1, dtype=torch.int32, device="cpu")
    stepper = NeuronStepper(step_and_pack, {**initial_state, "packed spikes": no_spikes})
    # Walk back from the output, `word * 2 + cast(spike > 0)`, to the node of the spike.
    nodes = stepper.scan.nodes
    cast_node = nodes[stepper.output_node].args[1]
    (comparison_node,) = nodes[cast_node].args
    spike_node = nodes[comparison_node].args[0]
    stepper.require_binary_spikes(spike_node)
    return stepper


@jit.helper
def _find_candidates(
    image: np.ndarray,
    layer: LayerTables,
    patch_trains: np.ndarray,
    train_counts: np.ndarray,
    patch_weights: np.ndarray,
    candidates: np.ndarray,
) -> int:
    """List the neurons that might fire in `candidates`, and return how many there are.

    This also describes the image patch at each position p. It holds `train_counts[p]` distinct
    trains, which are listed in `patch_trains[p]`. `patch_weights[p, slot]` is every filter's total
    weight on the train in that slot.
    """
    rows, columns, width = layer.weights.shape
    filter_weights = layer.weights.ravel()
    merged = patch_weights.ravel()
    # For each filter, the first half holds the bound's first sum, and the second half the others.
    rise = np.empty(2 * width, np.float32)
    found = 0
    position = 0
    for top in range(image.shape[0] - rows + 1):
        for left in range(image.shape[1] - columns + 1):
            # Add up the weights of the pixels that have the same train.
            slots = 0
            first_slot = position * rows * columns
            for row in range(rows):
                for column in range(columns):
                    level = image[top + row, left + column]
                    train = layer.train_of_level[level]
                    if train < 0:
                        continue
                    slot = 0
                    while slot < slots and patch_trains[position, slot] != train:
                        slot += 1
                    slot_start = (first_slot + slot) * width
                    if slot == slots:
                        patch_trains[position, slot] = train
                        for f in range(0, width, VECTOR_FLOATS):
                            clear_vector(merged, slot_start + f)
                        slots += 1
                    for f in range(0, width, VECTOR_FLOATS):
                        tap = (row * columns + column) * width + f
                        amplitude = layer.amplitude[level]
                        add_vector(merged, slot_start + f, filter_weights, tap, amplitude)
            train_counts[position] = slots

            # Bound each filter's rise. A blank patch matters only if neurons fire without input.
            if slots or layer.rise_to_fire <= 0:
                for f in range(0, width, VECTOR_FLOATS):
                    clear_vector(rise, f)
                    clear_vector(rise, width + f)
                    for slot in range(slots):
                        train = patch_trains[position, slot]
                        weight_at = (first_slot + slot) * width + f
                        b = layer.rise_bounds[train, 1]
                        c = layer.rise_bounds[train, 2]
                        add_vector(rise, f, merged, weight_at, layer.rise_bounds[train, 0])
                        # max(0, w) b + max(0, -w) c is the same as max(0, w) (b + c) - w c.
                        add_positive_vector(rise, width + f, merged, weight_at, b + c)
                        add_vector(rise, width + f, merged, weight_at, -c)
                for f in range(layer.filters):
                    bound = max(rise[np.uint64(f)], np.float32(0)) + rise[np.uint64(width + f)]
                    candidates[np.uint64(found)] = position * _MAX_FILTERS + f
                    found += bound >= layer.rise_to_fire
            position += 1
    return found


@jit.helper
def _simulate_tile(
    layer: LayerTables,
    workspace: Workspace,
    lanes: int,
    tile_weights: np.ndarray,
    is_in_tile: np.ndarray,
    words: np.ndarray,
) -> None:
    """Simulate `lanes` neurons through all time steps, and write their packed spikes to `words`.

    `tile_weights` has a row for each train, with each neuron's weight on it. After those come a
    scratch row for sums and a row of zeros. `is_in_tile` says which trains these neurons receive.
    """
    sum_row = len(is_in_tile)
    zero_row = len(is_in_tile) + 1
    sum_start = sum_row * _ROW_STRIDE
    reset_state(workspace)
    for t in range(len(layer.step_starts) - 1):
        # If only one train fires, its row is the input as it stands. Only several need a sum.
        input_row = zero_row
        for i in range(layer.step_starts[t], layer.step_starts[t + 1]):
            train = layer.firing_trains[i]
            if not is_in_tile[train]:
                continue
            if input_row == zero_row:
                input_row = train
                continue
            for lane in range(0, lanes, VECTOR_FLOATS):
                sum_at = sum_start + lane
                if input_row != sum_row:
                    clear_vector(tile_weights, sum_at)
                    add_vector(
                        tile_weights, sum_at, tile_weights, input_row * _ROW_STRIDE + lane, 1
                    )
                add_vector(tile_weights, sum_at, tile_weights, train * _ROW_STRIDE + lane, 1)
            input_row = sum_row
        output_address = words.ctypes.data + _WORD_BYTES * _ROW_STRIDE * (t // _STEPS_PER_WORD)
        input_address = tile_weights.ctypes.data + FLOAT32_BYTES * _ROW_STRIDE * input_row
        step_neurons(workspace.neurons, input_address, output_address, lanes)


@jit.helper
def _append_events(
    words: np.ndarray, steps: int, neuron_ids: np.ndarray, events: np.ndarray, count: int
) -> int:
    """Append (neuron, step) for each set bit of a tile's `words`, and return the new count."""
    word_count = len(words)
    unused_bits = word_count * _STEPS_PER_WORD - steps
    nonzero_words = np.empty(word_count + 1, np.uint64)
    for lane in range(len(neuron_ids)):
        # If the last word is not full, it still holds steps that the word before it covers.
        words[word_count - 1, lane] <<= unused_bits
        found = 0
        for w in range(word_count):  # a branch here would often be mispredicted
            nonzero_words[np.uint64(found)] = w
            found += words[w, lane] != 0
        for i in range(found):
            bits = np.int64(words[nonzero_words[i], lane])
            last_step = np.int64(nonzero_words[i]) * _STEPS_PER_WORD + _STEPS_PER_WORD - 1
            while bits:
                events[0, np.uint64(count)] = neuron_ids[lane]
                events[1, np.uint64(count)] = last_step - trailing_zeros(bits)
                count += 1
                bits &= bits - 1  # clear the lowest set bit
    return count


@jit.kernel
def find_events(
    images: np.ndarray, layer: LayerTables, workspace: Workspace, events: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the layer's spikes for uint8 images [B, H, W].

    `events` [2, capacity] is a buffer for their neurons and steps. Returns each image's range in
    the buffer, as starts [B + 1], and the buffer, which is a new one if it had to grow.
    """
    rows, columns, width = layer.weights.shape
    positions = (images.shape[1] - rows + 1) * (images.shape[2] - columns + 1)
    steps = len(layer.step_starts) - 1
    trains = len(layer.rise_bounds)

    # `_find_candidates` fills these for each image.
    patch_trains = np.empty((positions, rows * columns), np.int32)
    train_counts = np.empty(positions, np.int32)
    patch_weights = np.empty((positions, rows * columns, width), np.float32)
    candidates = np.empty(positions * layer.filters + 1, np.uint64)

    # These describe one tile; see `_simulate_tile`.
    tile_weights = aligned_view(np.zeros((trains + 2) * _ROW_STRIDE + VECTOR_FLOATS, np.float32))
    is_in_tile = np.zeros(trains, np.bool_)
    word_count = (steps + _STEPS_PER_WORD - 1) // _STEPS_PER_WORD
    flat_words = aligned_view(np.zeros(word_count * _ROW_STRIDE + VECTOR_FLOATS, np.uint32))
    words = flat_words.reshape(word_count, _ROW_STRIDE)
    neuron_ids = np.empty(TILE_SIZE, np.int32)

    starts = np.zeros(len(images) + 1, np.int64)
    count = 0
    float_mode = flush_denormals()
    for sample in range(len(images)):
        found = _find_candidates(
            images[sample], layer, patch_trains, train_counts, patch_weights, candidates
        )
        for first in range(0, found, TILE_SIZE):
            lanes = min(TILE_SIZE, found - first)
            for lane in range(lanes):
                position, f = divmod(candidates[first + lane], np.uint64(_MAX_FILTERS))
                neuron_ids[lane] = f * positions + position
                for slot in range(train_counts[position]):
                    is_in_tile[patch_trains[position, slot]] = True
                    row_start = patch_trains[position, slot] * _ROW_STRIDE
                    tile_weights[row_start + lane] = patch_weights[position, slot, f]
            padded_lanes = (lanes + _TILE_ROUNDING - 1) // _TILE_ROUNDING * _TILE_ROUNDING
            _simulate_tile(layer, workspace, padded_lanes, tile_weights, is_in_tile, words)

            # Clear the rows that this tile used, for the next one.
            for train in range(len(is_in_tile)):
                if is_in_tile[train]:
                    is_in_tile[train] = False
                    for lane in range(0, lanes, VECTOR_FLOATS):
                        clear_vector(tile_weights, train * _ROW_STRIDE + lane)

            # Make room for a spike at every step. Memory pages that stay unused cost nothing.
            if count + lanes * steps > events.shape[1]:
                larger = np.empty((2, 2 * count + TILE_SIZE * steps), np.int32)
                for i in range(count):
                    larger[0, i], larger[1, i] = events[0, i], events[1, i]
                events = larger
            count = _append_events(words, steps, neuron_ids[:lanes], events, count)
        starts[sample + 1] = count
    restore_denormals(float_mode)
    return starts, events
