import pytest
import torch
from torch import nn

import snntorchlite as snn


def test_silent_and_saturated_layers_are_named():
    net = snn.Sequential(busy=snn.McCullochPitts(0.0), dead=snn.LIF(v_threshold=9.0))
    report = snn.activity(net, torch.rand(10, 2, 3))
    assert (report.saturated, report.silent) == (["busy"], ["dead"])
    assert "SILENT" in str(report)
    assert net.training
    assert "step" not in vars(net.busy)


def test_operations_are_counted_by_hand():
    x = torch.zeros(4, 2, 1, 3, 3)
    x[:, :, 0, 1, 1] = 0.5  # the centre, which all four windows of both filters hold
    convolution = nn.Conv2d(1, 2, 2, bias=False)
    convolution.weight.data = torch.tensor([2.0, 0.0]).view(2, 1, 1, 1).expand(2, 1, 2, 2)
    net = snn.Sequential(convolution, snn.McCullochPitts(1.0), nn.Flatten(), nn.Linear(8, 5))
    report = snn.activity(net, x)
    assert report.layers == {"1": (8, 0.5, 0.5)}
    assert (report.multiply_accumulates, report.synaptic_operations) == (4 * 8, 4 * 4 * 5)
    assert report.energy == pytest.approx(32 * 4.6 + 80 * 0.9)


def test_large_networks_report_from_their_recordings():
    links = snn.SparseConnections(3, [0, 0, 1], [1, 2, 2], weight=0.0)
    sparse = snn.models.SparseNetwork(snn.McCullochPitts(), links)
    assert snn.activity(sparse, sparse.run(5, torch.tensor([1.0, 0, 0]))).synaptic_operations == 10
    sheet = snn.models.Sheet((2, 2), 0.0, patch=(2, 2))
    patch, image = (
        snn.models.PatchNetwork((3, 3), [sheet], neuron=snn.McCullochPitts()),
        torch.eye(3),
    )
    report = snn.activity(patch, patch.run(5, image))
    assert (report.synaptic_operations, report.silent) == (5 * (1 + 4 + 1), ["1"])
