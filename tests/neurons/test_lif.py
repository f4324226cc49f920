import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn
from tests.zoo import BRIAN2, learned


@pytest.mark.parametrize("backend", ["reference", "fused"])
def test_spikes_fall_on_brian2s_steps(backend, float64):
    case = dict(BRIAN2["lif"])
    steps, currents, expected = (case.pop(key) for key in ("steps", "currents", "spike_steps"))
    with snn.backend(backend):
        spikes = snn.LIF(**case)(torch.tensor(currents).expand(steps, -1))
    assert [train.nonzero()[:, 0].tolist() for train in spikes.T] == expected


@given(tau=st.floats(2, 50), drive=st.floats(1.05, 20), hold=st.integers(0, 8))
def test_the_period_follows_the_closed_form(tau, drive, hold):
    lif = snn.LIF(
        torch.tensor(tau, dtype=torch.float64), refractory=torch.tensor(hold * 0.5), dt=0.5
    )
    times = lif(torch.full((1000, 1), drive, dtype=torch.float64))[:, 0].nonzero()[:, 0]
    charging = -tau / 0.5 * math.log(1 - 1 / drive)
    assert charging - 1e-6 <= times[0] + 1 <= charging + 1 + 1e-6
    assert (times.diff() == times[0] + 1 + hold).all()


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("heun", 2), ("exact", None)])
def test_order_of_convergence(method, order, float64):
    errors = []
    for dt in (0.2, 0.1):
        v = snn.LeakyIntegrator(10.0, 2.0, -1.0, method, dt)(torch.ones(round(10 / dt), 1))
        errors.append(abs(v[-1].item() - (-1 + 2 * (1 - math.exp(-1)))))
    if order:
        assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)
    else:
        assert max(errors) < 1e-14


def test_from_decay_by_hand():
    x = torch.tensor([0.5, 0.75, 0.5, 1.25])[:, None]
    out = snn.LIF.from_decay(0.5).run(x, record=["v"])
    assert out.spikes[:, 0].tolist() == [0, 1, 0, 1]
    assert out.traces["v"][:, 0].tolist() == [0.5, 0, 0.5, 0]
    out = snn.LIF.from_decay(0.5, reset="subtract", v_floor=0.25).run(x - 0.5, record="v")
    assert out.traces["v"][:, 0].tolist() == [0.25, 0.375, 0.25, 0.875]
    assert snn.LIF.from_decay(1.0, reset="subtract").run(x).state["v"].item() == 1.0


def test_an_attached_reset_changes_gradients_only():
    x = torch.rand(10, 4, requires_grad=True)
    spikes = [snn.LIF.from_decay(0.9, detach_reset=flag)(x) for flag in (True, False)]
    assert torch.equal(*spikes)
    assert not torch.allclose(*(torch.autograd.grad(s.sum(), x)[0] for s in spikes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0.0}, "dt must be positive"),
        ({"tau_mem": -1.0}, "tau_mem must be positive"),
        ({"tau_mem": torch.tensor([1.0, math.nan])}, "tau_mem must be positive"),
        ({"refractory": -1.0}, "refractory must be zero or more"),
        ({"v_reset": 2.0}, "above the threshold"),
        ({"method": "rk4"}, "'exact', 'euler', 'heun'"),
    ],
)
def test_bad_constants_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        snn.LIF(**options)


def test_a_constant_that_does_not_broadcast_is_named():
    with pytest.raises(ValueError, match=r"v_threshold has shape \[3\].*\[2, 3, 4, 4\]"):
        snn.LIF(v_threshold=torch.ones(3))(torch.rand(5, 2, 3, 4, 4))


def test_changes_after_the_first_call_are_honoured():
    lif, x = snn.LIF(), torch.full((30, 1), 3.0)
    lif(x)
    lif.v_threshold.fill_(2.0)
    lif.tau_mem, lif.refractory, lif.dt = 4.0, 1.0, 0.5
    assert torch.equal(lif(x), snn.LIF(4.0, v_threshold=2.0, refractory=1.0, dt=0.5)(x))


def test_a_subclass_keeps_its_own_step():
    class Doubled(snn.LIF):
        def step(self, x, state):
            return super().step(2 * x, state)

    x = torch.rand(10, 4)
    assert torch.equal(Doubled.from_decay(0.9)(x), snn.LIF.from_decay(0.9)(2 * x))


@pytest.mark.parametrize("push", [1e9, -1e9])
@pytest.mark.parametrize("name", ["tau_mem", "decay"])
def test_a_learned_time_constant_survives_a_huge_step_and_moves_back(name, push):
    lif = snn.LIF(learned(10.0)) if name == "tau_mem" else snn.LIF.from_decay(learned(0.9))
    (parameter,) = lif.parameters()
    parameter.data += push
    x, optimiser = torch.rand(20, 8) * 0.1, torch.optim.Adam([parameter], lr=0.05, eps=1e-12)
    start = getattr(lif, name).item()
    assert start > 0 if name == "tau_mem" else 0 <= start <= 1
    trace = lif.run(x, record=["v"]).traces["v"]
    towards_the_middle = 1 if (push > 0) == (name == "decay") else -1
    (towards_the_middle * trace.sum()).backward()
    optimiser.step()
    assert trace.isfinite().all()
    assert (getattr(lif, name).item() - start) * push < 0


def test_half_precision_modules_keep_exact_constants():
    assert_close(snn.LIF.from_decay(0.999).bfloat16().decay, torch.tensor(0.999))


def test_five_default_layers_fire_and_have_gradients():
    layers = [m for _ in range(5) for m in (nn.Linear(100, 100), snn.LIF.from_decay(0.9))]
    net, x = nn.Sequential(*layers), torch.rand(50, 16, 100)
    net(x).sum().backward()
    assert all(layer.weight.grad.abs().sum() > 0 for layer in layers[::2])
    report = snn.activity(net, x)
    assert len(report.layers) == 5
    assert report.silent == report.saturated == []


def test_a_learned_time_constants_bounds_follow_a_loaded_dt():
    lif = snn.LIF(learned(10.0))
    lif.load_state_dict(snn.LIF(learned(0.5), dt=0.1).state_dict())
    assert lif.tau_mem == 0.5
