"""Time is not where the library assumes: it works, or is named. Correct programs get no warning."""

import copy
import dataclasses
import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torchvision.models.feature_extraction import create_feature_extractor

import snntorchlite as snn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def without_kernels():
    with snn.backend("reference"):
        yield


def lif():
    return snn.LIF.from_decay(0.9)


def fire(currents):
    """The spikes of `lif()`, by its equations."""
    v, spikes = 0, []
    for current in currents:
        v = 0.9 * v + current
        spikes.append((v >= 1).float())
        v = v * (v < 1)
    return torch.stack(spikes)


# A loop over time that calls a neuron

STATEFUL = [
    lif,
    snn.CubaLIF,
    snn.AdaptiveLIF,
    snn.Izhikevich,
    snn.HodgkinHuxley,
    snn.LeakyIntegrator,
    snn.DoubleExponential,
    snn.Delay,
    lambda: snn.Recurrent(lif(), nn.Linear(8, 8)),
    lambda: snn.LateralInhibition(lif()),
    lambda: snn.Sequential(lif()),
]


@pytest.mark.parametrize("build", STATEFUL)
@pytest.mark.parametrize("with_gradients", [True, False])
def test_a_loop_over_steps_warns_once_at_the_users_line(build, with_gradients):
    net = nn.Sequential(nn.Linear(5, 8), build())
    mode = torch.enable_grad() if with_gradients else torch.no_grad()
    with pytest.warns(UserWarning, match="loop.*step") as said, mode:
        torch.stack([net(x_t) for x_t in torch.rand(9, 3, 5)])
    assert [warning.filename for warning in said] == [__file__]


@pytest.mark.parametrize(
    ("first_layer", "shape"),
    [
        (nn.Linear(5, 8), (3, 5)),
        (nn.Conv1d(2, 4, 3), (3, 2, 9)),
        (nn.Conv2d(2, 4, 3), (3, 2, 5, 7)),
        (nn.Linear(5, 8), (1, 3, 5)),
    ],
)
def test_a_loop_that_only_sums_its_outputs_warns(first_layer, shape):
    neuron, total = lif(), 0
    with pytest.warns(UserWarning, match="loop"):
        for _ in range(4):
            total = total + neuron(first_layer(torch.rand(shape)))


def test_correct_loops_get_no_warning():
    dense, neuron, threshold = nn.Linear(5, 8), lif(), snn.McCullochPitts()
    losses, state = [], None
    for _ in range(6):  # training on sequences with no batch axis
        losses.append(neuron(dense(torch.rand(20, 5))).sum())
        losses[-1].backward()
    for _ in range(6):  # streaming, with gradients across the chunks
        _, state, _ = snn.run(nn.Sequential(dense, neuron), torch.rand(1, 3, 5), state)
    kept = [neuron(dense(torch.rand(20, 3, 5))) for _ in range(6)]
    kept += [neuron(torch.full((100, 1), current / 5)) for current in range(6)]
    kept += [neuron(torch.rand(20 + length, 8)) for length in range(6)]
    kept += [neuron(torch.rand(20, 8)).sum() for _ in range(6)]
    kept += [neuron.run(dense(torch.rand(20, 5))).spikes for _ in range(6)]
    kept += [threshold(dense(torch.rand(3, 5))) for _ in range(6)]
    kept += [neuron(torch.full((100, 5), current / 5)) for current in range(6)]
    kept += [neuron(torch.rand(shape)) for shape in [(6, 2, 4, 4)] * 6 + [(1, 3, 8)] * 6]
    assert len(kept) == 54


# A user's layer in snn.Sequential


class Function(nn.Module):
    def __init__(self, function, takes_sequence=None):
        super().__init__()
        self.function = function
        if takes_sequence is not None:
            self.takes_sequence = takes_sequence

    def forward(self, x):
        return self.function(x)


@pytest.mark.parametrize("shape", [(5, 2, 10), (8, 4, 10), (10, 1, 10), (6, 2, 3, 4)])
@pytest.mark.parametrize("function", [lambda x: x.mean(0), lambda x: x[-1], lambda x: x[::2]])
def test_an_undeclared_layer_that_shortens_time_is_refused(function, shape):
    net = snn.Sequential(lif(), Function(function))
    for _ in range(2):
        with pytest.raises(ValueError, match=r"time.*takes_sequence"):
            net(torch.rand(shape))


ALONG_TIME = [
    lambda x: x.cumsum(0),
    lambda x: x.roll(1, 0),
    lambda x: x - x.mean(0),
    lambda x: x.flip(0).cumsum(0),
    lambda x: x + torch.arange(len(x)).view(-1, *[1] * (x.dim() - 1)),
]


