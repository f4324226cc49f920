"""How a run tells of its progress, without printing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Observer:
    """Hears of a run as it goes. This one keeps silent; the command line's shows what it hears."""

    def note(self, message: str) -> None:
        """Something that the user should know."""

    def epoch_done(self, metrics: dict[str, float], epochs: int) -> None:
        """One more of `epochs` is finished and saved."""

    @contextmanager
    def progress(self, title: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
        """Yields a function to call with each amount of work that is done."""
        yield lambda amount: None
