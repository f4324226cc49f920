"""From files to tensors. It knows no recipe and no model."""

from .formats.class_folders import Wanted
from .images import MOST_CLASSES, Images, hold_out
from .locations import SAMPLE, locate, name_of
from .reading import DataSet, mnist_sample, opened, read_split
from .sequences import Padded, Sequences
from .signals import Sensing, SignalSet

Examples = Images | Sequences
Batch = Images | Padded

__all__ = [
    "MOST_CLASSES",
    "SAMPLE",
    "Batch",
    "DataSet",
    "Examples",
    "Images",
    "Padded",
    "Sensing",
    "Sequences",
    "SignalSet",
    "Wanted",
    "hold_out",
    "locate",
    "mnist_sample",
    "name_of",
    "opened",
    "read_split",
]
