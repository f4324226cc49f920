"""snn.run on networks as users write them."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import snntorchlite as snn
from tests.zoo import WIDTH, Block


def lif():
    return snn.LIF.from_decay(0.9)


def assert_streams(model, x):
    with snn.backend("fused"):
        whole, first = snn.run(model, x), snn.run(model, x[:4])
        second = snn.run(model, x[4:], first.state)
    assert whole.spikes.std() > 0
    assert_close((torch.cat([first.spikes, second.spikes]), second.state), (model(x), whole.state))
    return whole


def test_a_neuron_that_is_called_twice_has_two_states_and_traces():
    block, x = Block(), torch.rand(12, 3, WIDTH)
    assert list(assert_streams(block, x).state) == ["lif.v", "lif#2.v"]
    first = block.lif.run(x, record="v")
    second = block.lif.run(block.linear(first.spikes) + x, record="v")
    expected = {
        "lif": first.spikes,
        "lif.v": first.traces["v"],
        "linear": block.linear(first.spikes),
        "lif#2.spikes": second.spikes,
        "lif#2.v": second.traces["v"],
    }
    assert_close(snn.run(block, x, record=list(expected)).traces, expected)


def test_gradients_flow_through_carried_state():
    block, x = Block(), torch.rand(12, 3, WIDTH, requires_grad=True)
    first = snn.run(block, x[:4])
    pieces = first.spikes.sum() + snn.run(block, x[4:], first.state).spikes.sum()
    assert_close(torch.autograd.grad(pieces, x), torch.autograd.grad(block(x).sum(), x))


def test_ordinary_layers_are_recorded_over_time():
    net = snn.Sequential(nn.Sequential(nn.Conv2d(1, 2, 3), nn.ReLU(inplace=True)), lif())
    x = torch.randn(4, 3, 1, 5, 5)
    traces = snn.run(net, x, record=["0.0", "0"]).traces
    convolved = torch.stack([net[0][0](x_t) for x_t in x])
    assert_close(traces, {"0.0": convolved, "0": convolved.relu()})


def test_everything_inside_a_recurrent_layer_is_recorded():
    inner = snn.Sequential(synapse=snn.DoubleExponential(), lif=lif())
    net, x = nn.Sequential(snn.Recurrent(inner, nn.Linear(4, 4))), torch.rand(15, 2, 4)
    names = ["0.neuron.synapse", "0.neuron.lif", "0.neuron.lif.v", "0.lif.v", "0.connection"]
    spikes, _, traces = snn.run(net, x, record=names)
    feedback = net[0].connection(torch.cat([0 * spikes[:1], spikes[:-1]]))
    current = inner.synapse(x + feedback)
    v = inner.lif.run(current, record="v").traces["v"]
    assert spikes.any()
    assert_close(list(traces.values()), [current, spikes, v, v, feedback])


class OnForward(snn.LIF):
    def forward(self, x):
        return 2 * super().forward(x + 1)


class OnRun(snn.LIF):
    def forward(self, x):
        return self.potential(x)

    def potential(self, x):
        return 2 * self.run(x + 1, record="v").traces["v"]


class WithChild(snn.LIF):
    def __init__(self, resistance):
        super().__init__(resistance=resistance)
        self.child = lif()

    def forward(self, x):
        return self.child(super().forward(x))


class Looping(nn.Module):
    """As one writes it in snnTorch, with one neuron for two layers."""

    def __init__(self, resistance):
        super().__init__()
        self.lif = snn.LIF(resistance=resistance)

    def forward(self, x):
        first, second, outputs = self.lif.initial_state(x[0]), None, []
        for x_t in x:
            spike, first = self.lif.step(x_t, snn.detach(first))
            spike, second = self.lif.step(spike + x_t, second)
            outputs.append(spike)
        return torch.stack(outputs)


class Chunking(Looping):
    def forward(self, x):
        state, outputs = self.lif.initial_state(x[0]), []
        for piece in x.split(3):
            spikes, state, _ = self.lif.run(piece, state)
            outputs.append(spikes)
        return torch.cat(outputs)


@pytest.mark.parametrize("kind", [OnForward, OnRun, WithChild, Looping, Chunking])
def test_an_overridden_forward_is_never_skipped(kind):
    layer, x = kind(resistance=6.0), torch.rand(15, 2, 4)
    net, state = snn.Sequential(layer), None
    expected = assert_streams(layer, x).spikes
    assert_close(net.run(x).spikes, expected)
    for x_t, wanted in zip(x, expected, strict=True):
        output, state = net.step(x_t, state)
        assert_close(output, wanted)
    assert_close(snn.LateralInhibition(layer, 0.0).run(x).spikes, expected)


def test_a_neurons_own_run_follows_its_forward_unless_that_is_built_on_it():
    class Potential(snn.LIF):
        def forward(self, x):
            return self.run(x, record="v").traces["v"]

    class Counting(snn.Sequential):
        def forward(self, x):
            return super().forward(x).sum(0)

    x, plain = torch.rand(15, 2, 4), snn.LIF(resistance=6.0)
    assert_close(OnForward(resistance=6.0).run(x).spikes, 2 * plain(x + 1))
    assert_close(WithChild(9.0).step(x[0] + 1, None)[0], WithChild(9.0)(x[:1] + 1)[0])
    assert_close(OnRun(resistance=6.0)(x), 2 * plain.run(x + 1, record="v").traces["v"])
    with pytest.warns(UserWarning, match="records traces"):
        assert_close(Potential(resistance=6.0).run(x).spikes, plain(x))
    assert_close(snn.run(Counting(plain), x).spikes, plain(x).sum(0))
    with pytest.warns(UserWarning, match="leave it out"):
        assert_close(Counting(plain).run(x).spikes, plain(x))


def test_mistakes_are_named():
    block, x = Block(), torch.rand(3, 2, WIDTH)
    state = snn.run(block, x).state
    with pytest.raises(ValueError, match="did you mean 'linear'"):
        snn.run(block, x, record=["liner"])
    with pytest.raises(ValueError, match=r"layer lif: .*'u'.*'v'"):
        snn.run(block, x, record=["lif.u"])
    for run in (partial(snn.run, block), block.lif.run):
        with pytest.raises(TypeError, match="record must be a list of names, got True"):
            run(x, record=True)
    with pytest.raises(ValueError, match=r"layer lif#2: the state must be"):
        snn.run(block, x, {"lif.v": state["lif.v"]})
    with pytest.raises(ValueError, match=r"no neuron took the state 'other\.v'"):
        snn.run(block, x, state | {"other.v": x[0]})
    with pytest.raises(ValueError, match=r"\[2, 5\].*\[1, 5\]"):
        snn.run(block, x[:, :1], state)
    block.forward = lambda x: lif()(x)
    with pytest.warns(UserWarning, match="not a submodule"):
        snn.run(block, x)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_never_recomputes_from_the_wrong_state(reentrant):
    class Checkpointed(Block):
        def forward(self, x):
            return checkpoint(super().forward, x, use_reentrant=reentrant)

    block, x = Block(), torch.rand(6, 2, WIDTH, requires_grad=True)
    state = snn.detach(snn.run(block, x).state)
    with pytest.raises(RuntimeError, match=r"checkpoint\(snn.run"):
        snn.run(Checkpointed(), x, state)
    outs = snn.run(block, x, state), checkpoint(snn.run, block, x, state, use_reentrant=False)
    assert_close(*(torch.autograd.grad(out.spikes.sum(), x) for out in outs))


@pytest.mark.slow
def test_a_run_compiles_as_one_graph():
    net, x = snn.Sequential(Block(), lif()), torch.rand(2, 2, WIDTH) * 2
    state = snn.detach(net.run(x).state)
    compiled = torch.compile(net.run, fullgraph=True, backend="aot_eager")
    assert_close(tuple(compiled(x, state, ["1.v"])), tuple(net.run(x, state, ["1.v"])))


@pytest.mark.parametrize(("name", "layer"), [("decay", "hidden.neuron"), ("deep", "layers.lif2")])
def test_the_shipped_models_are_recorded(name, layer, digits):
    net, images = snn.load(name), digits.pixels[:2]
    counts = net.simulate(images).counts["hidden" if name == "decay" else "lif2"]
    assert_close(snn.run(net, images, record=[layer]).traces[layer].sum(0), counts)


@pytest.mark.parametrize(
    "forward",
    [
        lambda own, x: own(snn.ConstantEncoder()(x, 4)).sum(0),
        lambda own, x: own(x.transpose(0, 1)).transpose(0, 1),
        lambda own, x: own(x).mean(0),
    ],
)
def test_a_forward_that_is_no_stand_in_leaves_run_and_step_as_they_were(forward):
    class Net(snn.Sequential):
        def forward(self, x):
            return forward(super().forward, x)

    plain, x = snn.Sequential(nn.BatchNorm1d(4), lif()), torch.rand(4, 4, 4)
    net = Net(*copy.deepcopy(plain))
    with pytest.warns(UserWarning, match="leave it out"):
        assert_close((net.run(x), net.state_dict()), (plain.run(x), plain.state_dict()))
    assert_close(net.step(x[0], net.initial_state(x[0])), plain.step(x[0], None))


@pytest.mark.filterwarnings("error")
def test_a_class_with_both_a_step_and_a_forward_keeps_its_state_names():
    class Both(snn.Neuron):
        def __init__(self):
            super().__init__()
            self.lif = lif()

        def initial_state(self, x):
            return self.lif.initial_state(x)

        def step(self, x, state):
            return self.lif.step(x, state)

        def forward(self, x):
            return self.lif(x)

    x = torch.rand(9, 2, 4)
    assert_close(Both().run(x, Both().initial_state(x[0])), lif().run(x))


def test_a_neuron_inside_a_recurrent_layer_and_after_it():
    net, x = (
        snn.Sequential(snn.Recurrent(shared := lif(), nn.Linear(4, 4)), shared),
        torch.rand(9, 2, 4),
    )
    assert list(assert_streams(net, x).state) == list(net.initial_state(x[0]))


def test_an_ordinary_layer_in_a_loop_over_step_is_recorded_at_every_step():
    class Stepping(Block):
        def forward(self, x):
            state, outputs = None, []
            for x_t in x:
                spike, state = self.lif.step(self.linear(x_t), state)
                outputs.append(spike)
            return torch.stack(outputs)

    net = Stepping()
    for x in (torch.rand(6, 2, WIDTH), torch.rand(1, 2, WIDTH)):
        assert_close(snn.run(net, x, record=["linear"]).traces["linear"], net.linear(x))


def test_a_compiled_model_streams():
    net, x = Block(), torch.rand(9, 2, WIDTH)
    compiled = torch.compile(net, backend="eager")
    compiled(x[:4])
    first = snn.run(compiled, x[:4])
    assert_close(snn.run(compiled, x[4:], first.state).spikes, net(x)[4:])


def test_a_neuron_that_sums_over_time_still_runs_and_steps_inside_a_container():
    class Counting(snn.LIF):
        def forward(self, x):
            return super().forward(x).sum(0)

    x, plain = torch.rand(9, 2, 4), snn.LIF(resistance=6.0)
    net = snn.Sequential(Counting(resistance=6.0))
    with pytest.warns(UserWarning, match="leave it out"):
        assert_close(net.run(x).spikes, plain(x))
    assert_close(net.step(x[0] + 1, None)[0], plain.step(x[0] + 1, None)[0])
    assert_close(snn.LateralInhibition(net[0], 0.0)(x), plain(x))
    assert_close(snn.run(net, x).spikes, plain(x).sum(0))
