"""What some data sets do not say of themselves."""

import re
from contextlib import suppress

import numpy as np

from .layouts import Part

# Zalando's, in the order of Fashion-MNIST's labels.
FASHION_CLASSES = [
    *("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat"),
    *("Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"),
]
# The fingerprints of training sets: Fashion-MNIST's, and those of MNIST and of its sample.
FASHION, DIGITS = "1f243a60b4b748a4", ("d18cfd466eb143ac", "6799765d24893922")
_QMNIST_COLUMNS = 8  # the class, and then where the digit came from


def is_emnist(part: Part) -> bool:
    """Its IDX files, and the CSV files made from them, hold every image transposed."""
    is_raw = not part.member and part.path.suffix.lower() not in (".npy", ".parquet")
    return is_raw and part.path.is_file() and "emnist" in part.name.stem.split("-")


def class_names(part: Part) -> list[str] | None:
    """EMNIST's, from the mapping file: a label and its character's code on each line."""
    for folder in part.path.parents[:2] if is_emnist(part) else ():  # Kaggle's is one folder up
        with suppress(OSError, ValueError, OverflowError):
            with (folder / f"{part.name.stem}-mapping.txt").open() as file:
                rows = (line.split() for line in file.read(4096).splitlines())
            names = {int(row[0]): chr(int(row[1])) for row in rows if len(row) > 1}
            listed = [names.get(label, "none") for label in range(min(max(names), 99) + 1)]
            return None if listed == list("0123456789") else listed
    return None


def classes_of(labels: np.ndarray) -> np.ndarray:
    """From an IDX file's labels, which in QMNIST are a row for each image."""
    is_qmnist = labels.shape[1:] == (_QMNIST_COLUMNS,) and labels.dtype == np.int32
    return labels[:, 0] if is_qmnist else labels


def as_garments(folders: list[str]) -> list[str]:
    """Fashion-MNIST's classes as the folders spell them, such as t-shirt or Ankle_Boot."""

    def letters(name: str) -> str:
        return re.sub("[^a-z]", "", name.lower()).removesuffix("top")

    spelled = {letters(name): name for name in folders}
    return [spelled.get(letters(name), name) for name in FASHION_CLASSES]
