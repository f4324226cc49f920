import math

import numpy as np
import pytest
import torch
from torch import nn

import snntorchlite as snn

SPIKES = torch.tensor([[0, 1], [1, 1], [0, 1.0]])[:, None]  # class 0 fires once, later
LABEL = torch.tensor([0])


@pytest.mark.parametrize(
    ("loss", "lead"),
    [
        (snn.losses.count_loss, 2),
        (snn.losses.potential_loss, 2 / 3),
        (snn.losses.first_spike_loss, 1),
    ],
)
def test_each_loss_by_hand(loss, lead):
    for dtype in (torch.float64, torch.bfloat16):
        assert loss(SPIKES.to(dtype), LABEL, scale=2.0) == pytest.approx(
            math.log1p(math.exp(2 * lead))
        )


def test_the_rate_penalty_by_hand():
    assert snn.losses.rate_penalty(SPIKES, 0.5) == pytest.approx((1 / 36 + 1 / 4) / 2)


@pytest.mark.parametrize(
    ("loss", "readout"),
    [
        (snn.losses.count_loss, snn.CountReadout()),
        (snn.losses.first_spike_loss, snn.FirstSpikeReadout()),
    ],
)
def test_each_trains_its_readout(loss, readout):
    net = snn.Sequential(nn.Linear(4, 4), snn.LIF.from_decay(0.9))
    x, labels = torch.eye(4).expand(12, 4, 4), torch.tensor([2, 0, 3, 1])
    optimiser = torch.optim.Adam(net.parameters(), lr=0.05)
    for _ in range(60):
        optimiser.zero_grad()
        loss(net(x), labels).backward()
        optimiser.step()
    assert torch.equal(readout(net(x)).labels, labels)


@pytest.mark.parametrize("name", sorted(set(snn.losses.__all__) - {"rate_penalty"}))
def test_padding_changes_nothing(name):
    loss, lengths, labels = getattr(snn.losses, name), [9, 1, 4], torch.tensor([0, 3, 1])
    spikes = (torch.rand(9, 3, 4) < 0.2).float().requires_grad_()
    padded = torch.where(
        torch.arange(9)[:, None, None] < torch.tensor(lengths)[:, None], spikes, torch.nan
    )
    alone = sum(loss(spikes[:n, b : b + 1], labels[b : b + 1]) for b, n in enumerate(lengths)) / 3
    together = loss(padded, labels, lengths=lengths)
    torch.testing.assert_close(*((v, torch.autograd.grad(v, spikes)) for v in (together, alone)))


def test_the_rate_counts_only_real_steps_and_bad_lengths_are_refused():
    spikes = torch.ones(4, 2, 3, 3)
    assert snn.losses.rate_penalty(spikes, 0.5, lengths=torch.tensor([1, 3])) == 0.25
    for lengths, message in (([5, 1], "0 to T = 4"), ([1], "2 integers"), ([0.5, 1.0], "integers")):
        with pytest.raises(ValueError, match=message):
            snn.losses.rate_penalty(spikes, lengths=lengths)


def test_the_squared_losses_are_snntorchs():
    theirs = pytest.importorskip("snntorch.functional")
    spikes, v, labels = (
        (torch.rand(25, 6, 4) < 0.3).float(),
        torch.randn(25, 6, 4),
        torch.arange(6) % 4,
    )
    torch.testing.assert_close(
        snn.losses.count_mse_loss(spikes, labels, correct_rate=0.8, incorrect_rate=0.1),
        theirs.mse_count_loss(0.8, 0.1)(spikes, labels),
    )
    torch.testing.assert_close(
        snn.losses.potential_mse_loss(v, labels, correct=1.05, incorrect=0.2),
        theirs.mse_membrane_loss(on_target=1.05, off_target=0.2)(v, labels).squeeze(),
    )


# Each loss for SPIKES, if the label is 0 and if it is 1.
BY_LABEL = [
    (snn.losses.count_loss, math.log1p(math.exp(2)), math.log1p(math.exp(-2))),
    (snn.losses.potential_loss, math.log1p(math.exp(2 / 3)), math.log1p(math.exp(-2 / 3))),
    (snn.losses.first_spike_loss, math.log1p(math.exp(1)), math.log1p(math.exp(-1))),
    (snn.losses.count_mse_loss, (4 + 9) / 6, 1 / 6),
    (snn.losses.potential_mse_loss, (2 + 3) / 6, 1 / 6),
]


@pytest.mark.parametrize(("loss", "first", "second"), BY_LABEL)
def test_class_weights_give_a_weighted_mean_of_the_samples(loss, first, second):
    spikes, labels = SPIKES.expand(3, 3, 2), torch.tensor([0, 1, 1])
    expected = pytest.approx((5 * first + 2 * 2 * second) / (5 + 2 * 2))
    for weight in [5, 2], np.array([5.0, 2.0]), torch.tensor([5.0, 2.0]).half():
        assert loss(spikes, labels, weight=weight) == expected
    padded = torch.cat([spikes, torch.ones(2, 3, 2)]).bfloat16()
    assert loss(padded, labels, lengths=[3] * 3, weight=[5, 2]) == expected
    for weight, cause in ([1, 1, 1], "one for each class"), ([1, -1], "zero or more"):
        with pytest.raises(ValueError, match=cause):
            loss(spikes, labels, weight=weight)


@pytest.mark.parametrize(("loss", "first", "second"), BY_LABEL)
def test_labels_and_output_may_be_arrays_or_lists(loss, first, second):
    for labels in [1], np.array([1], np.int32), np.array([1], np.uint16), torch.tensor([1]).int():
        assert loss(SPIKES, labels) == pytest.approx(second)
    assert loss(SPIKES.numpy(), LABEL) == pytest.approx(first)
    assert loss(list(SPIKES.clone().requires_grad_()), LABEL).requires_grad
    for labels, cause in (np.array([1.0]), "1 integers"), (["cat"], "real numbers"):
        with pytest.raises((TypeError, ValueError), match=cause):
            loss(SPIKES, labels)


def test_batch_first_output_gets_a_hint():
    with pytest.raises(ValueError, match=r"batch-first, call x\.transpose"):
        snn.losses.count_loss(torch.zeros(4, 20, 3), torch.zeros(4, dtype=torch.int64))


def test_labels_may_be_probabilities():
    _, first, second = BY_LABEL[0]
    loss = snn.losses.count_loss(SPIKES, np.array([[0.25, 0.75]]), weight=[2, 1])
    assert loss == pytest.approx(2 * 0.25 * first + 0.75 * second)
