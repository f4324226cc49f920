"""One layer of a patch network, over a window of time.

Weights lie neuron by neuron, as learning reads them. Propagation would then miss the cache at every
spike, so a few neurons at a time run through the whole window while their weights are cached.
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
from .counter_random import random_bits
from .long_rule import LANES, LEVELS, OLDEST, POINT, amount, share
from .neuron_stepper import Population, advance, starting_at

_amount, _random_bits, _share = jit.inline(amount), jit.inline(random_bits), jit.inline(share)
BLOCK = 16


class Spikes(NamedTuple):
    """A window of the whole network's spikes, with neurons numbered across the layers."""

    fired: np.ndarray  # [steps, neurons] each step's list of the neurons that fired
    before: np.ndarray  # [steps, neurons + layers] where a neuron's place is in that list
    ages: np.ndarray  # [steps, neurons] steps since each last fired


class Layer(NamedTuple):
    patches: np.ndarray  # [n, 5]
    starts: np.ndarray  # [n + 1] each neuron's range in `weights`
    weights: np.ndarray
    scale: np.ndarray  # [n] the current for one level of weight
    ages: np.ndarray  # [n]
    sheets: np.ndarray  # [layers, 2] each layer's first neuron and width


class Lesson(NamedTuple):
    rate: float
    key: int
    counter: int  # of this layer's first neuron, in the window's first step
    neurons: int  # in the whole network


@jit.kernel
def list_spikes(
    flags: np.ndarray, ages: np.ndarray, first: int, number: int, spikes: Spikes
) -> None:
    """Enter flags [steps, n] for the layer `number`, from its `ages` before them."""
    for t in range(len(flags)):
        fired, before, count = spikes.fired[t], spikes.before[t, first + number :], first
        for i in range(flags.shape[1]):
            before[i] = count
            fired[np.uint64(count)] = first + i
            count += flags[t, i]
        before[flags.shape[1]] = count
        now = spikes.ages[t, first:]
        for i in range(len(ages)):
            now[i] = ages[i] = 0 if flags[t, i] else min(ages[i] + 1, OLDEST)


@jit.kernel
def show(neurons: Population, images: np.ndarray, shown: np.ndarray, flags: np.ndarray) -> None:
    """Drive the input layer with the currents images[shown[t]], and set its flags [steps, n]."""
    mode = flush_denormals()
    for t in range(len(flags)):
        advance(neurons, images[shown[t]].ctypes.data, flags[t].ctypes.data, flags.shape[1])
    restore_denormals(mode)


@jit.inline
def _runs(layer: Layer, neuron: int) -> tuple[Any, Any, Any, Any]:
    """A patch as runs of consecutive neurons: the first, their length, number and distance."""
    source, top, bottom, left, right = layer.patches[neuron]
    width = layer.sheets[source, 1]
    first = layer.sheets[source, 0] + top * width + left
    if right - left == width:
        return first, width * (bottom - top), 1, width
    return first, np.int64(right - left), np.int64(bottom - top), width


@jit.helper
def _measure_room(weights: Any, recent: Any, count: int, gains: Any, losses: Any) -> None:
    vectorise_freely()
    for base in range(0, count, LANES):
        for lane in range(min(LANES, count - base)):
            weight = np.int32(weights[base + lane])
            gains[lane] += np.int32((LEVELS - weight) * recent[base + lane])
            losses[lane] += np.int32((LEVELS + weight) * (1 - recent[base + lane]))


@jit.helper
def _move(
    weights: Any, recent: Any, count: int, gains: Any, losses: Any, up: Any, down: Any
) -> None:
    vectorise_freely()
    fraction = np.uint64(2**POINT - 1)
    for base in range(0, count, LANES):
        for lane in range(min(LANES, count - base)):
            weight, gaining = np.int32(weights[base + lane]), recent[base + lane] != 0
            gain, loss = gains[lane], losses[lane]
            room = np.uint8(select(gaining, LEVELS - weight, LEVELS + weight))
            total = np.uint64(room) * np.uint64(select(gaining, up, down)) + select(
                gaining, gain, loss
            )
            levels, rest = np.int32(total >> np.uint64(POINT)), np.uint32(total & fraction)
            gains[lane], losses[lane] = select(gaining, rest, gain), select(gaining, loss, rest)
            weights[base + lane] = select(gaining, weight + levels, weight - levels)


