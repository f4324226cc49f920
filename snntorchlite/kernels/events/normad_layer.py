"""A dense layer with lateral inhibition, driven by events, and NormAD on its weights.

The synaptic kernel is linear, so weights are summed over each step's events first, and filtered
after. NormAD needs its trace only at steps with an error, and only for sources that fired.
"""

from typing import NamedTuple

import numpy as np

from ..cpu import jit
from ..cpu.intrinsics import VECTOR, add_vector, clear_vector, flush_denormals, restore_denormals
from .conv_spike_layer import Events, aligned
from .neuron_stepper import Workspace, advance, reset


class Lesson(NamedTuple):
    labels: np.ndarray  # [images], or empty for no learning
    target: np.ndarray  # [T] the labelled neuron's train; the others' is silence
    response: np.ndarray  # [T] NormAD's trace d after one spike at step 0
    learning_rate: float


NO_LESSON = Lesson(np.empty(0, np.int64), np.empty(0, np.float32), np.empty(0, np.float32), 0.0)


@jit.kernel
def list_events(
    trains: np.ndarray, first: int, last: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Events` for the samples first...last of spikes [T, batch, neurons]."""
    steps, _, size = trains.shape
    starts = np.zeros(last - first + 1, np.int64)
    events, count = np.empty((2, steps * (last - first) * size + 1), np.int32), 0
    for sample in range(first, last):
        for neuron in range(size):
            for t in range(steps):
                events[0, np.uint64(count)], events[1, np.uint64(count)] = neuron, t
                count += trains[t, sample, neuron] != 0
        starts[sample - first + 1] = count
    return starts, events[0], events[1]


@jit.kernel
def respond(
    events: Events,
    weights: np.ndarray,
    inhibition: float,
    space: Workspace,
    spikes: np.ndarray,
    first: int,
    lesson: Lesson,
) -> None:
    """Write the images' spikes into zeros [T, first + image, N], learning after each image.

    `weights` are [sources, N padded to whole vectors].
    """
    steps, _, outputs = spikes.shape
    width, flat = weights.shape[1], weights.ravel()
    drive = aligned(np.empty((steps + 1) * width + VECTOR, np.float32))
    fired = aligned(np.empty(steps * width + VECTOR, np.float32))
    mode = flush_denormals()
    for image in range(len(events.starts) - 1):
        start, stop = events.starts[image], events.starts[image + 1]
        sources, times = events.neurons[start:stop], events.steps[start:stop]
        for i in range(0, len(drive), VECTOR):
            clear_vector(drive, i)
        if width == VECTOR:  # ten classes: an inner loop of one turn would double the cost
            for i in range(len(sources)):
                add_vector(drive, times[i] * VECTOR, flat, sources[i] * VECTOR, 1)
        else:
            for i in range(len(sources)):
                for j in range(0, width, VECTOR):
                    add_vector(drive, times[i] * width + j, flat, sources[i] * width + j, 1)
        reset(space)
        for t in range(steps):
            row = t * width
            advance(space.neurons, drive.ctypes.data + 4 * row, fired.ctypes.data + 4 * row, width)
            total = 0
            for j in range(outputs):
                total += fired[np.uint64(row + j)] != 0
            if total:
                for j in range(outputs):
                    spikes[t, first + image, j] = fired[row + j]
                    drive[row + width + j] += np.float32(inhibition) * (total - fired[row + j])
        if len(lesson.labels):
            error = fired.reshape(steps, width)
            _learn(sources, times, error, outputs, lesson.labels[first + image], lesson, flat)
    restore_denormals(mode)


@jit.helper
def _learn(
    sources: np.ndarray,
    times: np.ndarray,
    excess: np.ndarray,
    outputs: int,
    label: int,
    lesson: Lesson,
    weights: np.ndarray,
) -> None:
    """One NormAD update. `excess` [T, width] comes in as the spikes, and loses the target."""
    steps, width = excess.shape
    wrong, errors = np.empty(steps + 1, np.int64), 0
    for t in range(steps):
        excess[t, label] -= lesson.target[t]
        mistakes = 0
        for j in range(outputs):
            mistakes += excess[t, j] != 0
        wrong[errors] = t
        errors += mistakes > 0
    slots, active, count = np.empty(len(sources), np.int32), np.empty(len(sources), np.int32), 0
    for i in range(len(sources)):
        count += (i == 0) | (sources[i] != sources[i - 1])
        slots[i], active[count - 1] = count - 1, sources[i]
    change = aligned(np.zeros(count * width + VECTOR, np.float32))
    for first in range(0, errors, VECTOR):  # a vector holds a source's trace at 16 wrong steps
        batch = wrong[first : min(first + VECTOR, errors)]
        responses = aligned(np.zeros((steps + 1) * VECTOR, np.float32))
        for e in range(len(batch)):
            for t in range(batch[e] + 1):
                responses[np.uint64(t * VECTOR + e)] = lesson.response[np.uint64(batch[e] - t)]
        traces = aligned(np.zeros((count + 1) * VECTOR, np.float32))
        for i in range(len(sources)):
            add_vector(traces, slots[i] * VECTOR, responses, times[i] * VECTOR, 1)
        squares = np.zeros(VECTOR, np.float32)
        for slot in range(count):
            for e in range(VECTOR):
                trace = traces[np.uint64(slot * VECTOR + e)]
                squares[e] += trace * trace
        for e in range(len(batch)):
            if squares[e] > 0:
                scale, row = (
                    np.float32(-lesson.learning_rate) / np.sqrt(squares[e]),
                    excess[batch[e]],
                )
                for j in range(0, width, VECTOR):
                    for slot in range(count):
                        trace = traces[np.uint64(slot * VECTOR + e)]
                        add_vector(change, slot * width + j, row, j, scale * trace)
    for j in range(0, width, VECTOR):
        for slot in range(count):
            add_vector(weights, active[slot] * width + j, change, slot * width + j, 1)
