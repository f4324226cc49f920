import pytest
import torch
from torch.testing import assert_close

import snntorchlite as snn


def net(**options):
    model = snn.models.SequenceNet((2, 3), 4, (9, 7), longest_delay=4.0, gain=40.0, **options)
    for dense in (model.layers.dense1, model.layers.dense2):  # random weights may leave one silent
        dense.weight.data[0].abs_()
        dense.bias.data[0] = 30
    return model.eval()


@pytest.mark.parametrize("recurrent", [True, False])
def test_it_streams_and_padding_changes_nothing(recurrent):
    model, x = net(recurrent=recurrent), torch.rand(40, 2, 2, 3)
    first = snn.run(model, x[:17])
    assert_close(torch.cat([first.spikes, snn.run(model, x[17:], first.state).spikes]), model(x))
    padded, alone = model.simulate(x, [40, 17]), model.simulate(x[:17, 1:])
    assert all(counts.sum() > 0 for counts in alone.counts.values())
    assert_close({name: counts[1:] for name, counts in padded.counts.items()}, alone.counts)
    assert model.predict(x, [40, 17])[1] == alone.output.mean(0).argmax()


def test_a_label_for_each_step():
    model, x = net(per_step=True), torch.rand(9, 2, 2, 3)
    (expected := model(x).argmax(2))[5:, 1] = -1
    assert torch.equal(model.predict(x, [9, 5]), expected)


def test_every_parameter_gets_a_gradient():
    model = net(dropout=0.1).train()
    model(torch.rand(30, 4, 2, 3)).square().mean().backward()
    assert all(p.grad.abs().sum() > 0 for p in model.parameters())


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"\[T, batch, 2, 3\].*x\[:, None\]"):
        net()(torch.rand(9, 2, 3))


def test_the_defaults_follow_the_step_and_no_step_has_no_label():
    model = snn.models.SequenceNet(40, 3, 16, encoder=snn.SoundEncoder()).eval()
    assert (model.dt, model.ranges["tau_mem"]) == (10, (50, 250))
    assert not model.trains(torch.zeros(300, 1, 40))[1]["lif1"].any()
    assert model.predict(torch.zeros(0, 1, 40)) == model.predict(torch.zeros(2, 1, 40), [0]) == -1
    with pytest.raises(ValueError, match="stable only"):
        snn.models.SequenceNet(40, 3, tau_mem=(5, 25), tau_adapt=(60, 300), dt=10)
