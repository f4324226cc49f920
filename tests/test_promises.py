"""What later releases must keep: the public surface, and stored files."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import typer

import snntorchlite as snn
from snntorchlite import cli
from snntorchlite.simulation.command import read_simulation
from snntorchlite.training.checkpoint import read_checkpoint
from snntorchlite.training.recipe_files import read_recipe

DATA = Path(__file__).parent / "data"
STORED = DATA / "format1"


def surface():
    from scripts import write_api

    lines = [f"{name}{write_api.signature(value)}" for name, value in write_api.public_names()]
    for name, command in typer.main.get_command(cli.app).commands.items():
        lines += [f"snntorchlite {name} {option}" for p in command.params for option in p.opts]
    return lines


def test_the_public_surface_is_the_pinned_one():
    """A line may be added, or gain optional arguments at its end; none may go."""
    pytest.importorskip("nir")
    assert surface() == (DATA / "public_surface.txt").read_text().splitlines()


def test_the_api_page_is_current():
    pytest.importorskip("nir")
    from scripts import write_api

    assert write_api.PAGE.read_text(encoding="utf-8") == write_api.page()


def test_help_loads_no_torch():
    code = "import sys, snntorchlite.cli; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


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
