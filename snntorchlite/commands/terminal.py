"""Progress goes to standard error, and results to standard output, from one process only."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from ..errors import printable
from ..runs.progress import Observer
from ..training import distributed
from .reports import describe_epoch


def note(message: str) -> None:
    if distributed.is_leader():
        print(printable(message), file=sys.stderr, flush=True)


def show(result: str) -> None:
    if distributed.is_leader():
        print(*map(printable, result.split("\n")), sep="\n", flush=True)


class Terminal(Observer):
    def note(self, message: str) -> None:
        note(message)

    def epoch_done(self, metrics: dict[str, float], epochs: int) -> None:
        note(describe_epoch(metrics, epochs))

    @contextmanager
    def progress(self, title: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
        """In a log, only the finished bar is written."""
        console = Console(stderr=True, quiet=not distributed.is_leader())
        with Progress(console=console, redirect_stdout=False, refresh_per_second=2) as bar:
            task = bar.add_task(title, total=total, completed=done)
            yield lambda amount: bar.advance(task, amount)
