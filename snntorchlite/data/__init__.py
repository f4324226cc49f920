"""From files to tensors. It knows no recipe and no model."""

from .images import MOST_CLASSES, Images, hold_out
from .locations import SAMPLE, locate, name_of
from .reading import class_names, has_test_set, mnist_sample, read_split

__all__ = [
    "MOST_CLASSES",
    "SAMPLE",
    "Images",
    "class_names",
    "has_test_set",
    "hold_out",
    "locate",
    "mnist_sample",
    "name_of",
    "read_split",
]
