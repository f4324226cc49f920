import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite.models import PatchNetwork, Sheet
from snntorchlite.models.event_driven import patch_cpu_path
from tests.zoo import QIF


def mixed_patches():
    """Every neuron of a 3 × 7 layer has a patch of its own, in any layer."""
    top, left = torch.randint(2, (2, 21))
    layer, (height, width) = torch.randint(4, (21,)), torch.randint(1, 3, (2, 21))
    return torch.stack([layer, top, top + height, left, left + width], dim=1)


def network(feedback=False, neuron=None, rate=0.05):
    layers = [
        Sheet((9, 11), 150.0, weights=(-0.5, 1.0)),
        Sheet((3, 7), 60.0, patch=mixed_patches() if feedback else (4, 5), weights=(0.0, 1.0)),
        Sheet((5, 5), 300.0, source=0, patch=(3, 30), weights=(-1.0, 1.0)),
    ]
    neuron = neuron or snn.LIF(5.0, refractory=1.0)
    return PatchNetwork((25, 30), layers, neuron=neuron, input_gain=3.0, learning_rate=rate)


def weights(net):
    return [net.layer(number).weight.clone() for number in range(1, len(net.shapes))]


def sums(net, number):
    links = net.layer(number)
    return nn.functional.pad(links.weight.cumsum(0), (1, 0))[links.starts].diff()


@pytest.mark.parametrize(
    "options", [{}, {"feedback": True}, {"neuron": QIF(), "rate": 1.0}], ids=str
)
def test_the_kernel_equals_the_plain_path_and_sums_stay_exact(options, threads, monkeypatch):
    monkeypatch.setattr(patch_cpu_path, "_MIN_WORK_PER_TASK", 1)
    monkeypatch.setattr(patch_cpu_path, "_MAX_WINDOW_STEPS", 17)
    threads(3)
    fast, frames = network(**options), torch.rand(4, 25, 30)
    plain, untrained = copy.deepcopy(fast), copy.deepcopy(fast)
    with snn.backend("fused"):
        first = fast.run(13, frames[:1])
        second = fast.run(13, frames[1:], first.state)
    with snn.backend("reference"):
        expected = plain.run(13, frames)
    assert torch.equal(torch.cat([first.steps, second.steps]), expected.steps)
    assert torch.equal(torch.cat([first.neurons, second.neurons]), expected.neurons)
    assert_close((second.state, weights(fast)), (expected.state, weights(plain)), rtol=0, atol=0)
    for number in (1, 2, 3):
        assert not torch.equal(fast.layer(number).weight, untrained.layer(number).weight)
        assert torch.equal(sums(fast, number), sums(untrained, number))
        assert fast.layer(number).weight.min() >= -127


def test_the_current_is_alpha_over_n_times_the_weighted_spikes():
    neuron = snn.LIF.from_decay(0.0, v_threshold=50.0)
    net = PatchNetwork((4, 6), [Sheet((2, 2), 7.0, patch=(3, 4), weights=(-1, 1))], neuron=neuron)
    image = (torch.rand(4, 6) < 0.5).float()
    expected = 7.0 / 12 * (net.layer(1).weights_of(3) * image[1:, 2:]).sum()
    assert_close(net.run(1, image).state["1.v"][1, 1], expected)


def test_feedback_arrives_in_the_next_step():
    patches = torch.tensor([[0, 0, 1, 0, 1], [1, 0, 1, 0, 1], [1, 0, 1, 1, 2]])
    net = PatchNetwork(
        (1, 1), [Sheet((1, 3), 2.0, patch=patches, weights=(1, 1))], neuron=snn.McCullochPitts()
    )
    steps, neurons = net(1, torch.tensor([1.0, 0, 0, 0]).view(4, 1, 1))
    assert (steps.tolist(), neurons.tolist()) == ([0, 0, 1, 2], [0, 1, 2, 3])


def test_changes_far_below_one_level_add_up_as_in_the_dense_rule():
    rate, image = 2e-4, (torch.rand(1, 40) < 0.3).float()
    sheet = Sheet((20, 20), 1.0, weights=(0, 0))
    net = PatchNetwork((1, 40), [sheet], neuron=snn.McCullochPitts(0.0), learning_rate=rate)
    net.encoder.offset.fill_(-1)
    net.run(500, image)
    layer = nn.Linear(40, 1, bias=False)
    nn.init.zeros_(layer.weight)
    snn.LongRule(layer, rate)(image.expand(500, 1, 40), torch.ones(500, 1, 1))
    assert 127 * rate < 0.03 < layer.weight.max()
    assert_close(
        net.layer(1).weight.view(400, 40).float().mean(0) / 127, layer.weight[0], atol=0.005, rtol=0
    )


def test_eval_changes_no_weight_and_a_saved_network_goes_on_alike(tmp_path):
    net, image, path = network(feedback=True), torch.rand(25, 30), tmp_path / "net.safetensors"
    before = weights(net)
    net.eval().run(20, image)
    assert_close(weights(net), before)
    net.train().save(path)
    content = path.read_bytes()
    loaded = PatchNetwork.load(path)
    assert_close(
        (loaded(20, image), weights(loaded)), (net(20, image), weights(net)), rtol=0, atol=0
    )
    assert path.read_bytes() == content
    with pytest.raises(ValueError, match="pass neuron= a LIF"):
        PatchNetwork.load(path, QIF())
    (tmp_path / "cut").write_bytes(content[:-5])
    with pytest.raises(ValueError, match="truncated"):
        PatchNetwork.load(tmp_path / "cut")


@pytest.mark.parametrize(
    ("sheet", "error", "message"),
    [
        (Sheet((2000, 2000), 1.0), MemoryError, r"would need 4,000\.\d GB"),
        (Sheet((2, 2), 1.0, patch=(1001, 1)), ValueError, "larger than its source"),
        (Sheet((2, 2), 1.0, source=2), ValueError, "from 0 to 1"),
        (
            Sheet((1, 1), 1.0, patch=torch.tensor([[1, 0, 2, 0, 1]])),
            ValueError,
            "outside its layer",
        ),
    ],
)
def test_mistakes_are_named(sheet, error, message):
    with pytest.raises(error, match=message):
        PatchNetwork((1000, 1000), [sheet])
