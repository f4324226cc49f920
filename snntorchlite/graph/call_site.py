"""Follows where in the user's network a traced call is made, for names and error messages."""

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

from torch import nn

from .._user_code import is_library_code
from .errors import TraceError


class CallSite:
    """The modules whose `forward` is running, and the line of the user's code inside them.

    Args:
        entry: the code that calls the traced module. No line outside it is reported.
    """

    def __init__(self, entry: CodeType) -> None:
        self._entry = entry
        self.modules: list[tuple[str, nn.Module]] = []  # with their paths, outermost first
        self.is_in_hook = False

    @contextmanager
    def tracking(self, root: nn.Module) -> Iterator[None]:
        def enter(path: str, module: nn.Module, *_: Any) -> None:
            self.modules.append((path, module))
            self.is_in_hook = True

        def leave(*_: Any) -> None:
            self.modules.pop()
            self.is_in_hook = False

        def note_hooks(are_running: bool, *_: Any) -> None:
            self.is_in_hook = are_running

        with ExitStack() as hooks:
            for path, module in root.named_modules():
                # The user's own hooks run between the first two of these, and the last two.
                for handle in (
                    module.register_forward_pre_hook(partial(enter, path), prepend=True),
                    module.register_forward_pre_hook(partial(note_hooks, False)),
                    module.register_forward_hook(partial(note_hooks, True), prepend=True),
                    module.register_forward_hook(leave),
                ):
                    hooks.enter_context(handle)
            yield

    def is_inside(self, classes: tuple[type, ...]) -> bool:
        """Whether the innermost running module is of one of these classes."""
        return bool(self.modules) and isinstance(self.modules[-1][1], classes)

    def make_error(self, operation: str, reason: str) -> TraceError:
        return TraceError(f"{self.describe(operation)}: {reason}")

    def describe(self, operation: str) -> str:
        path, module = self.modules[-1]
        if path:
            location = f"{operation} in {path} ({type(module).__name__})"
        else:
            location = f"{operation} in {type(module).__name__}.forward"
        line = _find_user_line(self._entry)
        return f"{location}, at {line}" if line else location


def _find_user_line(entry: CodeType) -> str | None:
    """Return the innermost line of the user's code that is running inside the recorded module."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not entry:
        if not is_library_code(frame):
            return f"{Path(frame.f_code.co_filename).name} line {frame.f_lineno}"
        frame = frame.f_back
    return None
