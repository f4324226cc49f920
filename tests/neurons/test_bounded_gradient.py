import copy

import pytest
import torch
from torch.testing import assert_close

import snntorchlite as snn
from tests.zoo import results_and_gradients

METHODS = ["euler", "half_step", "u_first"]
PRESETS = ["typical", "RS", "IB", "CH", "FS", "LTS", "TC", "RZ"]


def arctan_slope(distance, width):
    return 1 / width / (1 + (torch.pi * distance / width) ** 2)


def gradient_of_count(neuron, x):
    x = x.detach().requires_grad_()
    with snn.backend("reference"):
        return torch.autograd.grad(neuron(x).sum(), x)[0]


def izhikevich_by_hand(currents, dt, bounded):
    """The spike count's gradient for the default neuron, by carrying ∂v/∂x and ∂u/∂x forward."""
    v, u = -65.0, -13.0
    dv, du, gradient = torch.zeros(3, len(currents))
    for current, dx in zip(currents.tolist(), torch.eye(len(currents)), strict=True):
        slope = 1 + dt * (0.08 * v + 5)
        if bounded and abs(slope) > 1:
            slope = 1
        dv, du = slope * dv + dt * (dx - du), du + dt * 0.02 * (0.2 * dv - du)
        v, u = v + dt * (0.04 * v * v + 5 * v + 140 - u + current), u + dt * 0.02 * (0.2 * v - u)
        gradient = gradient + arctan_slope(v - 30, 95 if bounded else 1) * dv
        if v >= 30:
            v, u, dv = -65.0, u + 2, 0 * dv
    return gradient


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("dt", [1.0, 0.25])
def test_izhikevich_gradients_follow_the_recursion(dt, bounded, float64):
    x = 10 + 10 * torch.rand(40)
    x[20:23] = -45  # at dt = 1, this takes the slope below −1
    found = gradient_of_count(snn.Izhikevich(dt=dt, bounded_gradient=bounded), x)
    assert_close(found, izhikevich_by_hand(x, dt, bounded), rtol=1e-6, atol=1e-12)


def test_hodgkin_huxley_passes_back_only_the_decay_of_its_membrane(float64):
    x = torch.full((40,), 15.0, requires_grad=True)
    with snn.backend("reference"):
        out = snn.HodgkinHuxley(0.1, bounded_gradient=True).run(x, record=["m", "h", "n"])
    m, h, n = (out.traces[name].detach() for name in "mhn")
    conductance = 120 * m**3 * h + 36 * n**4 + 0.3
    decay = torch.exp(-0.1 * conductance)
    later_decay = torch.stack([decay[t + 1 :].prod() for t in range(40)])
    assert out.spikes.any()
    (found,) = torch.autograd.grad(out.state["v"], x)
    assert_close(found, (1 - decay) / conductance * later_decay, rtol=1e-6, atol=0)


def izhikevich(method):
    return lambda **options: snn.Izhikevich.preset(PRESETS, method=method, **options)


def axon(**options):
    return snn.HodgkinHuxley(0.5, **options)


@pytest.mark.parametrize("build", [*map(izhikevich, METHODS), axon], ids=[*METHODS, "axon"])
def test_the_bound_changes_no_value_and_keeps_gradients_small(build):
    x = torch.linspace(-40, 40, 20)[:, None] + torch.randn(100, 20, 8)
    with snn.backend("reference"):
        expected = build().run(x, record=["v"])
        assert_close(build(bounded_gradient=True).run(x, record=["v"]), expected, rtol=0, atol=0)
    assert expected.spikes.any()
    assert gradient_of_count(build(bounded_gradient=True), x).abs().max() < 5


def test_strong_inhibition_gives_the_axon_no_nan():
    x = torch.tensor([-1e3, -1e5]).expand(30, 2)
    assert gradient_of_count(axon(bounded_gradient=True), x).isfinite().all()


def test_the_bound_fuses():
    """`half_step` applies it twice in a step."""
    neuron, x = izhikevich("half_step")(bounded_gradient=True), 30 * torch.rand(8, 2, 8).double()
    with snn.backend("fused"):
        fused = results_and_gradients(neuron, x)
    with snn.backend("reference"):
        assert_close(fused, results_and_gradients(neuron, x))


@pytest.mark.parametrize(("model", "width"), [(snn.Izhikevich, 95), (snn.HodgkinHuxley, 250)])
def test_the_surrogate_the_state_dict_and_older_modules(model, width):
    bounded, own = model(bounded_gradient=True), snn.surrogate.Triangle(40.0)
    assert bounded.surrogate == snn.surrogate.ArcTan(2 / width)
    assert model(bounded_gradient=True, surrogate=own).surrogate is own
    bounded.load_state_dict(model().state_dict())
    assert "bounded_gradient=True" in repr(copy.deepcopy(bounded))
    older = model()
    del older.bounded_gradient
    assert older.bounded_gradient is False
    with pytest.raises(ValueError, match="bounded_gradient"):
        model(bounded_gradient="no")
