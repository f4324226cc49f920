"""The recipe keys `chunk_steps` and `low_memory`."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite.training.learners import build_model, choose_learner, gradient
from snntorchlite.training.recipe import read_recipe


def make_learner(per_step, *settings):
    sizes = ["shape=[3]", "classes=2", f"per_step={str(per_step).lower()}", "hidden=[6]"]
    recipe = read_recipe("ecg", [*sizes, "dropout=0", *settings])
    return choose_learner(recipe)(recipe, build_model(recipe))


def padded_batch(per_step):
    samples = [(3 * torch.randn(n, 3), torch.randint(2, (n,) * per_step)) for n in (5, 17, 24)]
    return snn.pad_batch(samples)


every_labelling = pytest.mark.parametrize("per_step", [False, True])


@every_labelling
@pytest.mark.parametrize("setting", ["chunk_steps=24", "low_memory=true"])
def test_one_chunk_and_low_memory_learn_what_backpropagation_does(per_step, setting):
    batch = padded_batch(per_step)
    learners = [make_learner(per_step, "rate_penalty=0.5", *more) for more in ([], [setting])]
    expected, found = (learner.learn(batch, 50.0) for learner in learners)
    assert found == pytest.approx(expected)
    assert_close(*([p.grad for p in learner.model.parameters()] for learner in learners))


@every_labelling
def test_the_metrics_of_chunks_are_those_of_whole_sequences(per_step):
    batch = padded_batch(per_step)
    usual, online = (
        make_learner(per_step, "learning_rate=1e-12", *more) for more in ([], ["chunk_steps=7"])
    )
    assert online.learn(batch, 50.0) == pytest.approx(usual.learn(batch, 50.0), rel=1e-5)
    assert {int(state["step"]) for state in online.optimiser.state.values()} == {4}


def test_low_memory_reaches_the_forward_pass(monkeypatch):
    asked = []
    monkeypatch.setattr(gradient, "low_memory", lambda on: asked.append(on) or snn.low_memory(on))
    make_learner(True, "low_memory=true").learn(padded_batch(True), 0.0)
    assert asked == [True]


def test_delays_stay_fixed_and_the_user_is_told():
    learner = make_learner(False, "chunk_steps=7", "longest_delay=12")
    delay = learner.model.layers.delay1.delay
    rounded = (delay / 4).round() * 4
    learner.learn(padded_batch(False), 50.0)
    assert torch.equal(delay, rounded)
    assert "delays" in learner.remarks[0]


@pytest.mark.slow
def test_a_long_recording_trains_online_in_long_windows(run):
    labels = np.arange(16_800) // 50 % 2
    x = np.random.default_rng(0).normal(size=(len(labels), 2)) + 2 * labels[:, None]
    np.savez("long.npz", x=x, y=labels)
    command = "train", "series", "--data", "long.npz", "--out", "out"
    settings = "--set", "chunk_steps=100", "--set", "epochs=2"
    run(*command, *settings)
    assert "has finished" in run(*command, *settings, "--resume").out
    recipe = tomllib.loads(Path("out/recipe.toml").read_text())
    assert (recipe["learning"]["chunk_steps"], recipe["reading"]["window_steps"]) == (100, 600)
    assert json.loads(Path("out/result.json").read_text())["accuracy"] > 0.7  # guessing gets half


def test_series_explains_that_a_reservoir_has_no_gradients(refused):
    np.savez("short.npz", x=np.random.default_rng(0).normal(size=(30, 20, 2)), y=np.arange(30) % 2)
    message = refused("train", "series", "--data", "short.npz", "--set", "chunk_steps=5")
    assert "do not apply" in message
