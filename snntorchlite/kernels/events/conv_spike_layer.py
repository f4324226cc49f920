"""ConvSpikeNet's hidden layer: from images to spike events, without a [T, neurons] array.

`conv_spike_inputs` lists the distinct inputs that the neurons have. One neuron is simulated for
each of those, and every neuron with that input shares its spike train.
"""

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from ..compiler.call_tape import State, Step
from ..cpu import jit
from ..cpu.intrinsics import (
    VECTOR_FLOATS,
    add_vector,
    clear_vector,
    flush_denormals,
    restore_denormals,
    trailing_zeros,
)
from .aligned_arrays import FLOAT32_BYTES, aligned_view
from .conv_spike_inputs import HiddenInputs, LayerTables, find_inputs
from .neuron_stepper import NeuronStepper, Workspace, reset_state, step_neurons
from .spike_events import SpikeEvents, with_capacity

TILE_SIZE = 512  # neurons are simulated in tiles of this many, whose state fits the L1 cache
_TILE_ROUNDING = 2 * VECTOR_FLOATS  # a partly filled tile is simulated up to a multiple of this
# A tile's arrays have rows of an odd number of cache lines, so that columns spread over the cache.
_ROW_STRIDE = TILE_SIZE + VECTOR_FLOATS
_STEPS_PER_WORD = 32  # a neuron's spikes are packed into words, one bit for each step
_WORD_BYTES = _STEPS_PER_WORD // 8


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


@jit.kernel
def find_events(images: np.ndarray, layer: LayerTables, workspace: Workspace) -> SpikeEvents:
    """Find the layer's spikes for uint8 images [B, H, W]."""
    float_mode = flush_denormals()
    found, input_count = find_inputs(images, layer)
    train_starts, steps = _simulate_inputs(found, input_count, layer, workspace)
    restore_denormals(float_mode)

    # Keep the neurons that did fire.
    sample_starts = np.zeros(len(images) + 1, np.int64)
    kept = 0
    for sample in range(len(images)):
        for i in range(found.sample_starts[sample], found.sample_starts[sample + 1]):
            train = np.uint32(found.inputs[uint64(i)])
            found.neurons[uint64(kept)] = found.neurons[uint64(i)]
            found.inputs[uint64(kept)] = train
            kept += train_starts[train + 1] > train_starts[train]
        sample_starts[sample + 1] = kept
    return SpikeEvents(sample_starts, found.neurons, found.inputs, train_starts, steps)


@jit.helper
def _simulate_inputs(
    found: HiddenInputs, input_count: int, layer: LayerTables, workspace: Workspace
) -> tuple[np.ndarray, np.ndarray]:
    """The spike train for each input, as the `train_starts` and `steps` of `SpikeEvents`."""
    step_count = len(layer.step_starts) - 1
    trains = len(layer.rise_bounds)
    # These describe one tile; see `_simulate_tile`.
    tile_weights = aligned_view(np.zeros((trains + 2) * _ROW_STRIDE + VECTOR_FLOATS, np.float32))
    is_in_tile = np.zeros(trains, np.bool_)
    word_count = (step_count + _STEPS_PER_WORD - 1) // _STEPS_PER_WORD
    flat_words = aligned_view(np.zeros(word_count * _ROW_STRIDE + VECTOR_FLOATS, np.uint32))
    words = flat_words.reshape(word_count, _ROW_STRIDE)

    train_starts = np.zeros(input_count + 1, np.int64)
    steps = np.empty(0, np.int32)
    for first in range(0, input_count, TILE_SIZE):
        lanes = min(TILE_SIZE, input_count - first)
        for lane in range(lanes):
            for term in range(found.term_starts[first + lane], found.term_starts[first + lane + 1]):
                train = found.term_trains[uint64(term)]
                is_in_tile[train] = True
                tile_weights[uint64(train * _ROW_STRIDE + lane)] = found.term_weights[uint64(term)]
        padded_lanes = (lanes + _TILE_ROUNDING - 1) // _TILE_ROUNDING * _TILE_ROUNDING
        _simulate_tile(layer, workspace, padded_lanes, tile_weights, is_in_tile, words)

        # Clear the rows that this tile used, for the next one.
        for train in range(trains):
            if is_in_tile[train]:
                is_in_tile[train] = False
                for lane in range(0, lanes, VECTOR_FLOATS):
                    clear_vector(tile_weights, train * _ROW_STRIDE + lane)

        spike_count = train_starts[first]
        steps = with_capacity(steps, spike_count, spike_count + lanes * step_count)
        _unpack_spikes(words, step_count, train_starts[first : first + lanes + 1], steps)
    return train_starts, steps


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
def _unpack_spikes(
    words: np.ndarray, step_count: int, train_starts: np.ndarray, steps: np.ndarray
) -> None:
    """List the step of each set bit of a tile's `words` in `steps`, from `train_starts[0]` on.

    The other items of `train_starts` are set to the ends of the lanes' trains.
    """
    word_count = len(words)
    unused_bits = word_count * _STEPS_PER_WORD - step_count
    nonzero_words = np.empty(word_count + 1, np.uint64)
    count = train_starts[0]
    for lane in range(len(train_starts) - 1):
        # If the last word is not full, it still holds steps that the word before it covers.
        words[word_count - 1, lane] <<= unused_bits
        found = 0
        for w in range(word_count):  # a branch here would often be mispredicted
            nonzero_words[uint64(found)] = w
            found += words[w, lane] != 0
        for i in range(found):
            bits = np.int64(words[nonzero_words[i], lane])
            last_step = np.int64(nonzero_words[i]) * _STEPS_PER_WORD + _STEPS_PER_WORD - 1
            while bits:
                steps[uint64(count)] = last_step - trailing_zeros(bits)
                count += 1
                bits &= bits - 1  # clear the lowest set bit
        train_starts[lane + 1] = count
