"""The paths by which a release's pickles name classes and functions still lead to them."""

import json
import pkgutil
import subprocess
import sys
from importlib import import_module

import pytest

from snntorchlite._old_module_paths import MOVED_MODULES
from tests.promises.pin_release import STORED, public_objects


def output_of(code):
    """What the code prints in a new interpreter, where nothing has been imported yet."""
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip()


@pytest.mark.parametrize(
    "file", sorted(STORED.glob("*/public_paths.json")), ids=lambda file: file.parent.name
)
def test_each_public_name_is_found_at_its_released_path(file):
    pytest.importorskip("nir")
    today = public_objects()
    lost = {}
    for name, path in json.loads(file.read_text()).items():
        try:
            found = pkgutil.resolve_name(path)
        except (ImportError, AttributeError):
            found = None
        if found is not today[name]:
            lost[name] = path
    assert not lost, "add these paths to snntorchlite/_old_module_paths.py"


@pytest.mark.parametrize(("old", "new"), MOVED_MODULES.items())
def test_a_moved_module_is_found_at_its_old_path(old, new):
    module = import_module(f"snntorchlite.{old}")
    new_path = f"snntorchlite.{new}".rstrip(".")
    assert module is import_module(new_path)
    assert module.__name__ == module.__spec__.name == new_path


def test_a_path_that_never_existed_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        import_module("snntorchlite.neurons.missing")


def test_the_script_that_the_first_release_installed_still_runs():
    assert "Usage" in output_of("import snntorchlite.cli; snntorchlite.cli.main(['--help'])")


def test_the_aliases_load_nothing_before_they_are_used():
    loaded = set(output_of("import sys, snntorchlite; print(*sys.modules)").split())
    paths = {*MOVED_MODULES, *MOVED_MODULES.values()}
    assert loaded.isdisjoint(f"snntorchlite.{path}" for path in paths)
    assert "torch" not in loaded
