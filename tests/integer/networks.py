"""Networks for the tests of integers, and random ones whose neurons have an integer form."""

import random

import torch
from torch import nn

import snntorchlite as snn
from tests.export.test_c_networks import Joined, with_statistics
from tests.kernels.random_steps import OPERATIONS

# Those of the table that need no function such as `exp`, and no division by a variable.
_INTEGER_OPERATIONS = [OPERATIONS[n] for n in (0, 1, 2, 7, 8, 9, 10, 11, 12, 20, 21, 22, 23)]


class RandomPolynomialNeuron(snn.Neuron):
    """For input [T, batch, 3, 7]."""

    def __init__(self, seed):
        super().__init__()
        chance = random.Random(seed)
        self.program = [(chance.randrange(13), chance.randrange(4)) for _ in range(3)]
        self.decay = nn.Parameter(torch.rand(3, 1))
        self.offset = nn.Parameter(torch.randn(3, 7))

    def initial_state(self, x):
        count = torch.zeros_like(x, dtype=torch.int64)
        return {"v": torch.zeros_like(x), "count": count, "fired": count > 0}

    def step(self, x, state):
        others = [x, state["v"], self.offset, x * x / 3]
        value = self.decay * state["v"] + x
        for op, other in self.program:
            value = _INTEGER_OPERATIONS[op](value, others[other] + 0.1 * x).clamp(-2, 2) + x / 7
        spike = self.spike(value - 0.3)
        v = torch.where(state["fired"], 0, value) + 0.01 * state["count"].to(x.dtype)
        return spike, {"v": v, "count": state["count"] + (spike > 0), "fired": spike > 0}


def random_block(chance, depth=0):
    """A module from [T, batch, 3, 7] to the same shape."""

    def neuron():
        return RandomPolynomialNeuron(chance.randrange(10**6))

    norm = with_statistics(nn.BatchNorm1d(3))
    blocks = [
        lambda: snn.Sequential(nn.Linear(7, 7), neuron()),
        lambda: snn.Sequential(nn.Conv1d(3, 3, 3, padding=1), norm, neuron()),
        lambda: snn.Sequential(nn.MaxPool1d(3, 1, 1), neuron(), snn.DoubleExponential()),
        lambda: snn.Sequential(nn.AvgPool1d(3, 1, 1), snn.Delay(chance.randint(1, 4)), neuron()),
        lambda: snn.Recurrent(neuron(), nn.Linear(7, 7)),
        lambda: snn.Recurrent(snn.LeakyIntegrator(), nn.ConvTranspose1d(3, 3, 1)),
        lambda: snn.LateralInhibition(neuron(), -0.2),
    ]
    if depth < 2:
        blocks.append(lambda: Joined(random_block(chance, depth + 1), concatenates=False))
        blocks.append(lambda: Joined(random_block(chance, depth + 1), concatenates=True))
    return chance.choice(blocks)()


def recurrent_network():
    return snn.Sequential(
        dense=nn.Linear(5, 16),
        lif=snn.Recurrent(snn.LIF.from_decay(0.8, v_threshold=0.5), nn.Linear(16, 16)),
        delay=snn.Delay(2.0),
        output=nn.Linear(16, 3),
        integrator=snn.LeakyIntegrator(3.0),
    )
