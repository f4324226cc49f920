import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn

nir = pytest.importorskip("nir")


def through_a_file(graph, tmp_path):
    nir.write(tmp_path / "net.nir", graph)
    return nir.read(tmp_path / "net.nir")


def lively(net, x):
    for layer in net.modules():
        if isinstance(layer, nn.Linear | nn.Conv2d):
            layer.weight.data = layer.weight.data * 3 + 0.02
    return net, x


NEURONS = {
    "exact": lambda: snn.LIF(4.0, 5.0, -0.1, -0.3, dt=0.5),
    "heun": lambda: snn.LIF(4.0, 5.0, method="heun"),
    "decay": lambda: snn.LIF.from_decay(0.8),
    "cuba": lambda: snn.CubaLIF(6.0, 3.0, resistance=3.0, reset="value"),
    "cuba-euler": lambda: snn.CubaLIF(12.0, 10.0, method="euler", reset="value"),
    "cuba-decay": lambda: snn.CubaLIF.from_decay(0.7, tau_syn=2.0, reset="value"),
}


@pytest.mark.parametrize("neuron", NEURONS.values(), ids=list(NEURONS))
def test_a_round_trip_gives_the_same_spikes(neuron, tmp_path):
    net = snn.Sequential(
        nn.Conv2d(1, 3, 3, padding=1, bias=False),
        neuron(),
        nn.AvgPool2d(2),
        nn.AvgPool2d(2, divisor_override=1),
        nn.Flatten(),
        nn.Linear(12, 6),
        snn.Recurrent(neuron(), nn.Linear(6, 6, bias=False)),
        snn.LeakyIntegrator(5.0),
    )
    net, x = lively(net, torch.rand(25, 2, 1, 8, 8))
    graph = through_a_file(snn.nir.to_nir(net, (1, 8, 8)), tmp_path)
    assert graph.nodes["layer1"].v_threshold.shape == (3, 8, 8)
    assert net(x).std() > 0
    assert_close(snn.nir.from_nir(graph)(x), net(x))


@pytest.mark.parametrize("dt", [0.1, 1.0])
def test_time_constants_are_seconds_whatever_dt(dt):
    node = snn.nir.to_nir(snn.CubaLIF(20.0, 5.0, reset="value", dt=dt), [2]).nodes["layer0"]
    np.testing.assert_allclose([node.tau_mem, node.tau_syn], [[0.02] * 2, [0.005] * 2], rtol=1e-6)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (snn.LIF(reset="subtract"), 'reset="value"'),
        (snn.LIF(refractory=2.0), "refractory"),
        (snn.AdaptiveLIF(), "no AdaptiveLIF"),
        (snn.CubaLIF(bias=1.0, reset="value"), "no bias"),
        (nn.MaxPool2d(2), "no MaxPool2d"),
    ],
)
def test_what_nir_cannot_express_is_refused(layer, message):
    with pytest.raises(ValueError, match=f"layer 0 .*{message}"):
        snn.nir.to_nir(snn.Sequential(layer), (1, 4, 4))


def test_a_branching_graph_is_refused():
    graph = snn.nir.to_nir(snn.Sequential(nn.Linear(2, 2), snn.LIF()), [2])
    graph.edges.append(("input", "layer1"))
    with pytest.raises(ValueError, match="branches"):
        snn.nir.from_nir(graph)


def stepped(peer, x):
    return torch.stack([peer(x_t) for x_t in x])


def test_a_network_from_snntorch_runs_here(tmp_path):
    snntorch = pytest.importorskip("snntorch")
    from snntorch.export_nir import export_to_nir

    def options(*shape):
        reset = {"reset_mechanism": "zero", "reset_delay": False}
        return {"threshold": torch.ones(shape), "init_hidden": True, **reset}

    peer = nn.Sequential(
        nn.Conv2d(1, 2, 3),
        snntorch.Leaky(torch.full((2, 4, 4), 0.8), **options(2, 4, 4)),
        nn.AvgPool2d(2),
        nn.Flatten(),
        nn.Linear(8, 6),
        snntorch.RLeaky(0.9, linear_features=6, **options(6)),
        nn.Linear(6, 4),
        snntorch.Synaptic(torch.full((4,), 0.6), torch.full((4,), 0.7), **options(4)),
    )
    peer, x = lively(peer, torch.rand(30, 3, 1, 6, 6))
    expected = stepped(peer, x)
    graph = through_a_file(export_to_nir(peer, x[0, :1], ignore_dims=[0]), tmp_path)
    assert 0 < expected.mean() < 1
    assert torch.equal(snn.nir.from_nir(graph)(x), expected)


def test_one_of_ours_runs_in_snntorch(tmp_path):
    pytest.importorskip("snntorch")
    from snntorch.import_nir import import_from_nir

    net = snn.Sequential(
        nn.Linear(8, 6),
        snn.LIF.from_decay(0.8, dt=0.1),
        nn.Linear(6, 4, bias=False),
        snn.CubaLIF.from_decay(0.7, tau_syn=0.3, reset="value", dt=0.1),
    )
    net, x = lively(net, torch.rand(30, 3, 8))
    peer = import_from_nir(through_a_file(snn.nir.to_nir(net, [8]), tmp_path))
    assert 0 < net(x).mean() < 1
    assert torch.equal(stepped(lambda x_t: peer(x_t)[0], x), net(x))


def test_pruned_and_parametrised_layers_export_the_weights_that_they_would_use():
    from torch.nn.utils import parametrizations, prune

    first, loop = (prune.l1_unstructured(nn.Linear(4, 4), "weight", 0.5) for _ in range(2))
    lif = snn.LIF.from_decay(0.9)
    net = snn.Sequential(
        first, snn.Recurrent(lif, loop), parametrizations.weight_norm(nn.Linear(4, 2))
    )
    for layer in (first, loop):  # as an optimiser does, after the last call
        layer.weight_orig.data *= 3
    again, x = snn.nir.from_nir(snn.nir.to_nir(net, [4])), torch.rand(20, 3, 4)
    torch.testing.assert_close(again(x), net(x))
    for layer in (nn.ConvTranspose2d(1, 1, 2), snn.Residual(lif)):
        with pytest.raises(ValueError, match=type(layer).__name__):
            snn.nir.to_nir(snn.Sequential(layer), [1, 4, 4])
