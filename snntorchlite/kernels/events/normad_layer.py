"""An event-driven dense layer with lateral inhibition, and the NormAD update of its weights.

The synaptic kernel is linear, so the weights of each step's input spikes are summed first and
filtered afterwards. NormAD's trace d is computed only at the steps where the output is wrong, and
only for the inputs that fired.
"""

from typing import NamedTuple

import numpy as np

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
        weights: [inputs, outputs padded to whole vectors].
        inhibition: the weight from each output neuron to each of the others.
        spikes: [T, batch, outputs] zeros, into which the output is written.
        first_sample: where the samples of `events` start in `spikes` and in the labels.
    """
    steps, _, outputs = spikes.shape
    width = weights.shape[1]
    flat_weights = weights.ravel()
    # Both are [T, width], flattened. The last step's inhibition goes into an extra row of input.
    current = aligned_view(np.empty((steps + 1) * width + VECTOR_FLOATS, np.float32))
    fired = aligned_view(np.empty(steps * width + VECTOR_FLOATS, np.float32))
    float_mode = flush_denormals()
    for sample in range(len(events.starts) - 1):
        start = events.starts[sample]
        stop = events.starts[sample + 1]
        sources = events.neurons[start:stop]
        times = events.steps[start:stop]

        for i in range(0, len(current), VECTOR_FLOATS):
            clear_vector(current, i)
        if width == VECTOR_FLOATS:  # as with ten classes, where an inner loop would double the cost
            for i in range(len(sources)):
                add_vector(
                    current, times[i] * VECTOR_FLOATS, flat_weights, sources[i] * VECTOR_FLOATS, 1
                )
        else:
            for i in range(len(sources)):
                for j in range(0, width, VECTOR_FLOATS):
                    weight_at = sources[i] * width + j
                    add_vector(current, times[i] * width + j, flat_weights, weight_at, 1)

        reset_state(workspace)
        for t in range(steps):
            row = t * width
            input_address = current.ctypes.data + FLOAT32_BYTES * row
            output_address = fired.ctypes.data + FLOAT32_BYTES * row
            step_neurons(workspace.neurons, input_address, output_address, width)
            spike_count = 0
            for j in range(outputs):
                spike_count += fired[np.uint64(row + j)] != 0
            if spike_count:
                for j in range(outputs):
                    spikes[t, first_sample + sample, j] = fired[row + j]
                    other_spikes = spike_count - fired[row + j]
                    current[row + width + j] += np.float32(inhibition) * other_spikes

        if len(target.labels):
            output = fired.reshape(steps, width)
            label = target.labels[first_sample + sample]
            _update_weights(sources, times, output, outputs, label, target, flat_weights)
    restore_denormals(float_mode)


@jit.helper
def _update_weights(
    sources: np.ndarray,
    times: np.ndarray,
    error: np.ndarray,
    outputs: int,
    label: int,
    target: TrainingTarget,
    flat_weights: np.ndarray,
) -> None:
    """One NormAD update: ΔW = −learning_rate · Σ_t error(t) · d(t) / ‖d(t)‖.

    `sources` and `times` are one sample's input events. `error` [T, width] holds the output spikes
    on entry, and the target is subtracted from it in place.
    """
    steps, width = error.shape
    error_steps = np.empty(steps + 1, np.int64)
    error_count = 0
    for t in range(steps):
        error[t, label] -= target.spike_train[t]
        wrong_outputs = 0
        for j in range(outputs):
            wrong_outputs += error[t, j] != 0
        error_steps[error_count] = t
        error_count += wrong_outputs > 0

    # Give each input that fired a slot. The events of one input are adjacent.
    event_slots = np.empty(len(sources), np.int32)
    slot_sources = np.empty(len(sources), np.int32)
    slots = 0
    for i in range(len(sources)):
        slots += (i == 0) | (sources[i] != sources[i - 1])
        event_slots[i] = slots - 1
        slot_sources[slots - 1] = sources[i]

    change = aligned_view(np.zeros(slots * width + VECTOR_FLOATS, np.float32))
    # The error steps are taken in groups, with one in each lane of a vector.
    for first in range(0, error_count, VECTOR_FLOATS):
        group = error_steps[first : min(first + VECTOR_FLOATS, error_count)]
        # Vector t holds what an input spike at step t adds to d at each step of the group.
        responses = aligned_view(np.zeros((steps + 1) * VECTOR_FLOATS, np.float32))
        for lane in range(len(group)):
            for t in range(group[lane] + 1):
                lag = np.uint64(group[lane] - t)
                responses[np.uint64(t * VECTOR_FLOATS + lane)] = target.impulse_response[lag]
        traces = aligned_view(np.zeros((slots + 1) * VECTOR_FLOATS, np.float32))
        for i in range(len(sources)):
            add_vector(
                traces, event_slots[i] * VECTOR_FLOATS, responses, times[i] * VECTOR_FLOATS, 1
            )
        squared_norms = np.zeros(VECTOR_FLOATS, np.float32)
        for slot in range(slots):
            for lane in range(VECTOR_FLOATS):
                trace = traces[np.uint64(slot * VECTOR_FLOATS + lane)]
                squared_norms[lane] += trace * trace
        for lane in range(len(group)):
            if squared_norms[lane] > 0:
                scale = np.float32(-target.learning_rate) / np.sqrt(squared_norms[lane])
                step_error = error[group[lane]]
                for j in range(0, width, VECTOR_FLOATS):
                    for slot in range(slots):
                        trace = traces[np.uint64(slot * VECTOR_FLOATS + lane)]
                        add_vector(change, slot * width + j, step_error, j, scale * trace)

    for j in range(0, width, VECTOR_FLOATS):
        for slot in range(slots):
            add_vector(flat_weights, slot_sources[slot] * width + j, change, slot * width + j, 1)
