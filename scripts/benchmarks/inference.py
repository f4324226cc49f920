"""the published MNIST network, 1000 steps, on the CPU"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import snntorch
import torch
from spikingjelly.activation_based import neuron
from torch import Tensor

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.models import ConvSpikeNet

from .measuring import Figure, check_same, race, seconds

Layer = Callable[[Tensor], Tensor]

# The peers' neurons count V from rest in units of the 90 mV to the threshold.
DECAY = math.exp(-0.1 / 10)
PER_PA = (1 - DECAY) / 2700


def snntorch_layer() -> Layer:
    lif = snntorch.Leaky(DECAY, reset_mechanism="zero", init_hidden=True)

    def step(x: Tensor) -> Tensor:
        lif.mem.clamp_(min=0)
        return lif(x)

    return step


def spikingjelly_layer() -> Layer:
    lif = neuron.LIFNode(1 / (1 - DECAY), decay_input=False).eval()

    def step(x: Tensor) -> Tensor:
        spikes = lif(x)
        lif.v.clamp_(min=0)
        return spikes

    return step


def refractory(layer: Layer, like: Tensor) -> Layer:
    """Neither peer has a refractory period, so it is a mask on the input."""
    free = torch.ones_like(like)  # 1 when free; counts up to that after a spike

    def step(x: Tensor) -> Tensor:
        spikes = layer(free.clamp(min=0).mul_(x))
        free.add_(1).clamp_(max=1).sub_(spikes, alpha=30)
        return spikes

    return step


def synapse(like: Tensor) -> Layer:
    slow, fast = torch.zeros_like(like), torch.zeros_like(like)
    return lambda x: slow.mul_(math.exp(-0.02)).add_(x) - fast.mul_(math.exp(-0.08)).add_(x)


@torch.inference_mode()
def peer_counts(make: Callable[[], Layer], net: ConvSpikeNet, images: Tensor, steps: int) -> Tensor:
    """Output counts, with each synapse on its cheaper side of the weights."""
    current = net.encoder(images[:, None], 1)[0] * PER_PA
    filters, weight = net.filters.weight[:, None] * PER_PA, net.output.weight * PER_PA
    counts, spikes = torch.zeros(2, len(images), 10)
    shapes = current, torch.zeros(len(images), 12, 26, 26), counts
    inputs, hidden, outputs = (refractory(make(), like) for like in shapes)
    first, second = synapse(current), synapse(counts)
    for _ in range(steps):
        features = hidden(torch.nn.functional.conv2d(first(inputs(current)), filters))
        inhibition = -1000 * PER_PA * (spikes.sum(1, keepdim=True) - spikes)
        spikes = outputs(
            second(torch.nn.functional.linear(features.flatten(1), weight) + inhibition)
        )
        counts += spikes
    return counts


def measure(device: torch.device) -> Iterator[Figure]:
    net, decay = snn.load("paper"), snn.load("decay")
    assert isinstance(net, ConvSpikeNet)
    # No path keeps a result from one call to the next, so every image is new to it.
    images = data.read_split(data.SAMPLE, "train").pixels[:3000]
    contenders: dict[str, Callable[[], Tensor]] = {}
    sizes = dict.fromkeys(("snntorchlite", "decay", "full at the decay's dt"), len(images))
    for name, make in (("snnTorch", snntorch_layer), ("SpikingJelly", spikingjelly_layer)):
        cost = {
            size: min(seconds(partial(peer_counts, make, net, images[:size], 40)) for _ in "123")
            / size
            for size in (4, 8, 16, 32, 64, 128, 256)
        }
        size = sizes[name] = min(cost, key=cost.__getitem__)
        contenders[name] = partial(peer_counts, make, net, images[:size], net.steps)
        check_same(name, net(images[:size]).sum(0), contenders[name](), share=0.95)
    contenders["snntorchlite"] = partial(net.predict, images)
    contenders["decay"] = partial(decay.predict, images)
    coarse = ConvSpikeNet(dt=decay.dt)
    coarse.output.weight.copy_(net.output.weight)
    contenders["full at the decay's dt"] = partial(coarse.predict, images)
    speed = {name: sizes[name] / time for name, time in race(contenders, rounds=5).items()}
    for name, value in speed.items():
        yield Figure(name, value, "images/s", f"{sizes[name]} at a time")
    faster_peer = max(speed["snnTorch"], speed["SpikingJelly"])
    yield Figure("against the faster peer", speed["snntorchlite"] / faster_peer)
    yield Figure("decay against the full network", speed["decay"] / speed["snntorchlite"])