@pytest.mark.parametrize("function", ALONG_TIME)
@pytest.mark.parametrize("batch", [1, 2])
def test_a_layer_along_time_warns_unless_it_is_declared(function, batch):
    x, conv = 2 * torch.rand(7, batch, 2, 5), nn.Conv1d(2, 2, 1)
    with pytest.warns(UserWarning, match="mixes samples.*takes_sequence"):
        snn.Sequential(lif(), Function(function))(x)
    snn.Sequential(lif(), Function(function, takes_sequence=False))(x)
    net = snn.Sequential(lif(), nn.Sequential(Function(function, takes_sequence=True)), conv)
    expected = torch.stack([conv(step) for step in function(fire(x))])
    assert_close((net(x), net.run(x).spikes), (expected, expected))
    with pytest.raises(ValueError, match="whole sequence"):
        net.step(x[0], None)
    with pytest.warns(UserWarning, match="starts anew"):
        net.run(x, net.run(x).state)


def test_layers_after_a_mean_over_time_take_its_output_as_it_is():
    rate, conv = Function(lambda x: x.mean(0), True), nn.Conv1d(2, 2, 1)
    x = 2 * torch.rand(3, 3, 2, 5)
    assert_close(snn.Sequential(lif(), rate, conv)(x), conv(fire(x).mean(0)))
    assert_close(snn.Sequential(snn.Sequential(lif(), rate), conv)(x), conv(fire(x).mean(0)))
    with pytest.raises(ValueError, match="needs the time axis"):
        snn.Sequential(rate, lif())(x)
    strided = Function(lambda x: x[::2].flatten(2), True)
    assert_close(snn.Sequential(strided, lif())(x), fire(x[::2].flatten(2)))


@pytest.mark.parametrize("layer", [nn.Flatten(), nn.BatchNorm1d(4), nn.Softmax(1)])
def test_a_block_of_torchs_that_would_take_time_for_the_batch_warns(layer):
    x = torch.rand(3, 4, 4)
    with pytest.warns(UserWarning, match=r"use snn\.Sequential"):
        snn.Sequential(nn.Sequential(layer, lif()))(x)
    snn.Sequential(nn.Sequential(nn.Flatten(2), nn.Linear(4, 4), lif()))(x)


def test_a_users_own_neuron_that_keeps_its_state_warns():
    class Integrator(nn.Module):
        v = 0

        def forward(self, x):
            self.v = 0.9 * self.v + x
            return self.v

    with pytest.warns(UserWarning, match="keeps state"):
        snn.Sequential(Integrator())(torch.rand(9, 2, 3))


def test_a_probe_sees_only_the_real_input():
    seen, x = [], torch.rand(4, 2, 3)
    snn.Sequential(Function(lambda x: seen.append(x) or x))(x)
    ann = Around(lambda x: seen.append(x) or x, lambda y, _: y)
    snn.spiking(ann, lif)(torch.rand(4, 2, 3, 4))
    assert [len(x) for x in seen if isinstance(x, torch.Tensor)] == [8, 8]


@pytest.mark.parametrize("name", ["Leaky", "Synaptic"])
def test_another_librarys_neuron_warns(name):
    snntorch = pytest.importorskip("snntorch")
    decays = [0.9] if name == "Leaky" else [0.9, 0.8]
    peer = getattr(snntorch, name)(*decays, init_hidden=True)
    for block in (nn.Sequential(nn.Linear(3, 3), peer), nn.Sequential(copy.deepcopy(peer), lif())):
        with pytest.warns(UserWarning, match="keeps state"):
            snn.Sequential(block)(torch.rand(9, 2, 3))


def test_correct_layers_get_no_warning_and_the_check_leaves_no_trace():
    steps, seen = 6, []
    functions = [
        lambda x: x * x.sigmoid(),
        lambda x: x + torch.randn_like(x),
        lambda x: x.unflatten(0, (steps, -1)).cumsum(0).flatten(0, 1),
        lambda x: x.view(steps * 4, 3),
    ]
    block = nn.Sequential(nn.BatchNorm1d(3), *map(Function, functions), nn.Dropout())
    block[0].register_forward_hook(lambda *_: seen.append(1))
    x, twin = torch.rand(steps, 4, 3), copy.deepcopy(block)
    for function in functions:
        snn.Sequential(Function(function))(x)
    snn.Sequential(nn.Sequential(nn.BatchNorm1d(3, track_running_stats=False), block[1]))(x)
    with torch.random.fork_rng():
        output = snn.Sequential(block)(x)
    assert len(seen) == 1
    assert_close(output.flatten(0, 1), twin(x.flatten(0, 1)))
    assert_close(block.state_dict(), twin.state_dict())


# torch's RNNs inside snn.run


class Hybrid(nn.Module):
    def __init__(self, rnn, call=lambda rnn, x: rnn(x)[0]):
        super().__init__()
        self.lif, self.rnn, self.call = lif(), rnn, call

    def forward(self, x):
        return self.call(self.rnn, self.lif(x))


