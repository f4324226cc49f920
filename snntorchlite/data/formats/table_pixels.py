"""Collecting a table's rows into uint8 pixels and labels, with little more memory than those take.

Which column is the label, and how the pixels are scaled, is only known after the last row. Until
then, the few "edge" columns that decide on the label are kept exactly. The "body" columns, which
are certainly pixels, are kept as one byte for each value where that loses nothing.
"""

from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..examples.images import scale_to_uint8
from .file_checks import check_size
from .label_column_choice import choose_candidate
from .picture_pixels import PictureKind
from .table_columns import ColumnRoles, certain_pixels, columns_to_read

_ROUNDING_TOLERANCE = 0.02  # grey levels; a file may have rounded level / 255 to four digits


class PixelTable(NamedTuple):
    pixels: np.ndarray  # [rows, ...]
    labels: np.ndarray  # [rows]
    remarks: list[str]  # for the user, on how the table was interpreted
    pictures: PictureKind | None = None  # what they show, if the table holds picture files


class _StoredBlock(NamedTuple):
    edges: np.ndarray  # float64 [rows, edge columns]
    body: np.ndarray  # uint8 or float32 [rows, body columns]
    scale: int  # the values in the file are body / scale


def collect_table(
    blocks: Iterable[np.ndarray],
    candidates: list[ColumnRoles],
    header: list[str],
    width: int,
    path: Path,
) -> PixelTable:
    """Join blocks of rows that hold the candidates' `columns_to_read`, with NaN for any text."""
    columns = columns_to_read(candidates)
    edge_columns = _edge_columns(candidates)
    is_edge = np.isin(columns, edge_columns)

    stored: deque[_StoredBlock] = deque()
    row_count = 0
    for block in blocks:
        row_count += len(block)
        check_size(row_count * width, path)
        body, scale = _compress(block[:, ~is_edge])
        stored.append(_StoredBlock(block[:, is_edge].astype(np.float64), body, scale))

    edges = np.concatenate([block.edges for block in stored])
    edge_values = dict(zip(edge_columns, edges.T, strict=True))
    roles, remarks = choose_candidate(candidates, edge_values, header, width, path)

    edge_pixels = [edge_values[column] for column in roles.pixels if column in edge_values]
    low, high = _value_range(stored, edge_pixels)
    pixel_positions = np.searchsorted(columns, roles.pixels)
    pixels = np.empty((row_count, len(roles.pixels)), np.uint8)
    start = 0
    while stored:
        block = _restore(stored.popleft(), is_edge)  # this frees each block once it is copied
        stop = start + len(block)
        pixels[start:stop] = scale_to_uint8(block[:, pixel_positions], low, high, path, remarks)
        start = stop
    return PixelTable(pixels, edge_values[roles.label], remarks)


def _edge_columns(candidates: list[ColumnRoles]) -> list[int]:
    """Return the columns that may not be pixels, and two pixels at each end of every candidate."""
    edges = set(columns_to_read(candidates)) - certain_pixels(candidates)
    for roles in candidates:
        edges.update(roles.pixels[:2], roles.pixels[-2:])
    return sorted(edges)


def _compress(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the values as bytes if they are grey levels or those over 255, and their scale."""
    are_whole = np.issubdtype(values.dtype, np.integer) or (values == values.round()).all()
    if are_whole and _fits_in_bytes(values):
        return values.astype(np.uint8), 1
    scaled = values * 255
    levels = scaled.round()
    if _fits_in_bytes(levels) and np.abs(scaled - levels).max(initial=0) <= _ROUNDING_TOLERANCE:
        return levels.astype(np.uint8), 255
    return values.astype(np.float32), 1


def _fits_in_bytes(values: np.ndarray) -> bool:
    return bool(values.min(initial=0) >= 0 and values.max(initial=0) <= 255)


def _restore(stored: _StoredBlock, is_edge: np.ndarray) -> np.ndarray:
    """Return a block's values as float32, with its columns in their original order."""
    block = np.empty((len(stored.body), len(is_edge)), np.float32)
    block[:, is_edge] = stored.edges
    if stored.scale == 1:
        block[:, ~is_edge] = stored.body
    else:
        block[:, ~is_edge] = stored.body / np.float32(stored.scale)
    return block


def _value_range(
    stored: Iterable[_StoredBlock], edge_pixels: list[np.ndarray]
) -> tuple[float, float]:
    """Return the lowest and the highest pixel value, in a range that always includes 0."""
    extremes = [np.min(edge_pixels), np.max(edge_pixels)]
    for block in stored:
        extremes.append(block.body.min(initial=0) / block.scale)
        extremes.append(block.body.max(initial=0) / block.scale)
    return np.min(extremes), np.max(extremes)
