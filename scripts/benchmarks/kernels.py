"""a user's own neuron, the first call, and scaling"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import snntorchlite as snn

from .measuring import Figure, both_passes, check_same, in_ms, kept_bytes, race

FIRST_CALL = """
import time, torch, snntorchlite as snn
x = torch.rand(100, 32, 512, device="{device}", requires_grad=True)
start = time.perf_counter()
snn.LIF.from_decay(0.9).to(x.device)(x).sum().backward()
x.grad.sum().item()
print(time.perf_counter() - start)
"""


class AdaptiveExponential(snn.Neuron):
    """Three state variables and an exponential."""

    def initial_state(self, x: Tensor) -> dict[str, Tensor]:
        return {name: torch.zeros_like(x) for name in ("i", "v", "w")}

    def step(self, x: Tensor, state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        i = 0.8 * state["i"] + x
        v = state["v"] + 0.1 * (0.2 * torch.exp(state["v"] - 1) - state["v"] - state["w"] + i)
        spike = self.spike(v - 1)
        return spike, {"i": i, "v": v * (1 - spike), "w": 0.98 * state["w"] + 0.1 * spike}


def measure(device: torch.device) -> Iterator[Figure]:
    def passes(layer: snn.Neuron, *shape: int) -> partial:
        x = torch.rand(shape, device=device, requires_grad=True)
        return partial(both_passes, layer, x, torch.rand_like(x))

    fused = passes(AdaptiveExponential(), 300, 32, 512)
    reference = snn.backend("reference")(fused)
    for ours, theirs in zip(fused(), reference(), strict=True):
        check_same("the reference loop", ours, theirs)
    times = race({"fused": fused, "reference": reference})
    ratio = times["reference"] / times["fused"]
    yield Figure("a user's neuron at [300, 32, 512] against its loop", ratio, detail=in_ms(times))

    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", FIRST_CALL.format(device=device)]
        environment = os.environ | {"SNNTORCHLITE_CACHE": cache, "TRITON_CACHE_DIR": cache}
        for what in ("first call", "first call, from the disk cache"):
            yield Figure(what, float(subprocess.check_output(command, env=environment)), "s")

    lif = snn.LIF.from_decay(0.9).to(device)
    # Even the smallest is past the pool of freed buffers. Needs 9 GB.
    noise, runs = torch.rand(1000 * 64 * 10_752, device=device), {}
    for name, steps, width in (("base", 100, 10_752), ("T", 1000, 10_752), ("N", 100, 107_520)):
        x = noise[: steps * 64 * width].view(steps, 64, width)
        runs[name] = partial(both_passes, lif, x.detach().requires_grad_(), x)
    times = race(dict(runs), rounds=3)
    memory = {
        name: kept_bytes(lif, run.args[1].detach().clone().requires_grad_())
        for name, run in runs.items()
    }
    for name in "TN":
        yield Figure(
            f"time for ten times {name}, from [100, 64, 10752]", times[name] / times["base"]
        )
        yield Figure(f"memory for ten times {name}", memory[name] / memory["base"])
