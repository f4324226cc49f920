"""Our kernels for Conv2d and MaxPool2d in a Sequential, against torch's."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite.synapses import event_conv_pool

SIDES = st.tuples(st.integers(4, 11), st.integers(4, 11))


@pytest.fixture(autouse=True, scope="module")
def at_any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(event_conv_pool, "_MIN_INPUT_ELEMENTS", 1)
        patch.setattr(event_conv_pool, "_MAX_DENSITY", 1)
        yield


def events(channels, sides, channels_last):
    x = torch.randint(3, (3, 7, *sides, channels)) * (torch.rand(3, 7, *sides, channels) < 0.2)
    x = x.float().permute(0, 1, 4, 2, 3)
    return (x if channels_last else x.contiguous()).requires_grad_()


def assert_as_torch(layer, x, **options):
    assert event_conv_pool.find_fast_replacement(layer, x)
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
    kernel=st.tuples(st.integers(1, 4), st.integers(1, 4)).filter(lambda sides: sides != (1, 1)),
    padding=st.tuples(st.integers(0, 3), st.integers(0, 3)),
    sides=SIDES,
    bias=st.booleans(),
    channels_last=st.booleans(),
)
def test_convolution(channels, kernel, padding, sides, bias, channels_last):
    padding = tuple(min(own, size - 1) for own, size in zip(padding, kernel, strict=True))
    layer = nn.Conv2d(*channels, kernel, padding=padding, bias=bias)
    assert_as_torch(layer, events(channels[0], sides, channels_last), rtol=1e-3, atol=2e-3)


@given(channels=st.integers(1, 40), sides=SIDES, channels_last=st.booleans())
def test_pooling_chooses_as_torch_does(channels, sides, channels_last):
    x = events(channels, sides, channels_last)
    x.data[0, 0, 0, 1, 1], x.data[1] = torch.nan, -torch.inf
    assert_as_torch(nn.MaxPool2d(2), x, rtol=0, atol=0)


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
        *(nn.Conv2d(3, 2, 3), nn.MaxPool2d(3), nn.MaxPool2d(2, ceil_mode=True), hooked),
    ):
        assert event_conv_pool.find_fast_replacement(layer, x) is None


def test_infinity_reaches_only_its_own_windows_and_a_wrong_bias_is_torchs_error():
    layer, x = nn.Conv2d(1, 1, 3), torch.zeros(2, 2, 1, 9, 9)
    x[0, 0, 0, 4, 2] = torch.inf
    assert snn.Sequential(layer)(x).isfinite().logical_not().sum() == 9
    layer.bias = nn.Parameter(torch.zeros(5))
    with pytest.raises(RuntimeError, match="bias"):
        snn.Sequential(layer)(x)


@given(
    st.tuples(*[st.sampled_from([1, 5, 16, 33, 70])] * 2),
    *[st.tuples(*[st.integers(least, 3)] * 2) for least in (1, 1, 0)],
)
def test_a_gathered_convolution_is_torchs(channels, kernel, stride, padding):
    from snntorchlite.kernels.events.conv2d_inference import convolve

    x, weight = (
        (torch.rand(3, channels[0], 5, 7) < 0.3).float(),
        torch.randint(-9, 9, (*channels[::-1], *kernel)).float(),
    )
    bias = torch.arange(float(channels[1]))
    found = convolve(x, weight, bias, stride, padding).permute(0, 3, 1, 2)
    assert torch.equal(found, nn.functional.conv2d(x, weight, bias, stride, padding))
    assert convolve(x * 0 + 0.5, weight, None, stride, (0, 0)) is None


def test_a_converted_convolution_gathers_and_gives_the_plain_loops_spikes(monkeypatch):
    from snntorchlite.kernels.events import conv2d_inference

    ann = nn.Sequential(nn.Conv2d(1, 32, 3), nn.ReLU(), nn.Conv2d(32, 40, 3, 2, 1), nn.ReLU())
    net, x = snn.convert(ann, torch.randn(8, 1, 9, 9)), torch.randn(20, 4, 1, 9, 9)
    # On a grid, sums are exact in any order, so rounding cannot move a spike between the paths.
    for tensor in (x, *net.parameters()):
        tensor.data = (tensor.data * 256).round() / 256
    with snn.backend("reference"):
        expected = net(x)
    calls, convolve = [], conv2d_inference.convolve
    monkeypatch.setattr(
        conv2d_inference, "convolve", lambda *given: calls.append(1) or convolve(*given)
    )
    with torch.no_grad():
        assert torch.equal(net(x), expected)
    assert (len(calls), net(x).requires_grad, len(calls)) == (1, True, 1)
