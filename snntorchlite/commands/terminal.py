"""Prints progress to standard error and results to standard output, from one process only."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from ..errors import escape_unprintable
from ..runs.progress_observer import Observer
from ..training import distributed


def print_note(message: str) -> None:
    if distributed.is_leader():
        print(escape_unprintable(message), file=sys.stderr, flush=True)


def print_result(text: str) -> None:
    if distributed.is_leader():
        lines = [escape_unprintable(line) for line in text.split("\n")]
        print("\n".join(lines), flush=True)


class Terminal(Observer):
    """Shows a run's notes, epochs and progress bars to the user."""

    def note(self, message: str) -> None:
        print_note(message)

    def epoch_done(self, metrics: dict[str, float], epochs: int) -> None:
        print_note(_format_epoch(metrics, epochs))

    @contextmanager
    def progress(self, title: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
        """Show a progress bar. If the output goes to a file, only the finished bar is written."""
        console = Console(stderr=True, quiet=not distributed.is_leader())
        with Progress(console=console, redirect_stdout=False, refresh_per_second=2) as bar:
            task = bar.add_task(title, total=total, completed=done)
            yield lambda amount: bar.advance(task, amount)


def _format_epoch(metrics: dict[str, float], epochs: int) -> str:
    fields = [f"epoch {metrics['epoch']:.0f}/{epochs}"]
    for name, value in metrics.items():
        if name.endswith("_accuracy"):
            fields.append(f"{name.removesuffix('_accuracy').replace('_', ' ')} {value:.2%}")
        elif name not in ("epoch", "seconds"):
            fields.append(f"{name.replace('_', ' ')} {value:.4g}")
    fields.append(f"{metrics['seconds']:.1f} s")
    return "  ".join(fields)
