"""The spikes of a batch as a list of (neuron, time step) events."""

from typing import NamedTuple

import numpy as np

from ..cpu import jit


class SpikeEvents(NamedTuple):
    """Spikes grouped by sample and, within a sample, by neuron."""

    starts: np.ndarray  # [samples + 1] each sample's range in the two arrays below
    neurons: np.ndarray  # [spikes]
    steps: np.ndarray  # [spikes]


@jit.kernel
def list_events(
    spikes: np.ndarray, first_sample: int, end_sample: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `SpikeEvents` for a range of the samples in `spikes` [T, batch, neurons]."""
    steps, _, neurons = spikes.shape
    samples = end_sample - first_sample
    starts = np.zeros(samples + 1, np.int64)
    events = np.empty((2, steps * samples * neurons + 1), np.int32)
    count = 0
    for sample in range(first_sample, end_sample):
        for neuron in range(neurons):
            for t in range(steps):
                events[0, np.uint64(count)] = neuron
                events[1, np.uint64(count)] = t
                count += spikes[t, sample, neuron] != 0
        starts[sample - first_sample + 1] = count
    return starts, events[0], events[1]


@jit.kernel
def count_events(events: SpikeEvents, counts: np.ndarray) -> None:
    """Add each neuron's number of spikes to `counts` [samples, neurons]."""
    for sample in range(len(counts)):
        for i in range(events.starts[sample], events.starts[sample + 1]):
            counts[sample, events.neurons[i]] += 1
