"""No fast path stands in for a layer that the user has changed, however it was changed."""

from contextlib import contextmanager

import pytest
import torch
from torch import nn

import snntorchlite as snn


def hooked(register):
    @contextmanager
    def modify(layer, seen):
        def hook(module, args, *_):
            if module is layer:
                seen.append(args[0].shape[:-1].numel())

        with register(layer)(hook):
            yield

    return modify


@contextmanager
def with_replaced_forward(layer, seen):
    forward = layer.forward
    layer.forward = lambda x: seen.append(x.shape[:-1].numel()) or forward(x)
    yield


MODIFICATIONS = {
    "hook": hooked(lambda layer: layer.register_forward_hook),
    "pre-hook": hooked(lambda layer: layer.register_forward_pre_hook),
    "global hook": hooked(lambda layer: nn.modules.module.register_module_forward_hook),
    "instance's forward": with_replaced_forward,
}


def constant_input():
    net = snn.Sequential(nn.Linear(4, 4))
    return net, net[0], torch.rand(2, 4).expand(5, 2, 4), 5 * 2


def pooling():
    net = snn.Sequential(nn.MaxPool2d(2))
    return net, net[0], torch.rand(2, 2, 16, 64, 64), 2 * 2 * 16 * 64


def recurrence():
    net = snn.Recurrent(snn.LIF(), nn.Linear(4, 4))
    return net, net.connection, torch.rand(5, 2, 4), 5 * 2


def mnist_network():
    net = snn.models.ConvSpikeNet(image_size=6, classes=3, dt=1.0, duration=12.0)
    return net, net.output, torch.full((2, 6, 6), 200, dtype=torch.uint8), 12 * 2


@pytest.mark.filterwarnings("ignore::snntorchlite.SlowPathWarning")
@pytest.mark.parametrize("modify", MODIFICATIONS.values(), ids=list(MODIFICATIONS))
@pytest.mark.parametrize("build", [constant_input, pooling, recurrence, mnist_network])
def test_a_modified_layer_sees_all_of_its_input(build, modify):
    net, layer, x, rows = build()
    seen = []
    with modify(layer, seen), torch.no_grad():
        net(x)
    assert sum(seen) == rows
