"""The spikes of a convolutional layer over an image, as events, with no [T, neurons] array.

A pixel's input train depends on its level alone, and many levels share a train. So a neuron's
input is a sum over a few trains, each with one weight, and changes only when one of them fires.
Neurons whose weights provably cannot lift them to the threshold are never simulated.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compiler.tape import State, Step
from ..cpu import jit
from ..cpu.intrinsics import (
    VECTOR,
    add_positive_vector,
    add_vector,
    clear_vector,
    flush_denormals,
    restore_denormals,
    trailing_zeros,
)
from .neuron_stepper import Stepper, Workspace, advance, reset

TILE = 512  # neurons simulated together: their state fits the first-level cache
_WORD = 32  # steps whose spikes are packed into one integer
_MOST_FILTERS = 1 << 32
_ROW = TILE + VECTOR  # an odd number of cache lines, so that columns spread over the cache


class Convolution(NamedTuple):
    train_of: np.ndarray  # [256] each level's train, or -1 if it is silent
    amplitude: np.ndarray  # [256] each level's factor on its train
    starts: np.ndarray  # [T + 1] where each step begins in `firing`
    firing: np.ndarray  # the trains that fire, step by step
    # [trains, 3]. Weights w on the trains raise the potential by at most
    # max(0, Σ w reach[0]) + Σ max(0, w) reach[1] + Σ max(0, -w) reach[2].
    reach: np.ndarray
    needed: float  # the rise that a spike needs; -inf if neurons are not to be skipped
    weights: np.ndarray  # [rows, columns, filters], the last padded to whole vectors
    filters: int


class Events(NamedTuple):
    """Spikes, image by image and, within an image, neuron by neuron."""

    starts: np.ndarray  # [images + 1]
    neurons: np.ndarray
    steps: np.ndarray


def padded(count: int) -> int:
    return -(-count // VECTOR) * VECTOR


def convolution(
    trains: Tensor, amplitude: Tensor, reach: Tensor, needed: float, weight: Tensor
) -> Convolution:
    """From each level's train [T, 256], amplitude [256] and reach [256, 3], and the filters."""
    bits = np.ascontiguousarray(trains.numpy().T > 0)
    first_level: dict[bytes, int] = {}
    for level in np.flatnonzero(bits.any(1) & (amplitude.numpy() > 0)):
        first_level.setdefault(bits[level].tobytes(), int(level))
    index = {train: number for number, train in enumerate(first_level)}
    train_of = np.array([index.get(train.tobytes(), -1) for train in bits], np.int32)
    train_of[amplitude.numpy() == 0] = -1
    levels = list(first_level.values())
    steps, firing = np.nonzero(bits[levels].T)
    weights = np.zeros((*weight.shape[1:], padded(len(weight))), np.float32)
    weights[..., : len(weight)] = weight.detach().permute(1, 2, 0).numpy()
    starts = np.searchsorted(steps, np.arange(len(trains) + 1))
    return Convolution(
        train_of,
        amplitude.numpy(),
        starts,
        np.ascontiguousarray(firing),
        reach.numpy()[levels],
        needed,
        weights,
        len(weight),
    )


def packing_stepper(step: Step, rest: State) -> Stepper:
    """A stepper whose output is each neuron's last 32 spikes, the newest in the lowest bit."""

    def packing_step(x: Tensor, state: State) -> tuple[Tensor, State]:
        spike, new_state = step(x, {name: state[name] for name in rest})
        word = state["packed spikes"] * 2 + (spike > 0)
        return word, {**new_state, "packed spikes": word}

    empty = torch.zeros(1, dtype=torch.int32, device="cpu")
    stepper = Stepper(packing_step, {**rest, "packed spikes": empty})
    nodes = stepper.scan.nodes
    (fired,) = nodes[nodes[stepper.output].args[1]].args  # the word is a sum, then a cast
    stepper.check_spikes(nodes[fired].args[0])
    return stepper


@jit.helper
def _find_candidates(
    image: np.ndarray,
    layer: Convolution,
    trains: np.ndarray,
    counts: np.ndarray,
    merged: np.ndarray,
    candidates: np.ndarray,
) -> int:
    """List position · 2³² + filter for the neurons that might fire, and return how many there are.

    The patch at a position holds counts[position] different trains. Those are trains[position],
    and merged[position, i] holds every filter's weight on the i-th.
    """
    rows, columns, width = layer.weights.shape
    weights, flat = layer.weights.ravel(), merged.ravel()
    rise = np.empty(2 * width, np.float32)  # the bound's first sum, then the other two
    found = position = 0
    for top in range(image.shape[0] - rows + 1):
        for left in range(image.shape[1] - columns + 1):
            count, base = 0, position * rows * columns
            for row in range(rows):
                for column in range(columns):
                    level = image[top + row, left + column]
                    train = layer.train_of[level]
                    if train < 0:
                        continue
                    slot = 0
                    while slot < count and trains[position, slot] != train:
                        slot += 1
                    if slot == count:
                        trains[position, slot] = train
                        for f in range(0, width, VECTOR):
                            clear_vector(flat, (base + slot) * width + f)
                        count += 1
                    for f in range(0, width, VECTOR):
                        tap = (row * columns + column) * width + f
                        add_vector(
                            flat, (base + slot) * width + f, weights, tap, layer.amplitude[level]
                        )
            counts[position] = count
            if count or layer.needed <= 0:
                for f in range(0, width, VECTOR):
                    clear_vector(rise, f)
                    clear_vector(rise, width + f)
                    for slot in range(count):
                        train, at = trains[position, slot], (base + slot) * width + f
                        up, down = layer.reach[train, 1], layer.reach[train, 2]
                        add_vector(rise, f, flat, at, layer.reach[train, 0])
                        add_positive_vector(rise, width + f, flat, at, up + down)
                        add_vector(rise, width + f, flat, at, -down)
                for f in range(layer.filters):
                    bound = max(rise[np.uint64(f)], np.float32(0)) + rise[np.uint64(width + f)]
                    candidates[np.uint64(found)] = position * _MOST_FILTERS + f
                    found += bound >= layer.needed
            position += 1
    return found


