"""what online learning achieves: the cue task of Bellec et al., and the recipe `ecg`"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

import snntorchlite as snn

from .measuring import Figure

SEEDS = (0, 1, 2)
STEPS, CHUNK_STEPS = 2250, 150  # of 1 ms; the answer is due in the last chunk
CUES, CUE_STEPS, CUE_PERIOD = 7, 100, 150
GROUP_SIZE = 10  # the inputs are the left cue, the right cue, the request to answer, and noise
SIGNAL_RATE, NOISE_RATE = 0.04, 0.01  # spikes per step
BATCH, BATCHES, TEST_BATCHES = 64, 400, 32
TARGET_RATE, RATE_PENALTY = 0.01, 100.0
ECG_SETTINGS = ["chunk_steps=100", "epochs=30"]


def draw_trials(generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Input spikes [T, batch, 40], and for each trial the side that has more cues."""
    chance_of_right = torch.where(torch.rand(BATCH, generator=generator) < 0.5, 0.3, 0.7)
    is_right = torch.rand(CUES, BATCH, generator=generator) < chance_of_right
    rates = torch.zeros(STEPS, BATCH, 4)
    for cue in range(CUES):
        steps = slice(cue * CUE_PERIOD, cue * CUE_PERIOD + CUE_STEPS)
        rates[steps, :, :2] = SIGNAL_RATE * nn.functional.one_hot(is_right[cue].long(), 2)
    rates[-CHUNK_STEPS:, :, 2] = SIGNAL_RATE
    rates[:, :, 3] = NOISE_RATE
    chances = torch.rand(STEPS, BATCH, 4, GROUP_SIZE, generator=generator)
    return (chances < rates[..., None]).flatten(2).float(), (is_right.sum(0) > CUES / 2).long()


def damped_triangle(x: Tensor) -> Tensor:
    """The authors' surrogate. One with long tails would wear down the adaptation's traces."""
    return 0.3 * snn.surrogate.Triangle()(x)


def build_network() -> snn.Sequential:
    """50 LIF neurons and 50 adaptive ones, connected all to all, and a leaky readout."""
    neurons = snn.AdaptiveLIF(
        tau_mem=20.0,
        tau_adapt=2000.0,
        increment=torch.tensor([0.0, 0.05]).repeat_interleave(50),
        resistance=20.0,
        reset="subtract",
        refractory=5.0,
        surrogate=damped_triangle,
    )
    dense = nn.Linear(4 * GROUP_SIZE, 100, bias=False)
    nn.init.normal_(dense.weight, std=5 / dense.in_features**0.5)
    layer = snn.Recurrent(neurons, nn.Linear(100, 100, bias=False))
    readout = nn.Linear(100, 2, bias=False)
    nn.init.zeros_(readout.weight)
    return snn.Sequential(dense, layer, readout, snn.LeakyIntegrator(20.0, 100.0))


def train_cue_task(seed: int, eligibility: bool) -> float:
    """The error on new trials, after a fixed number of batches."""
    torch.manual_seed(seed)
    net = build_network()
    optimiser = torch.optim.Adam(net.parameters(), 0.005)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, BATCHES)
    trials = torch.Generator().manual_seed(1000 + seed)
    for _ in range(BATCHES):
        x, labels = draw_trials(trials)
        *earlier, last = x.split(CHUNK_STEPS)
        state = None
        with torch.no_grad():
            for chunk in earlier:
                state = snn.run(net, chunk, state, eligibility=eligibility).state
        output, _, traces = snn.run(net, last, state, ["1"], eligibility=eligibility)
        penalty = snn.losses.rate_penalty(traces["1"], TARGET_RATE)
        optimiser.zero_grad()
        (snn.losses.potential_loss(output, labels) + RATE_PENALTY * penalty).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    errors = []
    with torch.no_grad():
        for _ in range(TEST_BATCHES):
            x, labels = draw_trials(trials)
            errors.append(net(x)[-CHUNK_STEPS:].mean(0).argmax(1) != labels)
    return torch.cat(errors).float().mean().item()


def train_ecg(seed: int) -> float:
    """The test accuracy of the command line's run."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "snntorchlite", "train", "ecg", "--out", folder]
        for setting in [*ECG_SETTINGS, f"seed={seed}"]:
            command += ["--set", setting]
        if "ECG" in os.environ:
            command += ["--data", os.environ["ECG"]]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return json.loads(Path(folder, "result.json").read_text())["accuracy"]


def _over_seeds(what: str, fractions: list[float]) -> Figure:
    each = ", ".join(f"{fraction:.2%}" for fraction in fractions)
    return Figure(what, 100 * statistics.mean(fractions), "%", each)


def measure(device: torch.device) -> Iterator[Figure]:
    for method, eligibility in [("eligibility traces", True), ("truncated backpropagation", False)]:
        errors = [train_cue_task(seed, eligibility) for seed in SEEDS]
        yield _over_seeds(f"the cue task's error with {method}", errors)
    yield _over_seeds("ecg's test accuracy, trained online", [train_ecg(seed) for seed in SEEDS])
