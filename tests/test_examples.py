"""The code in the README, the docs and the notebooks runs, on the bundled sample."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest
import torch

import snntorchlite as snn
from snntorchlite.commands import cli

pytestmark = pytest.mark.examples

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FILES_WITH_EXAMPLES = [
    path for path in sorted(ROOT.glob("snntorchlite/**/*.py")) if ">>> " in path.read_text()
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), scope)
    assert "snn" in scope


@pytest.mark.parametrize("path", FILES_WITH_EXAMPLES, ids=lambda p: p.stem)
def test_docstring_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    result = doctest.testmod(module, globs={"snn": snn, "torch": torch, "nn": torch.nn})
    assert result.attempted and not result.failed


def test_every_command_parses():
    import typer

    group = typer.main.get_command(cli.app)
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("snntorchlite ")
    ]
    assert len(commands) > 10
    for name, *arguments in commands:
        group.commands[name].make_context(name, arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_and_are_stored_with_their_pictures(path):
    import nbformat

    from scripts.renew_notebooks import executed, outputs_of

    assert path.stat().st_size < 400_000
    pictures = []
    for outputs in map(outputs_of, (nbformat.read(path, as_version=4), executed(path))):
        pictures.append(sum("image/png" in output.get("data", {}) for output in outputs))
        assert not any("Warning" in output.get("text", "") for output in outputs)
    assert pictures[0] == pictures[1] > 0, "run `make notebooks`"
