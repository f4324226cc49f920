"""The gradient and STDP methods, on small models."""

import contextlib
import copy
import json
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.models import STDPNet
from snntorchlite.training import checkpoint, evaluation, loop
from snntorchlite.training.learners import gradient
from snntorchlite.training.recipe import read_recipe

SMALL = {
    "learned": ["train_duration=16", "batch_size=30", "precision=float32", "learning_rate=0.02"],
    "deep": ["stages=[[8], [16]]", "hidden=32", "steps=2", "batch_size=20", "precision=float32"],
    "stdp": ["neurons=40", "threshold=55", "learning_rate=0.02", "adaptation=3"],
}


def command(name, folder):
    settings = [*SMALL[name], "epochs=3", "validation=0.1"]
    return ["train", name, "--data", folder, *(part for s in settings for part in ("--set", s))]


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_each_learns_and_resumes_to_the_same_weights(name, run, folder, monkeypatch):
    assert run(*command(name, folder), "--out", "whole").code == 0
    report = json.loads(run("evaluate", "whole", "--json").out)
    assert report | {"data": str(folder)} == json.loads(Path("whole/result.json").read_text())
    assert report["accuracy"] > 0.45
    epoch = loop._epoch

    def interrupted(learner, training, number, advance):
        if number == 2:
            raise KeyboardInterrupt
        return epoch(learner, training, number, advance)

    with monkeypatch.context() as patch:
        patch.setattr(loop, "_epoch", interrupted)
        run(*command(name, folder), "--out", "broken")
    run("train", "--resume", "--out", "broken")
    assert_close(snn.load("broken").state_dict(), snn.load("whole").state_dict(), rtol=0, atol=0)


def test_nan_stops_the_run_and_keeps_the_checkpoint(refused, folder, monkeypatch):
    learn = gradient.GradientLearner.learn

    def poisoned(self, batch, progress, shard):
        if progress >= 1.5:
            self.model.layers.dense.weight.data[0, 0] = torch.nan
        return learn(self, batch, progress, shard)

    monkeypatch.setattr(gradient.GradientLearner, "learn", poisoned)
    assert "NaN in epoch 2" in refused(
        *command("deep", folder), "--set", "rate_penalty=1", "--out", "r"
    )
    saved = checkpoint.read_checkpoint(Path("r", checkpoint.FILE_NAME))
    assert len(saved.progress.metrics) == 1
    assert all(parameter.isfinite().all() for parameter in saved.model.parameters())


@pytest.mark.parametrize("name", ["learned", "deep"])
@pytest.mark.parametrize("device", ["cuda", "meta"])
def test_the_training_step_stays_on_its_device(name, device, request):
    """With no GPU, autograd refuses even fake CUDA tensors, so the backward pass runs on meta."""
    recipe = read_recipe(name, [*SMALL[name], *["train_duration=6"] * (name == "learned")])
    kind = gradient.DeepLearner if name == "deep" else gradient.ConvSpikeLearner
    with request.getfixturevalue("fake_cuda") if device == "cuda" else contextlib.nullcontext():
        with torch.device(device):
            learner = kind(recipe, kind.build(recipe))
        labels = torch.zeros(4, dtype=torch.int64, device=device)
        loss, _ = learner.objective(
            gradient.Images(torch.zeros(4, 28, 28, dtype=torch.uint8), labels)
        )
        if device == "meta":
            loss.backward()
        else:
            for parameter in learner.model.parameters():
                parameter.grad = torch.zeros_like(parameter)
        learner.optimiser.step()
    placed = [loss, *(parameter.grad for parameter in learner.model.parameters())]
    assert {tensor.device.type for tensor in placed} == {device}


def test_the_stdp_net_on_both_paths_and_in_eval_mode(digits):
    net = STDPNet(37, threshold=55.0)
    net.learn(digits.pixels[:64], 0.02)
    before = copy.deepcopy(net.eval().state_dict())
    with snn.backend("fused"):
        fast = net.learn(digits.pixels[:20])
    with snn.backend("reference"):
        assert torch.equal(net.learn(digits.pixels[:20]), fast)
    assert fast.sum() > 10
    assert torch.equal(net.learn(digits.pixels[7:8]), fast[7:8])
    assert_close(net.state_dict(), before, rtol=0, atol=0)


def test_neurons_named_by_shuffled_labels_give_chance(digits):
    net, (pixels, labels) = (
        snn.load("stdp"),
        data.read_split(data.SAMPLE, "train").take(slice(1000)),
    )
    net.name_neurons(pixels, labels[torch.randperm(1000)])
    assert evaluation.evaluate(net, digits.take(slice(400)))["accuracy"] < 0.2


def test_evaluate_with_fewer_bits_a_shorter_time_and_activity(run, refused, folder):
    def report(*options):
        return json.loads(run("evaluate", "decay", "--data", folder, "--json", *options).out)

    whole, short = report("--activity"), report("--duration", "9")
    assert short["spikes_per_image"]["hidden"] < whole["spikes_per_image"]["hidden"]
    assert report("--bits", "2")["readouts"] != whole["readouts"]
    assert whole["activity"]["synaptic_operations"] == pytest.approx(
        10 * whole["spikes_per_image"]["hidden"], rel=1e-3
    )
    for duration in ("99", "0", "nan"):
        assert "own 42 ms" in refused("evaluate", "decay", "--duration", duration)
    assert "from 2 to 8" in refused("evaluate", "decay", "--bits", "1")