def batch_first(rnn, x):
    return rnn(x.transpose(0, 1))[0].transpose(0, 1)


def over_positions(rnn, x):
    return rnn(x.flatten(0, 1)[..., None].expand(-1, -1, 3))[0].unflatten(0, x.shape[:2])


def declared(layer):
    layer.takes_sequence = True
    return layer


@pytest.mark.parametrize(
    "build",
    [
        lambda: Hybrid(nn.GRU(3, 5, num_layers=2)),
        lambda: Hybrid(nn.LSTM(3, 5, batch_first=True), batch_first),
        lambda: snn.Sequential(lif(), declared(nn.RNN(3, 5, batch_first=True))),
        lambda: Hybrid(nn.GRU(3, 5, batch_first=True, bidirectional=True), over_positions),
        lambda: snn.Sequential(lif(), declared(nn.GRU(3, 5)), nn.Linear(5, 2)),
        lambda: snn.Sequential(Hybrid(nn.LSTM(3, 5)), snn.LeakyIntegrator()),
    ],
)
def test_an_rnn_over_time_resumes_and_one_over_positions_does_not(build):
    net, x, state, outputs = build(), 2 * torch.rand(8, 2, 3), None, []
    for chunk in x.split([3, 2, 1, 2]):
        output, state, _ = snn.run(net, chunk, snn.detach(state))
        outputs.append(output)
    assert_close(torch.cat(outputs), net(x))


def test_a_block_with_an_rnn_steps():
    net, x, state = snn.Sequential(Hybrid(nn.LSTM(3, 5))), 2 * torch.rand(5, 2, 3), None
    for x_t, expected in zip(x, net(x), strict=True):
        output, state = net.step(x_t, state)
        assert_close(output, expected)


@pytest.mark.parametrize(
    "net",
    [
        Hybrid(nn.GRU(3, 5, bidirectional=True)),
        Hybrid(nn.GRU(3, 5), lambda rnn, x: rnn(x[::2])[0]),
        Hybrid(nn.GRU(3, 5), lambda rnn, x: rnn(x.repeat(1, 4, 1))[0]),
        Hybrid(nn.RNN(3, 5), lambda rnn, x: rnn(x, torch.zeros(1, 2, 5))[0]),
        Hybrid(nn.GRUCell(3, 5), lambda cell, x: cell(x[1], cell(x[0]))),
    ],
)
def test_an_rnn_that_cannot_resume_warns(net):
    x = torch.rand(4, 2, 3)
    state = snn.run(net, x).state
    with pytest.warns(UserWarning, match="does not resume"):
        snn.run(net, x, state)
    net.rnn.takes_sequence = False
    snn.run(net, x, snn.run(net, x).state)


def test_a_model_may_carry_its_rnns_state_itself():
    def remembering(rnn, x):
        output, hidden[0] = rnn(x, hidden[0])
        return output

    hidden, net, x = [None], Hybrid(nn.LSTM(3, 5), remembering), 2 * torch.rand(6, 2, 3)
    first = snn.run(net, x[:3])
    chunks = torch.cat([first.spikes, snn.run(net, x[3:], first.state).spikes])
    assert_close(chunks, net.rnn(fire(x))[0])


# snn.spiking of unusual networks


class Around(nn.Module):
    """An ANN that changes the layout of [batch, positions, features] around its ReLU."""

    def __init__(self, there, back):
        super().__init__()
        self.linear, self.relu, self.there, self.back = nn.Linear(4, 4), nn.ReLU(), there, back

    def forward(self, x):
        return self.back(self.relu(self.there(self.linear(x))), x.shape)


@pytest.mark.parametrize("positions", [1, 5, 6, 12])
@pytest.mark.parametrize(
    "layout",
    [
        (lambda x: x.transpose(0, 1), lambda y, _: y.transpose(0, 1)),
        (lambda x: x.permute(1, 2, 0), lambda y, _: y.permute(2, 0, 1)),
        (lambda x: x.flatten(0, 1), lambda y, shape: y.view(shape)),
    ],
)
def test_neurons_find_time_wherever_the_ann_has_its_batch(layout, positions):
    ann, x = Around(*layout), 3 * torch.randn(3, 2, positions, 4)
    assert_close(snn.spiking(ann, lif)(x), fire(ann.linear(x)))


