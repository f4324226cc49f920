"""The recordings and labels that a file holds, before they are checked and numbered."""

from typing import NamedTuple

import numpy as np

# The name of a recording's class, or that of each step's. It is empty where there is none.
Label = str | list[str]


class Series(NamedTuple):
    items: list[np.ndarray]  # each is [T, ...], with NaN for gaps and for padding at its end
    labels: list[Label]
    columns: list[str] | None = None  # the channels' names, if the file has any
    is_continuous: bool = False  # whether these are long recordings, to be cut into windows

    def class_names(self) -> set[str]:
        names: set[str] = set()
        for label in self.labels:
            names.update([label] if isinstance(label, str) else label)
        return names - {""}


def drop_negative_labels(names: list[str], remarks: list[str]) -> list[str]:
    """Make steps with a negative label unlabelled, unless the classes are −1 and 1."""
    distinct = set(names) - {""}
    negative = {name for name in distinct if name.startswith("-") and name[1:].isdecimal()}
    if not negative or distinct == {"-1", "1"}:
        return names
    remarks.append("steps with a negative label are left out")
    return ["" if name in negative else name for name in names]
