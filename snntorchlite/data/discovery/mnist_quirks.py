"""Facts about EMNIST, QMNIST, MNIST and Fashion-MNIST that their files do not state."""

import re
from pathlib import Path

import numpy as np

from .layout_types import DataPart

# Zalando's names, in the order of Fashion-MNIST's labels.
FASHION_CLASSES = [
    "T-shirt/top",
    "Trouser",
    "Pullover",
    "Dress",
    "Coat",
    "Sandal",
    "Shirt",
    "Sneaker",
    "Bag",
    "Ankle boot",
]
# A checkpoint stores the fingerprint of its training set, by which these are recognised.
FASHION_FINGERPRINT = "1f243a60b4b748a4"
MNIST_FINGERPRINTS = ("d18cfd466eb143ac", "6799765d24893922")  # MNIST, and the package's sample

_QMNIST_LABEL_COLUMNS = 8  # the class, and then where the digit came from
_MAX_MAPPING_LENGTH = 4096  # characters
_MAX_MAPPED_LABEL = 99


def is_emnist(part: DataPart) -> bool:
    """True for EMNIST's IDX files and the CSV files made from them, whose images are transposed."""
    is_converted = part.member or part.path.suffix.lower() in (".npy", ".parquet")
    return not is_converted and part.path.is_file() and "emnist" in part.name.stem.split("-")


def read_emnist_class_names(part: DataPart) -> list[str] | None:
    """Return the characters that an EMNIST file's labels stand for, unless they are the digits."""
    if not is_emnist(part):
        return None
    for folder in part.path.parents[:2]:  # Kaggle's copy has the mapping file one folder up
        try:
            names = _read_emnist_mapping(folder / f"{part.name.stem}-mapping.txt")
        except (OSError, ValueError, OverflowError):
            continue
        return None if names == list("0123456789") else names
    return None


def drop_qmnist_metadata(labels: np.ndarray) -> np.ndarray:
    """Return the classes in an IDX file of labels. QMNIST's has a whole row for each image."""
    is_qmnist = labels.shape[1:] == (_QMNIST_LABEL_COLUMNS,) and labels.dtype == np.int32
    return labels[:, 0] if is_qmnist else labels


def match_fashion_classes(folder_names: list[str]) -> list[str]:
    """Return Fashion-MNIST's classes as the folders spell them, such as t-shirt or Ankle_Boot."""
    spellings = {_normalise_garment_name(name): name for name in folder_names}
    return [spellings.get(_normalise_garment_name(name), name) for name in FASHION_CLASSES]


def _read_emnist_mapping(path: Path) -> list[str]:
    """Read a file in which each line has a label and the code of its character."""
    with path.open() as file:
        lines = file.read(_MAX_MAPPING_LENGTH).splitlines()
    characters = {}
    for line in lines:
        fields = line.split()
        if len(fields) > 1:
            characters[int(fields[0])] = chr(int(fields[1]))
    last_label = min(max(characters), _MAX_MAPPED_LABEL)
    return [characters.get(label, "none") for label in range(last_label + 1)]


def _normalise_garment_name(name: str) -> str:
    """Keep only the letters, so that "T-shirt/top" and "t_shirt" both become "tshirt"."""
    return re.sub("[^a-z]", "", name.lower()).removesuffix("top")
