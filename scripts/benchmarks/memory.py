"""the peak memory and the time of a training step under `low_memory`"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
import torchvision
from spikingjelly.activation_based import functional, memopt, neuron, surrogate
from spikingjelly.activation_based.model import spiking_resnet
from torch import Tensor, nn

import snntorchlite as snn

from .measuring import Figure, in_ms, race
from .peak_memory import Step, peak_megabytes, without_fragmentation

DENSE_LAYERS, DENSE_INPUT = 30, (200, 64, 512)
RESNET_INPUTS = [(4, 8, 3, 224, 224), (4, 32, 3, 64, 64)]
# Its higher levels of optimisation need a GPU, so the choice is in which modules it recomputes.
PEERS = ["SpikingJelly", "SpikingJelly, blocks recomputed", "SpikingJelly, stem recomputed too"]


def _training_step(
    net: nn.Module, forward: Callable[[Tensor], Tensor], x: Tensor, small_x: Tensor
) -> Step:
    """The step returns the gradients of all parameters."""

    def step(small: bool = False) -> list[Any]:
        net.zero_grad()
        forward(small_x if small else x).square().mean().backward()
        return [parameter.grad for parameter in net.parameters()]

    return step


def _forward(net: nn.Module, is_low: bool, x: Tensor) -> Tensor:
    with snn.low_memory(is_low):
        return net(x)


def _peer_forward(net: nn.Module, x: Tensor) -> Tensor:
    functional.reset_net(net)
    return net(x)


def dense_step(is_low: bool) -> Step:
    torch.manual_seed(0)
    net, width = snn.Sequential(), DENSE_INPUT[-1]
    for _ in range(DENSE_LAYERS):
        dense = nn.Linear(width, width)
        dense.weight.data *= 4  # about a tenth of each layer then fires in a step
        net.extend([dense, snn.LIF.from_decay(0.9)])
    x = (torch.rand(DENSE_INPUT) < 0.1).float()
    return _training_step(net, partial(_forward, net, is_low), x, x[:1])


def resnet_step(contender: str, shape: tuple[int, ...]) -> Step:
    """All have the same weights, in the channels-last layout, in which all are fastest."""
    torch.manual_seed(0)
    ann, x = torchvision.models.resnet18(num_classes=10), torch.randn(shape)
    small_x = x[:, :2, :, :32, :32]
    if contender in PEERS:
        net = _peer_resnet(ann, contender, small_x)
        forward = partial(_peer_forward, net)
    else:
        net = snn.spiking(ann, lambda: snn.LIF.from_decay(0.5))
        forward = partial(_forward, net, contender == "low_memory")
    return _training_step(net.to(memory_format=torch.channels_last), forward, x, small_x)


def _peer_resnet(ann: nn.Module, contender: str, example: Tensor) -> Any:
    net = spiking_resnet.spiking_resnet18(
        spiking_neuron=neuron.LIFNode,
        tau=2.0,
        decay_input=False,
        detach_reset=True,
        surrogate_function=surrogate.ATan(),
        num_classes=10,
    )
    net.load_state_dict(ann.state_dict())
    functional.set_step_mode(net, "m")
    if contender != PEERS[0]:
        memopt.optimize_memory(net, spiking_resnet.BasicBlock, lambda net: net(example), level=1)
    if contender == PEERS[2]:
        stem = nn.Sequential(net.conv1, net.bn1, net.sn1, net.maxpool)
        net.conv1 = memopt.checkpoint_module(stem)
        net.bn1 = net.sn1 = net.maxpool = nn.Identity()
    return net


def _largest_difference(expected: list[Tensor], found: list[Tensor]) -> float:
    """Between two lists of gradients, relative to the norm of each."""
    if not all(gradient.any() for gradient in expected):
        raise RuntimeError("a gradient is zero, so the network must be silent")
    pairs = zip(expected, found, strict=True)
    return max(((one - other).norm() / one.norm()).item() for one, other in pairs)


def measure_dense() -> Iterator[Figure]:
    what = f"{DENSE_LAYERS} layers of LIF neurons on {list(DENSE_INPUT)}"
    usual, low = (peak_megabytes(dense_step, is_low) for is_low in (False, True))
    yield Figure(f"{what}, less memory by", usual / low, detail=f"{usual:,.0f} and {low:,.0f} MB")
    steps = {"usual": dense_step(False), "low_memory": dense_step(True)}
    difference = _largest_difference(steps["usual"](), steps["low_memory"]())
    yield Figure(f"{what}, relative difference of the gradients", difference, "")
    times = race(steps, rounds=3)
    yield Figure(f"{what}, time", times["low_memory"] / times["usual"], detail=in_ms(times))


def measure_resnet(shape: tuple[int, ...]) -> Iterator[Figure]:
    what = f"ResNet-18 on {list(shape)}"
    names = ["usual", "low_memory", *PEERS]
    memory = {name: peak_megabytes(resnet_step, name, shape) for name in names[:2]}
    for name in PEERS:  # this favours the peer, whose times are taken without it
        memory[name] = peak_megabytes(without_fragmentation, resnet_step, name, shape)
    least = min(memory[name] for name in PEERS[1:])
    detail = ", ".join(f"{name} {value:,.0f} MB" for name, value in memory.items())
    yield Figure(f"{what}, less memory than the peer by", least / memory["low_memory"], "×", detail)

    steps = {name: resnet_step(name, shape) for name in names}
    expected = steps["low_memory"]()
    difference = max(_largest_difference(expected, step()) for step in steps.values())
    yield Figure(f"{what}, relative difference of the gradients", difference, "")
    times = race(steps, rounds=3)
    fastest = min(times[name] for name in PEERS[1:])
    yield Figure(
        f"{what}, speed against the peer", fastest / times["low_memory"], "×", in_ms(times)
    )


def measure(device: torch.device) -> Iterator[Figure]:
    yield from measure_dense()
    for shape in RESNET_INPUTS:
        yield from measure_resnet(shape)
