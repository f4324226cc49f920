from collections import OrderedDict

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn


def conv_net():
    return snn.Sequential(
        nn.Conv2d(1, 4, 3),
        nn.BatchNorm2d(4),
        snn.LIF.from_decay(0.9, v_threshold=0.3),
        nn.MaxPool2d(2),
        nn.Flatten(),
        snn.Delay(2.0),
        nn.Linear(36, 6),
        snn.Recurrent(snn.CubaLIF(v_threshold=0.1), nn.Linear(6, 6)),
        readout=snn.LeakyIntegrator(),
    )


def test_a_whole_network_streams_by_step_and_by_chunk():
    net, x = conv_net().eval(), torch.rand(12, 3, 1, 8, 8)
    whole = net.run(x, record=["2.v", "readout.v"])
    assert whole.spikes.std() > 0
    assert_close((net(x), whole.traces["readout.v"]), (whole.spikes, whole.spikes))
    first = net.run(x[:5])
    assert_close(net.run(x[5:], first.state)[:2], (whole.spikes[5:], whole.state))
    state = net.initial_state(x[0])
    for x_t, expected in zip(x, whole.spikes, strict=True):
        output, state = net.step(x_t, state)
        assert_close(output, expected)


def test_batch_norm_sees_all_steps_and_initial_state_leaves_it_alone():
    net, x = conv_net(), torch.rand(12, 3, 1, 8, 8)
    net.initial_state(x[0])
    assert net[1].training
    assert net[1].num_batches_tracked == 0
    net(x)
    assert_close(net[1].running_mean, 0.1 * net[0](x.flatten(0, 1)).mean((0, 2, 3)))


def test_a_neuron_used_twice_has_two_states():
    lif, x = snn.LIF.from_decay(0.9, v_threshold=1.5), torch.rand(30, 2, 3)
    out = snn.Sequential(lif, lif).run(x)
    assert list(out.state) == ["0.v", "1.v"]
    assert torch.equal(out.spikes, lif(lif(x)))


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="must be a module"):
        snn.Sequential(snn.LIF)
    with pytest.raises(ValueError, match=r"'0\.v'"):
        snn.Sequential(snn.LIF()).run(torch.rand(2, 2), record=["v"])
    with pytest.raises(ValueError, match="keep the shape"):
        snn.Recurrent(snn.LIF(), nn.Linear(3, 1))(torch.rand(2, 2, 3))


def test_a_recurrent_ring_passes_a_spike_round():
    ring = nn.Linear(3, 3, bias=False)
    ring.weight.data = torch.eye(3).roll(1, 0)
    x = torch.zeros(7, 1, 3)
    x[0, 0, 0] = 1
    spikes = snn.Recurrent(snn.McCullochPitts(1.0), ring)(x)
    assert spikes[:, 0].nonzero()[:, 1].tolist() == [0, 1, 2, 0, 1, 2, 0]


def test_each_channel_has_its_own_delay():
    x = torch.rand(9, 2, 3)
    delayed = snn.Delay(torch.tensor([0.0, 0.5, 2.0]), dt=0.5)(x)
    for channel, steps in enumerate([0, 1, 4]):
        assert torch.equal(delayed[steps:, :, channel], x[: 9 - steps, :, channel])
        assert not delayed[:steps, :, channel].any()


def test_slices_are_networks():
    net, x = conv_net().eval(), torch.rand(6, 2, 1, 8, 8)
    assert_close(net[4:](net[:4](x)), net(x))


def test_it_is_edited_like_torchs():
    layers = [nn.Linear(2, 2) for _ in range(6)]
    ours, theirs = snn.Sequential(*layers[:2]), nn.Sequential(*layers[:2])
    for net in (ours, theirs):
        net.append(layers[2]).extend(layers[3:5]).insert(-1, layers[5])
        net[0] = net.pop(1)
        del net[2:3]
        net += type(net)(layers[0]) * 2 + type(net)(layers[3])
    assert list(ours) == list(theirs)
    assert list(ours.state_dict()) == list(theirs.state_dict())
    named = snn.Sequential(OrderedDict(fc=layers[0], lif=snn.LIF())).append(snn.LIF())
    assert list(named.run(torch.rand(2, 2, 2)).state) == ["lif.v", "2.v"]


class Halving(snn.Neuron):
    """Its state has the input's width, and its output half of that."""

    def __init__(self):
        super().__init__()
        self.lif = snn.LIF.from_decay(0.9)

    is_elementwise = False

    def initial_state(self, x):
        return self.lif.initial_state(x)

    def step(self, x, state):
        spike, state = self.lif.step(x, state)
        return spike[:, ::2], state


