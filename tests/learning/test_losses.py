import math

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
