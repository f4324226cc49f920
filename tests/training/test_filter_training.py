"""Recipes whose filters are trained by gradients before NormAD begins."""

import pytest
import torch

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.errors import InputError
from snntorchlite.runs.progress_observer import Observer
from snntorchlite.training.learners import build_model
from snntorchlite.training.learners.filter_training import train_filters
from snntorchlite.training.recipe import read_recipe

SMALL = ["filter_count=6", "filter_size=5", "filter_epochs=3"]


@pytest.fixture(scope="module")
def training():
    return data.read_split(data.SAMPLE, "train").take(torch.arange(1000))


@pytest.mark.parametrize("method", ["relu", "rate"])
def test_normad_learns_behind_trained_filters(method, training, digits):
    recipe = read_recipe("wide", [*SMALL, f"filter_method={method}", "filter_sparsity=0"])
    net = build_model(recipe)
    net.filters.weight.copy_(train_filters(recipe, net, training, Observer()))
    assert net.hidden_shape == (6, 24, 24)
    assert not net.output.weight.any()
    net.learn(*training, learning_rate=300.0)
    assert (net.predict(digits.pixels[:300]) == digits.labels[:300]).float().mean() > 0.5
    if method == "relu":
        norms = net.filters.weight.flatten(1).norm(dim=1)
        torch.testing.assert_close(norms, snn.FilterBank().weight[0].norm().expand(6))


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [
        ("mnist", "filter_count=20", 'filter_count needs model.filters = "trained"'),
        ("mnist", "filter_epochs=5", 'filter_epochs needs model.filters = "trained"'),
        ("wide", "variant=decay", 'needs the variant "full"'),
        ("wide", "filter_size=29", "29 × 29 filters"),
    ],
)
def test_keys_that_cannot_work_are_refused(name, override, message):
    with pytest.raises(InputError, match=message):
        build_model(read_recipe(name, [override]))