def test_a_batch_that_cannot_be_found_is_named():
    def back(y, shape):
        return y.view(shape[1], shape[0], -1).transpose(0, 1)

    x = torch.randn(3, 2, 6, 4)
    with pytest.warns(UserWarning, match="relu.*no single axis"):
        snn.spiking(Around(lambda x: x.transpose(0, 1).flatten(0, 1), back), lif)(x)
    with pytest.warns(UserWarning, match="its output"):
        snn.spiking(Around(lambda x: x, lambda y, _: y.transpose(0, 1)), lif)(x)
    needs_its_batch = Around(lambda x: x.view(6, 6, 4).transpose(0, 1), lambda y, _: y)
    with pytest.warns(UserWarning, match="several axes"):
        snn.spiking(needs_its_batch, lif)(x)
    sequence_first = nn.Sequential(nn.TransformerEncoderLayer(4, 1, 4, activation=nn.ReLU()))
    with pytest.warns(UserWarning, match="mixes samples"):
        snn.spiking(sequence_first, lif)(x[:, :, :5])


class Critic(nn.Module):
    def __init__(self):
        super().__init__()
        self.hidden, self.relu = nn.Linear(5, 6), nn.ReLU()

    def forward(self, state, action, gain=1):
        return self.relu(gain * self.hidden(torch.cat([state, action], 1)))


def test_every_input_that_is_a_sequence_gets_time():
    ann, state, action = Critic(), torch.randn(4, 3, 3), torch.randn(4, 3, 2)
    net, gain = snn.spiking(ann, lif), torch.full((6,), 3.0)
    expected = fire(3 * ann.hidden(torch.cat([state, action], 2)))
    assert_close(net(state=state, action=action, gain=gain), expected)
    assert_close(net(state, action.flatten(0, 1), 3), expected)
    first = snn.run(net, state[:2], args=[action[:2], 3])
    second = snn.run(net, state[2:], first.state, args=[action[2:]], kwargs={"gain": 3})
    assert_close(torch.cat([first.spikes, second.spikes]), expected)
    with pytest.raises(ValueError, match=r"\[3, 2\].*not a sequence"):
        net(state, action[0])
    with pytest.raises(ValueError, match="args="):
        snn.run(net, state, action)
    with pytest.raises(TypeError, match=r"action.*args="):
        snn.run(ann, state)


def test_outputs_in_a_dataclass_get_time_and_others_warn():
    result, x = dataclasses.make_dataclass("Result", ["logits"]), torch.rand(3, 2, 5, 4)
    net = snn.spiking(Around(lambda x: x, lambda y, _: result(y)), lif)
    assert net(x).logits.shape == x.shape
    with pytest.warns(UserWarning, match="Normal"):
        snn.spiking(Around(lambda x: x, lambda y, _: torch.distributions.Normal(y, 1)), lif)(x)


class Staged(nn.Module):
    """It has the methods of timm's networks."""

    def __init__(self):
        super().__init__()
        self.features = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU())
        self.head = nn.Linear(4, 2)

    def forward_features(self, x):
        return self.features(x)

    def forward_head(self, x):
        return self.head(x.mean((2, 3)))

    def forward(self, x):
        return self.forward_head(self.forward_features(x))


def test_the_stages_of_a_network_can_be_called():
    ann, x = Staged().eval(), 3 * torch.randn(4, 2, 3, 5, 5)
    net = snn.spiking(ann, lif)
    expected = fire([ann.features[:2](x_t) for x_t in x])
    assert_close((net.forward_features(x), snn.across_time(net.features, x)), (expected, expected))
    assert_close((net.forward_head(expected), net.forward_head(expected[0])), (net(x), net(x)[0]))
    with pytest.raises(TypeError, match="call it directly"):
        snn.across_time(net, x)


@pytest.mark.parametrize("wrap", [torch.compile, torch.fx.symbolic_trace, nn.DataParallel])
def test_a_wrapped_ann_gives_what_the_ann_gives(wrap):
    ann, x = Staged().eval(), 3 * torch.randn(4, 2, 3, 5, 5)
    wrapped = wrap(ann)
    net = snn.spiking(wrapped, lif)
    net.load_state_dict(wrapped.state_dict())
    assert_close(net.eval()(x), snn.spiking(ann, lif)(x))


def test_a_feature_extractor_keeps_its_mode_and_can_be_copied_and_saved():
    ann, x = Staged().eval(), 3 * torch.randn(4, 2, 3, 5, 5)
    expected = {"features": snn.spiking(ann, lif).forward_features(x)}
    net = snn.spiking(create_feature_extractor(ann, ["features"]), lif)
    assert not any(module.training for module in net.modules())
    assert_close(net.train().eval()(x), expected)
    torch.save(net, file := io.BytesIO())
    for other in (copy.deepcopy(net), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert_close(other(x), expected)


def test_arrays_are_refused_with_the_remedy():
    x = torch.rand(3, 2, 4).numpy()
    for layer in (lif(), snn.Sequential(lif()), snn.Residual(lif())):
        for call in (layer, layer.run, lambda x, layer=layer: layer.step(x[0], None)):
            with pytest.raises(TypeError, match="as_tensor"):
                call(x)
    with pytest.raises(TypeError, match=r"out\.state"):
        snn.detach(lif().run(torch.rand(2, 2)))
