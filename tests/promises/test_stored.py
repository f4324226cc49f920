"""What a release has stored keeps opening, and gives what it gave then.

Each release has a folder in tests/stored; `pin_release.py` says how to add one.
"""

import inspect
import json
import pickletools
import pkgutil
import re
import shutil
import zipfile
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite.simulation.recipe import read_simulation
from snntorchlite.training.checkpoint import read_checkpoint
from snntorchlite.training.recipe import read_recipe
from tests.promises import released
from tests.promises.pin_release import STORED, public_objects

RELEASES = sorted(path.parent for path in STORED.glob("*/public_paths.json"))
FIRST_RELEASE = STORED / "1edb41c"
CLOSE = {"rtol": 1e-4, "atol": 1e-4}

# The public classes that no release has had yet, such as "snn.LIF". Pinning a release empties it.
UNRELEASED_CLASSES: set[str] = {"snn.IntegerReport"}

# The networks in modules/ that do not take the input "x".
INPUT_NAMES = {"conv": "images", "deep": "images", "converted": "frames", "imported": "frames"}


def load(path):
    return torch.load(path, weights_only=False)


def each_stored(pattern):
    """Run a test for each matching `path` of each release, with the `name` before its suffixes."""
    cases = []
    for release in RELEASES:
        for path in sorted(release.glob(pattern)):
            name = path.name.partition(".")[0]
            if name != "expected":
                cases.append(pytest.param(path, name, id=f"{release.name}-{name}"))
    assert cases, f"no stored file matches {pattern}"
    return pytest.mark.parametrize(("path", "name"), cases)


def test_both_releases_so_far_are_pinned():
    assert {"1edb41c", "e2b2055"} <= {release.name for release in RELEASES}


@each_stored("modules/*.whole.pt")
def test_whole_networks(path, name):
    expected = load(path.with_name("expected.pt"))
    given = expected[INPUT_NAMES.get(name, "x")]
    assert_close(load(path)(given), expected[name], **CLOSE)


@each_stored("modules/*.state.pt")
def test_state_dicts(path, name):
    net, expected = released.networks()[name], load(path.with_name("expected.pt"))
    net.load_state_dict(load(path))
    assert_close(net(expected["x"]), expected[name], **CLOSE)


@each_stored("other_modules/*.pt")
def test_the_other_classes(path, name):
    expected = load(path.with_name("expected.pt"))
    _, use = (released.OTHERS | released.REFERENCE_OTHERS)[name]
    with snn.backend("reference") if name in released.REFERENCE_OTHERS else nullcontext():
        assert_close(use(load(path), expected["given"]), expected[name], **CLOSE)


def modules_in(value):
    """The modules of a stored object, which may be a tuple, by their paths."""
    parts = value if isinstance(value, tuple) else (value,)
    modules = [part for part in parts if isinstance(part, nn.Module)]
    return dict(nn.ModuleList(modules).named_modules())


@each_stored("other_modules/*.pt")
def test_a_stored_module_has_every_attribute_of_a_new_one(path, name):
    """Loading skips `__init__`, so a new or renamed attribute needs a default on its class.

    This also covers the attributes that only a fast path or a rare method reads.
    """
    if name == "imported":
        pytest.importorskip("nir")
    build, _ = (released.OTHERS | released.REFERENCE_OTHERS)[name]
    with snn.backend("reference"):
        new_modules = modules_in(build())
    for place, stored in modules_in(load(path)).items():
        # A later release may arrange the layers that it makes in another way.
        if type(new := new_modules.get(place)) is type(stored):
            missing = {attribute for attribute in vars(new) if not hasattr(stored, attribute)}
            # These two are caches, which a module fills when it first needs them.
            missing -= {"_forward_guess", "_has_warned_of_forward"}
            assert not missing, f"{type(stored).__name__} at {place}"


