"""Which of a table's columns are the pixels, and which is the label."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..examples.images import MOST_CLASSES, levels_of
from .limits import check_size

LABEL_NAME = re.compile(
    r"((class|true)[ _]?)?(labels?|class(es)?|targets?|category|digit|y)([ _]?(id|idx|index))?"
)
_INDEX_NAME = re.compile(r"|unnamed: \d+|_*(id|index|idx|row|image[ _]?id)(_level_\d+)?_*")
_MOST_EXTRAS = 3  # columns besides the pixels, unless a header names the pixels
_FEWEST_TO_JUDGE = 30  # rows; fewer labels may well be all different
_CLEARLY = 0.25  # how much better another reading must be than the usual one


class NoLabels(InputError):
    """The table has only pixels, as a competition's test set does."""


class Reading(NamedTuple):
    pixels: tuple[int, ...]
    label: int
    skipped: tuple[int, ...]
    is_named: bool = False


class Table(NamedTuple):
    pixels: np.ndarray
    labels: np.ndarray
    remarks: list[str]


def readings(header: list[str], width: int, path: Path) -> list[Reading]:
    """Every way to take the columns that the header allows, with the label-first ones first."""
    names = [name.strip(" #").lower() for name in header[:width]] if len(header) >= width else []
    named = [i for i, name in enumerate(names) if LABEL_NAME.fullmatch(name)][:1]
    indices = [i for i, name in enumerate(names) if _INDEX_NAME.fullmatch(name)]
    numbered = [i for i, name in enumerate(names) if re.fullmatch(r"[^:]*\d\W*", name)]
    numbered = [i for i in numbered if i not in indices]
    if len(numbered) > width / 2 and is_square(len(numbered)):  # which gives their order too
        blocks = [sorted(numbered, key=lambda i: _place(names[i]))]
    else:
        rest = [
            i for i in range(width) if i not in named and (i not in indices or len(indices) > 2)
        ]
        extras = len(rest) - math.isqrt(len(rest)) ** 2
        if extras > _MOST_EXTRAS - len(named) or len(rest) < 4:
            raise InputError(
                f"{path} has {width} columns; it needs a label and a square image, such as 785 "
                "for 28 × 28"
            )
        blocks = [rest[first : len(rest) - extras + first] for first in range(extras, -1, -1)]
    found = []
    for pixels in blocks:
        others = sorted(set(range(width)) - set(pixels))
        for label in named or [i for i in others if i not in indices]:
            skipped = (i for i in others if i != label and i not in indices and len(blocks) > 1)
            found.append(Reading(tuple(pixels), label, tuple(skipped), bool(named)))
    if not found and indices and not names[indices[-1]] and len(blocks[0]) == width - 1:
        found.append(Reading(tuple(blocks[0]), indices[0], ()))  # a label may lack a heading
    if not found:
        raise NoLabels(
            f"{path} has {width} columns, which hold a square image but no label; add a column of "
            "labels, or give the file that has them"
        )
    return found


def _place(name: str) -> list[int]:
    """Rows come first, unless the heading says x3_y0."""
    numbers = [int(number) for number in re.findall(r"\d+", name)]
    return numbers[::-1] if re.fullmatch(r"x\D?\d+\D?y\D?\d+", name) else numbers


def columns_used(found: list[Reading]) -> list[int]:
    return sorted({i for r in found for i in (*r.pixels, r.label, *r.skipped)})


def to_table(
    blocks: Iterable[np.ndarray], found: list[Reading], header: list[str], width: int, path: Path
) -> Table:
    """From blocks of rows of the `columns_used`. NaN stands for text."""
    used = columns_used(found)
    sure = set.intersection(*(set(reading.pixels) for reading in found))
    doubtful = {*used} - sure | {i for r in found for i in (*r.pixels[:2], *r.pixels[-2:])}
    edge, body = (
        np.array([n for n, i in enumerate(used) if (i in doubtful) == is_edge], int)
        for is_edge in (True, False)
    )
    kept, rows = [], 0
    for block in blocks:
        check_size((rows := rows + len(block)) * width, path)
        kept.append((block[:, edge].astype(np.float64), *_compact(block[:, body])))
    values = dict(zip(sorted(doubtful), np.concatenate([part[0] for part in kept]).T, strict=True))
    reading, remarks = _chosen(found, values, header, width, path)
    order = np.searchsorted(used, reading.pixels)
    at_edges = [values[i] for i in reading.pixels if i in doubtful]
    ranges = [(part.min(initial=0) / scale, part.max(initial=0) / scale) for _, part, scale in kept]
    bounds = np.array([*ranges, (np.min(at_edges), np.max(at_edges))])
    pixels, done = np.empty((rows, len(order)), np.uint8), 0
    for block in _restored(kept, edge, body):
        levels = levels_of(block[:, order], bounds.min(), bounds.max(), path, remarks)
        pixels[done : (done := done + len(block))] = levels
    return Table(pixels, values[reading.label], remarks)


def is_square(number: int) -> bool:
    return math.isqrt(number) ** 2 == number


