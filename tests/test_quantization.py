import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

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
