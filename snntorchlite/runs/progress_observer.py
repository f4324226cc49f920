"""The interface through which a run reports its progress, so that it never prints by itself."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Observer:
    """Receives a run's reports. This base class ignores them; the command line prints them."""

    def note(self, message: str) -> None:
        """Report something that the user should know."""

    def epoch_done(self, metrics: dict[str, float], epochs: int) -> None:
        """Report that one more of the `epochs` is finished and saved."""

    @contextmanager
    def progress(self, title: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
        """Track a task. The run calls the yielded function with each amount of finished work."""
        yield lambda amount: None
