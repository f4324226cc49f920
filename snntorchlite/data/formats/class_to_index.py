"""Turns class names, as folders and file names give them, into labels."""

from collections.abc import Iterable
from pathlib import Path

from ...errors import InputError
from ..file_listing import natural_sort_key

_LARGEST_NUMBER = 2**31  # A longer number must not overflow before its range is checked.


def sort_class_names(names: Iterable[str]) -> list[str] | None:
    """The distinct names in label order, or None if they are all numbers and so are the labels."""
    distinct = set(names)
    if all(name.isdecimal() for name in distinct):
        return None
    return sorted(distinct, key=lambda name: (natural_sort_key(Path(name)), name))


def label_for_class(name: str, class_names: list[str] | None, origin: Path) -> int:
    """The position of `name` in `class_names` or, without those, the number that it spells."""
    if class_names and name in class_names:
        return class_names.index(name)
    if not class_names and name.isdecimal():
        return min(int(name), _LARGEST_NUMBER)
    known = ", ".join(class_names) if class_names else "0, 1, 2, ..."
    raise InputError(
        f"{origin}: the class {name!r} is none of the model's classes ({known}); rename it"
    )
