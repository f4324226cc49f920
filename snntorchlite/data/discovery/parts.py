"""The types that describe which file holds which part of a data set."""

from pathlib import Path
from typing import Literal, NamedTuple

from .file_names import Name, Role, Split

# "arrays" is IDX, numpy or MATLAB files, and "table" is CSV. "pictures" and "recordings" have a
# file for each example, and "spikes" is an HDF5 file of events.
Kind = Literal["arrays", "table", "parquet", "pictures", "recordings", "spikes"]


class Part(NamedTuple):
    """A file, one array in a file, or a folder of class folders, with what its name says."""

    path: Path
    name: Name
    member: str | None = None  # the array's name in an .npz or a .mat file


class Source(NamedTuple):
    """The kind of a data set, and all of its parts."""

    kind: Kind
    parts: list[Part]  # only arrays have a role; a recording without a split is to be left out
    remarks: tuple[str, ...] = ()  # for the user, such as which folders were left out

    def of(self, split: Split, role: Role | None = None) -> list[Part]:
        """Return a split's parts, which may be copies of one array, or the shards of one table."""
        parts = [part for part in self.parts if part.name.split == split]
        if role is None:
            return parts
        return [part for part in parts if part.name.role == role]
