"""Figures as files. They need no display."""

import io
import warnings

from matplotlib.figure import Figure

from ..errors import printable

MOST_LABELLED_CLASSES = 20
_LONGEST_CAPTION = 24


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # a name may need glyphs that the font lacks
        figure.savefig(content, format="png", dpi=120)
    return content.getvalue()


def caption(label: int, names: list[str] | None) -> str:
    """A class's name or number, which matplotlib will not take for mathematics."""
    name = printable(names[label]) if names and label < len(names) else str(label)
    name = name if len(name) <= _LONGEST_CAPTION else name[: _LONGEST_CAPTION - 1] + "…"
    return name.replace("$", r"\$")
