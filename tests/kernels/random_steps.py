"""Neurons with a seeded random `step`, which between them use the whole table of operations."""

import random

import torch
from torch import nn
from torch.nn import functional as F

import snntorchlite as snn

OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: 0.5 - a - 2 * b,
    lambda a, b: torch.sub(a, b, alpha=0.3) * b,
    lambda a, b: a / (b * b + 1),
    lambda a, b: a**3 - (b.abs() + 1) ** -2,
    lambda a, b: (a.abs() + 0.5) ** 1.7 + 1.5**b,
    lambda a, b: (a.square() + 1) ** b.tanh(),
    lambda a, b: torch.where((a > b) & ~(b <= -0.3), a, 0.25),
    lambda a, b: torch.logical_or(a < 0.1, b >= 0.2).to(a.dtype) * a,
    lambda a, b: torch.logical_xor(a != b, torch.logical_not(b > 0)) * b,
    lambda a, b: a.clamp(-0.4, 0.6) + b.clamp(min=a),
    lambda a, b: torch.minimum(a, b) - torch.maximum(a, 0.5 * b),
    lambda a, b: a.abs() * b.sign(),
    lambda a, b: torch.exp(-a * a) + torch.expm1(b.tanh()),
    lambda a, b: torch.log(a * a + 0.5) + torch.log1p(b * b),
    lambda a, b: torch.sqrt(a * a + 1) * torch.rsqrt(b * b + 2),
    lambda a, b: torch.sigmoid(a) * torch.tanh(b),
    lambda a, b: F.softplus(a, beta=2) - F.relu(b) + F.hardtanh(a),
    lambda a, b: torch.sin(3 * a) * torch.cos(b),
    lambda a, b: torch.atan(4 * a) + b.detach(),
    lambda a, b: (3.3 * a).to(torch.int32).to(a.dtype) * 0.1 + (2.7 * b).floor() - a.ceil(),
    lambda a, b: torch.lerp(a, b, 0.3).masked_fill(b > 0.7, -0.2),
    lambda a, b: torch.addcmul(a, a, b, value=0.5) + torch.ones_like(a) / 3,
    lambda a, b: (a.double() * 0.1).type_as(b) + a.clone().mul_(b),
]
PER_STEP = 4
SEEDS = range(len(OPERATIONS) // PER_STEP)


class RandomNeuron(snn.Neuron):
    """For input [T, batch, 3, 7]. Consecutive seeds take the operations in turn."""

    def __init__(self, seed):
        super().__init__()
        chance = random.Random(seed)
        order = random.Random(seed // len(SEEDS)).sample(range(len(OPERATIONS)), len(OPERATIONS))
        start = seed % len(SEEDS) * PER_STEP
        self.program = [(op, chance.randrange(6)) for op in order[start : start + PER_STEP]]
        self.scalar = nn.Parameter(torch.tensor(0.7))
        self.per_channel = nn.Parameter(torch.randn(3, 1))
        self.per_neuron = nn.Parameter(torch.randn(3, 7))

    def initial_state(self, x):
        count = torch.zeros_like(x, dtype=torch.int64)
        return {"v": torch.zeros_like(x), "u": x * 0.1, "count": count, "fired": x > 9}

    def step(self, x, state):
        others = [x, state["u"], state["v"], self.per_channel.softmax(0), self.per_neuron, x * x]
        value = self.scalar * state["v"] + x
        for op, other in self.program:
            value = torch.atan(OPERATIONS[op](value, others[other] + 0.1 * x)) + 0.1 * value
        spike = self.spike(value - self.scalar.square() * 0.5)
        return spike, {
            "v": value * (1 - spike) + 0.01 * state["count"].to(x.dtype),
            "u": torch.where(state["fired"], state["v"], state["u"] * 0.9),
            "count": state["count"] + (spike > 0),
            "fired": spike > 0,
        }