def classes_named_in(path):
    """The classes that a file of `torch.save` refers to."""
    with zipfile.ZipFile(path) as archive:
        (member,) = [name for name in archive.namelist() if name.endswith("/data.pkl")]
        operations = pickletools.genops(archive.read(member))
    references = {argument for operation, argument, _ in operations if operation.name == "GLOBAL"}
    ours = [name for name in references if name.startswith(("snntorchlite", "tests"))]
    objects = [pkgutil.resolve_name(name.replace(" ", ":")) for name in ours]
    return set(filter(inspect.isclass, objects))


def test_every_public_class_has_a_stored_file():
    pytest.importorskip("nir")
    stored = set()
    for path in STORED.glob("*/*modules/*.pt"):
        stored |= classes_named_in(path)
    # An abstract class such as `Neuron` is stored by way of a user's subclass.
    stored |= {kind.__base__ for kind in stored if kind.__module__.startswith("tests")}
    classes = {name: value for name, value in public_objects().items() if inspect.isclass(value)}
    assert {name for name, kind in classes.items() if kind not in stored} == UNRELEASED_CLASSES


def test_no_stored_file_holds_a_path_of_the_machine_that_saved_it():
    absolute_path = re.compile(rb"/(home|opt|root|tmp|usr|Users|var|work)/|[A-Z]:\\+Users")
    files = [path for release in RELEASES for path in release.rglob("*") if path.is_file()]
    assert [path for path in files if absolute_path.search(path.read_bytes())] == []


@each_stored("unfinished/*.safetensors")
def test_an_unfinished_run_ends_as_it_would_have(path, name, run):
    shutil.copytree(path.with_name(name), "run")
    if name == "sequence":
        shutil.copy(path.with_name(released.SEQUENCE_DATA), ".")
    assert "after epoch 1 of 2" in run("train", "--resume", "--out", "run").err
    expected = snn.load(path).state_dict()
    for key, value in snn.load("run").state_dict().items():
        # Sums round differently on other processors.
        assert (value - expected[key]).double().norm() <= 0.01 * value.double().norm(), key


@each_stored("unfinished/sequence.safetensors")
def test_a_stored_sequence_checkpoint_answers_as_it_did(path, name):
    expected = load(path.with_name(f"{name}_output.pt"))
    with snn.backend("reference"):
        assert_close(snn.load(path)(expected["x"]), expected["output"], **CLOSE)


@pytest.mark.parametrize("method", ["normad", "surrogate", "deep", "stdp"])
def test_a_stored_checkpoint_of_each_kind_answers_as_it_did(method, digits):
    path = FIRST_RELEASE / f"{method}.safetensors"
    expected = torch.tensor(json.loads((FIRST_RELEASE / "answers.json").read_text())[method])
    with torch.no_grad():
        output = snn.load(path)(digits.pixels[:3, 4::3, 4::3])
    torch.testing.assert_close(output.sum(0), expected, rtol=1e-4, atol=1e-4)
    assert read_recipe(FIRST_RELEASE / f"{method}.toml") == read_checkpoint(path).recipe


def test_a_stored_patch_network_fires_as_it_did(digits):
    net = snn.models.PatchNetwork.load(FIRST_RELEASE / "patch.safetensors")
    counts = net(300, digits.pixels[0, 4::3, 4::3])[1].bincount(minlength=net.starts[-1])
    assert counts.tolist() == json.loads((FIRST_RELEASE / "answers.json").read_text())["patch"]


@pytest.mark.parametrize("network", ["cortex", "patch"])
def test_stored_simulation_recipes_open(network):
    assert read_simulation(str(FIRST_RELEASE / f"{network}.toml"), []).network == network


def test_a_shipped_recipe_that_has_changed_still_knows_its_earlier_runs(run, refused, folder):
    options = "--data", folder, "--out", "r", "--set", "epochs=1", "--set", "limit=20"
    run("train", "paper", *options, "--set", "target_start=10")  # as the first release had it
    assert "has finished" in run("train", "paper", *options, "--resume").out
    assert "was started with" in refused("train", "mnist", *options, "--resume")
