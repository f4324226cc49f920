import copy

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
    x[:, :, 0, 1, 1] = 0.5  # the centre, which all four windows hold; the second filter is zero
    convolution = nn.Conv2d(1, 2, 2, bias=False)
    convolution.weight.data = torch.tensor([2.0, 0.0]).view(2, 1, 1, 1).expand(2, 1, 2, 2)
    net = snn.Sequential(convolution, snn.McCullochPitts(1.0), nn.Flatten(), nn.Linear(8, 5))
    report = snn.activity(net, x)
    assert report.layers == {"1": (8, 0.5, 0.5)}
    assert (report.multiply_accumulates, report.synaptic_operations) == (4 * 4, 4 * 4 * 5)
    assert report.energy == pytest.approx(16 * 4.6 + 80 * 0.9)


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


def fire():
    return snn.LIF.from_decay(0.9, v_threshold=0.2)


def with_zeros(layer):
    layer.weight.data *= torch.rand_like(layer.weight) < 0.5
    return layer


def around(pool, features):
    return [nn.Conv2d(4, 4, 3, padding=1), fire(), pool, nn.Flatten(), nn.Linear(features, 3)]


# Each takes [T, batch, 4, 8, 8].
NETWORKS = {
    "linear": lambda: [nn.Flatten(), nn.Linear(256, 9), fire(), nn.Linear(9, 3)],
    "pruned": lambda: [nn.Flatten(), prune.remove(pruned(nn.Linear(256, 9)), "weight")],
    "zeros": lambda: [with_zeros(nn.Conv2d(4, 2, 3)), fire(), with_zeros(nn.Linear(6, 3))],
    "events": lambda: [nn.Flatten(), snn.EventLinear(256, 9)],
    "strided": lambda: [nn.Conv2d(4, 6, 3, 2, 1, groups=2), fire(), nn.Conv2d(6, 2, 2, dilation=2)],
    "circular": lambda: [nn.Conv2d(4, 2, 3, padding="same", padding_mode="circular")],
    "conv1d": lambda: [nn.Flatten(2), nn.Conv1d(4, 4, 5, 3, 2, groups=4)],
    "conv3d": lambda: [nn.Unflatten(1, (2, 2)), nn.Conv3d(2, 3, 2, padding=1)],
    "max pool": lambda: around(nn.MaxPool2d(2), 64),
    "average pool": lambda: around(nn.AvgPool2d(2), 64),
    "sum pool": lambda: around(nn.AvgPool2d(2, divisor_override=1), 64),
    "global pool": lambda: around(nn.AdaptiveAvgPool2d(1), 4),
    "pool first": lambda: [nn.MaxPool2d(2), nn.Conv2d(4, 2, 3)],
    "recurrent": lambda: [nn.Flatten(), nn.Linear(256, 9), snn.Recurrent(fire(), nn.Linear(9, 9))],
    "recurrent conv": lambda: [snn.Recurrent(fire(), nn.Conv2d(4, 4, 3, padding=1))],
}


@pytest.fixture
def mixed_batch():
    """Samples of spikes, of signed spikes, of graded values, and of spikes with one double."""
    x = (torch.rand(3, 4, 4, 8, 8) < 0.3).float()
    x[:, 1] *= torch.randn(3, 4, 8, 8).sign()
    x[:, 2] *= torch.rand(3, 4, 8, 8)
    x[1, 3, 0, 0, 0] = 2
    return x


def operations(net, x):
    report = snn.activity(net, x)
    return report.synaptic_operations, report.multiply_accumulates


def neurobench_operations(net, x):
    """NeuroBench is given one sample at a time, and steps through it as it does with snnTorch."""
    pytest.importorskip("neurobench")
    from neurobench.metrics.workload import SynapticOperations
    from neurobench.models import TorchModel

    model, metric = TorchModel(net), SynapticOperations()
    for sample in x.split(1, dim=1):
        state = net.initial_state(sample[0])
        model.register_hooks()
        with torch.no_grad():
            for step in sample:
                _, state = net.step(step, state)
        counts = metric(model, None, (sample.transpose(0, 1), None))
        model.cleanup_hooks()
    return counts["Effective_ACs"], counts["Effective_MACs"]


