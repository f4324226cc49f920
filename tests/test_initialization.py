import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

import snntorchlite as snn
from tests.containers.test_relu_replacement import Attention, lif, vgg


def ten_layers(make_neuron):
    pairs = ((nn.Linear(784 if i == 0 else 100, 100), make_neuron()) for i in range(10))
    return snn.Sequential(*(layer for pair in pairs for layer in pair))


@pytest.mark.slow
@pytest.mark.parametrize("make_neuron", [lambda: snn.LIF.from_decay(0.9), snn.LIF, snn.CubaLIF])
@pytest.mark.parametrize("rate", [0.03, 0.15])
def test_ten_layers_fire_at_the_rate_on_other_digits_and_have_gradients(make_neuron, rate, digits):
    x, others = snn.PoissonEncoder(300.0)(digits.pixels[:64].flatten(1), 30).split(32, dim=1)
    net = ten_layers(make_neuron)
    assert "19" in snn.activity(net, x).silent
    assert list(snn.initialize(net, x, rate).values()) == pytest.approx([rate] * 10, rel=0.05)
    rates = [layer.rate for layer in snn.activity(net, others).layers.values()]
    assert rates == pytest.approx([rate] * 10, rel=0.3)
    net(others).sum().backward()
    assert all(layer.weight.grad.isfinite().all() and layer.weight.grad.any() for layer in net[::2])


def test_each_branch_gets_its_own_factor_and_a_neuron_with_no_weights_is_named(digits):
    with pytest.warns(UserWarning, match=r": mix \(") as seen:
        rates = snn.initialize(Attention(), snn.ConstantEncoder()(digits.pixels[:8, None], 4), 0.3)
    assert len(seen) == 1
    assert [rates[name] for name in ("lif", "heads", "heads#2", "heads#3")] == pytest.approx(
        [0.3] * 4, rel=0.05
    )


def test_batch_norm_is_scaled_and_keeps_its_statistics():
    net = snn.spiking(vgg(), lif)
    before = copy.deepcopy(net)
    assert list(snn.initialize(net, torch.randn(4, 8, 3, 8, 8)).values()) == pytest.approx(
        [0.1] * 3, rel=0.1
    )
    assert_close(dict(net.named_buffers()), dict(before.named_buffers()))
    assert torch.equal(net.features[0].weight, before.features[0].weight)


def test_pruned_parametrised_frozen_and_recurrent_layers():
    net = snn.Sequential(
        *(prune.l1_unstructured(nn.Linear(20, 20), "weight", 0.5), lif()),
        *(parametrizations.weight_norm(nn.Linear(20, 20)), snn.DoubleExponential(), lif()),
        *(nn.Linear(20, 20).requires_grad_(False), snn.Recurrent(lif(), nn.Linear(20, 20))),
    )
    rates = snn.initialize(net, torch.rand(20, 8, 20))
    assert rates == pytest.approx({"1": 0.1, "4": 0.1, "6": 0.1}, rel=0.05)


def test_a_compiled_model_is_initialised_and_reported_as_an_eager_one():
    eager, x = snn.Sequential(nn.Linear(20, 30), snn.LIF.from_decay(0.9)), torch.rand(9, 8, 20)
    compiled = torch.compile(copy.deepcopy(eager), backend="eager")
    rates = [list(snn.initialize(net, x).values()) for net in (eager, compiled)]
    assert rates[0] == rates[1]
    assert snn.activity(compiled, x).energy == snn.activity(eager, x).energy
