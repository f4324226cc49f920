"""STDP on a 784 × 400 layer, 250 steps at 2% activity, on the CPU"""

import math
from collections.abc import Iterator
from functools import partial

import psutil
import torch
from spikingjelly.activation_based import learning
from torch import Tensor, nn

import snntorchlite as snn

from .measuring import Figure, in_ms, race


@torch.no_grad()
def measure(device: torch.device) -> Iterator[Figure]:
    pre, post = ((torch.rand(250, 1, size) < 0.02).float() for size in (784, 400))
    layer, tau = (
        nn.Linear(784, 400, bias=False),
        1 / (1 - math.exp(-1 / 20)),
    )  # the peer's is Euler's
    peer = learning.STDPLearner(
        "m", layer, nn.Identity(), tau, tau, lambda w: 0.006, lambda w: 0.005
    )
    rule = snn.STDP(layer, bounds="hard")

    def theirs() -> Tensor:
        peer.reset()
        peer.in_spike_monitor.records.append(pre)
        peer.out_spike_monitor.records.append(post)
        return peer.step(on_grad=False)

    before = layer.weight.clone()
    rule(pre, post)
    # The peer also counts a simultaneous pair as depression.
    expected = theirs() + 0.006 * post[:, 0].T @ pre[:, 0]
    torch.testing.assert_close(layer.weight - before, expected, atol=1e-5, rtol=1e-3)
    times = race({"snntorchlite": partial(rule, pre, post), "SpikingJelly": theirs})
    yield Figure(
        "against SpikingJelly", times["SpikingJelly"] / times["snntorchlite"], detail=in_ms(times)
    )

    process, state, sizes = psutil.Process(), None, []
    for _ in range(100):
        state = rule(pre, post, state)
        sizes.append(process.memory_info().rss)
    yield Figure(
        "growth of memory over 100 times the steps", (max(sizes) - sizes[0]) / 2**20, "MiB"
    )
