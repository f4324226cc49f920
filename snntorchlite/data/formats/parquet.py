"""Parquet: Hugging Face's column of pictures beside one of labels, or a column for each pixel."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..photos.decoding import opened
from .class_folders import ReadOptions, as_pixels
from .columns import LABEL_NAME, NoLabels, Table, columns_used, readings, to_table
from .limits import check_size

_ROWS = 2000  # at a time


@contextmanager
def _files(paths: list[Path]) -> Iterator[list[Any]]:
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
        groups = (f.metadata.row_group(i) for f in files for i in range(f.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), path)
        if len({tuple(file.schema_arrow.names) for file in files}) > 1:
            raise InputError(
                f"the files beside {path} differ in their columns; point --data at one"
            )
        if not sum(file.metadata.num_rows for file in files):
            raise InputError(f"{path} has no rows; give the file that holds the images")
        yield files
    except (pyarrow.ArrowException, OSError) as error:
        if isinstance(error, PermissionError | MemoryError):
            raise
        raise InputError(f"{path} is truncated or damaged; download or copy it again") from None
    finally:
        for file in files:
            file.close()


def _label_column(names: list[str]) -> str | None:
    named = [name for name in names if LABEL_NAME.fullmatch(name.lower())]
    return next(iter(named or [name for name in names if "label" in name.lower()]), None)


def class_names(path: Path) -> list[str] | None:
    """Those that Hugging Face's datasets notes in the file."""
    with _files([path]) as (file,), suppress(KeyError, TypeError, ValueError):
        features = json.loads(file.schema_arrow.metadata[b"huggingface"])["info"]["features"]
        names = [str(name) for name in features[_label_column(file.schema_arrow.names)]["names"]]
        return None if names == list(map(str, range(len(names)))) else names
    return None


def read_parquet(paths: list[Path], wanted: ReadOptions, most: int | None = None) -> Table:
    """The shards, joined; or their first `most` blocks of rows."""
    with _files(paths) as files:
        schema, rows = files[0].schema_arrow, sum(file.metadata.num_rows for file in files)

        def batches(*columns: str) -> Iterator[Any]:
            every = (batch for f in files for batch in f.iter_batches(_ROWS, columns=columns))
            return islice(every, most)

        images = [f.name for f in schema if re.match("struct|(large_)?binary|.*list<", str(f.type))]
        if not images:
            check_size(rows * len(schema), paths[0])
            found = readings(schema.names, len(schema), paths[0])
            used = [schema.names[i] for i in columns_used(found)]
            blocks = (
                np.stack([_numbers(batch[name]) for name in used], 1) for batch in batches(*used)
            )
            return to_table(blocks, found, schema.names, len(schema), paths[0])
        check_size(rows * 28 * 28, paths[0])
        label = _label_column(schema.names)
        labels = (
            np.concatenate([_numbers(b[0]) for b in batches(label)]) if label else np.array([-1])
        )
        if (labels == -1).all():
            raise NoLabels(f"{paths[0]} has no labels; it needs a column `label` of 0, 1, 2, ...")
        if np.isnan(labels).any():
            raise InputError(
                f"{paths[0]}: the column {label!r} holds text or gaps; number the classes"
            )
        column = (batch[0] for batch in batches(images[0]))
        if "list<" in str(schema.field(images[0]).type):
            pixels = _arrays(column, paths[0])
        else:
            pixels = _decoded(
                [item for part in column for item in part.to_pylist()], wanted, paths[0]
            )
    return Table(pixels, labels, [f"labels from the column {label!r}"])


def _numbers(column: Any) -> np.ndarray:
    values = column.to_numpy(zero_copy_only=False)
    with suppress(ValueError, TypeError):
        return values.astype(np.float32)
    return np.full(len(values), np.nan, np.float32)


def _arrays(parts: Iterator[Any], path: Path) -> np.ndarray:
    try:
        return np.concatenate([np.array(part.to_pylist(), np.float32) for part in parts])
    except (ValueError, TypeError):
        raise InputError(f"{path} has images of different sizes; resize them to one") from None


def _decoded(items: list[Any], wanted: ReadOptions, path: Path) -> np.ndarray:
    contents = [item.get("bytes") if isinstance(item, dict) else item for item in items]
    if not all(isinstance(content, bytes) for content in contents):
        raise InputError(f"{path} only names some of its pictures; save it with them embedded")
    openers = [partial(opened, f"{path}, row {n}", c) for n, c in enumerate(contents, 1)]
    return as_pixels(openers, wanted, path, any_ground=True)
