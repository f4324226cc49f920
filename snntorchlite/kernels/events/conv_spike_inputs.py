"""The inputs of ConvSpikeNet's hidden neurons, for those neurons that might fire.

A pixel's input spike train depends only on its grey level, and many levels have the same train.
So a hidden neuron's input is described by its weights on a few distinct trains. A neuron whose
weights provably cannot lift it to the threshold is left out, and an input that several neurons
have, in one image or in several, is listed once.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64
from torch import Tensor

from ..cpu import jit
from ..cpu.intrinsics import (
    VECTOR_FLOATS,
    add_positive_vector,
    add_vector,
    clear_vector,
    reinterpret,
)
from .aligned_arrays import aligned_view, round_up_to_vectors
from .spike_events import with_capacity

_NEURONS_PER_HASH_SLOT = 4  # about one neuron in twenty has an input that is listed


class LayerTables(NamedTuple):
    """The distinct input trains and the filters, laid out for the kernels."""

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
    hash_factors: np.ndarray  # [trains] random numbers, with which an input is hashed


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
        hash_factors=np.random.default_rng(0).integers(
            2**64, size=len(distinct_levels), dtype=np.uint64
        ),
    )


class HiddenInputs(NamedTuple):
    """The neurons that might fire in each image, and the distinct inputs that they have."""

    sample_starts: np.ndarray  # [images + 1] each image's range in `neurons` and `inputs`
    neurons: np.ndarray
    inputs: np.ndarray  # the number of each listed neuron's input
    term_starts: np.ndarray  # [inputs + 1] each input's range in the two arrays below
    term_trains: np.ndarray  # an input is the sum of its terms, each a train times a weight
    term_weights: np.ndarray


class _Patch(NamedTuple):
    """Scratch memory for the pixels under the filters at one position."""

    taps: np.ndarray  # the weights' positions in a filter, for the pixels that are not silent
    levels: np.ndarray  # the grey levels of those pixels
    trains: np.ndarray  # their distinct trains
    has_train: np.ndarray  # [trains]
    weights: np.ndarray  # [trains, padded filters] each filter's total weight on each train
    rise: np.ndarray  # [2, padded filters] the bound's first sum, and the other two together
    candidates: np.ndarray  # the filters whose neurons might fire


@jit.helper
def find_inputs(images: np.ndarray, layer: LayerTables) -> tuple[HiddenInputs, int]:
    """List the inputs for uint8 images [B, H, W]. Also returns the number of distinct inputs."""
    rows, columns, width = layer.weights.shape
    taps = rows * columns
    trains = len(layer.rise_bounds)
    patch = _Patch(
        np.empty(taps + 1, np.uint32),
        np.empty(taps + 1, np.uint8),
        np.empty(taps + 1, np.uint32),
        np.zeros(trains, np.bool_),
        aligned_view(np.zeros(trains * width + VECTOR_FLOATS, np.float32)),
        aligned_view(np.empty(2 * width + VECTOR_FLOATS, np.float32)),
        np.empty(width + 1, np.uint32),
    )
    positions = (images.shape[1] - rows + 1) * (images.shape[2] - columns + 1)
    neurons = positions * layer.filters
    hash_slots = 1
    while hash_slots * _NEURONS_PER_HASH_SLOT < len(images) * neurons:
        hash_slots *= 2
    input_of_hash = np.full(hash_slots, -1, np.int32)

    found = HiddenInputs(
        np.zeros(len(images) + 1, np.int64),
        np.empty(len(images) * neurons, np.int32),
        np.empty(len(images) * neurons, np.int32),
        np.empty(len(images) * neurons + 1, np.int64),
        np.empty(0, np.uint8),
        np.empty(0, np.float32),
    )
    found.term_starts[0] = 0
    input_count = 0
    for sample in range(len(images)):
        terms = found.term_starts[input_count]
        most_terms = terms + neurons * min(taps, trains)
        found = HiddenInputs(
            found.sample_starts,
            found.neurons,
            found.inputs,
            found.term_starts,
            with_capacity(found.term_trains, terms, most_terms),
            with_capacity(found.term_weights, terms, most_terms),
        )
        input_count = _list_image(images, sample, layer, patch, found, input_of_hash, input_count)
    return found, input_count


@jit.inline_without_allocation
def _list_image(
    images: np.ndarray,
    sample: int,
    layer: LayerTables,
    patch: _Patch,
    found: HiddenInputs,
    input_of_hash: np.ndarray,
    input_count: int,
) -> int:
    """Add one image's neurons and new inputs to `found`, and return the new number of inputs."""
    rows, columns, width = layer.weights.shape
    tops = images.shape[1] - rows + 1
    lefts = images.shape[2] - columns + 1
    listed = found.sample_starts[sample]
    for top in range(tops):
        first_left, end_left = 0, lefts
        if layer.rise_to_fire > 0:  # a blank patch matters only if neurons fire without input
            first_column, end_column = _columns_with_input(images, sample, top, layer)
            first_left, end_left = max(0, first_column - columns + 1), min(lefts, end_column)
        for left in range(first_left, end_left):
            train_count = _merge_weights(images, sample, top, left, layer, patch)
            for i in range(_find_candidates(layer, patch, train_count)):
                f = int(patch.candidates[i])
                number = _number_input(
                    layer, patch, train_count, f, found, input_of_hash, input_count
                )
                input_count += number == input_count
                found.neurons[uint64(listed)] = (f * tops + top) * lefts + left
                found.inputs[uint64(listed)] = number
                listed += 1
            for i in range(train_count):
                patch.has_train[patch.trains[i]] = False
                for f in range(0, width, VECTOR_FLOATS):
                    clear_vector(patch.weights, patch.trains[i] * width + f)
    found.sample_starts[sample + 1] = listed
    return input_count


