"""An event-driven dense layer with lateral inhibition, and the NormAD update of its weights.

The synaptic kernel is linear, so the weights of each step's input spikes are summed first and
filtered afterwards. NormAD's trace d is computed only at the steps where the output is wrong, and
only for the inputs that fired.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from ..cpu import jit
from ..cpu.intrinsics import (
    VECTOR_FLOATS,
    add_vector,
    clear_vector,
    flush_denormals,
    restore_denormals,
)
from .aligned_arrays import FLOAT32_BYTES, aligned_view
from .neuron_stepper import Workspace, reset_state, step_neurons
from .spike_events import SpikeEvents

_ROWS_AT_A_TIME = 8  # of weights; a row that has only just been written is slow to read


class TrainingTarget(NamedTuple):
    """What NormAD trains the layer towards, and how fast."""

    labels: np.ndarray  # [samples], or empty for no learning
    spike_train: np.ndarray  # [T] what the labelled neuron should fire; the others stay silent
    impulse_response: np.ndarray  # [T] NormAD's trace d after one input spike at step 0
    learning_rate: float


NO_TRAINING = TrainingTarget(
    np.empty(0, np.int64), np.empty(0, np.float32), np.empty(0, np.float32), 0.0
)


@jit.kernel
def simulate(
    events: SpikeEvents,
    weights: np.ndarray,
    inhibition: float,
    workspace: Workspace,
    spikes: np.ndarray,
    first_sample: int,
    target: TrainingTarget,
) -> None:
    """Run the layer on each sample of `events`. If there are labels, learn after each sample.

    Args:
        weights: [inputs, outputs] in any memory layout. They are read and updated in place.
        inhibition: the weight from each output neuron to each of the others.
        spikes: [T, batch, outputs] zeros, into which the output is written.
        first_sample: where the samples of `events` start in `spikes` and in the labels.
    """
    steps, _, outputs = spikes.shape
    width = (outputs + VECTOR_FLOATS - 1) // VECTOR_FLOATS * VECTOR_FLOATS
    # Both are [T, width], flattened. The last step's inhibition goes into an extra row of input.
    current = aligned_view(np.empty((steps + 1) * width + VECTOR_FLOATS, np.float32))
    fired = aligned_view(np.empty(steps * width + VECTOR_FLOATS, np.float32))
    rows = aligned_view(np.zeros(_ROWS_AT_A_TIME * width + VECTOR_FLOATS, np.float32))
    float_mode = flush_denormals()
    for sample in range(len(events.sample_starts) - 1):
        start = events.sample_starts[sample]
        stop = events.sample_starts[sample + 1]
        for i in range(0, len(current), VECTOR_FLOATS):
            clear_vector(current, i)
        for first in range(start, stop, _ROWS_AT_A_TIME):
            _add_weights(events, first, min(first + _ROWS_AT_A_TIME, stop), weights, rows, current)

        reset_state(workspace)
        for t in range(steps):
            row = t * width
            input_address = current.ctypes.data + FLOAT32_BYTES * row
            output_address = fired.ctypes.data + FLOAT32_BYTES * row
            step_neurons(workspace.neurons, input_address, output_address, width)
            spike_count = 0
            for j in range(outputs):
                spike_count += fired[uint64(row + j)] != 0
            if spike_count:
                for j in range(outputs):
                    spikes[t, first_sample + sample, j] = fired[row + j]
                    other_spikes = spike_count - fired[row + j]
                    current[row + width + j] += np.float32(inhibition) * other_spikes

        if len(target.labels):
            output = fired.reshape(steps, width)
            label = target.labels[first_sample + sample]
            _update_weights(events, start, stop, output, label, target, weights)
    restore_denormals(float_mode)


@jit.inline_without_allocation
def _add_weights(
    events: SpikeEvents,
    start: int,
    stop: int,
    weights: np.ndarray,
    rows: np.ndarray,
    current: np.ndarray,
) -> None:
    """For the listed neurons from `start` to `stop`, add their weights to `current` at each spike.

    The weights are first copied to `rows`, where they form whole vectors.
    """
    width = len(rows) // _ROWS_AT_A_TIME
    for row in range(stop - start):
        source = np.uint32(events.neurons[uint64(start + row)])
        for j in range(weights.shape[1]):
            rows[uint64(row * width + j)] = weights[source, j]
    for row in range(stop - start):
        train = np.uint32(events.trains[uint64(start + row)])
        spikes = range(events.train_starts[train], events.train_starts[train + 1])
        if width == VECTOR_FLOATS:  # as with ten classes, where an inner loop would double the cost
            for spike in spikes:
                step = events.steps[uint64(spike)]
                add_vector(current, step * VECTOR_FLOATS, rows, row * VECTOR_FLOATS, 1)
        else:
            for spike in spikes:
                step = events.steps[uint64(spike)]
                for j in range(0, width, VECTOR_FLOATS):
                    add_vector(current, step * width + j, rows, row * width + j, 1)


@jit.helper
def _update_weights(
    events: SpikeEvents,
    start: int,
    stop: int,
    error: np.ndarray,
    label: int,
    target: TrainingTarget,
    weights: np.ndarray,
) -> None:
    """One NormAD update: ΔW = −learning_rate · Σ_t error(t) · d(t) / ‖d(t)‖.

    The sample's inputs are the listed neurons from `start` to `stop`. `error` [T, width] holds the
    output spikes on entry, and the target is subtracted from it in place.
    """
    steps, width = error.shape
    outputs = weights.shape[1]
    error_steps = np.empty(steps + 1, np.int64)
    error_count = 0
    for t in range(steps):
        error[t, label] -= target.spike_train[t]
        wrong_outputs = 0
        for j in range(outputs):
            wrong_outputs += error[t, j] != 0
        error_steps[error_count] = t
        error_count += wrong_outputs > 0

    slots = stop - start  # one for each input that fired
    change = aligned_view(np.zeros(slots * width + VECTOR_FLOATS, np.float32))
    # The error steps are taken in groups, with one in each lane of a vector.
    for first in range(0, error_count, VECTOR_FLOATS):
        group = error_steps[first : min(first + VECTOR_FLOATS, error_count)]
        # Vector t holds what an input spike at step t adds to d at each step of the group.
        responses = aligned_view(np.zeros((steps + 1) * VECTOR_FLOATS, np.float32))
        for lane in range(len(group)):
            for t in range(group[lane] + 1):
                lag = uint64(group[lane] - t)
                responses[uint64(t * VECTOR_FLOATS + lane)] = target.impulse_response[lag]
        traces = aligned_view(np.zeros((slots + 1) * VECTOR_FLOATS, np.float32))
        for slot in range(slots):
            train = np.uint32(events.trains[uint64(start + slot)])
            for spike in range(events.train_starts[train], events.train_starts[train + 1]):
                step = events.steps[uint64(spike)]
                add_vector(traces, slot * VECTOR_FLOATS, responses, step * VECTOR_FLOATS, 1)
        squared_norms = np.zeros(VECTOR_FLOATS, np.float32)
        for slot in range(slots):
            for lane in range(VECTOR_FLOATS):
                trace = traces[uint64(slot * VECTOR_FLOATS + lane)]
                squared_norms[lane] += trace * trace
        for lane in range(len(group)):
            if squared_norms[lane] > 0:
                scale = np.float32(-target.learning_rate) / np.sqrt(squared_norms[lane])
                step_error = error[group[lane]]
                for j in range(0, width, VECTOR_FLOATS):
                    for slot in range(slots):
                        trace = traces[uint64(slot * VECTOR_FLOATS + lane)]
                        add_vector(change, slot * width + j, step_error, j, scale * trace)

    for slot in range(slots):
        source = np.uint32(events.neurons[uint64(start + slot)])
        for j in range(outputs):
            weights[source, j] += change[uint64(slot * width + j)]
