"""Programs keep working: the public surface."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from snntorchlite.commands import cli
from tests.promises.public_names import public_names, signature

DATA = Path(__file__).parent.parent / "stored"


def surface():
    lines = [f"{name}{signature(value)}" for name, value in public_names()]
    for name, command in typer.main.get_command(cli.app).commands.items():
        lines += [f"snntorchlite {name} {option}" for p in command.params for option in p.opts]
    return lines


def test_the_public_surface_is_the_pinned_one():
    """A line may be added, or gain optional arguments at its end; none may go."""
    pytest.importorskip("nir")
    assert surface() == (DATA / "public_surface.txt").read_text().splitlines()


def test_the_api_page_lists_every_public_name_once():
    pytest.importorskip("nir")
    page = (DATA.parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    listed = [f"snn.{name}" for name in re.findall(r"^   ([\w.]+)$", page, re.MULTILINE)]
    names = [name for name, _ in public_names()]
    is_method = {name: name.rpartition(".")[0] in names for name in names}
    assert sorted(listed) == sorted(name for name in names if not is_method[name])


def test_help_loads_no_torch():
    code = "import sys, snntorchlite.cli; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["losses", "surrogate"])
def test_a_namespace_of_a_subpackage_can_be_the_first_name_used(name):
    """In the tests' own process, some earlier import has always loaded it."""
    subprocess.run([sys.executable, "-c", f"import snntorchlite; snntorchlite.{name}"], check=True)


if __name__ == "__main__":
    (DATA / "public_surface.txt").write_text("\n".join(surface()) + "\n")