@pytest.mark.parametrize(
    "build",
    [
        Halving,
        lambda: nn.Sequential(nn.Linear(6, 3), snn.LIF.from_decay(0.9, v_threshold=0.3)),
        lambda: snn.Residual(Halving(), shortcut=nn.Linear(6, 3)),
        lambda: snn.Recurrent(
            snn.Sequential(nn.Linear(6, 3), snn.McCullochPitts(0)), nn.Linear(3, 6)
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::snntorchlite.SlowPathWarning")
def test_a_block_that_changes_the_width_steps(build):
    net, x, state = snn.Sequential(build(), snn.LeakyIntegrator()), torch.rand(9, 2, 6), None
    for layer in net.modules():
        if isinstance(layer, nn.Linear):  # random weights may leave the block silent
            layer.weight.data[0].abs_()
            layer.bias.data[0].abs_()
    for x_t, expected in zip(x, net(x), strict=True):
        output, state = net.step(x_t, state)
        assert_close(output, expected)
    assert output.any()


def test_a_residual_block_is_its_sum():
    lif, linear, x = snn.LIF.from_decay(0.9), nn.Linear(4, 4), torch.randn(9, 2, 4)
    kept = x.clone()
    assert_close(snn.Residual(nn.ReLU(inplace=True), linear, lif)(x), lif(linear(x.relu())) + kept)
    assert_close(snn.Residual(lif, shortcut=linear).append(lif)(x), lif(lif(x)) + linear(x))
    with pytest.raises(ValueError, match=r"\[9, 2, 1\].*shortcut="):
        snn.Residual(nn.Linear(4, 1))(x)


def test_dropout_has_one_mask_for_a_sequence_and_its_pieces():
    net, x = snn.Sequential(snn.Dropout(0.25), snn.Dropout(0.0)), torch.ones(6, 50, 200)
    first = net.run(x[:2])
    output = torch.cat([first.spikes, net.run(x[2:], first.state).spikes])
    assert (output == output[0]).all()
    assert output.unique().tolist() == pytest.approx([0, 4 / 3])
    assert (output == 0).float().mean() == pytest.approx(0.25, abs=0.02)
    assert not net.step(x[0], None)[0].all()
    assert not torch.equal(net(x), output)
    assert torch.equal(net.eval().run(x, first.state).spikes, x)


def test_channels_last_is_kept_between_layers_and_no_further(monkeypatch):
    lif, seen = snn.LIF.from_decay(torch.rand(3, 1, 1)), []
    net, x = (
        snn.Sequential(lif, nn.AvgPool2d(1), lif),
        torch.rand(4, 2, 5, 6, 3).permute(0, 1, 4, 2, 3),
    )
    assert_close(net.run(x, record="0.v"), net.run(x.contiguous(), record="0.v"))
    monkeypatch.setattr(nn.AvgPool2d, "forward", lambda _, x: seen.append(x.stride()) or x)
    assert net(x).is_contiguous()
    assert seen == [x.flatten(0, 1).stride()]


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.TransformerEncoderLayer(4, 1, 4, batch_first=True), (3, 2, 4)),
        (nn.TransformerEncoderLayer(4, 1, 4), (3, 2, 5, 4)),
        (nn.Sequential(nn.TransformerEncoderLayer(4, 1, 4)), (3, 2, 4)),
        (nn.Softmax(0), (3, 2, 4)),
    ],
)
def test_a_layer_that_mixes_samples_warns(layer, shape):
    with pytest.warns(UserWarning, match="mixes samples"):
        snn.Sequential(layer)(torch.rand(shape))


@pytest.mark.filterwarnings("error")
def test_other_wrong_axes_are_refused_and_tokens_pass():
    with pytest.warns(UserWarning, match="mixes"), pytest.raises(TypeError, match="GRU returns"):
        snn.Sequential(nn.GRU(4, 4))(torch.rand(3, 2, 4))
    with pytest.raises(ValueError, match="channels"):
        snn.Sequential(nn.Conv1d(6, 6, 1))(torch.rand(3, 2, 4))
    with pytest.raises(TypeError, match="time axis"):
        snn.across_time(snn.LIF(), torch.rand(3, 2, 4))
    attention, x = (
        nn.TransformerEncoderLayer(4, 1, 4, 0.0, batch_first=True),
        torch.rand(3, 2, 6, 4),
    )
    assert_close(snn.across_time(attention, x), torch.stack([attention(x_t) for x_t in x]))


def test_a_layer_may_have_the_name_of_an_editing_method():
    net = snn.Sequential(pop=(lif := snn.LIF())).append(nn.Identity())
    assert (net.pop, list(net.run(torch.rand(2, 2, 2)).state)) == (lif, ["pop.v"])
