import itertools

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn

nir = pytest.importorskip("nir")


def through_a_file(graph, tmp_path):
    nir.write(tmp_path / "net.nir", graph)
    return nir.read(tmp_path / "net.nir")


def lively(net, x):
    for layer in net.modules():
        if isinstance(layer, nn.Linear | nn.Conv2d):
            layer.weight.data = layer.weight.data * 3 + 0.02
    return net, x


NEURONS = {
    "exact": lambda: snn.LIF(4.0, 5.0, -0.1, -0.3, dt=0.5),
    "heun": lambda: snn.LIF(4.0, 5.0, method="heun"),
    "decay": lambda: snn.LIF.from_decay(0.8),
    "if": lambda: snn.LIF.from_decay(1.0, v_reset=-0.2),
    "cuba": lambda: snn.CubaLIF(6.0, 3.0, resistance=3.0, reset="value"),
    "cuba-euler": lambda: snn.CubaLIF(12.0, 10.0, method="euler", reset="value"),
    "cuba-decay": lambda: snn.CubaLIF.from_decay(0.7, tau_syn=2.0, reset="value"),
}


@pytest.mark.parametrize("neuron", NEURONS.values(), ids=list(NEURONS))
def test_a_round_trip_gives_the_same_spikes(neuron, tmp_path):
    net = snn.Sequential(
        nn.Conv2d(1, 3, 3, padding=1, bias=False),
        neuron(),
        nn.AvgPool2d(2),
        nn.AvgPool2d(2, divisor_override=1),
        nn.Flatten(),
        nn.Linear(12, 6),
        snn.Recurrent(neuron(), nn.Linear(6, 6, bias=False)),
        snn.LeakyIntegrator(5.0),
    )
    net, x = lively(net, torch.rand(25, 2, 1, 8, 8))
    graph = through_a_file(snn.nir.to_nir(net, (1, 8, 8)), tmp_path)
    assert graph.nodes["layer1"].v_threshold.shape == (3, 8, 8)
    assert net(x).std() > 0
    assert_close(snn.nir.from_nir(graph)(x), net(x))


@pytest.mark.parametrize("dt", [0.1, 1.0])
def test_time_constants_are_seconds_whatever_dt(dt):
    node = snn.nir.to_nir(snn.CubaLIF(20.0, 5.0, reset="value", dt=dt), [2]).nodes["layer0"]
    np.testing.assert_allclose([node.tau_mem, node.tau_syn], [[0.02] * 2, [0.005] * 2], rtol=1e-6)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (snn.LIF(reset="subtract"), 'reset="value"'),
        (snn.LIF(refractory=2.0), "refractory"),
        (snn.AdaptiveLIF(), "no AdaptiveLIF"),
        (snn.CubaLIF(bias=1.0, reset="value"), "no bias"),
        (nn.MaxPool2d(2), "no MaxPool2d"),
    ],
)
def test_what_nir_cannot_express_is_refused(layer, message):
    with pytest.raises(ValueError, match=f"layer 0 .*{message}"):
        snn.nir.to_nir(snn.Sequential(layer), (1, 4, 4))


def lif():
    return snn.LIF.from_decay(0.8)


def linear():
    return nn.Linear(4, 4)


WIRINGS = {
    "skip": lambda: [snn.Residual(linear(), lif()), linear()],
    "skips in a row": lambda: [snn.Residual(linear(), lif()), snn.Residual(linear(), lif())],
    "nested": lambda: [
        snn.Residual(snn.Residual(lif(), linear()), lif(), shortcut=linear()),
        lif(),
    ],
    "doubled": lambda: [snn.Residual(nn.Identity()), lif()],
    "a loop inside": lambda: [snn.Residual(snn.Recurrent(lif(), linear())), lif()],
    "a long loop": lambda: [snn.Recurrent(snn.Sequential(lif(), linear(), lif()), linear())],
    "a loop around a skip": lambda: [snn.Recurrent(snn.Residual(lif()), nn.Sequential(linear()))],
    "delays": lambda: [snn.Delay(torch.tensor([0.0, 0.5, 1.0, 3.5]), dt=0.5), lif()],
    "integrator": lambda: [snn.McCullochPitts(0.5), snn.LeakyIntegrator.from_decay(1.0)],
    "conv1d": lambda: [nn.Conv1d(4, 3, 3, stride=2, padding=1), lif(), nn.Flatten()],
}


