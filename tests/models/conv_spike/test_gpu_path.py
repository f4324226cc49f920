"""ConvSpikeNet's path for GPUs, on CPU tensors."""

import copy
import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import snntorchlite as snn
from scripts.benchmarks.cuda_route import counting
from snntorchlite.models import ConvSpikeNet
from snntorchlite.models.conv_spike import gpu_path
from tests import routes
from tests.models.conv_spike.test_network import OPTIONS, agreement, built

TINY = {"image_size": 6, "classes": 3, "dt": 1.0, "duration": 24.0}


def tiny(digits, count, **options):
    net = ConvSpikeNet(**TINY | options)
    net.output.weight.normal_(300, 900)
    return net, digits.pixels[:count, 10:16, 10:16], digits.labels[:count] % 3


def in_groups_of(size, monkeypatch):
    monkeypatch.setattr(gpu_path, "images_per_group", lambda net: size)


def lesson(net, images, labels):
    """What a copy of the net answers, and how its weights change."""
    student = copy.deepcopy(net)
    spikes = student.learn(images, labels)
    return spikes, student.output.weight - net.output.weight, student.simulate(images)


def assert_same(found, expected):
    assert expected[0].sum() > 0
    assert agreement(found[0], expected[0]) > 0.999
    assert (found[1] - expected[1]).norm() < 1e-4 * expected[1].norm()
    assert found[2].counts.keys() == expected[2].counts.keys()
    for name, counts in expected[2].counts.items():
        assert agreement(found[2].counts[name], counts) > 0.9999


@pytest.mark.parametrize("options", OPTIONS.values(), ids=list(OPTIONS))
def test_it_gives_the_event_paths_weights_and_spikes(options, digits, monkeypatch):
    case = built(options, digits, 5)
    in_groups_of(2, monkeypatch)
    with snn.backend("fused"):
        expected = lesson(*case)
        with counting():
            assert_same(lesson(*case), expected)


def test_without_triton_it_warns_and_is_right(digits, monkeypatch):
    case = tiny(digits, 3)
    expected = lesson(*case)
    routes.without_triton(monkeypatch)
    with pytest.warns(snn.SlowPathWarning, match="Triton is not installed"):
        assert_same(lesson(*case), expected)


def uneven(net):
    net.hidden.neuron.v_threshold = torch.linspace(0, 40, 12)[:, None, None]
    net.output_neurons.weight = torch.tensor([-1e3, 0, -9e3])


def hooked(net):
    net.output.register_forward_hook(lambda layer, x, y: 2 * y)


def turned(net):
    net.filters.register_forward_hook(lambda layer, x, y: y.mT)


def encoded(net):
    net.encoder = snn.ConstantEncoder(3e4)


def biased(net):
    net.output.bias = torch.nn.Parameter(torch.full((3,), 900.0), requires_grad=False)


def shortened(net):
    net.steps = 20


@pytest.mark.parametrize(
    "alter", [uneven, hooked, biased, turned, encoded, shortened, torch.nn.Module.double]
)
def test_an_altered_net_runs_as_its_plain_path(alter, digits):
    net, *data = tiny(digits, 3)
    alter(net)
    with snn.backend("reference"):
        expected = lesson(net, *data)
    with snn.backend("fused"), counting():
        assert_same(lesson(net, *data), expected)


def test_images_in_any_memory_layout(digits):
    net, images, labels = tiny(digits, 3)
    expected = lesson(net, images, labels)
    for other in (images.mT.contiguous().mT, images.permute(2, 1, 0).contiguous().permute(2, 1, 0)):
        with counting():
            assert_same(lesson(net, other, labels), expected)


def counted(work, *arguments):
    with counting():
        work(*arguments)
    with counting() as counter:
        work(*arguments)
    return torch.tensor([counter.operations, counter.reads])


@pytest.mark.parametrize("variant", ["full", "raw", "decay"])
@pytest.mark.parametrize("duration", [24.0, 2400.0])
def test_a_group_takes_as_many_operations_for_any_number_of_images(variant, duration, digits):
    net, images, labels = tiny(digits, 9, variant=variant, duration=duration)
    many = counted(net.learn, images, labels)
    assert torch.equal(many, counted(net.learn, images[:2], labels[:2]))
    assert many[0] <= 300


@pytest.mark.parametrize("variant", ["full", "raw", "decay"])
def test_another_group_takes_20_operations_and_no_read(variant, digits, monkeypatch):
    net, images, labels = tiny(digits, 4, variant=variant)
    in_groups_of(1, monkeypatch)
    operations, reads = counted(net.learn, images, labels) - counted(
        net.learn, images[:3], labels[:3]
    )
    assert 0 < operations <= 20
    assert reads == 0


def test_inference_takes_as_many_launches_at_any_duration(digits):
    short, long = (tiny(digits, 9, duration=duration)[:2] for duration in (24.0, 2400.0))
    assert torch.equal(counted(*short), counted(*long))


class Peak(TorchDispatchMode):
    """The most bytes that new tensors held at once."""

    def __init__(self):
        super().__init__()
        self.alive, self.peak = weakref.WeakSet(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not result.is_meta and not func.is_view:
            self.alive.add(result.untyped_storage())
            self.peak = max(self.peak, sum(storage.nbytes() for storage in self.alive))
        return result


@pytest.mark.parametrize("work", ["learn", "simulate"])
def test_memory_stays_within_the_bound(work, digits, monkeypatch):
    net, images, labels = built({"dt": 1.0}, digits, 12)
    monkeypatch.setattr(gpu_path, "_MAX_GROUP_BYTES", bound := 32 << 20)
    with counting(), Peak() as memory:
        net.learn(images, labels) if work == "learn" else net.simulate(images)
    assert bound / 2 < memory.peak < bound


def test_an_image_too_large_for_the_device_goes_in_chunks_of_time(digits, monkeypatch):
    case = tiny(digits, 2)
    expected = lesson(*case)
    monkeypatch.setattr(gpu_path, "_device_memory", lambda device: 10_000)
    with counting(), pytest.warns(snn.SlowPathWarning, match="fewer steps"):
        assert_same(lesson(*case), expected)
