import copy
import gc
import weakref

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.models import ConvSpikeNet
from snntorchlite.models.conv_spike import reference_path
from tests.zoo import QIF

OPTIONS = {
    "published": {},
    "raw": {"variant": "raw", "dt": 0.5, "duration": 40.0},
    "decay": {"variant": "decay", "dt": 0.5},
    "free": {
        "image_size": (20, 17),
        "classes": 19,
        "filters": torch.randn(18, 2, 4, generator=torch.Generator().manual_seed(0)) * 9000,
        "padding": 1,
        "dt": 1.0,
        "duration": 64.0,
        "inhibition": -9000.0,
    },
}


def built(options, digits, count):
    net = ConvSpikeNet(**options)
    net.output.weight.normal_(20, 200)
    height, width = net.image_size
    return net, digits.pixels[:count, -height:, -width:], digits.labels[:count]


def agreement(a, b):
    return (a == b).double().mean().item()


@pytest.mark.parametrize("options", OPTIONS.values(), ids=list(OPTIONS))
def test_the_event_path_fires_as_the_plain_path(options, digits):
    net, images, _ = built(options, digits, 3)
    images = torch.cat([images, torch.randint_like(images[:1], 256), images[:1] * 0])
    with snn.backend("fused"):
        fast = net.simulate(images)
    with snn.backend("reference"):
        plain = net.simulate(images)
    assert plain.output.sum() > 0
    assert fast.counts.keys() == plain.counts.keys()
    assert agreement(fast.counts["hidden"], plain.counts["hidden"]) > 0.9999
    assert agreement(fast.output, plain.output) > 0.999


@pytest.mark.parametrize("options", OPTIONS.values(), ids=list(OPTIONS))
def test_both_paths_learn_the_same(options, digits):
    fast, images, labels = built(options, digits, 2)
    plain, before = copy.deepcopy(fast), fast.output.weight.clone()
    with snn.backend("fused"):
        fast.learn(images, labels)
    with snn.backend("reference"):
        plain.learn(images, labels)
    change = plain.output.weight - before
    assert (fast.output.weight - before - change).norm() < 0.01 * change.norm()