@pytest.mark.parametrize("name", list(NETWORKS))
def test_operations_are_neurobenchs(name, mixed_batch):
    # In float64, no spike depends on how sums are rounded in another size of batch.
    net, x = snn.Sequential(*NETWORKS[name](), fire()).double(), mixed_batch.double()
    with snn.backend("reference"):
        assert operations(net, x) == neurobench_operations(net, x)


def test_constant_input_and_converted_networks_count_as_in_neurobench():
    ann = nn.Sequential(
        *(nn.Conv2d(1, 4, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(4, 4, 2), nn.ReLU(), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(16, 3)),
    )
    for layer in ann[0], ann[3]:
        nn.init.uniform_(layer.weight, -0.1, 0.3)
    images = torch.rand(2, 1, 12, 12)
    net, x = snn.convert(ann, images).double(), images.double().expand(4, -1, -1, -1, -1)
    with snn.backend("reference"):
        assert operations(net, x) == neurobench_operations(net, x)


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.Linear(8, 3),
        lambda: nn.Conv2d(4, 2, 3),
        lambda: nn.ConvTranspose2d(4, 2, 3, 2),
        lambda: snn.FilterBank(torch.rand(2, 3, 3)),
    ],
)
def test_a_batch_gives_the_mean_of_its_samples(build, mixed_batch):
    net = snn.Sequential(build(), fire())
    alone = torch.tensor([operations(net, sample) for sample in mixed_batch.split(1, dim=1)])
    assert operations(net, mixed_batch) == tuple(alone.mean(0).tolist())
    assert (alone > 0).tolist() == [[True, False], [True, False], [False, True], [True, True]]


def normalised(norm):
    layers = [m for _ in range(2) for m in (nn.Conv2d(4, 4, 3, bias=False), norm(4), snn.LIF())]
    net, x = snn.Sequential(*layers), 0.01 * torch.randn(6, 4, 4, 8, 8)
    with snn.backend("reference"):
        return net, x, snn.initialize(net, x, rate=0.1)


@pytest.mark.parametrize(
    "norm",
    [nn.BatchNorm2d, lambda size: nn.InstanceNorm2d(size, affine=True, track_running_stats=True)],
)
@pytest.mark.filterwarnings("error")
def test_an_untrained_norm_gives_the_rates_of_initialize_and_stays_untrained(norm):
    net, x, rates = normalised(norm)
    before = copy.deepcopy(net.state_dict())
    layers = snn.activity(net, x).layers
    assert {name: layer.rate for name, layer in layers.items()} == pytest.approx(rates, abs=0.01)
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)
    assert all(module.training and not module._forward_pre_hooks for module in net.modules())


def test_layers_that_only_the_running_statistics_silence_are_named():
    net, x, _ = normalised(nn.BatchNorm2d)
    with pytest.warns(UserWarning, match=r"training: 2, 5; .*update_bn"):
        assert snn.activity(net.eval(), x).silent == ["2", "5"]
    assert not any(module.training for module in net.modules())
    with snn.backend("reference"):
        torch.optim.swa_utils.update_bn([x], net)
    assert snn.activity(net, x).silent == []


def test_an_untrained_norm_takes_a_single_value():
    net = snn.Sequential(nn.BatchNorm1d(3), snn.McCullochPitts(0.5))
    assert snn.activity(net, torch.ones(1, 1, 3)).layers["1"].rate == 1


def test_a_constant_image_is_filtered_once_whatever_the_batch(digits):
    net, images = snn.models.ConvSpikeNet(variant="decay", duration=30.0), digits.pixels[:30]
    together = snn.activity(net, images).multiply_accumulates
    halves = [snn.activity(net, part).multiply_accumulates for part in images.split(15)]
    assert together == pytest.approx(sum(halves) / 2)


def test_tokens_in_the_batch_are_no_samples_even_if_they_number_as_the_steps():
    net = nn.Sequential(nn.Flatten(1, 2), nn.Linear(4, 5), snn.LIF())
    assert snn.activity(net, torch.ones(6, 3, 2, 4)).synaptic_operations == 6 * 2 * 4 * 5
