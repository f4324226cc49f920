import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn


def trial(steps=30, batch=2):
    inputs = torch.rand(steps, batch, 6)
    inputs[:3] = 0
    return inputs, *(torch.rand(2, steps, batch, 4) < 0.3).float()


def test_the_change_is_the_published_sum():
    inputs, spikes, target = trial()
    layer = nn.Linear(6, 4, bias=False)
    expected = layer.weight.detach().clone()
    for b in range(2):
        d = torch.zeros(6)
        for t in range(30):
            d = d * math.exp(-0.1) + inputs[t, b] * 0.1 / 300
            if d.norm() > 0:
                expected += 20 * torch.outer(target[t, b] - spikes[t, b], d / d.norm())
    snn.NormAD(layer, learning_rate=20.0, dt=0.1)(inputs, spikes, target)
    assert_close(layer.weight, expected, atol=1e-4, rtol=1e-4)


def test_pieces_add_up_and_eval_changes_nothing():
    layer, data = nn.Linear(6, 4), trial()
    rule, before = snn.NormAD(layer).eval(), layer.weight.clone()
    first, state = rule.change(*(part[:11] for part in data))
    second, _ = rule.change(*(part[11:] for part in data), state)
    assert_close(first + second, rule(*data), atol=1e-3, rtol=1e-4)
    assert torch.equal(layer.weight, before)


def test_shapes_that_would_broadcast_are_refused():
    inputs, spikes, target = trial()
    with pytest.raises(ValueError, match=r"\[30, 1, 4\]"):
        snn.NormAD(nn.Linear(6, 4))(inputs, spikes, target[:, :1])


def test_it_teaches_one_neuron_a_target_train():
    inputs = snn.DoubleExponential(dt=0.5)(torch.rand(200, 1, 300) < 0.02)
    target = torch.zeros(200, 1, 1)
    target[[40, 95, 120, 170]] = 1
    layer, neuron = nn.Linear(300, 1, bias=False), snn.LIF(refractory=2.0, dt=0.5)
    nn.init.zeros_(layer.weight).requires_grad_(False)
    rule = snn.NormAD(layer, learning_rate=0.3, dt=0.5)
    for _ in range(300):
        spikes = neuron(layer(inputs))
        if not rule(inputs, spikes, target).any():
            break
    assert torch.equal(spikes, target)
