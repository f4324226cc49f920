"""From files to tensors. It knows no recipe and no model."""

from .datasets.image_dataset import DataSet, mnist_sample, open_data, read_split
from .datasets.sequence_dataset import Preprocessing, SignalSet
from .discovery.locations import SAMPLE, locate, name_of
from .examples.images import MOST_CLASSES, Images, hold_out
from .examples.sequences import Padded, Sequences
from .formats.class_folders import ReadOptions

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
    "Preprocessing",
    "ReadOptions",
    "Sequences",
    "SignalSet",
    "hold_out",
    "locate",
    "mnist_sample",
    "name_of",
    "open_data",
    "read_split",
]
