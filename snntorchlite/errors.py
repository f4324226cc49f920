"""The error for a user's mistake, and helpers that word error messages."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Something that the user gave cannot be used.

    The message says what is wrong and what to do. The command line prints it as a single line.
    """


def suggest_choice(word: str, known: Iterable[str]) -> str:
    """Advice for an unknown word: the most similar known one or, if none is similar, all."""
    choices = list(known)
    similar = get_close_matches(word, choices, n=1)
    if similar:
        return f"did you mean {similar[0]!r}?"
    return f"use one of {', '.join(choices)}"


def list_names(names: Sequence[str], limit: int) -> str:
    """Join the first few names with commas, and show whether there are more."""
    return ", ".join(names[:limit]) + (", ..." if len(names) > limit else "")


def escape_unprintable(text: str) -> str:
    """Escape control codes and bytes that are not text, both of which a file name may contain."""
    return "".join(
        char if char.isprintable() else char.encode("unicode_escape").decode() for char in text
    )
