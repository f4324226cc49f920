"""Classes such as a user would write. Stored files name them, so they must not move or change."""

from functools import partial

import torch
from torch import nn

import snntorchlite as snn


class BranchedANN(nn.Module):
    """Has a skip, a concatenation, both kinds of pooling, a slice and a softmax."""

    def __init__(self):
        super().__init__()
        self.first = nn.Conv2d(1, 2, 3, padding=1)
        self.second = nn.Conv2d(2, 2, 3, padding=1)
        self.norm = nn.BatchNorm2d(2)
        self.relu = nn.ReLU()
        self.dropout = nn.Dropout(0.2)
        self.output = nn.Linear(24, 3)

    def forward(self, x):
        x = self.relu(self.first(x - 0.25))
        y = self.relu(self.norm(self.second(x)) + x)
        both = torch.cat([nn.functional.max_pool2d(y, 2), nn.functional.avg_pool2d(x, 2)], 1)
        return self.output(self.dropout(both[:, :, 1:].flatten(1))).softmax(1)


class SkippingLIF(snn.LIF):
    """Its `forward` maps a sequence to a sequence, so `run` and `step` go through it."""

    def forward(self, x):
        return super().forward(x) + 0.5 * x


class CountingNet(snn.Sequential):
    """Its `forward` sums over time, so `run` and `step` leave it out."""

    def forward(self, x):
        return super().forward(x).sum(0)


class FunctionHolder(nn.Module):
    """Keeps public functions as attributes, which a pickle stores by their paths."""

    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(4, 4)
        self.project = partial(snn.across_time, self.linear)
        self.lif = snn.LIF.from_decay(0.9)
        self.penalty = partial(snn.losses.rate_penalty, target=0.1)

    def forward(self, x):
        return self.lif(self.project(x) + x)


class SmallClassifier(snn.models.Classifier):
    def __init__(self):
        super().__init__(6, 3, {"count": snn.CountReadout()}, "count")
        self.encoder = snn.ConstantEncoder(4.0, 1.0)
        self.layers = snn.Sequential(nn.Flatten(), nn.Linear(36, 3), snn.LIF.from_decay(0.9))

    def simulate(self, images):
        spikes = self.layers(self.encoder(images, 8))
        return snn.models.Response(spikes, {"output": spikes.sum(0)})