def _compact(block: np.ndarray) -> tuple[np.ndarray, int]:
    """A byte for each value, and what to divide it by, where that loses nothing."""
    for scale in (1, 255):
        scaled = block * scale if scale > 1 else block
        levels = scaled if block.dtype.kind in "iu" else scaled.round()
        fits = levels.min(initial=0) >= 0 and levels.max(initial=0) <= 255
        if fits and (
            levels is scaled or np.abs(scaled - levels).max(initial=0) <= (scale > 1) / 50
        ):
            return levels.astype(np.uint8), scale
    return block.astype(np.float32), 1


def _restored(kept: list, edge: np.ndarray, body: np.ndarray) -> Iterator[np.ndarray]:
    """Each block is given up as it goes."""
    kept.reverse()
    while kept:
        edges, rest, scale = kept.pop()
        block = np.empty((len(rest), len(edge) + len(body)), np.float32)
        block[:, edge], block[:, body] = edges, rest if scale == 1 else rest / np.float32(scale)
        yield block


def _chosen(
    found: list[Reading], values: dict[int, np.ndarray], header: list[str], width: int, path: Path
) -> tuple[Reading, list[str]]:
    def place(column: int) -> str:
        name = header[column].strip(" #") if len(header) >= width else ""
        if not re.fullmatch(r"[^:]*\d\W*|", name):
            return f"the column {name!r}"
        return {0: "the first column", width - 1: "the last column"}.get(
            column, f"column {column + 1}"
        )

    faults = {reading: _fault(reading, reading is found[0], values, place) for reading in found}
    if not (fit := [reading for reading in found if not faults[reading]]):
        causes = "; ".join(dict.fromkeys(map(str, faults.values())))
        raise (NoLabels if "row number" in causes else InputError)(
            f"{path} has no column that could be the label: {causes}. Number the classes from 0 to "
            f"at most {MOST_CLASSES - 1}, and head their column `label`"
        )
    scores = [_likelihood(reading, values) for reading in fit]
    best = next(r for r, score in zip(fit, scores, strict=True) if score > max(scores) - _CLEARLY)
    if not np.ptp(values[best.label]):  # one class, unless another column can be the label
        best = next((r for r in fit if _looks_like_classes(values[r.label])), best)
    remarks = [f"labels from {place(best.label)}"]
    rivals = (r for r, score in zip(fit, scores, strict=True) if score > max(scores) - _CLEARLY)
    for rival in rivals:
        if rival.label != best.label and _looks_like_classes(values[rival.label]):
            remarks.append(f"{place(rival.label)} could be them too; if it is, head it `label`")
    return best, remarks


def _fault(
    reading: Reading, is_usual: bool, values: dict[int, np.ndarray], place: Callable[[int], str]
) -> str | None:
    labels = values[reading.label]
    is_counting = len(labels) > 10 and (np.diff(labels) == 1).all()
    is_distinct = len(labels) > _FEWEST_TO_JUDGE and _is_index(labels)
    if (is_counting or is_distinct) and not reading.is_named:
        return f"{place(reading.label)} differs in every row, as a row number does"
    if (wrong := ~np.isin(labels, np.arange(MOST_CLASSES))).any():
        value = labels[wrong][0]
        return f"{place(reading.label)} holds {'text' if np.isnan(value) else f'{value:g}'}"
    is_one_class = labels.min() == labels.max() > 0
    if not (is_usual or reading.is_named or is_one_class or _looks_like_classes(labels)):
        return f"{place(reading.label)} looks like a pixel"
    if strays := [i for i in reading.skipped if not _is_index(values[i])]:
        return f"{place(strays[0])} is left over"
    if any(np.isnan(values[i]).any() for i in reading.pixels if i in values):
        return "text is among the pixels"
    return None


def _is_index(column: np.ndarray) -> bool:
    return bool(np.isnan(column).all()) or len(np.unique(column)) == len(column)


def _looks_like_classes(column: np.ndarray) -> bool:
    """Several, and not the odd bright pixel in a black corner."""
    counts = np.unique(column, return_counts=True)[1]
    is_dense = len(counts) > np.ptp(column) / 2
    return len(counts) > 1 and bool(is_dense or counts.max() < 0.6 * len(column))


def _likelihood(reading: Reading, values: dict[int, np.ndarray]) -> float:
    """A corner pixel is distributed like its neighbour; a label or an index among them is not."""
    pixels = reading.pixels
    ends = (
        _distance(values[pixels[0]], values[pixels[1]]),
        _distance(values[pixels[-1]], values[pixels[-2]]),
    )
    is_counting = len(values[reading.label]) > 2 and (np.diff(values[reading.label]) == 1).all()
    return -sum(ends) - (is_counting and bool(reading.skipped))


def _distance(a: np.ndarray, b: np.ndarray) -> float:
    """Kolmogorov and Smirnov's, from 0 to 1."""
    points = np.union1d(a, b)
    below = [np.searchsorted(np.sort(column), points, side="right") for column in (a, b)]
    return float(np.abs(below[0] - below[1]).max() / len(a))