@jit.helper
def _simulate_tile(
    layer: Convolution,
    space: Workspace,
    lanes: int,
    weights: np.ndarray,
    present: np.ndarray,
    words: np.ndarray,
) -> None:
    """Fill `words` with packed spikes. `weights` has a row for each train, then one for sums and
    one of zeros."""
    sums, zeros = len(present), len(present) + 1
    reset(space)
    for t in range(len(layer.starts) - 1):
        row = zeros
        for i in range(layer.starts[t], layer.starts[t + 1]):
            train = layer.firing[i]
            if not present[train]:
                continue
            if row == zeros:
                row = train
                continue
            for lane in range(0, lanes, VECTOR):
                if row != sums:
                    clear_vector(weights, sums * _ROW + lane)
                    add_vector(weights, sums * _ROW + lane, weights, row * _ROW + lane, 1)
                add_vector(weights, sums * _ROW + lane, weights, train * _ROW + lane, 1)
            row = sums
        spikes = words.ctypes.data + 4 * _ROW * (t // _WORD)
        advance(space.neurons, weights.ctypes.data + 4 * _ROW * row, spikes, lanes)


@jit.helper
def _unpack(
    words: np.ndarray, steps: int, names: np.ndarray, events: np.ndarray, count: int
) -> int:
    """Append (neuron, step) for each set bit, and return the new number of events."""
    length = len(words)
    spare_bits = length * _WORD - steps
    busy = np.empty(length + 1, np.uint64)
    for lane in range(len(names)):
        words[length - 1, lane] <<= spare_bits
        found = 0
        for w in range(length):  # with no branch, which would be mispredicted
            busy[np.uint64(found)] = w
            found += words[w, lane] != 0
        for i in range(found):
            bits, last_step = np.int64(words[busy[i], lane]), np.int64(busy[i]) * _WORD + _WORD - 1
            while bits:
                events[0, np.uint64(count)] = names[lane]
                events[1, np.uint64(count)] = last_step - trailing_zeros(bits)
                count += 1
                bits &= bits - 1
    return count


@jit.kernel
def find_events(
    images: np.ndarray, layer: Convolution, space: Workspace, events: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The starts, and the buffer `events` [2, capacity] or a larger one, for uint8 [B, H, W]."""
    rows, columns, width = layer.weights.shape
    positions = (images.shape[1] - rows + 1) * (images.shape[2] - columns + 1)
    steps = len(layer.starts) - 1
    trains = np.empty((positions, rows * columns), np.int32)
    counts = np.empty(positions, np.int32)
    merged = np.empty((positions, rows * columns, width), np.float32)
    candidates = np.empty(positions * layer.filters + 1, np.uint64)
    weights = aligned(np.zeros((len(layer.reach) + 2) * _ROW + VECTOR, np.float32))
    present = np.zeros(len(layer.reach), np.bool_)
    length = (steps + _WORD - 1) // _WORD
    words = aligned(np.zeros(length * _ROW + VECTOR, np.uint32)).reshape(length, _ROW)
    names = np.empty(TILE, np.int32)
    starts = np.zeros(len(images) + 1, np.int64)
    count = 0
    mode = flush_denormals()
    for number in range(len(images)):
        found = _find_candidates(images[number], layer, trains, counts, merged, candidates)
        for first in range(0, found, TILE):
            lanes = min(TILE, found - first)
            for lane in range(lanes):
                position, f = divmod(candidates[first + lane], np.uint64(_MOST_FILTERS))
                names[lane] = f * positions + position
                for slot in range(counts[position]):
                    present[trains[position, slot]] = True
                    weights[trains[position, slot] * _ROW + lane] = merged[position, slot, f]
            _simulate_tile(layer, space, (lanes + 31) // 32 * 32, weights, present, words)
            for train in range(len(present)):
                if present[train]:
                    present[train] = False
                    for lane in range(0, lanes, VECTOR):
                        clear_vector(weights, train * _ROW + lane)
            if count + lanes * steps > events.shape[1]:  # pages that stay unused cost nothing
                larger = np.empty((2, 2 * count + TILE * steps), np.int32)
                for i in range(count):
                    larger[0, i], larger[1, i] = events[0, i], events[1, i]
                events = larger
            count = _unpack(words, steps, names[:lanes], events, count)
        starts[number + 1] = count
    restore_denormals(mode)
    return starts, events


@jit.inline
def aligned(array: np.ndarray) -> np.ndarray:
    """All but 16 of an array's four-byte items, from the start of a cache line."""
    start = -np.int64(array.ctypes.data) % 64 // 4
    return array[start : start + len(array) - VECTOR]


@jit.kernel
def count_events(events: Events, counts: np.ndarray) -> None:
    """Add each image's spikes to counts [images, neurons]."""
    for image in range(len(counts)):
        for i in range(events.starts[image], events.starts[image + 1]):
            counts[image, events.neurons[i]] += 1
