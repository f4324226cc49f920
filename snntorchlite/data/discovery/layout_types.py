"""The types that describe which file holds which part of a data set."""

from pathlib import Path
from typing import Literal, NamedTuple

from .file_names import ParsedName, Role, Split

# "arrays" is IDX, numpy or MATLAB files, and "table" is CSV. "pictures" and "recordings" have a
# file for each example, "spikes" is an HDF5 file of events, and "series" is text with its labels.
DataKind = Literal["arrays", "table", "parquet", "pictures", "recordings", "spikes", "series"]


class DataPart(NamedTuple):
    """A file, one array in a file, or a folder of class folders, with what its name says."""

    path: Path
    name: ParsedName
    member: str | None = None  # the array's name in an .npz or a .mat file


class DataLayout(NamedTuple):
    """The kind of a data set, and all of its parts."""

    kind: DataKind
    parts: list[DataPart]  # only arrays have a role, and a recording's stem is its class
    remarks: tuple[str, ...] = ()  # for the user, such as which folders were left out
    name_field: int | None = None  # the part of the recordings' names that was taken as their class

    def parts_of(self, split: Split, role: Role | None = None) -> list[DataPart]:
        """Return a split's parts, which may be copies of one array, or the shards of one table."""
        parts = [part for part in self.parts if part.name.split == split]
        if role is None:
            return parts
        return [part for part in parts if part.name.role == role]
