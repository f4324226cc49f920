"""the small calls of a user's own loop, on the CPU"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import snntorch
import torch
from spikingjelly.activation_based import functional, neuron, surrogate
from torch import Tensor, nn

import snntorchlite as snn
from snntorchlite.models import ConvSpikeNet

from .lif import SMALL
from .measuring import Figure, check_same, in_us, race

BATCH, SINGLE_IMAGES = 2000, 200
LOOP_STEPS = 500
SIZES = (16, 64, 4)  # of the control loop's network

Loop = Callable[[list[Tensor]], list[Tensor]]


def one_image() -> Iterator[Figure]:
    images, labels = (part[:BATCH] for part in snn.mnist_sample())
    singles = list(zip(images.split(1), labels.split(1), strict=True))[:SINGLE_IMAGES]
    net, learner = snn.load("mnist"), snn.load("mnist").train()
    assert isinstance(net, ConvSpikeNet)
    assert isinstance(learner, ConvSpikeNet)
    one_by_one = torch.cat([net.predict(image) for image, _ in singles])
    check_same("one image", net.predict(images[:SINGLE_IMAGES]), one_by_one, share=1)
    calls: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "predict": lambda images, _: net.predict(images),
        "learn": learner.learn,
    }
    all_threads = torch.get_num_threads()
    for threads in sorted({1, all_threads}):
        torch.set_num_threads(threads)
        for name, call in calls.items():
            times = race(
                {
                    "alone": partial(call_on_each, call, singles),
                    "in a batch": partial(call, images, labels),
                }
            )
            times["alone"] /= SINGLE_IMAGES
            times["in a batch"] /= BATCH
            what = f"mnist's {name} on one image, over an image in a batch on {threads} thread(s)"
            yield Figure(what, times["alone"] / times["in a batch"], detail=in_us(times))


def call_on_each(call: Callable[..., Any], arguments: list[tuple[Tensor, Tensor]]) -> None:
    for pair in arguments:
        call(*pair)


def our_loop(first: nn.Linear, second: nn.Linear) -> Loop:
    net = snn.Sequential(first, snn.LIF.from_decay(0.9), second, snn.LIF.from_decay(0.9))

    def loop(inputs: list[Tensor]) -> list[Tensor]:
        outputs, state = [], net.initial_state(inputs[0])
        for x in inputs:
            spikes, state = net.step(x, state)
            outputs.append(spikes)
        return outputs

    return loop


def snntorch_loop(first: nn.Linear, second: nn.Linear) -> Loop:
    lif1, lif2 = (snntorch.Leaky(0.9, reset_mechanism="zero") for _ in range(2))

    def loop(inputs: list[Tensor]) -> list[Tensor]:
        outputs, v1, v2 = [], torch.zeros(1, SIZES[1]), torch.zeros(1, SIZES[2])
        for x in inputs:
            hidden, v1 = lif1(first(x), v1)
            spikes, v2 = lif2(second(hidden), v2)
            outputs.append(spikes)
        return outputs

    return loop


def spikingjelly_loop(first: nn.Linear, second: nn.Linear, training: bool, compiled: bool) -> Loop:
    lif1, lif2 = (
        neuron.LIFNode(10.0, False, surrogate_function=surrogate.ATan(), detach_reset=True)
        for _ in range(2)
    )
    net = nn.Sequential(first, lif1, second, lif2).train(training)
    step = torch.compile(net, dynamic=False) if compiled else net

    def loop(inputs: list[Tensor]) -> list[Tensor]:
        functional.reset_net(net)
        return [step(x) for x in inputs]

    return loop


@torch.no_grad()
def control_loop() -> Iterator[Figure]:
    layers = nn.Linear(*SIZES[:2]), nn.Linear(*SIZES[1:])
    layers[1].bias.fill_(0.2)  # so that the outputs fire
    inputs = list(torch.rand(LOOP_STEPS, 1, SIZES[0]))
    ours = our_loop(*layers)
    peers = {
        "snnTorch": snntorch_loop(*layers),
        "SpikingJelly": spikingjelly_loop(*layers, training=False, compiled=False),
        "SpikingJelly in training mode": spikingjelly_loop(*layers, training=True, compiled=False),
        "compiled SpikingJelly": spikingjelly_loop(*layers, training=False, compiled=True),
    }
    for name, peer in peers.items():
        check_same(name, torch.stack(ours(inputs)), torch.stack(peer(inputs)), share=0.99)
    loops = {"snntorchlite": ours, **peers}
    times = race({name: partial(loop, inputs) for name, loop in loops.items()}, rounds=11)
    times = {name: time / LOOP_STEPS for name, time in times.items()}
    what = f"a step of {'-'.join(map(str, SIZES))} at batch 1, against the fastest peer"
    fastest = min(times[name] for name in peers)
    yield Figure(what, fastest / times["snntorchlite"], detail=in_us(times))
    eager = min(times[name] for name in peers if not name.startswith("compiled"))
    yield Figure(f"{what} without torch.compile", eager / times["snntorchlite"])


class UsersNeuron(snn.Neuron):
    step_is_pure = True

    def __init__(self, decay: float | nn.Parameter) -> None:
        super().__init__()
        self.decay = decay

    def initial_state(self, x: Tensor) -> dict[str, Tensor]:
        return {"v": torch.zeros_like(x)}

    def step(self, x: Tensor, state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        v = self.decay * state["v"] + x
        spike = self.spike(v - 1.0)
        return spike, {"v": torch.where(spike > 0, 0.0, v)}


def forward_only(layer: nn.Module, x: Tensor) -> Callable[[], Tensor]:
    return torch.no_grad()(partial(layer, x))


def with_gradients(layer: nn.Module, x: Tensor) -> Callable[[], Tensor]:
    inputs, grad = [x, *layer.parameters()], torch.ones_like(x)
    return lambda: torch.autograd.grad(layer(x), inputs, grad)[0]


def small_layer() -> Iterator[Figure]:
    x = (torch.randn(SMALL) * 0.5 + 0.1).requires_grad_()
    # These all have the same equation: with this time constant, a step keeps 0.9 of the potential.
    tau_mem = nn.Parameter(torch.tensor(-1 / math.log(0.9)))
    layers = {
        "LIF": snn.LIF.from_decay(0.9),
        "a learned decay": snn.LIF.from_decay(nn.Parameter(torch.tensor(0.9))),
        "a learned time constant": snn.LIF(tau_mem, resistance=10.0),
        "a user's neuron": UsersNeuron(0.9),
        "a user's neuron with a learned decay": UsersNeuron(nn.Parameter(torch.tensor(0.9))),
    }
    for passes, make_call in (("forward", forward_only), ("both passes", with_gradients)):
        calls = {name: make_call(layer, x) for name, layer in layers.items()}
        for name, call in calls.items():
            check_same(name, calls["LIF"](), call())
        times = race(dict(calls), rounds=11)
        for name in list(layers)[1:]:
            detail = in_us({name: times[name], "LIF": times["LIF"]})
            what = f"{passes} on {list(SMALL)} with {name}, over LIF's time"
            yield Figure(what, times[name] / times["LIF"], detail=detail)


def measure(device: torch.device) -> Iterator[Figure]:
    yield from one_image()
    yield from control_loop()
    yield from small_layer()
