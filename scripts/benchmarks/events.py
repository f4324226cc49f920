"""a training step of 12C5-MP2-32C5-MP2-10 on N-MNIST; T = 30, batch 32"""

import os
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

import snntorchlite as snn
from snntorchlite.errors import InputError

from .measuring import Figure, check_same, in_ms, race
from .training import Peer, training_step

STEPS, BATCH = 30, 32


def recordings() -> tuple[Tensor, Tensor]:
    """Counts of events [T, batch, 2, 34, 34], and the labels."""
    folder = Path(os.environ.get("NMNIST", "N-MNIST"))
    if len(files := sorted(folder.glob("Train/[0-9]/*.bin"))) < BATCH:
        raise InputError(f"{folder} has no Train/<label>/*.bin; set NMNIST to N-MNIST's folder")
    files = files[:: len(files) // BATCH][:BATCH]
    binned = [snn.bin_events(snn.read_events(file), (34, 34, 2), steps=STEPS) for file in files]
    frames = torch.stack(binned, dim=1)
    return frames, torch.tensor([int(file.parent.name) for file in files])


def measure(device: torch.device) -> Iterator[Figure]:
    x, labels = (part.to(device) for part in recordings())
    ours = snn.Sequential(
        *(nn.Conv2d(2, 12, 5), snn.LIF.from_decay(0.9), nn.MaxPool2d(2)),
        *(nn.Conv2d(12, 32, 5), snn.LIF.from_decay(0.9), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(800, 10), snn.LIF.from_decay(0.9)),
    ).to(device)
    last = x.permute(0, 1, 3, 4, 2).contiguous().permute(0, 1, 4, 2, 3)
    for start in ("PyTorch's first weights", "10% firing"):
        if start == "10% firing":
            snn.initialize(ours, x)
        peers = {name: Peer(ours, "SpikingJelly", device) for name in ("plain", "channels-last")}
        peers["channels-last"].to(memory_format=torch.channels_last)
        inputs = {"snntorchlite": x, "plain": x, "channels-last": last}
        for name, peer in peers.items():
            check_same("SpikingJelly", ours(x), peer(inputs[name]), share=0.99)
        steps = {
            name: training_step(net, inputs[name], lambda out: snn.losses.count_loss(out, labels))
            for name, net in {"snntorchlite": ours, **peers}.items()
        }
        times = race(steps)
        for name in peers:
            ratio = times[name] / times["snntorchlite"]
            yield Figure(f"{start}, against {name} SpikingJelly", ratio, detail=in_ms(times))
