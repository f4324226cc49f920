import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import snntorchlite as snn


@given(times=st.sets(st.integers(0, 99), max_size=8))
def test_the_double_exponential_is_its_closed_form(times):
    spikes, t = torch.zeros(100, 1), torch.arange(100.0)
    expected = torch.zeros(100)
    for time in times:
        spikes[time] = 1
        age = (t - time).clamp(min=0) * 0.1
        expected += torch.exp(-age / 5) - torch.exp(-age / 1.25)
    assert_close(snn.DoubleExponential(dt=0.1)(spikes.bool())[:, 0], expected, atol=1e-4, rtol=0)


def test_a_rise_slower_than_the_decay_is_refused():
    with pytest.raises(ValueError, match="tau_rise must be below"):
        snn.DoubleExponential(1.0, 2.0)


def test_the_decay_current_is_its_closed_form():
    k, t = torch.randn(2, 3), torch.arange(50.0)[:, None, None] * 0.5
    current = snn.DecayCurrent(tau=5.0, gain=7.0, dt=0.5)(k.expand(50, 2, 3))
    assert_close(current, 7 * k * torch.exp(-t / 5))


def test_the_filter_bank_is_a_cross_correlation():
    weight, x = torch.randn(4, 2, 3), torch.rand(5, 6, 7, 9)
    expected = torch.nn.functional.conv2d(x.view(30, 1, 7, 9), weight[:, None])
    assert_close(snn.FilterBank(weight)(x), expected.view(5, 6, 4, 6, 7))


def test_the_published_filters():
    weight = snn.FilterBank().weight
    assert weight.shape == (12, 3, 3)
    assert weight[0].tolist() == [[-7500, 12500, -7500]] * 3
    assert (weight > 0).sum((1, 2)).tolist() == [3] * 12


def test_inhibition_reaches_the_others_one_step_later():
    x = torch.zeros(3, 1, 3)
    x[0, 0, :2] = 1
    layer = snn.LateralInhibition(snn.LIF.from_decay(0.0), weight=-0.25)
    v = layer.run(x, record=["v"]).traces["v"][:, 0]
    assert v.tolist() == [[0, 0, 0], [-0.25, -0.25, -0.5], [0, 0, 0]]


@given(share=st.floats(0, 0.15), bias=st.booleans())
def test_event_linear_is_linear(share, bias):
    layer, x = snn.EventLinear(50, 7, bias), torch.rand(9, 4, 50) * (torch.rand(9, 4, 50) < share)
    runs = []
    for output in (layer(x), torch.nn.functional.linear(x, layer.weight, layer.bias)):
        runs.append((output, torch.autograd.grad(output.sin().sum(), list(layer.parameters()))))
    assert_close(*runs)
