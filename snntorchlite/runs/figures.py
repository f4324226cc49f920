"""Figures as files. They need no display."""

import io

from matplotlib.figure import Figure

MOST_LABELLED_CLASSES = 20


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=120)
    return content.getvalue()
