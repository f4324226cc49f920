"""A small job for each kind of kernel, which `doctor` runs fused and plain."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from .. import data
from ..containers import Sequential
from ..learning.stdp import STDP
from ..models import ConvSpikeNet, Cortex, PatchNetwork, Sheet, STDPNet
from ..neurons.hodgkin_huxley import HodgkinHuxley
from ..neurons.lif import LIF
from ..synapses.recurrent import LateralInhibition, Recurrent

Job = Callable[[], list[Tensor]]  # gives the same each time


def _both_passes(layer: nn.Module, x: Tensor, device: torch.device) -> Job:
    layer, x = layer.to(device), x.to(device).requires_grad_()

    def job() -> list[Tensor]:
        output = layer(x)
        return [output, *torch.autograd.grad(output.sum(), x)]

    return job


def _lif(device: torch.device, dtype: torch.dtype = torch.float32) -> Job:
    return _both_passes(LIF.from_decay(0.9), torch.rand(100, 32, 512, dtype=dtype), device)


def _hodgkin_huxley(device: torch.device) -> Job:
    neuron, x = HodgkinHuxley(0.05).to(device), 20 * torch.rand(100, 2048, device=device)
    return lambda: [neuron.run(x, record=["v"]).traces["v"]]


def _recurrent(device: torch.device, size: int) -> Job:
    linear = nn.Linear(size, size, bias=False).requires_grad_(False)
    linear.weight.copy_(torch.randint(-4, 5, (size, size)) / 256)  # exact in any order of sums
    return _both_passes(
        Recurrent(LIF.from_decay(0.9), linear), torch.rand(100, 32, size) / 3, device
    )


def _inhibition(device: torch.device) -> Job:
    layer = LateralInhibition(LIF.from_decay(0.9), -1 / 256)
    return _both_passes(layer, torch.rand(100, 32, 100) / 3, device)


def _digits(count: int) -> data.Images:
    return data.read_split(data.SAMPLE, "test").take(slice(count))


def _mnist(device: torch.device) -> Job:
    net, (pixels, labels) = ConvSpikeNet(dt=1.5).to(device), _digits(16)

    def job() -> list[Tensor]:
        net.output.weight.zero_()
        net.learn(pixels, labels)
        return [net.output.weight.clone(), net.hidden_counts(pixels)]

    return job


def _convolution(device: torch.device) -> Job:
    net = Sequential(nn.Conv2d(2, 12, 5), nn.MaxPool2d(2))
    x = (torch.rand(16, 8, 2, 34, 34) < 0.05).float()
    for parameter in net.parameters():  # exact again, or a tie in the pool could go either way
        parameter.data = (parameter.data * 256).round() / 256

    def job() -> list[Tensor]:
        output = net(x)
        return [output, *torch.autograd.grad(output.sum(), list(net.parameters()))]

    return job


def _stdp(device: torch.device) -> Job:
    net, pixels = STDPNet(100, threshold=55.0).eval(), _digits(16).pixels
    pre, post = ((torch.rand(200, 4, size) < 0.05).float() for size in (784, 100))
    rule = STDP(nn.Linear(784, 100))

    def job() -> list[Tensor]:
        rule.layer.weight.data.zero_()
        rule(pre, post)
        return [rule.layer.weight.detach().clone(), net.learn(pixels)]

    return job


def _counts(net: nn.Module, *arguments: object) -> Job:
    return lambda: [net(*arguments)[1].bincount(minlength=2000)]


def _sparse(device: torch.device) -> Job:
    return _counts(Cortex(1000, 100), 50)


def _patch(device: torch.device) -> Job:
    net = PatchNetwork((28, 28), [Sheet((16, 16), 1e5, patch=(7, 7))], input_gain=2000.0)
    return _counts(net, 200, _digits(1).pixels[0])


ON_ANY_DEVICE: dict[str, Callable[[torch.device], Job]] = {
    "LIF, both passes": _lif,
    "LIF in bfloat16": partial(_lif, dtype=torch.bfloat16),
    "Hodgkin-Huxley": _hodgkin_huxley,
    "recurrent, 128 wide": partial(_recurrent, size=128),
    "recurrent, 256 wide": partial(_recurrent, size=256),
    "lateral inhibition": _inhibition,
    "MNIST network, NormAD": _mnist,
}
ON_THE_CPU: dict[str, Callable[[torch.device], Job]] = {
    "convolution and pooling": _convolution,
    "STDP, and its network": _stdp,
    "sparse network": _sparse,
    "patch network": _patch,
}
