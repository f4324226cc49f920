"""Three cases in which the gradient from eligibility traces is known, on random neurons."""

import random

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import snntorchlite as snn
from tests.eligibility.chunks import (
    assert_online_is_exact,
    gradients_of,
    loss_weights,
    online,
)

INPUTS, WIDTH = 3, 4
TERMS = [
    lambda a, b: torch.tanh(a) * b.sigmoid(),
    lambda a, b: torch.where(a > b, a, 0.5 * b).tanh(),
    lambda a, b: torch.sin(a - b),
    lambda a, b: a / (1 + a * a + b * b),
]


class RandomNeuron(snn.Neuron):
    """One to three coupled variables, with learned parameters of both shapes and a counter."""

    def __init__(self, seed):
        super().__init__()
        draw = random.Random(seed)
        self.names = ["v", "w", "z"][: draw.randint(1, 3)]
        self.terms = [(draw.choice(TERMS), *draw.choices(self.names, k=2)) for _ in self.names]
        self.has_reset_gradient = draw.random() < 0.5
        self.tau = nn.Parameter(2 + 5 * torch.rand(WIDTH))
        self.coupling = nn.Parameter(torch.tensor(0.3))
        self.threshold = nn.Parameter(0.3 + torch.rand(1))
        self.start = nn.Parameter(torch.rand(WIDTH))

    def initial_state(self, x):
        state = {name: torch.zeros_like(x) + self.start for name in self.names}
        return state | {"count": torch.zeros_like(x, dtype=torch.int32)}

    def step(self, x, state):
        new = {}
        for name, (term, a, b) in zip(self.names, self.terms, strict=True):
            drive = self.coupling * term(state[a], state[b] + x)
            new[name] = torch.exp(-1 / self.tau) * state[name] + drive
        v = new["v"] + x
        spike = self.spike(v - self.threshold - 0.05 * state["count"])
        new["v"] = v - (spike if self.has_reset_gradient else spike.detach()) * self.threshold
        return spike, new | {"count": state["count"] + (spike > 0).to(torch.int32)}


def recurrent_network(seed):
    layer = snn.Recurrent(RandomNeuron(seed), nn.Linear(WIDTH, WIDTH))
    return snn.Sequential(nn.Linear(INPUTS, WIDTH), layer, nn.Linear(WIDTH, 2))


def one_chunk_is_backpropagation(seed, x, chunk_steps):
    model = recurrent_network(seed)[:2].append(nn.Linear(WIDTH, WIDTH))
    model.extend([RandomNeuron(seed + 1), nn.Linear(WIDTH, 2), snn.LeakyIntegrator()])
    assert_online_is_exact(model, x, len(x))


def one_layer_is_exact_in_any_chunks(seed, x, chunk_steps):
    model = snn.Sequential(nn.Linear(INPUTS, WIDTH), RandomNeuron(seed), nn.Linear(WIDTH, 2))
    assert_online_is_exact(model, x, chunk_steps)


def single_steps_are_autograd_with_detached_spikes(seed, x, chunk_steps):
    model = recurrent_network(seed)
    dense, layer, readout = model
    state, spike, spikes = None, torch.zeros(x.shape[1], WIDTH), []
    for current in dense(x):
        spike, state = layer.neuron.step(current + layer.connection(spike.detach()), state)
        spikes.append(spike)
    output = readout(torch.stack(spikes))
    (output * loss_weights(output)).sum().backward()
    expected = output.detach(), gradients_of(model)
    torch.testing.assert_close(online(model, x, 1, output), expected, rtol=1e-8, atol=1e-8)


every_result = pytest.mark.parametrize(
    "result",
    [
        one_chunk_is_backpropagation,
        one_layer_is_exact_in_any_chunks,
        single_steps_are_autograd_with_detached_spikes,
    ],
)


@every_result
@pytest.mark.usefixtures("float64")
@settings(max_examples=8, suppress_health_check=["function_scoped_fixture"])
@given(
    seed=st.integers(0, 10_000),
    steps=st.integers(2, 12),
    batch=st.integers(1, 3),
    chunk_steps=st.integers(1, 7),
)
def test_random_neurons_on_their_tape(result, seed, steps, batch, chunk_steps):
    torch.manual_seed(seed)
    with snn.backend("reference"):  # each new neuron would take seconds to compile
        result(seed, 2 * torch.randn(steps, batch, INPUTS), chunk_steps)


@every_result
@pytest.mark.usefixtures("float64")
@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 5])
def test_random_neurons_on_their_kernels(result, seed):
    with snn.backend("fused"):
        result(seed, 2 * torch.randn(17, 3, INPUTS), 5)
