import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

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


def pruned(layer):
    return prune.random_unstructured(layer, "weight", 0.5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: pruned(nn.Linear(5, 3, bias=False)),
        lambda: pruned(nn.Conv2d(4, 6, 3, 2, 1, groups=2, bias=False)),
        lambda: parametrizations.weight_norm(nn.Conv2d(4, 2, 3, bias=False)),
        lambda: nn.ConvTranspose2d(4, 6, 3, bias=False),
        lambda: pruned(nn.ConvTranspose2d(4, 6, 3, 2, 2, 1, groups=2, bias=False)),
        lambda: snn.FilterBank(torch.rand(2, 3, 3), padding=1),
    ],
)
def test_operations_are_the_paths_from_a_spike_to_an_output(build):
    layer, x = build(), (torch.rand(3, 2, 4, 5, 5) < 0.3).float()
    paths = torch.autograd.functional.jacobian(layer, x[0, :1], vectorize=True) != 0
    expected = (paths.reshape(-1, *x.shape[2:]).sum(0) * x).sum() / 2
    assert snn.activity(snn.Sequential(layer, snn.LIF()), x).synaptic_operations == expected


def test_trial_steps_are_not_counted_and_other_weights_are_named():
    inner = snn.Sequential(nn.Linear(3, 3), snn.McCullochPitts(-9.0), nn.Identity(), snn.LIF())
    report = snn.activity(snn.LateralInhibition(inner, 0.0), torch.ones(4, 2, 3))
    assert (report.synaptic_operations, report.layers["neuron.1"]) == (4 * 9, (3, 1, 0))
    attention = nn.TransformerEncoderLayer(4, 1, 4, batch_first=True)
    with pytest.warns(UserWarning, match=r"in_proj_weight"):
        snn.activity(snn.Sequential(attention, snn.LIF()), torch.rand(3, 2, 5, 4))


@pytest.mark.parametrize("layout", [lambda x: x, lambda x: x.transpose(0, 1)])
def test_samples_are_told_from_what_is_folded_into_them(layout):
    class Folding(nn.Sequential):
        def forward(self, x):
            return super().forward(layout(x).flatten(1, 2))

    net, x = Folding(nn.Linear(4, 6), snn.McCullochPitts(-9.0)), layout(torch.ones(3, 2, 5, 4))
    report = snn.activity(net, x)
    assert (report.synaptic_operations, report.layers["1"].neurons) == (3 * 5 * 24, 30)