@jit.helper
def _learn(
    weights: np.ndarray, recent: np.ndarray, lesson: Lesson, counter: int, totals: np.ndarray
) -> None:
    lanes = min(LANES, len(weights))
    for lane in range(lanes):
        totals[0, lane] = totals[1, lane] = 0
    arrays = (
        pointer(weights.ctypes.data, np.int8),
        pointer(recent.ctypes.data, np.uint8),
        len(weights),
    )
    sides = pointer(totals[0].ctypes.data, np.uint32), pointer(totals[1].ctypes.data, np.uint32)
    _measure_room(*arrays, *sides)
    gain = loss = 0
    for lane in range(lanes):
        gain, loss = gain + totals[0, lane], loss + totals[1, lane]
    moved = _amount(lesson.rate, min(gain, loss), _random_bits(lesson.key, 3 * counter))
    if moved == 0:
        return
    up, gained = _share(moved, gain, _random_bits(lesson.key, 3 * counter + 1))
    down, lost = _share(moved, loss, _random_bits(lesson.key, 3 * counter + 2))
    for lane in range(lanes):  # each lane starts from the fraction that those before it leave
        gained, totals[0, lane] = gained + up * totals[0, lane], gained % 2**POINT
        lost, totals[1, lane] = lost + down * totals[1, lane], lost % 2**POINT
    _move(*arrays, *sides, np.uint32(up), np.uint32(down))


@jit.kernel
def simulate(
    neurons: Population,
    layer: Layer,
    spikes: Spikes,
    lesson: Lesson,
    flags: np.ndarray,
    part: tuple[int, int],
) -> None:
    """Run the neurons in range(*part) through the window, and set their flags [steps, n]."""
    current = np.empty(BLOCK, np.float32)
    ages, runs = np.empty(BLOCK, np.int64), np.empty((BLOCK, 4), np.int64)
    recent, totals = np.empty(0, np.uint8), np.empty((2, LANES), np.uint32)
    weights = pointer(layer.weights.ctypes.data, np.int8)
    mode = flush_denormals()
    for block in range(part[0], part[1], BLOCK):
        lanes, own = min(BLOCK, part[1] - block), starting_at(neurons, block)
        for lane in range(lanes):
            ages[lane] = layer.ages[block + lane]
            runs[lane, 0], runs[lane, 1], runs[lane, 2], runs[lane, 3] = _runs(layer, block + lane)
        if len(flags) >= 32:  # streaming the weights in beats missing them one by one
            for i in range(layer.starts[block], layer.starts[block + lanes], 64):
                prefetch(weights, i)
        for t in range(len(flags)):
            fired = pointer(spikes.fired.ctypes.data + t * spikes.fired.strides[0], np.int32)
            before = pointer(spikes.before.ctypes.data + t * spikes.before.strides[0], np.int32)
            for lane in range(lanes):
                first, length, source = runs[lane, 0], runs[lane, 1], layer.patches[block + lane, 0]
                offset, total = layer.starts[block + lane] - first, 0
                for _ in range(runs[lane, 2]):
                    for i in range(before[first + source], before[first + source + length]):
                        total += weights[offset + fired[i]]
                    first, offset = first + runs[lane, 3], offset + length - runs[lane, 3]
                current[lane] = np.float32(total) * layer.scale[block + lane]
            advance(own, current.ctypes.data, flags.ctypes.data + t * flags.shape[1] + block, lanes)
            for lane in range(lanes if lesson.rate else 0):
                neuron, age = block + lane, min(ages[lane] + 1, OLDEST)
                ages[lane] = 0 if flags[t, neuron] else age
                if not flags[t, neuron]:
                    continue
                first, length, count = runs[lane, 0], runs[lane, 1], runs[lane, 2]
                if len(recent) < length * count:
                    recent = np.empty(length * count, np.uint8)
                for run in range(count):
                    sources, marks = (
                        spikes.ages[t, first + run * runs[lane, 3] :],
                        recent[run * length :],
                    )
                    for i in range(length):
                        marks[i] = sources[i] < np.uint16(age)
                counter = lesson.counter + t * lesson.neurons + neuron
                own_weights = layer.weights[layer.starts[neuron] : layer.starts[neuron + 1]]
                _learn(own_weights, recent, lesson, counter, totals)
    restore_denormals(mode)
