"""Our kernels for Conv2d, MaxPool2d and BatchNorm2d in a Sequential, against torch's."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import snntorchlite as snn
from snntorchlite.synapses.stand_ins import conditions, convolution, find_stand_in

SIDES = st.tuples(st.integers(4, 11), st.integers(4, 11))


@pytest.fixture(autouse=True, scope="module")
def at_any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(conditions, "_MIN_ELEMENTS", 1)
        patch.setattr(convolution, "_CHUNK_ELEMENTS", 500)
        yield


def events(channels, sides, channels_last):
    x = torch.randint(3, (3, 7, *sides, channels)) * (torch.rand(3, 7, *sides, channels) < 0.1)
    x = x.float().permute(0, 1, 4, 2, 3)
    return (x if channels_last else x.contiguous()).requires_grad_()


def assert_as_torch(layer, x, **options):
    assert find_stand_in(layer, x)
    results = []
    for output in (snn.Sequential(layer)(x), snn.across_time(layer, x)):
        weights = torch.arange(output.numel()).view(output.shape).sin()
        sources = [x, *layer.parameters()]
        grads = torch.autograd.grad(output, sources, weights, retain_graph=True)
        slopes = torch.autograd.grad(output.square().sum(), sources, create_graph=True)
        results.append([output, grads, torch.autograd.grad(sum(s.sum() for s in slopes), x)])
    assert results[0][0].is_contiguous()
    assert_close(*results, equal_nan=True, **options)


@given(
    channels=st.tuples(st.integers(1, 5), st.integers(1, 19)),
    kernel=st.sampled_from([(2, 3), (3, 2), (3, 3), (4, 3), (4, 4)]),
    padding=st.tuples(st.integers(0, 3), st.integers(0, 3)),
    sides=SIDES,
    bias=st.booleans(),
    channels_last=st.booleans(),
)
def test_convolution(channels, kernel, padding, sides, bias, channels_last):
    padding = tuple(min(own, size - 1) for own, size in zip(padding, kernel, strict=True))
    layer = nn.Conv2d(*channels, kernel, padding=padding, bias=bias)
    assert_as_torch(layer, events(channels[0], sides, channels_last), rtol=1e-3, atol=2e-3)


@given(st.integers(1, 40), SIDES, st.booleans(), st.booleans())
def test_pooling_chooses_as_torch_does(channels, sides, channels_last, ceil_mode):
    x = events(channels, sides, channels_last)
    x.data[0, 0, 0, 1, 1], x.data[1] = torch.nan, -torch.inf
    x.data[0, 1, 0, -1, -1] = torch.nan
    assert_as_torch(nn.MaxPool2d(2, ceil_mode=ceil_mode), x, rtol=0, atol=0)


@given(channels=st.integers(1, 20), sides=SIDES, training=st.booleans())
def test_batch_norm(channels, sides, training):
    layer, x = nn.BatchNorm2d(channels).train(training), events(channels, sides, True)
    nn.init.normal_(layer.weight)
    ours, theirs = copy.deepcopy(layer), copy.deepcopy(layer)
    outputs = [snn.Sequential(ours)(x + shift) for shift in (0, 3)]
    expected = [snn.across_time(theirs, x + shift) for shift in (0, 3)]
    assert_close((outputs, ours.state_dict()), (expected, theirs.state_dict()), rtol=0, atol=0)
    outputs[0].sum().backward()  # the second call has changed the running statistics
    assert_as_torch(layer, x, rtol=1e-3, atol=2e-2)


def test_a_later_layer_may_work_in_place():
    x = events(4, (8, 8), True)
    for layer in (nn.Conv2d(4, 3, 3), nn.MaxPool2d(2), nn.BatchNorm2d(4)):
        net = snn.Sequential(layer, nn.ReLU(inplace=True))
        with snn.backend("reference"):
            expected = torch.autograd.grad(net(x).sum(), x)
        assert_close(torch.autograd.grad(net(x).sum(), x), expected, rtol=1e-3, atol=1e-4)


def test_training_under_autocast_rounds_as_autocast_does():
    layer, x, results = nn.Conv2d(5, 18, 3, padding=1), events(5, (7, 6), True), []
    for call in (snn.Sequential(layer), lambda x: snn.across_time(layer, x)):
        with torch.autocast("cpu", torch.bfloat16):
            assert find_stand_in(layer, x)
            output = call(x)
        results.append([output, torch.autograd.grad(output.sum(), [x, *layer.parameters()])])
    assert_close(*results, rtol=2e-2, atol=2e-2)


def test_the_thread_count_changes_nothing(threads):
    net, x, runs = snn.Sequential(nn.Conv2d(2, 5, 3), nn.MaxPool2d(2)), events(2, (9, 9), False), []
    for count in (1, 3):
        threads(count)
        runs.append(torch.autograd.grad(net(x).square().sum(), list(net.parameters())))
    assert_close(*runs, rtol=0, atol=0)


def test_what_stays_with_torch():
    x, hooked = events(2, (9, 9), False), nn.MaxPool2d(2)
    hooked.register_forward_hook(lambda *_: None)
    for layer in (
        *(nn.Conv2d(2, 2, 3).eval(), nn.Conv2d(2, 2, 3, stride=2), nn.Conv2d(2, 2, 3, padding=3)),
        *(
            nn.Conv2d(2, 2, 3, padding=-1),
            nn.Conv2d(3, 2, 3),
            nn.MaxPool2d(3),
            nn.BatchNorm2d(2),
            hooked,
        ),
    ):
        assert find_stand_in(layer, x) is None


def test_infinity_reaches_only_its_own_windows_and_a_wrong_bias_is_torchs_error():
    layer, x = nn.Conv2d(1, 1, 3), torch.zeros(2, 2, 1, 9, 9)
    x[0, 0, 0, 4, 2] = torch.inf
    assert snn.Sequential(layer)(x).isfinite().logical_not().sum() == 9
    layer.bias = nn.Parameter(torch.zeros(5))
    with pytest.raises(RuntimeError, match="bias"):
        snn.Sequential(layer)(x)


@given(
    channels=st.tuples(*[st.sampled_from([1, 5, 16, 33, 70])] * 2),
    kernel=st.tuples(st.integers(3, 5), st.integers(3, 5)),
    padding=st.tuples(st.integers(0, 2), st.integers(0, 2)),
    shape=st.sampled_from([(25, 5, 7), (2, 40, 31)]),  # many frames on a canvas, or several bands
)
def test_the_kernels_are_exact_on_whole_numbers(channels, kernel, padding, shape):
    from snntorchlite.kernels.events import conv2d

    x = (torch.randint(-30, 3, (shape[0], channels[0], *shape[1:])).clamp(min=0)).double()
    weight = torch.randint(-9, 9, (*channels[::-1], *kernel)).double().requires_grad_()
    bias = torch.arange(channels[1]).double()
    expected = nn.functional.conv2d(x, weight, bias, padding=padding)
    grad = torch.randint_like(expected, -5, 5)
    found, _ = conv2d.convolve(x.float(), weight.float(), bias.float(), padding)
    assert torch.equal(found.permute(0, 3, 1, 2), expected.float())
    assert torch.equal(
        conv2d.weight_gradient(x.float(), grad.float(), weight.shape, padding),
        torch.autograd.grad(expected, weight, grad)[0].float(),
    )


@torch.no_grad()
def test_inference_gives_the_same_sums_at_once_in_chunks_and_step_by_step():
    net = snn.Sequential(nn.Conv2d(32, 40, 3, padding=1))
    x = (torch.rand(6, 3, 32, 7, 7) < 0.1).float()
    x[1, 2], x[4] = torch.rand(32, 7, 7), torch.rand(3, 32, 7, 7)  # these frames go to torch
    assert find_stand_in(net[0], x)
    whole, is_sparse = net(x), (x == 0).flatten(2).any(2)
    assert_close(whole, snn.across_time(net[0], x))
    in_chunks = torch.cat([net(chunk) for chunk in x.split(4)])
    stepped = torch.stack([net.step(x_t, None)[0] for x_t in x])
    for output in (in_chunks, stepped):
        assert torch.equal(output[is_sparse], whole[is_sparse])
        assert_close(output, whole)


@torch.no_grad()
def test_a_flop_counter_sees_the_convolution():
    with FlopCounterMode(display=False) as counter:
        snn.Sequential(nn.Conv2d(32, 32, 3))(torch.zeros(1, 1, 32, 3, 3))
    assert counter.get_total_flops() == 2 * 32 * 32 * 9


def test_a_converted_convolution_is_event_driven_and_gives_the_plain_loops_spikes(monkeypatch):
    from snntorchlite.kernels.events import conv2d

    ann = nn.Sequential(nn.Conv2d(2, 32, 3), nn.ReLU(), nn.Conv2d(32, 40, 3, 1, 1), nn.ReLU())
    net, x = snn.convert(ann, torch.randn(8, 2, 9, 9)), torch.randn(20, 4, 2, 9, 9)
    # On a grid, sums are exact in any order, so rounding cannot move a spike between the paths.
    for tensor in (x, *net.parameters()):
        tensor.data = (tensor.data * 256).round() / 256
    with snn.backend("reference"):
        expected = net(x)
    calls, convolve = [], conv2d.convolve
    monkeypatch.setattr(conv2d, "convolve", lambda *given: calls.append(1) or convolve(*given))
    with torch.no_grad():
        assert torch.equal(net(x), expected)
    assert (len(calls), net(x).requires_grad, len(calls)) == (1, True, 1)