@pytest.mark.parametrize("name", WIRINGS)
def test_every_wiring_and_node_goes_both_ways_twice(name, tmp_path):
    shape = (4, 9) if name == "conv1d" else (4,)
    again = net = snn.Sequential(*WIRINGS[name]())
    for layer in net.modules():
        if isinstance(layer, nn.Linear | nn.Conv1d):  # random weights may leave a layer silent
            layer.weight.data[0].abs_()
            layer.bias.data[0] = 0.3
    x = torch.rand(20, 3, *shape)
    assert net(x).std() > 0
    for _ in range(2):
        again = snn.nir.from_nir(through_a_file(snn.nir.to_nir(again, shape), tmp_path))
        assert_close(again(x), net(x))
    if name.startswith("skip"):
        assert [type(layer) for layer in again] == [type(layer) for layer in net]


def graph_of(edges, **nodes):
    ends = {"input": nir.Input(np.array([1])), "output": nir.Output(np.array([1]))}
    pairs = [tuple(edge.split(">")) for edge in edges.split()]
    return nir.NIRGraph(ends | nodes, pairs, type_check=False)


def number(value):
    return np.array([value], np.float32)


@hypothesis.given(st.sets(st.tuples(st.integers(0, 5), st.integers(0, 5))))
def test_any_graph_without_loops_sums_what_meets(pairs):
    """With scales alone, the output is the sum over all ways of the product along each."""
    names, scales = ["input", "a", "b", "c", "d", "output"], [1, 2, 3, 5, 7, 1]
    pairs = {(a, b) for a, b in pairs if a < b} | set(itertools.pairwise(range(6)))
    totals = [1]
    for end in range(1, 6):
        totals.append(scales[end] * sum(totals[a] for a, b in pairs if b == end))
    nodes = {
        name: nir.Scale(number(scale)) for name, scale in zip(names[1:5], scales[1:5], strict=True)
    }
    net = snn.nir.from_nir(graph_of(" ".join(f"{names[a]}>{names[b]}" for a, b in pairs), **nodes))
    for module in (net, snn.nir.from_nir(snn.nir.to_nir(net, [1]))):
        assert module(torch.ones(2, 1, 1)).tolist() == [[[totals[-1]]]] * 2


def test_crossing_branches_stream():
    nodes = {name: nir.IF(number(1), number(1)) for name in "abc"}
    net = snn.nir.from_nir(graph_of("input>a input>b a>b a>c b>c b>output c>output", **nodes))
    x = torch.rand(20, 3, 1)
    first = net.run(x[:7])
    assert torch.equal(torch.cat([first.spikes, net.run(x[7:], first.state).spikes]), net(x))


@pytest.mark.parametrize(
    ("node", "options", "expected"),
    [
        (lambda: nir.IF(number(1), number(1)), {}, [0, 0, 1, 0, 0, 1]),  # only above the threshold
        (lambda: nir.IF(number(1e3), number(1)), {"source": "spikingjelly"}, [0, 1, 0, 1, 0, 1]),
        (lambda: nir.IF(number(2e3), number(1)), {"dt": 1.0}, [0, 1, 0, 1, 0, 1]),
        (lambda: nir.IF(number(1), number(0.7)), {"reset": "subtract"}, [0, 1, 1, 0, 1, 1]),
        (lambda: nir.I(number(2e3)), {"dt": 1.0}, [1, 2, 3, 4, 5, 6]),
        (lambda: nir.Threshold(number(0.5)), {}, [0] * 6),
        (lambda: nir.Delay(number(2e-3)), {"dt": 1.0}, [0, 0, 0.5, 0.5, 0.5, 0.5]),
    ],
)
def test_nodes_by_their_definitions(node, options, expected):
    net = snn.nir.from_nir(graph_of("input>a a>output", a=node()), **options)
    assert net(torch.full((6, 1, 1), 0.5)).flatten().tolist() == expected


def test_a_threshold_of_zero_is_not_reached_by_silence():
    net = snn.nir.from_nir(graph_of("input>a a>output", a=nir.IF(number(1), number(0))))
    assert not net(torch.zeros(3, 1, 1)).any()


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ("input>a a>output a>b", "'b' is on no way"),
        ("input>a a>b b>a a>output", "come back through weights alone"),
        ("input>a input>b a>b b>a a>output b>output", "one way in and one way out"),
        ("input>a a>c c>output", "'c', which is no node"),
    ],
)
def test_graphs_that_cannot_be_imported_are_named(edges, message):
    nodes = {name: nir.IF(number(1), number(1)) for name in "ab"}
    with pytest.raises(ValueError, match=message):
        snn.nir.from_nir(graph_of(edges, **nodes))


def stepped(peer, x):
    return torch.stack([peer(x_t) for x_t in x])


