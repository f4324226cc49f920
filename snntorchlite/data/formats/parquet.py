"""Reading parquet files: Hugging Face's column of images and one of labels, or a column a pixel."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ..photos.decoding import open_picture
from .file_checks import check_size, damaged_file_error
from .picture_pixels import ImageOptions, PictureKind, decode_pictures
from .table_columns import LABEL_HEADING, NoLabelsError, columns_to_read, list_candidates
from .table_pixels import PixelTable, collect_table

if TYPE_CHECKING:
    from pyarrow import Array, RecordBatch
    from pyarrow.parquet import ParquetFile

_ROWS_PER_BLOCK = 2000
# The types of a column that holds a whole image in each row: as an encoded file, or as lists.
_IMAGE_TYPE = re.compile("struct|(large_)?binary|.*list<")
_UNLABELLED = -1  # Hugging Face's label for the rows of a test set whose labels are secret


class _Shards:
    """The open files of one table."""

    def __init__(self, files: list["ParquetFile"], path: Path, max_blocks: int | None) -> None:
        self.path = path  # the first file's, for messages
        self.schema = files[0].schema_arrow
        self.row_count = sum(file.metadata.num_rows for file in files)
        self._files = files
        self._max_blocks = max_blocks

    def read_blocks(self, columns: list[str]) -> Iterator["RecordBatch"]:
        by_file = (file.iter_batches(_ROWS_PER_BLOCK, columns=columns) for file in self._files)
        return islice(chain.from_iterable(by_file), self._max_blocks)

    def read_column(self, name: str) -> Iterator["Array"]:
        return (block[0] for block in self.read_blocks([name]))


def read_parquet(
    paths: list[Path], options: ImageOptions, max_blocks: int | None = None
) -> PixelTable:
    """Read and join the shards of one table, or only their first `max_blocks` blocks of rows."""
    with _open_files(paths) as files:
        shards = _Shards(files, paths[0], max_blocks)
        for field in shards.schema:
            if _IMAGE_TYPE.match(str(field.type)):
                return _read_image_column(shards, field.name, options)
        return _read_pixel_columns(shards)


def read_class_names(path: Path) -> list[str] | None:
    """Return the class names in Hugging Face's metadata, unless they are only 0, 1, 2, ..."""
    with _open_files([path]) as (file,):
        schema = file.schema_arrow
    try:
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        names = [str(name) for name in features[_find_label_column(schema.names)]["names"]]
    except (KeyError, TypeError, ValueError):
        return None
    numbers = [str(label) for label in range(len(names))]
    return None if names == numbers else names


@contextmanager
def _open_files(paths: list[Path]) -> Iterator[list["ParquetFile"]]:
    """Open and check the shards. What pyarrow raises inside the block becomes an `InputError`."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{paths[0]} is parquet, which needs the `parquet` extra: pip install pyarrow"
        ) from None
    files = []
    try:
        for path in paths:
            files.append(pyarrow.parquet.ParquetFile(path))
        _check_shards(files, path)
        yield files
    except (PermissionError, MemoryError):
        raise
    except (pyarrow.ArrowException, OSError):
        raise damaged_file_error(path) from None
    finally:
        for file in files:
            file.close()


def _check_shards(files: list["ParquetFile"], path: Path) -> None:
    size = 0
    for file in files:
        for group in range(file.num_row_groups):
            size += file.metadata.row_group(group).total_byte_size
    check_size(size, path)
    if any(file.schema_arrow.names != files[0].schema_arrow.names for file in files):
        raise InputError(f"the files beside {path} differ in their columns; point --data at one")
    if not any(file.metadata.num_rows for file in files):
        raise InputError(f"{path} has no rows; give the file that holds the images")


def _read_pixel_columns(shards: _Shards) -> PixelTable:
    header = shards.schema.names
    width = len(header)
    check_size(shards.row_count * width, shards.path)
    candidates = list_candidates(header, width, shards.path)
    names = [header[column] for column in columns_to_read(candidates)]
    blocks = (
        np.stack([_to_numbers(block[name]) for name in names], axis=1)
        for block in shards.read_blocks(names)
    )
    return collect_table(blocks, candidates, header, width, shards.path)


def _read_image_column(shards: _Shards, column: str, options: ImageOptions) -> PixelTable:
    check_size(shards.row_count * 28 * 28, shards.path)  # the real image size is not known yet
    label_column = _find_label_column(shards.schema.names)
    labels = _read_labels(shards, label_column)
    remarks = [f"labels from the column {label_column!r}"]
    if "list<" in str(shards.schema.field(column).type):
        return PixelTable(_read_nested_lists(shards, column), labels, remarks)
    pixels, kind = _decode_pictures(shards, column, options)
    return PixelTable(pixels, labels, remarks, kind)


def _find_label_column(names: list[str]) -> str | None:
    exact = [name for name in names if LABEL_HEADING.fullmatch(name.lower())]
    matches = exact or [name for name in names if "label" in name.lower()]
    return matches[0] if matches else None


def _read_labels(shards: _Shards, column: str | None) -> np.ndarray:
    missing = NoLabelsError(
        f"{shards.path} has no labels; it needs a column `label` of 0, 1, 2, ..."
    )
    if column is None:
        raise missing
    labels = np.concatenate([_to_numbers(chunk) for chunk in shards.read_column(column)])
    if (labels == _UNLABELLED).all():
        raise missing
    if np.isnan(labels).any():
        raise InputError(
            f"{shards.path}: the column {column!r} holds text or gaps; number the classes"
        )
    return labels


def _to_numbers(chunk: "Array") -> np.ndarray:
    """Convert part of a column to float32, or to all NaN if it holds text."""
    values = chunk.to_numpy(zero_copy_only=False)
    try:
        return values.astype(np.float32)
    except (ValueError, TypeError):
        return np.full(len(values), np.nan, np.float32)


def _read_nested_lists(shards: _Shards, column: str) -> np.ndarray:
    chunks = shards.read_column(column)
    try:
        return np.concatenate([np.array(chunk.to_pylist(), np.float32) for chunk in chunks])
    except (ValueError, TypeError):
        raise InputError(
            f"{shards.path} has images of different sizes; resize them to one size"
        ) from None


def _decode_pictures(
    shards: _Shards, column: str, options: ImageOptions
) -> tuple[np.ndarray, PictureKind]:
    """Decode a column of picture files, which are bytes or Hugging Face's {"bytes", "path"}."""
    cells = []
    for chunk in shards.read_column(column):
        cells += chunk.to_pylist()
    openers = []
    for row, cell in enumerate(cells, start=1):
        content = cell.get("bytes") if isinstance(cell, dict) else cell
        if not isinstance(content, bytes):
            raise InputError(
                f"{shards.path} has only the paths of some pictures; save it with them embedded"
            )
        openers.append(partial(open_picture, f"{shards.path}, row {row}", content))
    return decode_pictures(openers, options, shards.path, any_background=True)
