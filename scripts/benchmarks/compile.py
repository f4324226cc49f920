"""torch.compile of 128-256-10 with two LIF layers, batch 32, forward and backward"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import snntorchlite as snn

from .measuring import Figure, check_same, in_ms, race, seconds


def _training_passes(net: Any, x: Tensor, grad: Tensor) -> list[Tensor]:
    output = net(x)
    return [output, *torch.autograd.grad(output, list(net.parameters()), grad)]


def measure(device: torch.device) -> Iterator[Figure]:
    layers = (
        nn.Linear(128, 256),
        snn.LIF.from_decay(0.9),
        nn.Linear(256, 10),
        snn.LIF.from_decay(0.9),
    )
    net = snn.Sequential(*layers).to(device)
    compiling: dict[int, list[float]] = {}
    for turn, steps in enumerate([5, *[10, 1000] * 3]):  # the first loads the compiler
        x, grad = (
            torch.rand(steps, 32, 128, device=device),
            torch.rand(steps, 32, 10, device=device),
        )
        torch.compiler.reset()
        runs = {"eager": net, "compiled": torch.compile(net, fullgraph=True, dynamic=False)}
        passes = {name: partial(_training_passes, run, x, grad) for name, run in runs.items()}
        expected = passes["eager"]()
        with (
            torch.compiler.config.patch(force_disable_caches=True),  # type: ignore[attr-defined]
            warnings.catch_warnings(action="ignore"),
        ):
            compiling.setdefault(steps, []).append(seconds(passes["compiled"]))
        for ours, theirs in zip(expected, passes["compiled"](), strict=True):
            check_same("the compiled network", ours, theirs, share=0.99)
        if turn >= 5:
            times = race(dict(passes), rounds=15)
            yield Figure(
                f"T = {steps}: time over eager's",
                times["compiled"] / times["eager"],
                detail=in_ms(times),
            )
    short, long = (sorted(compiling[steps])[1] for steps in (10, 1000))
    yield Figure(
        "time to compile T = 1000, over T = 10's",
        long / short,
        detail=f"{long:.2f} s, {short:.2f} s",
    )

    ann = nn.Sequential(layers[0], nn.ReLU(), layers[2], nn.ReLU())
    runs = {"eager": ann, "compiled": torch.compile(ann)}
    times = race(
        {name: partial(_training_passes, run, x[:10], grad[:10]) for name, run in runs.items()},
        rounds=15,
    )
    ratio = times["compiled"] / times["eager"]
    yield Figure("for scale, T = 10 with ReLUs for neurons", ratio, detail=in_ms(times))
