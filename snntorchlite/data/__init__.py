"""From files to tensors. It knows no recipe and no model."""

from .formats.class_folders import Wanted
from .images import MOST_CLASSES, Images, hold_out
from .locations import SAMPLE, locate, name_of
from .reading import DataSet, mnist_sample, opened, read_split

__all__ = [
    "MOST_CLASSES",
    "SAMPLE",
    "DataSet",
    "Images",
    "Wanted",
    "hold_out",
    "locate",
    "mnist_sample",
    "name_of",
    "opened",
    "read_split",
]