@pytest.mark.parametrize("variant", ["full", "raw", "decay"])
def test_skipping_neurons_loses_no_spike(variant, digits, monkeypatch):
    from snntorchlite.models.conv_spike import potential_bound

    net = ConvSpikeNet(variant, dt=0.25)
    images = torch.cat([digits.pixels[:60], torch.randint(0, 256, (10, 28, 28)).byte() // 3])
    skipping = net.hidden_counts(images)
    monkeypatch.setattr(potential_bound, "_SAFETY_MARGIN", torch.inf)
    assert torch.equal(net.hidden_counts(images), skipping)


def test_pixel_levels_give_the_known_counts():
    net = ConvSpikeNet()
    spikes = net.input(net.encoder(torch.tensor([0, 1, 32, 128, 255], dtype=torch.uint8), 1000))
    assert spikes.sum(0).tolist() == [0, 2, 11, 21, 25]
    assert net.target.nonzero()[:3, 0].tolist() == [100, 135, 170]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_black_never_fires(dtype):
    net = ConvSpikeNet().to(dtype)
    assert not net.input(net.encoder(torch.zeros(1, dtype=dtype), 100_000)).any()


@pytest.mark.accuracy
def test_the_published_weights(external):
    net, images = ConvSpikeNet(), data.read_split(external / "data" / "MNIST", "test")
    weights = np.load(external / "reference" / "kulkarni2018_weights.npz")["weight_pA"]
    expected = np.load(external / "reference" / "forward_pass.npz")
    net.output.weight.copy_(torch.from_numpy(weights))
    counts = net.simulate(images.pixels[:100]).counts
    for layer, least in (("hidden", 0.999), ("output", 0.99)):
        wanted = torch.from_numpy(expected[f"{layer}_counts"]).flatten(1)
        assert agreement(counts[layer].flatten(1), wanted) >= least
    assert 0.980 <= agreement(net.predict(images.pixels), images.labels) <= 0.984


def test_image_formats_batches_and_threads_change_nothing(digits, threads):
    net, images, labels = built({"dt": 1.0}, digits, 60)
    expected, weights = net(images), []
    for variant in (images[:, None], images / 255, images.long(), images.mT.contiguous().mT):
        assert torch.equal(net(variant), expected)
    assert torch.equal(net(images[7:8]), expected[:, 7:8])
    assert net(images[:0]).shape == (100, 0, 10)
    for count in (1, 2, 7):
        threads(count)
        student = copy.deepcopy(net)
        student.learn(images, labels)
        weights.append(student.output.weight)
    assert_close(weights[1:], weights[:1] * 2, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("images", "message"),
    [
        (torch.rand(2, 28, 28) - 0.13, "Normalize"),
        (torch.rand(2, 28, 28) * 255, r"into \[0, 1\]"),
        (torch.full((2, 28, 28), torch.nan), "NaN"),
        (torch.rand(2, 32, 32), r"\[B, 28, 28\]"),
    ],
)
def test_bad_images_are_refused(images, message):
    with pytest.raises(ValueError, match=message):
        ConvSpikeNet()(images)


def test_eval_mode_and_bad_labels_change_no_weight(digits):
    net = ConvSpikeNet(dt=1.0)
    with pytest.raises(ValueError, match="from 0 to 9"):
        net.learn(digits.pixels[:1], torch.tensor([10]))
    net.eval().learn(digits.pixels[:5], digits.labels[:5])
    assert not net.output.weight.any()
    assert net.predict(digits.pixels[:2]).tolist() == [-1, -1]


def test_shuffled_labels_give_chance(digits):
    accuracies = []
    for labels in (digits.labels[:1000], digits.labels[torch.randperm(1000)]):
        net = ConvSpikeNet(dt=1.0)
        net.learn(digits.pixels[:1000], labels)
        accuracies.append(agreement(net.predict(digits.pixels[1000:]), digits.labels[1000:]))
    assert accuracies[0] > 0.8
    assert accuracies[1] < 0.2


def test_a_users_own_neuron_runs_on_the_event_path(digits):
    net = ConvSpikeNet("decay", gain=0.001, dt=1.0)
    net.hidden.neuron = QIF()
    with snn.backend("reference"):
        expected = net.hidden_counts(digits.pixels[:2])
    with snn.backend("fused"):
        assert agreement(net.hidden_counts(digits.pixels[:2]), expected) > 0.9999
    assert expected.sum() > 0


def test_a_net_that_the_event_path_cannot_run_says_so(digits):
    net = ConvSpikeNet("decay", dt=1.0)
    net.hidden.neuron.v_threshold = torch.linspace(0, 40, 12)[:, None, None]
    with pytest.warns(snn.SlowPathWarning, match="differ from each other"):
        assert net.hidden_counts(digits.pixels[:1]).sum() > 0


def test_the_plain_path_holds_only_a_chunk_of_time(digits):
    net = ConvSpikeNet(duration=10_000.0)
    _, hidden, _ = next(reference_path.run_in_chunks(net, digits.pixels[:32]))
    assert hidden.nbytes <= 16 << 20


def test_it_predicts_and_learns_on_fake_cuda_tensors(fake_cuda):
    with fake_cuda:
        with torch.device("cuda"):
            net = ConvSpikeNet(image_size=5, dt=1.0, duration=3.0, target_start=1.0)
        images = torch.zeros(1, 5, 5, dtype=torch.uint8)
        assert net.learn(images, torch.tensor([3])).is_cuda
        assert net.predict(images).is_cuda


@pytest.mark.cuda
def test_a_gpu_gives_the_cpus_answers(digits):
    net, images, _ = built({"dt": 1.0}, digits, 20)
    expected = net.hidden_counts(images)
    with snn.backend("fused"):
        assert agreement(net.cuda().hidden_counts(images).cpu(), expected) > 0.999


@pytest.mark.cuda
@pytest.mark.parametrize("options", OPTIONS.values(), ids=list(OPTIONS))
def test_a_gpu_learns_the_cpus_weights(options, digits):
    net, images, labels = built(options, digits, 5)
    on_gpu, before = copy.deepcopy(net).cuda(), net.output.weight.clone()
    with snn.backend("fused"):
        net.learn(images, labels)
        on_gpu.learn(images, labels)
    change = net.output.weight - before
    assert (on_gpu.output.weight.cpu() - net.output.weight).norm() < 1e-4 * change.norm()


@pytest.mark.parametrize("place", ["input", "hidden.neuron", "output_neurons.neuron.neuron"])
def test_graded_spikes_leave_the_event_path(place, digits):
    class Doubled(snn.LIF):
        def step(self, x, state):
            spike, state = super().step(x, state)
            return 2 * spike, state

    net = ConvSpikeNet(dt=2.0)
    net.set_submodule(place, Doubled())
    with snn.backend("fused"), pytest.raises(snn.FusionError, match="0 or 1"):
        net(digits.pixels[:1])


def test_the_callers_filters_are_copied():
    filters = torch.nn.Parameter(torch.ones(2, 3, 3))
    assert ConvSpikeNet("raw", filters=filters).filters.weight.requires_grad
    assert not copy.deepcopy(ConvSpikeNet(filters=filters * 2)).filters.weight.requires_grad
    assert (filters == 1).all()


def test_filters_from_a_gpu_go_to_the_nets_device(fake_cuda):
    with fake_cuda:
        assert ConvSpikeNet(
            filters=torch.ones(2, 3, 3, device="cuda"), dt=1.0
        ).filters.weight.is_cpu


def test_neurons_that_share_an_input_fire_as_they_do_alone(digits):
    """A one-pixel filter makes each hidden neuron's input known: one train, times one weight."""
    weights = torch.tensor([9000.0, 9000.0, 9000.001, 4000.0])
    net = ConvSpikeNet(filters=weights.view(4, 1, 1), dt=0.5, duration=40.0)
    spikes = net.input(net.encoder(torch.arange(256).byte(), net.steps))
    with snn.backend("reference"):
        counts_of_level = net.hidden(spikes[:, None] * weights[:, None]).sum(0)
    images = digits.pixels[:40]
    assert torch.equal(net.hidden_counts(images), counts_of_level[:, images.long()].transpose(0, 1))


def test_one_image_gets_the_label_that_it_gets_in_a_batch(digits):
    net = ConvSpikeNet(dt=1.5, duration=21.0)
    net.learn(digits.pixels[:20], digits.labels[:20])
    images = torch.cat([digits.pixels[100:160], digits.pixels[:1] * 0])
    decision = net.readouts["count"](net(images))
    assert decision.tied.any()
    assert torch.equal(torch.cat([net.predict(image[None]) for image in images]), decision.labels)
    calls = []
    net.register_forward_hook(lambda module, *_: calls.append(module.training))
    net.predict(images[:1])
    assert calls == [False]


def test_the_tables_are_kept_and_follow_every_change(digits, monkeypatch):
    from snntorchlite.models.conv_spike.cpu_path import kept_cpu_path

    net, images, labels = built({"dt": 1.0, "duration": 40.0}, digits, 2)
    net.learn(images, labels)
    path = kept_cpu_path(net)
    net.predict(images)
    assert kept_cpu_path(net) is path is not None
    net.output.weight.uniform_(0, 60)  # so that every class fires
    original = copy.deepcopy(net.state_dict())
    filters = net.filters.weight.numpy()
    for change in (
        lambda: net.output.weight.data.neg_(),
        lambda: setattr(net.output, "weight", nn.Parameter(net.output.weight * 0.2, False)),
        lambda: np.multiply(filters, 0.5, out=filters),
        lambda: setattr(net.encoder, "gain", 30.0),
        lambda: net.input.v_threshold.data.fill_(200),
        lambda: setattr(net.hidden.neuron, "tau_mem", 40.0),
        lambda: setattr(net.hidden, "synapse", snn.DoubleExponential(3.0)),
        lambda: net.output_neurons.weight.fill_(-1e6),
        lambda: monkeypatch.setattr(snn.LIF, "_reset", lambda self, v, spike, threshold: v),
        lambda: setattr(net, "steps", 30),
    ):
        net.load_state_dict(original)
        before = net(images)
        change()
        output = net(images)
        assert torch.equal(output, copy.deepcopy(net)(images))  # a copy has no tables yet
        assert not torch.equal(output, before)


def test_the_tables_do_not_keep_a_network_alive(digits):
    net = ConvSpikeNet(dt=1.0)
    net.hidden.register_forward_hook(lambda *_, network=net: None)
    net.predict(digits.pixels[:1])
    reference = weakref.ref(net)
    del net
    gc.collect()
    assert reference() is None
