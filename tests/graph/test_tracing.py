"""The tracer on its own, without conversion."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

from snntorchlite.graph.errors import TraceError
from snntorchlite.graph.nodes import evaluate
from snntorchlite.graph.tracing import trace


class Net(nn.Module):
    """A convolution and a linear layer, for a `forward` that is given as a function."""

    def __init__(self, forward):
        super().__init__()
        self.conv = nn.Conv2d(2, 2, 3, padding=1)
        self.fc = nn.Linear(8, 3)
        self.function = forward

    def forward(self, x):
        return self.function(self, x)


def make_samples(count=4):
    return torch.randn(count, 2, 4, 4)


def residual(net, x):
    x = x + net.conv(x)
    return net.fc(F.max_pool2d(x.relu(), 2).flatten(1))


def test_nodes_follow_the_calls_of_forward():
    nodes = trace(Net(residual), make_samples())
    assert [(node.name, node.kind, node.shape) for node in nodes] == [
        ("input", "input", (2, 4, 4)),
        ("conv", "weights", (2, 4, 4)),
        ("add", "add", (2, 4, 4)),
        ("relu", "relu", (2, 4, 4)),
        ("max_pool2d", "max_pool", (2, 2, 2)),
        ("flatten", "reshape", (8,)),
        ("fc", "weights", (3,)),
    ]
    assert nodes[2].inputs == nodes[:2]


@pytest.mark.parametrize(
    "forward",
    [
        residual,
        lambda net, x: x,
        lambda net, x: net.conv(x),
        lambda net, x: net.conv(net.conv(x).softmax(1)),
        lambda net, x: torch.cat([x, 1 - 2 * x.flip(3)], 1)[:, 1:].sum((2, 3)),
    ],
    ids=["residual", "identity", "no ReLU", "hidden softmax", "no weights"],
)
def test_the_graph_computes_the_modules_output_for_any_batch(forward):
    net = Net(forward)
    nodes = trace(net, make_samples(1))
    x = make_samples(5)
    values = dict(evaluate(nodes, x))
    assert_close(values[nodes[-1]], net(x))
    assert net.training


def test_an_unsupported_operation_is_reported_with_its_line():
    net = Net(lambda net, x: net.conv(F.gelu(x)))
    line = net.function.__code__.co_firstlineno
    with pytest.raises(TraceError, match=f"^gelu in Net.forward, at test_tracing.py line {line}: "):
        trace(net, make_samples())


def test_operations_that_the_output_does_not_need_are_left_out():
    def forward(net, x):
        net.logged = F.gelu(x.relu())
        return net.conv(x)

    assert [node.name for node in trace(Net(forward), make_samples())] == ["input", "conv"]


def test_names_are_unique_and_avoid_reserved_ones():
    net = Net(lambda net, x: net.conv(net.conv(x).relu()).relu())
    nodes = trace(net, make_samples(), is_reserved_name=lambda name: name == "relu")
    assert [node.name for node in nodes] == ["input", "conv", "relu_", "conv_2", "relu__2"]
