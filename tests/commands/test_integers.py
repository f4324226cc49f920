"""Training, evaluating and exporting in integers from the command line."""

import json
from pathlib import Path

import pytest
import torch

import snntorchlite as snn
from scripts.benchmarks.c_runner import call
from snntorchlite.training import loop
from tests.commands.test_export import build
from tests.export.agreement import needs_compiler
from tests.recordings import save_rows, waves

TRAIN = "train", "series", "--data", "own", "--set", "neurons=120"
IN_INTEGERS = "--set", "weight_bits=4", "--set", "tuning_epochs=2"


@pytest.fixture
def own(run):
    """Recordings of several lengths, from a sensor whose values are far from zero."""
    x, y = waves(42, channels=2)
    for number, (item, label) in enumerate(zip(5 * x + 10_000, y, strict=True)):
        path = Path("own", ["slow", "fast"][label], f"{number}.csv")
        save_rows(path, item[: 40 - number % 5], ["a", "b"])


def accuracy(run, *arguments):
    return json.loads(run("evaluate", *arguments, "--json").out)["accuracy"]


@needs_compiler
@pytest.mark.slow
def test_a_recipe_trains_for_integers_and_its_run_needs_no_data(own, run, refused):
    assert "now in integers" in run(*TRAIN, "--set", "weight_bits=3").err
    assert accuracy(run, "runs/series") == accuracy(run, "runs/series", "--integer") == 1
    assert "in integers already" in refused("evaluate", "runs/series", "--bits", "8")
    assert "fast" in run("predict", "runs/series", "own/fast/1.csv", "--plot", "plots").out

    Path("own").rename("moved")
    run("export", "runs/series", "--to", "c", "--out", "out")
    assert "model_step_integer" in Path("out/model.h").read_text()
    assert "passed" in call([build("out", "model", "selftest")], Path())
    assert "fast" in call([build("out", "model", "example"), "moved/fast/1.csv"], Path())


@pytest.mark.slow
@pytest.mark.parametrize("last_epoch", [0, 1])
def test_an_interrupted_run_ends_with_the_same_integers(last_epoch, own, run, monkeypatch):
    run(*TRAIN, *IN_INTEGERS, "--out", "whole")
    run_epoch = loop._epoch

    def interrupt(learner, training, epoch, advance):
        if epoch > last_epoch:
            raise KeyboardInterrupt
        return run_epoch(learner, training, epoch, advance)

    with monkeypatch.context() as patch:
        patch.setattr(loop, "_epoch", interrupt)
        run(*TRAIN, *IN_INTEGERS, "--out", "parts")
    assert f"after epoch {last_epoch + 1} of 3" in run("train", "--resume", "--out", "parts").err
    whole, parts = (snn.load(name).state_dict() for name in ("whole", "parts"))
    assert all(torch.equal(whole[name], parts[name]) for name in whole)


@pytest.mark.slow
def test_a_trained_model_is_converted_or_tuned(own, run, refused):
    run(*TRAIN, "--out", "floats")
    assert accuracy(run, "floats", "--integer", "--bits", "6") == 1
    for bits in ("8", "24"):
        run("export", "floats", "--to", "c", "--out", bits, "--integer", "--state-bits", bits)
    assert Path("8/model.c").read_text() != Path("24/model.c").read_text()
    start = "--set", "start_from=floats"
    assert "epoch 2/2" in run(*TRAIN, *IN_INTEGERS, *start, "--out", "tuned").err
    assert "has neurons = 120" in refused(*TRAIN, *IN_INTEGERS, *start, "--set", "neurons=240")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mnist", "decay", "deep"])
def test_an_image_model_is_tuned(name, run, folder):
    settings = "--set", f"start_from={name}", "--set", "tuning_epochs=1", "--set", "limit=64"
    assert not run("train", name, "--data", folder, "--set", "weight_bits=6", *settings).code
    assert accuracy(run, f"runs/{name}", "--activity") > 0.93


def test_mistakes(refused):
    assert "add --integer" in refused("export", "ecg", "--to", "c", "--out", "a", "--bits", "4")
    assert "from 2 to 8" in refused("evaluate", "ecg", "--integer", "--bits", "9")
    assert "add --integer" in refused("evaluate", "ecg", "--state-bits", "24")
    assert "from 8 to 24" in refused("evaluate", "ecg", "--integer", "--state-bits", "32")
    assert "set weight_bits too" in refused("train", "--set", "tuning_epochs=3")
    assert "no integer form" in refused("train", "stdp", "--set", "weight_bits=8")


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("name", "folder"), [("ecg", "ECG"), ("speech", "FSDD"), ("mnist", "MNIST")]
)
def test_8_bit_weights_lose_little_with_no_training(name, folder, external, run):
    data = "--data", external / "data" / folder
    # Each of the 300 recordings is 0.33 points, and any rounding can change a few of their labels.
    allowed = 0.007 if name == "speech" else 0.003
    assert accuracy(run, name, *data, "--integer") >= accuracy(run, name, *data) - allowed
