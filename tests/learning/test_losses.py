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
