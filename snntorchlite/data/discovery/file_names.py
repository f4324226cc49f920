"""Parsing the name of a file, a folder or an array into the split and the role that it mentions."""

import re
from typing import Literal, NamedTuple, TypeVar

Split = Literal["train", "validation", "test", "all"]  # "all" is data that is not split
Role = Literal["images", "labels"]  # "images" stands for any input, including sequences

_Meaning = TypeVar("_Meaning", Split, Role)

# A name with words for several meanings gets the one that is listed first.
_SPLIT_SUFFIX = r"(set|data|\d*)"  # as in "testset" or "train2017"
_SPLIT_WORDS: dict[Split, str] = {
    "train": "(train|training|trn)" + _SPLIT_SUFFIX,
    "validation": "(val|valid|validate|validation|dev)" + _SPLIT_SUFFIX,
    "test": "(test|testing|tst|t10k)" + _SPLIT_SUFFIX,
}
_ROLE_WORDS: dict[Role, str] = {
    "labels": "y|labels?|lbls?|targets?",
    "images": "x|images?|imgs?|pixels|features|data|signals?|sequences?|inputs?",
}
# Words that do not tell one data set from another, such as formats and shard numbers.
_IGNORED_WORD = re.compile(
    r"idx\d|ubyte|int|gz|npz|npy|csv|tsv|txt|ts|arff|parquet|zip|mat|h5|hdf5|set|of|\d{4,}"
)
COPY_NUMBER = re.compile(r" ?\(\d+\)")  # the " (1)" that a browser adds to a second download
_CAMEL_CASE_BOUNDARY = re.compile("(?<=[a-z])(?=[A-Z])")


class ParsedName(NamedTuple):
    split: Split | None
    role: Role | None
    stem: str  # the remaining words, which name the data set, such as "emnist-balanced"


def parse_name(name: str) -> ParsedName:
    """For example, "emnist-digits-test-labels.gz" gives ("test", "labels", "emnist-digits")."""
    name = COPY_NUMBER.sub("", name)
    words = _split_into_words(name)
    split, split_word = _find_word(_SPLIT_WORDS, words)
    if split is None:
        # Camel case is tried second, because "myTest" is two words but "tRAIN" is one.
        words = _split_into_words(_CAMEL_CASE_BOUNDARY.sub(" ", name))
        split, split_word = _find_word(_SPLIT_WORDS, words)
    role, role_word = _find_word(_ROLE_WORDS, words)
    remaining = [word for word in words if word not in (split_word, role_word)]
    stem = "-".join(word for word in remaining if not _IGNORED_WORD.fullmatch(word))
    return ParsedName(split, role, stem)


def _split_into_words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def _find_word(
    patterns: dict[_Meaning, str], words: list[str]
) -> tuple[_Meaning | None, str | None]:
    """Return the first meaning whose pattern matches one of the words, and that word."""
    for meaning, pattern in patterns.items():
        for word in words:
            if re.fullmatch(pattern, word):
                return meaning, word
    return None, None