def test_a_network_from_snntorch_runs_here(tmp_path):
    snntorch = pytest.importorskip("snntorch")
    from snntorch.export_nir import export_to_nir

    def options(*shape):
        reset = {"reset_mechanism": "zero", "reset_delay": False}
        return {"threshold": torch.ones(shape), "init_hidden": True, **reset}

    peer = nn.Sequential(
        nn.Conv2d(1, 2, 3),
        snntorch.Leaky(torch.full((2, 4, 4), 0.8), **options(2, 4, 4)),
        nn.AvgPool2d(2),
        nn.Flatten(),
        nn.Linear(8, 6),
        snntorch.RLeaky(0.9, linear_features=6, **options(6)),
        nn.Linear(6, 4),
        snntorch.Synaptic(torch.full((4,), 0.6), torch.full((4,), 0.7), **options(4)),
    )
    peer, x = lively(peer, torch.rand(30, 3, 1, 6, 6))
    expected = stepped(peer, x)
    graph = through_a_file(export_to_nir(peer, x[0, :1], ignore_dims=[0]), tmp_path)
    assert 0 < expected.mean() < 1
    assert torch.equal(snn.nir.from_nir(graph)(x), expected)


def test_one_of_ours_runs_in_snntorch(tmp_path):
    pytest.importorskip("snntorch")
    from snntorch.import_nir import import_from_nir

    net = snn.Sequential(
        nn.Linear(8, 6),
        snn.LIF.from_decay(0.8, dt=0.1),
        nn.Linear(6, 4, bias=False),
        snn.CubaLIF.from_decay(0.7, tau_syn=0.3, reset="value", dt=0.1),
    )
    net, x = lively(net, torch.rand(30, 3, 8))
    peer = import_from_nir(through_a_file(snn.nir.to_nir(net, [8]), tmp_path))
    assert 0 < net(x).mean() < 1
    assert torch.equal(stepped(lambda x_t: peer(x_t)[0], x), net(x))


def test_pruned_and_parametrised_layers_export_the_weights_that_they_would_use():
    from torch.nn.utils import parametrizations, prune

    first, loop = (prune.l1_unstructured(nn.Linear(4, 4), "weight", 0.5) for _ in range(2))
    lif = snn.LIF.from_decay(0.9)
    net = snn.Sequential(
        first, snn.Recurrent(lif, loop), parametrizations.weight_norm(nn.Linear(4, 2))
    )
    for layer in (first, loop):  # as an optimiser does, after the last call
        layer.weight_orig.data *= 3
    again, x = snn.nir.from_nir(snn.nir.to_nir(net, [4])), torch.rand(20, 3, 4)
    torch.testing.assert_close(again(x), net(x))
    with pytest.raises(ValueError, match="ConvTranspose2d"):
        snn.nir.to_nir(snn.Sequential(nn.ConvTranspose2d(1, 1, 2)), [1, 4, 4])


def test_a_subgraph_keeps_every_way_through_it():
    edges = "input>block block>output input>output"
    inner = graph_of(edges, block=nir.Scale(number(10)))
    net = snn.nir.from_nir(graph_of(edges, block=graph_of(edges, block=inner)))
    assert net(torch.ones(2, 1, 1)).flatten().tolist() == [13, 13]


def test_cuba_li_takes_eulers_steps_of_its_equations():
    node = nir.CubaLI(number(2e-3), number(5e-3), number(3), number(0.25), number(-4))
    x, current, v, expected = torch.rand(30, 1, 1), 0, 0.25, []
    for x_t in x:
        current = current + 0.1 / 2 * (-4 * x_t - current)
        v = v + 0.1 / 5 * (0.25 - v + 3 * current)
        expected.append(v)
    net = snn.nir.from_nir(graph_of("input>a a>output", a=node))
    for module in (net, snn.nir.from_nir(snn.nir.to_nir(net, [1]))):
        assert_close(module(x), torch.stack(expected))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("dt", [0.01, 0.1, 1.0])
def test_an_integrators_gain_is_per_second_unless_it_may_be_per_step(dt):
    x = torch.ones(round(100 / dt), 1, 1)

    def run(node, **options):
        return snn.nir.from_nir(graph_of("input>a a>output", a=node), dt, **options)(x)

    assert run(nir.I(number(50)))[-1].item() == pytest.approx(5, rel=1e-3)
    assert run(nir.IF(number(50), number(2))).sum() == 2
    assert run(nir.I(number(1)), source="nir")[-1].item() == pytest.approx(0.1, rel=1e-3)
    with pytest.warns(UserWarning, match="read as its gain in each step"):
        assert run(nir.I(number(1)))[-1].item() == len(x)
    with pytest.warns(UserWarning, match="read as a gain per second"):
        assert run(nir.I(number(2)))[-1].item() == pytest.approx(0.2, rel=1e-3)


def test_dt_in_seconds_warns_and_nirs_own_reading_guesses_none():
    graph = graph_of("input>a a>output", a=nir.IF(number(100), number(1)))
    assert snn.nir.from_nir(graph, source="nir")[0].dt == 0.1
    with pytest.warns(UserWarning, match="looks like seconds"):
        snn.nir.from_nir(graph, dt=1e-4)
