import pytest
import torch

import snntorchlite as snn


def trains(*samples, steps=12):
    """Each sample lists, for each class, the steps at which it fires."""
    spikes = torch.zeros(steps, len(samples), len(samples[0]))
    for b, sample in enumerate(samples):
        for c, times in enumerate(sample):
            spikes[times, b, c] = 1
    return spikes


SPIKES = trains([[1], [4, 8], [5, 6, 7]], [[], [], []], [[], [5, 9], [4, 9]])
TARGET = trains([[4, 8]])[:, 0, 0]


@pytest.mark.parametrize(
    ("readout", "labels", "tied"),
    [
        (snn.CountReadout(), [2, -1, 2], [False, False, True]),
        (snn.FirstSpikeReadout(), [0, -1, 2], [False] * 3),
        (snn.CorrelationReadout(TARGET), [1, -1, 2], [False] * 3),
    ],
)
def test_labels_ties_and_silence(readout, labels, tied):
    decision = readout(SPIKES)
    assert decision.labels.tolist() == labels
    assert decision.tied.tolist() == tied
    assert decision.silent.tolist() == [False, True, False]
    assert readout(SPIKES[:, :0]).labels.shape == (0,)


def test_correlation_is_the_cosine_of_the_filtered_trains():
    age = torch.arange(12.0)[:, None] - torch.arange(12.0)
    kernel = torch.exp(-age / 5) * (age >= 0)
    expected = torch.cosine_similarity(kernel @ SPIKES[:, 0], (kernel @ TARGET)[:, None], dim=0)
    torch.testing.assert_close(snn.CorrelationReadout(TARGET)(SPIKES).scores[0], expected)


def test_nan_gets_no_label():
    assert snn.PotentialReadout()(torch.tensor([[[0, torch.nan, 1]]])).labels.tolist() == [-1]


@pytest.mark.parametrize(
    "readout",
    [
        snn.CountReadout(),
        snn.FirstSpikeReadout(),
        snn.PotentialReadout(),
        snn.CorrelationReadout(torch.arange(9.0) % 2 - 1),
    ],
    ids=lambda readout: type(readout).__name__,
)
def test_padding_changes_no_decision(readout):
    spikes, lengths = (torch.rand(9, 30, 3) < 0.2).float(), torch.randint(1, 10, [30])
    alone = [readout(spikes[:n, b : b + 1]) for b, n in enumerate(lengths)]
    torch.testing.assert_close(
        list(readout(spikes, lengths)), [torch.cat(part) for part in zip(*alone, strict=True)]
    )


@pytest.mark.parametrize(
    "readout",
    [
        snn.CountReadout(),
        snn.FirstSpikeReadout(),
        snn.PotentialReadout(),
        snn.CorrelationReadout(TARGET.numpy()),
    ],
)
def test_spikes_and_lengths_may_be_arrays_or_lists(readout):
    lengths = torch.tensor([6, 12, 6])
    for form in SPIKES.numpy(), SPIKES.bool().numpy(), SPIKES.tolist(), list(SPIKES):
        torch.testing.assert_close(readout(form, lengths.numpy()[::-1]), readout(SPIKES, lengths))
