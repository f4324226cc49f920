import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.training import evaluation


@given(bits=st.integers(2, 8), signed=st.booleans())
def test_weights_take_few_levels_and_the_original_is_kept(bits, signed):
    layer = nn.Linear(40, 30)
    layer.weight.data = layer.weight.data if signed else layer.weight.data.abs()
    before = layer.weight.clone()
    rounded = snn.quantize(layer, bits).weight
    assert len(rounded.unique()) <= 2**bits - signed
    assert (rounded - before).square().mean().sqrt() <= before.abs().max() / (2**bits - 2) * 0.6
    assert torch.equal(layer.weight, before)


def test_other_widths_are_refused():
    with pytest.raises(ValueError, match="2, 3, 4"):
        snn.quantize(nn.Linear(1, 1), 1)


@pytest.mark.accuracy
def test_the_normad_model_loses_at_most_a_point_at_three_bits(external):
    images, net = data.read_split(external / "data" / "MNIST", "test"), snn.load("mnist")
    full, coarse = (evaluation.evaluate(m, images)["accuracy"] for m in (net, snn.quantize(net, 3)))
    assert full - coarse <= 0.01


def assigned(layer):
    """As after folding batch norm into it by hand."""
    weight = layer.weight.detach()
    del layer.weight
    layer.weight = weight * 2
    return layer


CHANGES = {
    "pruned": lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
    "weight-norm": parametrizations.weight_norm,
    "spectral-norm": parametrizations.spectral_norm,
    "hooked-weight-norm": nn.utils.weight_norm,
    "hooked-spectral-norm": nn.utils.spectral_norm,
    "assigned": assigned,
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=list(CHANGES))
@pytest.mark.parametrize("kind", [nn.Conv1d, nn.ConvTranspose1d, snn.EventLinear])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_weights_that_are_computed(kind, change):
    layer, x = change(kind(8, 8, 1)).eval(), torch.rand(2, 8, 8)
    expected, coarse = layer(x), snn.quantize(layer, 2)
    coarse(x)
    assert len(coarse.weight.unique()) <= 3
    # The errors of the 64 weights have a norm of at most √64 half steps, since the step with the
    # least squared error is chosen. A spectral norm that was never trained may have any scale.
    half_step = layer.weight.abs().max().item() / 127 / 2
    longest_input = max(x.norm(dim=1).max(), x.norm(dim=2).max()).item()
    bound = 8 * half_step * longest_input
    torch.testing.assert_close(snn.quantize(layer, 8)(x), expected, rtol=0, atol=bound)
    assert torch.equal(layer(x), expected)


def test_weights_that_stay_are_named():
    with pytest.warns(UserWarning, match=r"0\.weight_ih_l0"):
        snn.quantize(nn.Sequential(nn.GRU(2, 2)), 4)
    layer = assigned(nn.Linear(2, 2))
    layer.register_forward_pre_hook(lambda layer, _: setattr(layer, "weight", torch.rand(2, 2)))
    with pytest.raises(ValueError, match="weight of 0 is computed"):
        snn.quantize(nn.Sequential(layer), 4)


@pytest.mark.parametrize(
    ("layer", "output_axis"),
    [(nn.Linear(9, 4), 0), (nn.Conv2d(4, 4, 3, groups=2), 0), (nn.ConvTranspose1d(3, 4, 3), 1)],
)
def test_each_output_channel_can_have_its_own_step(layer, output_axis):
    """Each channel lies on a grid of its own, so rounding must leave it as it is."""
    levels = torch.randint(-3, 4, layer.weight.shape).movedim(output_axis, 0).contiguous()
    levels.view(4, -1)[:, :2] = torch.tensor([3, -3])
    steps = torch.tensor([1.0, 0.01, 0.0, 30.0]).view(4, *[1] * (levels.dim() - 1))
    layer.weight.data = (levels * steps).movedim(0, output_axis)
    torch.testing.assert_close(snn.quantize(layer, 3, per_channel=True).weight, layer.weight)
    assert len(snn.quantize(layer, 3).weight.unique()) <= 7


def test_a_converted_network_is_told_of_per_channel():
    net = snn.convert(nn.Sequential(nn.Linear(4, 8), nn.ReLU()), torch.randn(32, 4))
    with pytest.warns(UserWarning, match="per_channel=True"):
        snn.quantize(net, 3)
