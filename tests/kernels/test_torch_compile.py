"""Under torch.compile a layer is one operator."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn
from tests.kernels.test_coupled import inhibited, lif, recurrent
from tests.kernels.test_fused import Stepping
from tests.zoo import learned

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def network():
    neuron = snn.CubaLIF(nn.Parameter(torch.full([6], 5.0)), resistance=4.0)
    return snn.Sequential(nn.Linear(6, 6), neuron, recurrent(lif(), 6), inhibited(lif(), 6))


def compiled_with_sizes(module, **options):
    """Also the number of nodes in each graph that is made."""
    from torch._dynamo.backends.common import aot_autograd

    sizes = []
    backend = aot_autograd(
        fw_compiler=lambda graph, _: sizes.append(len(graph.graph.nodes)) or graph
    )
    return torch.compile(module, fullgraph=True, backend=backend, **options), sizes


def assert_same(compiled, module, x):
    sources = [x.requires_grad_(), *module.parameters()]
    outputs = compiled(x), module(x)
    assert outputs[0].any()
    assert_close(
        *((y, torch.autograd.grad(y.sum(), sources)) for y in outputs), rtol=1e-4, atol=1e-4
    )


@pytest.mark.filterwarnings("ignore:.*boxed")
def test_the_graph_does_not_grow_with_time_and_serves_any_length():
    compiled, sizes = compiled_with_sizes(net := network(), dynamic=False)
    for steps in (3, 300):
        assert_same(compiled, net, torch.rand(steps, 2, 6) * 3)
    assert sizes[:2] == sizes[2:]
    torch.compiler.reset()
    compiled, sizes = compiled_with_sizes(net, dynamic=True)
    for shape in ((7, 2, 6), (40, 5, 6)):
        assert_same(compiled, net, torch.rand(shape) * 3)
    assert len(sizes) == 2


def test_inductor():
    assert_same(
        torch.compile(net := network(), fullgraph=True),
        net,
        torch.rand(2, 9, 6).transpose(0, 1) * 3,
    )


def test_no_kernel_goes_stale():
    gain, x = [0.5], torch.rand(9, 2, 6) * 3
    net = snn.Sequential(snn.LIF(learned(3.0), 2.0), Stepping(lambda x, v: gain[0] * v + x))
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    for change in (
        lambda: None,
        lambda: gain.insert(0, 0.1),
        lambda: setattr(net[0], "reset", "subtract"),
        lambda: setattr(net[0], "dt", 2.0),
        lambda: setattr(net[0], "v_threshold", 0.3),
        lambda: setattr(net[0], "surrogate", snn.surrogate.Sigmoid()),
    ):
        change()
        assert_same(compiled, net, x)


def test_noise_is_drawn_in_the_graph():
    noisy = Stepping(lambda x, v: x + torch.randn_like(v))
    compiled, x = torch.compile(noisy, fullgraph=True, backend="aot_eager"), torch.ones(200, 50)
    assert compiled(x).mean(0).sub(0.5).abs().max() < 0.2
    assert not torch.equal(compiled(x), compiled(x))


def test_what_the_operator_cannot_stand_for_is_unrolled_with_a_warning():
    outside, x = learned(0.7), torch.rand(3, 2, 6, requires_grad=True) * 2
    for update, cause in (
        (lambda x, v: outside * v + x, "does not hold"),
        (lambda x, v: v + x * 9 / x.shape[-1], "shape"),
    ):
        neuron = Stepping(update)
        with pytest.warns(snn.SlowPathWarning, match=cause):
            assert_close(torch.compile(neuron, fullgraph=True, backend="aot_eager")(x), neuron(x))


@pytest.mark.parametrize("strict", [False, True])
def test_an_export_has_only_standard_operations(strict):
    graph = torch.export.export(network(), (torch.rand(2, 2, 6),), strict=strict).graph
    assert not [node for node in graph.nodes if "snntorchlite" in str(node.target)]


@pytest.mark.parametrize("numbers", [(2.0, 3.0, 4.0), np.array([2.0, 3.0])], ids=["float", "numpy"])
@pytest.mark.filterwarnings("ignore:.*numpy number:snntorchlite.SlowPathWarning")
def test_a_number_that_the_compiler_makes_an_input_is_followed(numbers):
    neuron, x = snn.LIF(6.0, 3.0), torch.rand(3, 2, 6) * 3
    compiled = torch.compile(neuron, backend="eager", dynamic=True)
    for number in numbers:
        neuron.dt, neuron.surrogate = number, snn.surrogate.ArcTan(number)
        assert_same(compiled, neuron, x)