@jit.inline_without_allocation
def _columns_with_input(
    images: np.ndarray, sample: int, top: int, layer: LayerTables
) -> tuple[int, int]:
    """The range of columns outside which the rows under the filters are silent."""
    first, end = images.shape[2], 0
    for column in range(images.shape[2]):
        has_input = False
        for row in range(top, top + len(layer.weights)):
            has_input |= layer.train_of_level[images[uint64(sample), uint64(row), column]] >= 0
        first = min(first, column if has_input else first)
        end = column + 1 if has_input else end
    return first, end


@jit.inline_without_allocation
def _merge_weights(
    images: np.ndarray, sample: int, top: int, left: int, layer: LayerTables, patch: _Patch
) -> int:
    """Add up the weights of the pixels that have the same train, and count the patch's trains.

    Here and below, a list is extended without a branch, which would often be mispredicted: each
    item is written to its end, and the count grows only for those that belong in it.
    """
    rows, columns, width = layer.weights.shape
    pixel_count = 0
    for row in range(rows):
        for column in range(columns):
            level = images[uint64(sample), uint64(top + row), uint64(left + column)]
            patch.taps[uint64(pixel_count)] = row * columns + column
            patch.levels[uint64(pixel_count)] = level
            pixel_count += layer.train_of_level[level] >= 0
    train_count = 0
    for i in range(pixel_count):
        level = patch.levels[i]
        train = np.uint32(layer.train_of_level[level])
        patch.trains[uint64(train_count)] = train
        train_count += not patch.has_train[train]
        patch.has_train[train] = True
        tap_start = patch.taps[i] * width
        amplitude = layer.amplitude[level]
        for f in range(0, width, VECTOR_FLOATS):
            add_vector(patch.weights, train * width + f, layer.weights, tap_start + f, amplitude)
    return train_count


@jit.inline_without_allocation
def _find_candidates(layer: LayerTables, patch: _Patch, train_count: int) -> int:
    """List the filters whose bound on the rise reaches the threshold, and count them."""
    width = layer.weights.shape[2]
    rise = patch.rise
    for f in range(0, width, VECTOR_FLOATS):
        clear_vector(rise, f)
        clear_vector(rise, width + f)
        for i in range(train_count):
            train = patch.trains[i]
            weight_at = train * width + f
            b = layer.rise_bounds[train, 1]
            c = layer.rise_bounds[train, 2]
            add_vector(rise, f, patch.weights, weight_at, layer.rise_bounds[train, 0])
            # max(0, w) b + max(0, -w) c is the same as max(0, w) (b + c) - w c.
            add_positive_vector(rise, width + f, patch.weights, weight_at, b + c)
            add_vector(rise, width + f, patch.weights, weight_at, -c)
    count = 0
    for f in range(layer.filters):
        bound = max(rise[uint64(f)], np.float32(0)) + rise[uint64(width + f)]
        patch.candidates[uint64(count)] = f
        count += bound >= layer.rise_to_fire
    return count


@jit.inline_without_allocation
def _number_input(
    layer: LayerTables,
    patch: _Patch,
    train_count: int,
    f: int,
    found: HiddenInputs,
    input_of_hash: np.ndarray,
    new_number: int,
) -> int:
    """The number of filter f's input at this patch. If it is new, it is added as `new_number`.

    A slot of the hash table knows only the last input that came to it. An input that has been
    displaced is listed again, which costs time and changes no result.
    """
    width = layer.weights.shape[2]
    first_term = found.term_starts[uint64(new_number)]
    end = first_term
    digest = uint64(0)  # a sum, so that the order of the terms does not matter
    for i in range(train_count):
        train = patch.trains[i]
        weight = patch.weights[uint64(train * width + f)]
        found.term_trains[uint64(end)] = train
        found.term_weights[uint64(end)] = weight
        end += weight != 0
        digest += uint64(reinterpret(weight, np.uint32)) * layer.hash_factors[train]
    slot = (digest >> uint64(32)) & uint64(len(input_of_hash) - 1)

    known = input_of_hash[slot]
    if known >= 0:
        known_start = found.term_starts[uint64(known)]
        known_end = found.term_starts[uint64(known + 1)]
        is_same = known_end - known_start == end - first_term
        for term in range(known_start, known_end):
            weight = patch.weights[uint64(found.term_trains[uint64(term)] * width + f)]
            is_same &= weight == found.term_weights[uint64(term)]
        if is_same:
            return known
    input_of_hash[slot] = new_number
    found.term_starts[uint64(new_number + 1)] = end
    return new_number
