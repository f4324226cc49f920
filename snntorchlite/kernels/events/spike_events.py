"""The spikes of a batch as lists: the neurons that fire, and the time steps at which they do."""

from typing import NamedTuple

import numpy as np

from ..cpu import jit


class SpikeEvents(NamedTuple):
    """For each sample, the neurons that fire. Neurons that fire alike may share one spike train."""

    sample_starts: np.ndarray  # [samples + 1] each sample's range in `neurons` and `trains`
    neurons: np.ndarray
    trains: np.ndarray  # the number of each listed neuron's spike train
    train_starts: np.ndarray  # [spike trains + 1] each train's range in `steps`
    steps: np.ndarray


@jit.kernel
def list_events(spikes: np.ndarray, first_sample: int, end_sample: int) -> SpikeEvents:
    """The events of a range of the samples in `spikes` [T, batch, neurons]."""
    step_count, _, neuron_count = spikes.shape
    samples = end_sample - first_sample
    sample_starts = np.zeros(samples + 1, np.int64)
    neurons = np.empty(samples * neuron_count, np.int32)
    train_starts = np.zeros(samples * neuron_count + 1, np.int64)
    steps = np.empty(step_count * samples * neuron_count + 1, np.int32)
    listed = 0
    spike_count = 0
    for sample in range(samples):
        for neuron in range(neuron_count):
            for t in range(step_count):
                steps[np.uint64(spike_count)] = t
                spike_count += spikes[t, first_sample + sample, neuron] != 0
            if spike_count > train_starts[listed]:
                neurons[listed] = neuron
                listed += 1
                train_starts[listed] = spike_count
        sample_starts[sample + 1] = listed
    trains = np.arange(listed).astype(np.int32)
    return SpikeEvents(sample_starts, neurons, trains, train_starts, steps)


@jit.kernel
def count_events(events: SpikeEvents, counts: np.ndarray) -> None:
    """Write each listed neuron's number of spikes into `counts` [samples, neurons]."""
    for sample in range(len(counts)):
        for i in range(events.sample_starts[sample], events.sample_starts[sample + 1]):
            train = events.trains[i]
            spike_count = events.train_starts[train + 1] - events.train_starts[train]
            counts[sample, events.neurons[i]] = spike_count


@jit.helper
def with_capacity(array: np.ndarray, used: int, capacity: int) -> np.ndarray:
    """The array if it has `capacity` items, or else a longer one with its first `used` items."""
    if len(array) >= capacity:
        return array
    longer = np.empty(capacity + 2 * used, array.dtype)  # pages that stay unused cost nothing
    for i in range(used):
        longer[i] = array[i]
    return longer
