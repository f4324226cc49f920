import copy
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn


@pytest.fixture(autouse=True)
def no_compiling():
    with snn.backend("reference"):
        yield


def initialize(neuron, rate=0.1):
    net = snn.Sequential(dense=nn.Linear(20, 50), cells=neuron)
    return snn.initialize(net, 10 * torch.rand(64, 20).expand(60, 64, 20), rate)


def strongly_recurrent():
    """With a slope of 1 everywhere, a silent neuron's gradient grows by 0.9 + 1 in each step."""
    connection = nn.Linear(50, 50)
    nn.init.eye_(connection.weight)
    return snn.Recurrent(snn.LIF.from_decay(0.9, surrogate=torch.ones_like), connection)


class Unstable(snn.Neuron):
    def initial_state(self, x):
        return {"v": torch.zeros_like(x)}

    def step(self, x, state):
        v = state["v"] + x + 9 * (state["v"] - state["v"].detach())
        spike = self.spike(v - 1)
        return spike, {"v": v - spike.detach()}


@pytest.mark.filterwarnings("ignore:no scale of the weights")
@pytest.mark.parametrize(
    ("build", "rate", "message"),
    [
        (snn.Izhikevich, 0.1, "Izhikevich with bounded_gradient=True"),
        (lambda: snn.HodgkinHuxley(1.0), 0.01, "HodgkinHuxley with bounded_gradient=True"),
        (strongly_recurrent, 0.3, "recurrent weights"),
        (Unstable, 0.1, "overflows.*detach"),
    ],
)
def test_the_warning_names_the_layer_and_the_remedy(build, rate, message):
    with pytest.warns(UserWarning, match=rf"explodes.*: cells \(.*{message}") as seen:
        initialize(build(), rate)
    assert seen[-1].filename == __file__


@pytest.mark.parametrize(
    "build",
    [
        lambda: snn.Izhikevich(bounded_gradient=True),
        lambda: snn.LIF.from_conductance(300.0, 30.0, v_rest=-70.0, v_threshold=20.0),
        lambda: snn.LIF.from_decay(1.0, v_threshold=1000.0, reset="subtract"),
        lambda: snn.Recurrent(snn.LIF(), nn.Linear(50, 50)),
        snn.IntegerLIF,
    ],
)
def test_healthy_layers_get_no_warning(build):
    with warnings.catch_warnings(action="error"):
        initialize(build())


def test_a_layer_with_nothing_to_train_before_it_gets_no_warning():
    net = snn.Sequential(snn.Izhikevich(), nn.Linear(50, 50), snn.LIF())
    with warnings.catch_warnings(record=True, action="always") as seen:
        snn.initialize(net, 40 * torch.randn(16, 50).expand(30, 16, 50))
    assert not any("explodes" in str(warning.message) for warning in seen)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_any_mode_gives_the_same_result_and_leaves_no_trace(mode):
    net = snn.Sequential(nn.Linear(20, 50), nn.BatchNorm1d(50), snn.Izhikevich())
    net[1].requires_grad_(False)
    twin, x = copy.deepcopy(net), torch.rand(16, 20).expand(30, 16, 20)
    with pytest.warns(UserWarning, match="explodes"):
        rates = snn.initialize(twin, x)
    random_state = torch.get_rng_state()
    with mode(), pytest.warns(UserWarning, match="explodes"):
        assert snn.initialize(net, x.clone()) == pytest.approx(rates, rel=0.05)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert all(parameter.grad is None for parameter in net.parameters())
    assert_close(net[1].running_mean, torch.zeros(50))
