"""Reads data sets from files into tensors. Nothing here imports a recipe or a model.

Each kind of data has a `DataSet` class, which reads the files, and an `Examples` class, which
holds one split in memory. Training and evaluation use only those two interfaces.
"""

from .datasets.base import DataSet
from .datasets.image_dataset import ImageDataSet, mnist_sample, read_split
from .datasets.sequence_dataset import SequenceDataSet
from .datasets.sequence_files import SequenceOptions
from .discovery.locations import SAMPLE, locate, portable_name
from .examples.base import Batch, Examples, Shard, hold_out
from .examples.images import Images
from .examples.labels import MAX_CLASSES
from .examples.sequences import Padded, Sequences
from .formats.picture_pixels import ImageOptions
from .reading_options import Reading

__all__ = [
    "MAX_CLASSES",
    "SAMPLE",
    "Batch",
    "DataSet",
    "Examples",
    "ImageDataSet",
    "ImageOptions",
    "Images",
    "Padded",
    "Reading",
    "SequenceDataSet",
    "SequenceOptions",
    "Sequences",
    "Shard",
    "hold_out",
    "locate",
    "mnist_sample",
    "portable_name",
    "read_split",
]
