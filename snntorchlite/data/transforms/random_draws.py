"""Random numbers for data augmentation.

A run is reproducible only while the random numbers are drawn in the same order. A process
that has a `Shard` of a batch therefore draws the whole batch's numbers, and uses those of its own
samples.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..examples.base import Shard


class Draws(NamedTuple):
    generator: torch.Generator
    shard: Shard

    def uniform(self, *shape: int) -> Tensor:
        """Draw [samples, *shape] uniformly from −1 to 1."""
        return self.fraction(*shape) * 2 - 1

    def fraction(self, *shape: int) -> Tensor:
        """Draw [samples, *shape] uniformly from 0 to 1."""
        return torch.rand(self.shard.batch_size, *shape, generator=self.generator)[
            self.shard.samples
        ]

    def normal_like(self, x: Tensor) -> Tensor:
        """Draw standard normal values in the shape of x [T, samples, channels]."""
        steps, _, channels = x.shape
        values = torch.randn(steps, self.shard.batch_size, channels, generator=self.generator)
        return values[:, self.shard.samples]
