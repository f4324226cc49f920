"""Fills in the templates of C code."""

from functools import cache
from typing import Any

import jinja2

from ..output_files import GENERATED
from . import syntax


def render(template: str, **values: Any) -> str:
    return _environment().get_template(f"{template}.jinja").render(values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals["generated"] = GENERATED
    environment.filters["comment"] = syntax.as_comment
    environment.filters["string"] = syntax.as_string
    environment.filters["float"] = syntax.spell_number
    environment.filters["body"] = syntax.indent_by_braces
    return environment
