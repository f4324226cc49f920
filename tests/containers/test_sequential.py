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
    with pytest.raises(TypeError, match="hides neurons"):
        snn.Sequential(nn.Sequential(snn.LIF()))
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
