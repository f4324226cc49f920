"""Sphinx's settings. `make docs` builds the site from the project's root, so that the links between
the pages, the notebooks and CONTRIBUTING.md are the same on the site as in a checkout.
"""

import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import snntorchlite

# autodoc imports what it documents, and these two namespaces are modules with other paths.
sys.modules["snntorchlite.losses"] = snntorchlite.losses
sys.modules["snntorchlite.surrogate"] = snntorchlite.surrogate

project = "snntorchlite"
release = snntorchlite.__version__
copyright = "2026, the snntorchlite developers"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
]
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/api/*.rst", "notebooks/*.ipynb", "CONTRIBUTING.md"]
templates_path = [str(Path(__file__).parent / "_site")]
smartquotes_action = "D"  # dashes only, since readers copy quoted names such as "v"

myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored executed, and `make examples` runs them

default_role = "literal"  # docstrings mark code with single backticks
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False  # a class links to its base instead
napoleon_use_ivar = True
napoleon_use_param = False  # so that arguments that share a description stay together
add_module_names = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".gp, .go"  # leave out a doctest's prompts and output

html_theme = "furo"
html_title = "snntorchlite"
html_static_path = ["_site/site.css"]
html_css_files = ["site.css"]
html_additional_pages = {"index": "redirect.html"}
html_show_sourcelink = False
html_copy_source = False

_SECTION_START = re.compile(r"\n\n(?=[A-Z]\w+:\n)")  # such as "Args:"
_INDENTED_PARAGRAPH_START = re.compile(r"\n\n(?= {4}\S)")


def _preformat_equations(*event: Any) -> None:
    """A docstring writes its equations as an indented paragraph, whose lines must stay apart."""
    lines: list[str] = event[-1]
    prose, *sections = _SECTION_START.split("\n".join(lines))
    prose = _INDENTED_PARAGRAPH_START.sub("\n\n.. code-block:: text\n\n", prose)
    lines[:] = "\n\n".join([prose, *sections]).split("\n")


def _name_the_public_base(app: Any, name: str, cls: type, options: Any, bases: list[Any]) -> None:
    """Replace a private base class by the nearest one that users know, which has the methods."""
    for base in cls.__mro__[1:]:
        for namespace in (snntorchlite, snntorchlite.models):
            if base.__name__ in namespace.__all__ and getattr(namespace, base.__name__) is base:
                bases[:] = [f":class:`~{namespace.__name__}.{base.__name__}`"]
                return
        if not base.__module__.startswith("snntorchlite"):
            bases[:] = [base]
            return


def _export_the_digit_page(app: Any, error: Exception | None) -> None:
    """The page on exporting shows this one in a frame."""
    if error is None:
        command = ["export", "mnist", "--to", "web", "--out", str(Path(app.outdir, "digits.html"))]
        subprocess.run([sys.executable, "-m", "snntorchlite", *command], check=True)


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _preformat_equations, priority=400)  # before napoleon
    app.connect("autodoc-process-bases", _name_the_public_base)
    app.connect("build-finished", _export_the_digit_page)
