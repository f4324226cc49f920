"""Without gradients, a container steps its neurons by their kernels, and nobody can tell."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite.core import step_kernel

NEURONS = {
    "decay": lambda: snn.LIF.from_decay(0.9),
    "refractory": lambda: snn.LIF(3.0, refractory=2.0, v_floor=-0.5),
    "per neuron": lambda: snn.LIF(nn.Parameter(torch.rand(6) + 2)),
    "float64 parameter": lambda: snn.LIF(torch.rand(6).double() + 2),
    "adaptive": snn.AdaptiveLIF,
    "integrator": snn.LeakyIntegrator,
    "inhibited": lambda: snn.LateralInhibition(snn.LIF(2.0), -0.25),
}


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def assert_steps_as_reference(net, x, state):
    before = {name: value.clone() for name, value in state.items()}
    result = net.step(x, state)
    assert_close(state, before, rtol=0, atol=0)
    with snn.backend("reference"):
        assert_close(result, net.step(x, state), rtol=0, atol=0)
    return result[1]


@pytest.mark.parametrize("make", NEURONS.values(), ids=list(NEURONS))
def test_each_step_is_exactly_that_of_plain_pytorch(make):
    net = snn.Sequential(nn.Linear(4, 6), make())
    for batch in (1, 3):
        state = net.initial_state(torch.zeros(batch, 4))
        for x in torch.randn(12, batch, 4) * 5:
            state = assert_steps_as_reference(net, x, state)


def test_the_kernel_is_used_and_follows_every_change(route):
    lif, x = snn.LIF.from_decay(nn.Parameter(torch.tensor(0.9))), torch.rand(1, 5)
    net, state = snn.Sequential(lif), {"0.v": torch.rand(1, 5)}
    assert (step_kernel.step_by_kernel(lif, x, {"v": x}) is None) == bool(route)
    for change in (
        lambda: lif.decay.data.fill_(0.5),
        lambda: lif.decay.data.fill_(7.0),  # which is clamped to 1
        lambda: lif.v_threshold.fill_(0.25),
        lambda: setattr(lif, "reset", "subtract"),
        lambda: setattr(lif, "spike", lambda v: torch.ones_like(v)),
    ):
        net.step(x, state)
        change()
        assert_steps_as_reference(net, x, state)
        step_kernel._kept.clear()  # so that the next change meets a kernel, and not the wait


def test_a_neuron_that_changes_at_every_step_is_rarely_compiled(monkeypatch):
    lif, state, made = snn.LIF(), None, []
    net = snn.Sequential(lif)
    monkeypatch.setattr(step_kernel, "_make_kernel", lambda *_: made.append(1))
    for t in range(600):
        lif.v_threshold.fill_(1 + t)
        _, state = net.step(torch.ones(1, 2), state)
    assert len(made) <= 3


def test_a_state_of_another_batch_still_gets_its_warning():
    net = snn.Sequential(snn.LIF())
    _, state = net.step(torch.ones(1, 2), None)
    net.step(torch.ones(3, 2), None)
    with pytest.warns(UserWarning, match="state=None"):
        net.step(torch.ones(3, 2), state)
