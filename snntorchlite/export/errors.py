"""The error for a network that cannot be exported."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..deployment import plain_float32
from ..errors import InputError
from ..graph.errors import TraceError


class ExportError(InputError):
    """The argument has the form "<what, and where it is>: <the reason, and advice>"."""

    def __str__(self) -> str:
        return f"cannot export {self.args[0]}"


@contextmanager
def exporting() -> Iterator[None]:
    """Run networks in float32, and report a failure to trace one as a failure to export it."""
    try:
        with plain_float32():
            yield
    except TraceError as error:
        # The traceback is kept because it may lead to a line in the user's `forward`.
        raise ExportError(str(error)).with_traceback(error.__traceback__) from error.__cause__
