"""What a file's, a folder's or an array's name says of it."""

import re
from typing import Literal, NamedTuple, TypeVar

K = TypeVar("K")
Split = Literal["train", "validation", "test", "all"]
Role = Literal["images", "labels"]

_SPLITS: dict[Split, str] = {
    "train": "train|training|trn",
    "validation": "val|valid|validate|validation|dev",
    "test": "test|testing|tst|t10k",
}
_ROLES: dict[Role, str] = {
    "labels": "y|labels?|lbls?|targets?",
    "images": "x|images?|imgs?|pixels|features|data|signals?|sequences?|inputs?",
}
# Words that tell nothing of which data set it is: formats, shards, and a browser's "(1)".
_NOISE = re.compile(r"idx\d|ubyte|int|gz|npz|npy|csv|tsv|txt|parquet|zip|mat|h5|hdf5|set|of|\d{4,}")


class Name(NamedTuple):
    split: Split | None
    role: Role | None
    stem: str  # the rest, such as "emnist-balanced"


def parsed(name: str) -> Name:
    name = re.sub(r" ?\(\d+\)", "", name)
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", name)
    for text in (name, spaced):  # "TestSet" has two words, but "tRAIN" one
        words = re.findall(r"[^\W_]+", text.lower())
        split, word = _first(_SPLITS, words, r"(set|data|\d*)")
        if split:
            break
    role, other = _first(_ROLES, words, "")
    rest = (w for w in words if w not in (word, other) and not _NOISE.fullmatch(w))
    return Name(split, role, "-".join(rest))


def _first(kinds: dict[K, str], words: list[str], ending: str) -> tuple[K | None, str | None]:
    for kind, pattern in kinds.items():
        for word in words:
            if re.fullmatch(f"({pattern}){ending}", word):
                return kind, word
    return None, None
