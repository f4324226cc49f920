"""Preparing a picture of a digit as MNIST was: light on black, fit to 20 × 20, centred by mass."""

import math

import numpy as np
from PIL import Image, ImageFilter

from .decoding import resized

_WORKING_SIDE = 1000  # a larger picture is reduced first
_GRID = 96  # cells a side, in which marks are told from specks
_LEAST_CONTRAST = 0.06
_STROKE = 0.11  # MNIST's usual stroke, as a share of the digit's size


def prepared(grey: np.ndarray, shape: tuple[int, int] = (28, 28)) -> np.ndarray | None:
    """uint8 of that shape from grey levels in [0, 1], or None if the picture is blank."""
    grey = _reduced(grey, math.ceil(max(grey.shape) / _WORKING_SIDE))
    ink = _ink(grey)
    if ink is None:
        return None
    rows, columns = np.nonzero(ink > 0.15)
    digit = _thickened(ink[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1])
    scale = min(side / size for side, size in zip(shape, digit.shape, strict=True)) * 20 / 28
    height, width = (max(1, round(size * scale)) for size in digit.shape)
    digit = resized(digit, (height, width))
    digit = digit / digit.max()
    centre = (np.indices(digit.shape) * digit).sum((1, 2)) / digit.sum()
    top, left = np.clip(
        np.round(np.array(shape) / 2 - centre), 0, np.subtract(shape, digit.shape)
    ).astype(int)
    result = np.zeros(shape, np.uint8)
    result[top : top + height, left : left + width] = np.round(digit * 255)
    return result


def border(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])


def _reduced(values: np.ndarray, factor: int) -> np.ndarray:
    return np.asarray(Image.fromarray(np.ascontiguousarray(values, np.float32)).reduce(factor))


def _ink(grey: np.ndarray) -> np.ndarray | None:
    """How far each pixel is from the paper, from 0 to 1, without noise, specks and margins."""
    difference = grey - _paper(grey)
    grain = 1.5 * np.median(np.abs(difference))  # the noise's standard deviation
    if min(grey.shape) >= 64 and grain > 0.01:
        difference = resized(_reduced(difference / 2 + 0.5, 2), grey.shape) * 2 - 1
        grain = 1.5 * np.median(np.abs(difference))
    grain = min(grain, 3 * np.median(np.abs(border(difference))))  # a tight crop is mostly ink
    factor = math.ceil(max(grey.shape) / _GRID)
    sides = []
    for signed in (difference, -difference):
        strong = signed > max(_LEAST_CONTRAST, 5 * grain, 0.3 * signed.max())
        cells = _digit_cells(_reduced(strong, factor) > 0)
        inside = cells.repeat(factor, 0).repeat(factor, 1)[: len(grey), : grey.shape[1]]
        if np.count_nonzero(strong & inside) >= 4:
            near = np.asarray(
                Image.fromarray(inside.astype(np.uint8)).filter(ImageFilter.MaxFilter(3))
            )
            sides.append((signed[strong & inside].sum(), signed * near, signed[strong & inside]))
    if not sides:
        return None
    _, signed, strokes = max(sides, key=lambda side: side[0])
    full, floor = np.percentile(strokes, 80), 3 * grain
    return ((signed - floor) / (full - floor)).clip(0, 1)


def _paper(grey: np.ndarray) -> np.ndarray:
    """The background: a smooth surface through the pixels that are not ink, for uneven light."""
    edge, middle = np.median(border(grey)), np.median(grey)
    if min(grey.shape) < 64:
        return np.full_like(grey, edge)
    # A frame, such as the table around a sheet, differs from most of the picture but is no digit.
    framed = np.mean(np.abs(grey - middle) < 0.25 * abs(edge - middle)) > 0.62
    paper = np.full_like(grey, middle if framed else edge)
    y, x = np.meshgrid(
        *(np.linspace(-1, 1, size, dtype=np.float32) for size in grey.shape), indexing="ij"
    )
    terms, step = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], -1), min(grey.shape) // 32
    for _ in range(3):
        distance = np.abs(grey - paper)
        clean = distance[::step, ::step] <= 0.25 * distance.max()
        if clean.mean() < 0.2:
            break
        paper = (
            terms @ np.linalg.lstsq(terms[::step, ::step][clean], grey[::step, ::step][clean])[0]
        )
    return paper


def _digit_cells(marked: np.ndarray) -> np.ndarray:
    """The largest mark, and those of some size near it."""
    marks = sorted(_connected(marked), key=len, reverse=True)
    whole = np.array(marked.shape)
    inner = [
        m
        for m in marks
        if m.min() > 0
        and (m.max(0) < whole - 1).all()
        and np.ptp(m, axis=0).max() > whole.min() / 12
    ]
    if inner and marks[0] is not inner[0] and _hugs_the_edge(marks[0], whole):
        marks = inner
    kept = np.zeros_like(marked)
    for mark in marks:
        gap = np.maximum(mark.min(0) - marks[0].max(0), marks[0].min(0) - mark.max(0)).max()
        if len(mark) >= 0.08 * len(marks[0]) and gap <= 0.5 * np.ptp(marks[0], axis=0).max():
            kept[tuple(mark.T)] = True
    return kept


def _hugs_the_edge(mark: np.ndarray, whole: np.ndarray) -> bool:
    on_edge = ((mark == 0) | (mark == whole - 1)).any(1)
    return bool(on_edge.sum() > 0.8 * whole.min())


def _connected(marked: np.ndarray) -> list[np.ndarray]:
    left, marks = set(map(tuple, np.argwhere(marked).tolist())), []
    while left:
        mark = [left.pop()]
        for row, column in mark:
            around = left & {(row + i, column + j) for i in (-1, 0, 1) for j in (-1, 0, 1)}
            left -= around
            mark += around
        marks.append(np.array(mark))
    return marks


def _thickened(digit: np.ndarray) -> np.ndarray:
    """A pen's line would fade away at 20 pixels, so it is widened to MNIST's."""
    if max(digit.shape) > 200:
        digit = _reduced(digit, math.ceil(max(digit.shape) / 200))
        digit = (digit / np.percentile(digit[digit > 0.2 * digit.max()], 80)).clip(0, 1)
    outline = np.hypot(*np.gradient(np.pad(digit, 2))).sum()
    radius = round((_STROKE * max(digit.shape) - 2 * digit.sum() / outline) / 2)
    if radius < 1:
        return digit
    padded = Image.fromarray(np.round(np.pad(digit, radius) * 255).astype(np.uint8))
    return np.asarray(padded.filter(ImageFilter.MaxFilter(2 * radius + 1)), np.float32) / 255
