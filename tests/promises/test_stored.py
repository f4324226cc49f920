"""What a release has stored keeps opening, and gives what it gave then."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite.simulation.recipe import read_simulation
from snntorchlite.training.checkpoint import read_checkpoint
from snntorchlite.training.recipe import read_recipe
from tests.promises import released

STORED = Path(__file__).parent.parent / "stored" / "format1"
CLOSE = {"rtol": 1e-4, "atol": 1e-4}


def opened(name):
    return torch.load(STORED / name, weights_only=False)


@pytest.mark.parametrize("name", [*released.networks(), "conv", "deep"])
def test_whole_networks(name):
    expected = opened("modules/expected.pt")
    given = expected["images" if name in ("conv", "deep") else "x"]
    assert_close(opened(f"modules/{name}.whole.pt")(given), expected[name], **CLOSE)


@pytest.mark.parametrize("name", released.networks())
def test_state_dicts(name):
    net, expected = released.networks()[name], opened("modules/expected.pt")
    net.load_state_dict(opened(f"modules/{name}.state.pt"))
    assert_close(net(expected["x"]), expected[name], **CLOSE)


@pytest.mark.parametrize("name", released.OTHERS)
def test_the_other_classes(name):
    (_, use), expected = released.OTHERS[name], opened("other_modules/expected.pt")
    assert_close(
        use(opened(f"other_modules/{name}.pt"), expected["given"]), expected[name], **CLOSE
    )


@pytest.mark.parametrize("method", released.RUNS)
def test_an_unfinished_run_ends_as_it_would_have(method, run):
    shutil.copytree(STORED / "unfinished" / method, "run")
    assert "after epoch 1 of 2" in run("train", "--resume", "--out", "run").err
    expected = snn.load(STORED / "unfinished" / f"{method}.safetensors").state_dict()
    for name, value in snn.load("run").state_dict().items():
        # Sums round differently on other processors.
        assert (value - expected[name]).double().norm() <= 0.01 * value.double().norm(), name


@pytest.mark.parametrize("method", ["normad", "surrogate", "deep", "stdp"])
def test_a_stored_checkpoint_of_each_kind_answers_as_it_did(method, digits):
    path = STORED / f"{method}.safetensors"
    expected = torch.tensor(json.loads((STORED / "answers.json").read_text())[method])
    with torch.no_grad():
        output = snn.load(path)(digits.pixels[:3, 4::3, 4::3])
    torch.testing.assert_close(output.sum(0), expected, rtol=1e-4, atol=1e-4)
    assert read_recipe(STORED / f"{method}.toml") == read_checkpoint(path).recipe


def test_a_stored_patch_network_fires_as_it_did(digits):
    net = snn.models.PatchNetwork.load(STORED / "patch.safetensors")
    counts = net(300, digits.pixels[0, 4::3, 4::3])[1].bincount(minlength=net.starts[-1])
    assert counts.tolist() == json.loads((STORED / "answers.json").read_text())["patch"]


@pytest.mark.parametrize("network", ["cortex", "patch"])
def test_stored_simulation_recipes_open(network):
    assert read_simulation(str(STORED / f"{network}.toml"), []).network == network


def test_a_shipped_recipe_that_has_changed_still_knows_its_earlier_runs(run, refused, folder):
    options = "--data", folder, "--out", "r", "--set", "epochs=1", "--set", "limit=20"
    run("train", "paper", *options, "--set", "target_start=10")  # as the first release had it
    assert "has finished" in run("train", "paper", *options, "--resume").out
    assert "was started with" in refused("train", "mnist", *options, "--resume")
