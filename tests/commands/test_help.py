"""The lists in --help agree with the recipe classes and the shipped files."""

import subprocess
import sys

import pytest

from snntorchlite.runs.recipe_files import list_recipe_keys, read_recipe_values, shipped_recipes
from snntorchlite.simulation.recipe import _RECIPE_TYPES, read_simulation
from snntorchlite.training.checkpoint import shipped_models
from snntorchlite.training.recipe import RECIPES, read_recipe


def rows(text, heading):
    """The words of each line in the paragraph under a heading."""
    paragraph = text.split(heading)[1].split("\n\n")[0]
    return [line.split() for line in paragraph.splitlines()[1:]]


def listed_keys(text, heading):
    keys = []
    table = ""
    for row in rows(text, heading):
        for word in row:
            if word.startswith("["):
                table = word.strip("[]") + "."
            else:
                keys.append(table + word)
    return keys


@pytest.mark.parametrize(("command", "classes"), [("train", RECIPES), ("simulate", _RECIPE_TYPES)])
def test_the_keys_are_those_of_the_recipe_classes(command, classes, run):
    text = run(command, "--help").out
    common = listed_keys(text, "Keys for every recipe:")
    for name, recipe_class in classes.items():
        further = listed_keys(text, f"Further keys for {name}:")
        assert sorted(common + further) == sorted(list_recipe_keys(recipe_class))


def test_every_shipped_recipe_is_listed_under_its_command(run):
    expected = {"train": {}, "simulate": {}}
    for name in shipped_recipes():
        if "network" in read_recipe_values(name):
            expected["simulate"][name] = read_simulation(name, []).network
        else:
            expected["train"][name] = read_recipe(name).method
    for command, kinds in expected.items():
        listed = rows(run(command, "--help").out, "Shipped recipes")
        assert {row[0]: row[1] for row in listed} == kinds


@pytest.mark.parametrize("command", ["evaluate", "predict", "export"])
def test_every_shipped_model_is_listed(command, run):
    listed = rows(run(command, "--help").out, "Shipped models")
    assert sorted(row[0] for row in listed) == shipped_models()


@pytest.mark.parametrize("command", ["train", "evaluate", "predict", "export", "simulate"])
def test_help_fits_80_columns_and_loads_no_torch(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "snntorchlite", command, "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert max(map(len, result.stdout.splitlines())) <= 80
    assert not {"torch", "numba"} & set(result.stderr.split())
