"""the layers of the `deep` model against the peers at their best, in batches of 128"""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

import snntorchlite as snn
from snntorchlite._memory import keep_freed_memory
from snntorchlite.models import DeepNet
from snntorchlite.training.learners.gradient import has_bfloat16

from .measuring import Figure, check_same, in_ms, race
from .training import Peer, training_step

BATCH = 128
SPIKING_STEPS = 8


def load_layers(device: torch.device) -> snn.Sequential:
    """The trained layers. The peers copy their weights, which are channels-last."""
    net = snn.load("deep")
    assert isinstance(net, DeepNet)
    return net.layers.requires_grad_().to(device)


def make_peers(ours: snn.Sequential, x: Tensor, libraries: list[str]) -> dict[str, nn.Module]:
    peers: dict[str, nn.Module] = {}
    for library in libraries:
        peers[library] = Peer(ours, library, x.device).eval()
        with torch.no_grad():
            check_same(library, ours.eval()(x), peers[library](x), share=0.97)
        peers[f"compiled {library}"] = Peer(ours, library, x.device)
        peers[f"compiled {library}"].compile(dynamic=False)
    return peers


def compare(what: str, runs: dict[str, Callable[[], object]]) -> Iterator[Figure]:
    times = race(runs, rounds=5)
    torch.compiler.reset()
    ours = times["snntorchlite"]
    peers = {name: time for name, time in times.items() if name != "snntorchlite"}
    eager = min(time for name, time in peers.items() if not name.startswith("compiled"))
    yield Figure(f"{what}, against the fastest peer", min(peers.values()) / ours, "×", in_ms(times))
    yield Figure(f"{what}, against the fastest peer without torch.compile", eager / ours)


def evaluation(what: str, x: Tensor) -> Iterator[Figure]:
    ours = load_layers(x.device)
    nets = {"snntorchlite": ours, **make_peers(ours, x, ["SpikingJelly"])}
    with torch.no_grad():
        figures = list(compare(what, {name: partial(net.eval(), x) for name, net in nets.items()}))
    yield from figures


def training(
    what: str, x: Tensor, labels: Tensor, mixed: bool, libraries: list[str]
) -> Iterator[Figure]:
    ours = load_layers(x.device)
    nets = {"snntorchlite": ours, **make_peers(ours, x, libraries)}
    loss = partial(snn.losses.potential_loss, labels=labels)
    yield from compare(
        what, {name: training_step(net, x, loss, mixed) for name, net in nets.items()}
    )


def measure_all(device: torch.device, note: str) -> Iterator[Figure]:
    images, labels = (part[:BATCH].to(device) for part in snn.mnist_sample())
    constant = snn.ConstantEncoder()(images[:, None], snn.load("deep").steps)
    spiking = snn.BernoulliEncoder()(images[:, None], SPIKING_STEPS)
    yield from evaluation(f"{note}evaluating deep", constant)
    yield from evaluation(f"{note}evaluating {SPIKING_STEPS} steps of spikes", spiking)
    what = f"{note}a training step on {SPIKING_STEPS} steps of spikes, in float32"
    yield from training(what, spiking, labels, False, ["SpikingJelly"])
    what = f"{note}a training step of deep"
    yield from training(what, constant, labels, has_bfloat16(device), ["snnTorch", "SpikingJelly"])


def measure(device: torch.device) -> Iterator[Figure]:
    yield from measure_all(device, "")
    if device.type == "cpu":  # where page faults on new memory are much of the peers' time
        keep_freed_memory()
        yield from measure_all(device, "with freed memory kept, ")
