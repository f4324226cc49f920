"""Izhikevich's cortex: 10,000 neurons and a million synapses for 10 s, on the CPU"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from snntorchlite._files import cache_folder
from snntorchlite.models import Cortex

from .measuring import Figure, in_ms, race

STEPS = 10_000


def brian2_python() -> str:
    """Brian2 2.9 needs an older numpy, so it has an environment of its own."""
    if given := os.environ.get("BRIAN2_PYTHON"):
        return given
    python = cache_folder() / "brian2" / "bin" / "python"
    if not python.exists() or subprocess.call([python, "-c", "import brian2"]):
        subprocess.check_call([sys.executable, "-m", "venv", python.parent.parent])
        install = [
            str(python),
            "-m",
            "pip",
            "install",
            "-q",
            "brian2==2.9.0",
            "numpy<2.3",
            "setuptools",
        ]
        subprocess.check_call(install, stdout=sys.stderr)
    return str(python)


def held_bytes(net: Cortex) -> int:
    steps, neurons, state, _ = net.run(STEPS)
    return sum(tensor.nbytes for tensor in (*net.buffers(), *state.values(), steps, neurons))


def measure(device: torch.device) -> Iterator[Figure]:
    net, larger = Cortex(10_000, 100, 3.0), Cortex(100_000, 100, 3.0)
    with tempfile.TemporaryDirectory() as folder:
        links, constants = net.connections, dict(net.neuron.named_buffers())
        arrays = {
            "source": links.source,
            "target": links.target,
            "w": links.weight,
            "sigma": net.noise,
        }
        arrays |= {name: constants[name] for name in "abcd"}
        np.savez(Path(folder, "network.npz"), **{k: v.numpy() for k, v in arrays.items()})  # type: ignore[arg-type]
        script = str(Path(__file__).with_name("brian2_cortex.py"))
        peer = json.loads(
            subprocess.check_output([brian2_python(), "-P", script, folder]).splitlines()[-1]
        )
    times = race(
        {"snntorchlite": partial(net, STEPS), "ten times larger": partial(larger, STEPS)}, rounds=5
    )
    ours, rate = times["snntorchlite"], len(net(STEPS)[0]) / 10_000 / 10
    detail = in_ms({"snntorchlite": ours, **{f"Brian2 {k}": v for k, v in peer["seconds"].items()}})
    yield Figure(
        "against Brian2's C++ standalone at its best",
        min(peer["seconds"].values()) / ours,
        detail=detail,
    )
    yield Figure(
        "mean rate over Brian2's",
        rate / peer["rate"],
        detail=f"{rate:.2f} and {peer['rate']:.2f} Hz",
    )
    yield Figure("time for ten times the neurons and synapses", times["ten times larger"] / ours)
    sizes = held_bytes(net), held_bytes(larger)
    detail = f"{sizes[0] / 1e6:.1f} and {sizes[1] / 1e6:.1f} MB of network, state and spikes"
    yield Figure(
        "memory for ten times the neurons and synapses", sizes[1] / sizes[0], detail=detail
    )
