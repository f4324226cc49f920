"""Izhikevich's pulse-coupled cortex (IEEE Transactions on Neural Networks 14, 2003)."""

import torch
from torch import Tensor

from .._checks import NON_NEGATIVE, check
from ..neurons.izhikevich import Izhikevich
from ..synapses.sparse_connections import SparseConnections, check_fits
from .sparse import SparseNetwork


class Cortex(SparseNetwork):
    """Noisy Izhikevich neurons, the first 80% excitatory, with dt = 1 ms and the half-step scheme.

    With r uniform in [0, 1) for each neuron:

        excitatory: a = 0.02, b = 0.2, c = −65 + 15 r², d = 8 − 6 r², noise 5, weights U(0, 0.5)
        inhibitory: a = 0.02 + 0.08 r, b = 0.25 − 0.05 r, c = −65, d = 2, noise 2, weights U(−1, 0)

    The default is the paper's network. `Cortex(10_000, 100, 3.0)` is the large one.

    Args:
        neurons: how many.
        fan_out: each neuron's number of random targets; all neurons by default.
        weight_scale: a factor on the weights.
        seed: decides the neurons, the synapses and the noise.
    """

    def __init__(
        self,
        neurons: int = 1000,
        fan_out: int | None = None,
        weight_scale: float = 1.0,
        seed: int = 0,
    ) -> None:
        fan_out = neurons if fan_out is None else fan_out
        check_fits(neurons, neurons * fan_out)
        check("weight_scale", weight_scale, NON_NEGATIVE)
        generator = torch.Generator().manual_seed(seed)
        excitatory = torch.arange(neurons) < neurons * 4 // 5
        r = torch.rand(neurons, generator=generator)
        neuron = Izhikevich(
            a=torch.where(excitatory, 0.02, 0.02 + 0.08 * r),
            b=torch.where(excitatory, 0.2, 0.25 - 0.05 * r),
            c=torch.where(excitatory, -65 + 15 * r**2, -65),
            d=torch.where(excitatory, 8 - 6 * r**2, 2),
            method="half_step",
        )

        def weights(source: Tensor) -> Tensor:
            largest = weight_scale * torch.where(excitatory, 0.5, -1.0)
            return largest[source] * torch.rand(len(source), generator=generator)

        connections = SparseConnections.random(neurons, fan_out, weights, generator=generator)
        super().__init__(neuron, connections, noise=torch.where(excitatory, 5.0, 2.0), seed=seed)
