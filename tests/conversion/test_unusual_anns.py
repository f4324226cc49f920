"""Ways of writing an ANN that a converter could misread without any error."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn


class Doubling(nn.Module):
    def __init__(self, double):
        super().__init__()
        self.first, self.second, self.double = nn.Linear(4, 8), nn.Linear(8, 3), double

    def forward(self, x):
        return self.second(self.double(self.first(x).relu() + 1))


@pytest.mark.parametrize("double", [lambda h: h + h, lambda h: h + h + h, lambda h: 2 * h])
def test_a_value_that_is_added_to_itself_keeps_its_shift(double):
    ann, x = Doubling(double), torch.rand(64, 4)
    with torch.no_grad(), snn.backend("reference"):
        output = snn.convert(ann, x, steps=128)(x.expand(128, -1, -1)).mean(0)
        assert (output - ann(x)).norm() < 0.05 * ann(x).norm()


def test_an_ann_that_is_compiled_in_place_is_converted_whole():
    ann = nn.Sequential(nn.Sequential(nn.Linear(4, 8), nn.ReLU()), nn.Linear(8, 3))
    x = torch.rand(16, 4)
    with snn.backend("reference"):
        expected = snn.convert(ann, x).state_dict()
        ann.compile(backend="eager")
        assert_close(snn.convert(ann, x).state_dict(), expected)


def test_the_warning_of_real_valued_input_names_the_callers_line():
    ann = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4), nn.ReLU())
    with snn.backend("reference"), pytest.warns(UserWarning, match="not spikes") as warnings:
        snn.convert(ann, torch.rand(16, 4))
    assert warnings[0].filename == __file__
