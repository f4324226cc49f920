"""Finding the characters in a picture: which strokes belong together, and in what order."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from .decoding import reduced
from .ink import TOUCHING, faintest, ink_of

_WORKING_SIDE = 1000  # a larger picture is reduced first; a long strip keeps twice that
_MOST_PIECES = 600


class Character(NamedTuple):
    ink: np.ndarray  # from 0 to 1, cut to the box
    box: tuple[int, int, int, int]  # left, top, right, bottom, in the picture's pixels
    row: int  # of writing, from 0


class _Mark:
    """Some inked pixels [count, 2], as rows and columns."""

    def __init__(self, points: np.ndarray) -> None:
        self.points, self.count = points, len(points)
        self.low, self.high = points.min(0), points.max(0) + 1
        self.height, self.width = self.high - self.low
        self.size = max(self.height, self.width)

    def __or__(self, other: "_Mark") -> "_Mark":
        return _Mark(np.concatenate([self.points, other.points]))

    @property
    def stroke(self) -> float:
        """Its width, from its area and its outline."""
        mask = np.zeros((self.height + 2, self.width + 2), bool)
        mask[tuple((self.points - self.low + 1).T)] = True
        return 2.5 * self.count / sum(np.diff(mask, axis=axis).sum() for axis in (0, 1))

    def gaps(self, other: "_Mark") -> np.ndarray:
        """Between the boxes, down and across; negative where they overlap."""
        return np.maximum(self.low, other.low) - np.minimum(self.high, other.high)

    def distance(self, other: "_Mark") -> float:
        some = (mark.points[:: mark.count // 2000 + 1] for mark in (self, other))
        return float(KDTree(next(some)).query(next(some))[0].min())


def characters(grey: np.ndarray, as_one: bool = False) -> list[Character]:
    """In reading order; none if the picture is blank. `as_one` joins the largest and those near."""
    factor = math.ceil(
        min(max(grey.shape), max(2 * min(grey.shape), max(grey.shape) / 2)) / _WORKING_SIDE
    )
    if (found := ink_of(reduced(grey, factor))) is None:
        return []
    ink, grain = found
    marks = _pieces(ink, grain)
    if frames := _frames(marks, ink.shape):
        inner = np.where(_near(frames, ink.shape), 0, ink)
        rest = _pieces(inner, grain)  # a dark frame may have hidden faint strokes
        frames = _frames(rest, ink.shape)
        rest = [mark for mark in rest if mark not in frames]
        if rest and rest[0].size > min(ink.shape) / 12:
            ink, marks = inner, rest
    if not marks or marks[0].count < 4:
        return []
    rows = [[_around_the_largest(marks)]] if as_one else _in_rows(_grouped(marks, ink.shape))
    return [
        Character(_cut_out(mark, ink, grain), _box(mark, factor, grey.shape), number)
        for number, row in enumerate(rows)
        for mark in row
    ]


def _pieces(ink: np.ndarray, grain: float) -> list[_Mark]:
    """The largest first. Faint ink counts where it continues strong ink."""
    peak = float(ink.max())
    labels, _ = ndimage.label(ink > max(0.8 * faintest(grain), 0.22 * peak), TOUCHING)
    strong = np.bincount(labels[ink > max(faintest(grain), 0.33 * peak)], minlength=1)
    chosen = np.argsort(-strong, kind="stable")[: min(_MOST_PIECES, np.count_nonzero(strong))]
    boxes, marks = ndimage.find_objects(labels), []
    for label in chosen:
        box = boxes[label - 1]
        marks.append(
            _Mark(np.argwhere(labels[box] == label) + np.array([part.start for part in box]))
        )
    return sorted(marks, key=lambda mark: -mark.count)


def _frames(marks: list[_Mark], shape: tuple[int, ...]) -> list[_Mark]:
    """What is left of a form's box, or of the table around a sheet."""
    whole = np.array(shape)

    def share_at_rim(mark: _Mark, low: np.ndarray, high: np.ndarray, depth: float) -> float:
        inside = np.minimum(mark.points - low, high - 1 - mark.points).min(1)
        return float(np.mean(inside < max(2.0, depth)))

    at_edge = [
        mark for mark in marks if share_at_rim(mark, 0 * whole, whole, 0.1 * min(shape)) > 0.9
    ]
    others = [mark for mark in marks if mark not in at_edge and mark.size > min(shape) / 12]
    if not others:
        return [mark for mark in at_edge if mark.height < 0.5 * shape[0]]
    is_tight = others[0].height > 0.93 * shape[0]  # so a 1 may well stand at the edge
    is_row = len(others) > 1 and others[1].count > 0.3 * others[0].count
    frames = [
        mark
        for mark in at_edge
        if (not is_row or share_at_rim(mark, 0 * whole, whole, 0.03 * min(shape)) > 0)
        and not (is_tight and mark.count > 0.2 * others[0].count and mark.height > 0.8 * shape[0])
    ]
    clear = [mark for mark in others if mark.height > min(shape) / 8 and _is_clear(mark, whole)]
    for mark in others[:8]:
        inside = (o for o in others if (o.low > mark.low).all() and (o.high < mark.high).all())
        holds_one = any(other.height > 0.15 * mark.height for other in inside)
        is_rim = share_at_rim(mark, mark.low, mark.high, 0.12 * min(mark.height, mark.width)) > 0.9
        follows_edge = np.count_nonzero(
            (mark.points == 0) | (mark.points == whole - 1)
        ) > 0.45 * min(shape)
        is_shadow = clear and not _is_clear(mark, whole) and mark.stroke > 2 * clear[0].stroke
        if (holds_one and is_rim) or (follows_edge and clear) or is_shadow:
            frames.append(mark)
    return frames


def _is_clear(mark: _Mark, whole: np.ndarray) -> bool:
    return bool(mark.low.min() > 0 and (mark.high < whole).all())


def _near(marks: list[_Mark], shape: tuple[int, ...], origin: np.ndarray | int = 0) -> np.ndarray:
    """Their pixels, and the blur around them."""
    mask = np.zeros(shape, bool)
    for mark in marks:
        mask[tuple((mark.points - origin).T)] = True
    return ndimage.maximum_filter(mask, 3)


def _around_the_largest(marks: list[_Mark]) -> _Mark:
    whole, largest = marks[0], marks[0]
    for mark in marks[1:]:
        if mark.count >= 0.08 * largest.count and mark.gaps(largest).max() <= 0.5 * largest.size:
            whole |= mark
    return whole


def _grouped(marks: list[_Mark], shape: tuple[int, ...]) -> list[_Mark]:
    """A mark for each character. What is in doubt stays together."""
    marks = _joined([mark for mark in marks if mark.count >= 0.02 * marks[0].count])
    # Twice, since a character that has got its pieces back shows how tall one is.
    whole = _gathered(_gathered(marks, np.array(shape)), np.array(shape))
    usual = np.median([mark.width for mark in whole])
    return [part for mark in whole for part in _parted(mark, usual if len(whole) > 2 else 0)]


def _gathered(marks: list[_Mark], shape: np.ndarray) -> list[_Mark]:
    """The marks of a character's size. Smaller ones join the nearest, as a 5's hat, or go."""
    marks = sorted(marks, key=lambda mark: -mark.count)
    large = [mark for mark in marks if mark.count >= 0.25 * marks[0].count]
    height = np.percentile([mark.height for mark in large], 70, method="higher")
    ink = np.median([mark.count for mark in large])
    whole = [mark for mark in marks if mark.height >= 0.5 * height and mark.count >= 0.15 * ink]
    if _is_clear(whole[0], shape):  # the crop may have caught a neighbour's edge
        whole = [mark for mark in whole if _is_clear(mark, shape) or mark.count > 0.5 * ink]
    for mark in [mark for mark in marks if mark not in whole and mark.count >= 0.06 * ink]:
        near = [i for i, own in enumerate(whole) if mark.gaps(own).max() <= 0.3 * own.size]
        if near and (_is_clear(mark, shape) or mark.gaps(whole[near[0]]).max() <= 0):
            whole[min(near, key=lambda i: mark.distance(whole[i]))] |= mark
    return whole


def _joined(marks: list[_Mark]) -> list[_Mark]:
    """With the pieces of a broken stroke put together."""
    large = [mark.height for mark in marks if mark.count >= 0.25 * marks[0].count]
    tallest = 1.5 * np.percentile(large, 75) if len(large) > 4 else math.inf  # rows stay apart
    while True:
        merged: dict[int, _Mark] = {}
        taken: set[int] = set()
        lows, highs = (np.array([getattr(mark, end) for mark in marks]) for end in ("low", "high"))
        gaps = (np.maximum(lows, lows[:, None]) - np.minimum(highs, highs[:, None])).max(2)
        sizes = (highs - lows).max(1)
        for i, j in np.argwhere(np.triu(gaps < 0.3 * np.maximum(sizes, sizes[:, None]), 1)):
            if not {i, j} & taken and _belong_together(marks[i], marks[j], tallest):
                merged[i] = marks[i] | marks[j]
                taken |= {i, j}
        if not merged:
            return marks
        marks = [merged.get(i, m) for i, m in enumerate(marks) if i in merged or i not in taken]


def _belong_together(a: _Mark, b: _Mark, tallest: float) -> bool:
    (down, across), both = a.gaps(b), a | b
    if both.height > tallest:
        return False
    is_stacked = -across > 0.4 * min(a.width, b.width) and -down < 0.5 * min(a.height, b.height)
    if is_stacked:  # two rows' digits make a tall, thin whole, with some room between them
        are_whole = all(mark.height > 1.05 * mark.width for mark in (a, b))
        is_even = min(a.height, b.height) > 0.7 * max(a.height, b.height)
        return a.distance(b) < (0.04 if are_whole and is_even else 0.13) * both.height
    if both.width > 1.15 * both.height:
        return False
    is_even = min(a.height, b.height) > 0.72 * max(a.height, b.height)
    return a.distance(b) < (0.06 if is_even else 0.14) * both.height + 1


def _parted(mark: _Mark, usual_width: float) -> list[_Mark]:
    """Digits that touch are cut apart where there is least ink."""
    is_double = usual_width and mark.width > max(1.7 * usual_width, 1.15 * mark.height)
    if not (is_double or mark.width > 2.2 * mark.height) or mark.height < 12:
        return [mark]
    counts = np.bincount(mark.points[:, 1] - mark.low[1])
    margin = max(1, int(0.4 * mark.height))
    cut = mark.low[1] + margin + counts[margin:-margin].argmin()
    parts = [
        _Mark(mark.points[side]) for side in (mark.points[:, 1] < cut, mark.points[:, 1] >= cut)
    ]
    if min(part.height for part in parts) < 0.6 * mark.height or mark.width > 20 * mark.height:
        return [mark]  # a tail, or a dash
    return [piece for part in parts for piece in _parted(part, usual_width)]


def _in_rows(marks: list[_Mark]) -> list[list[_Mark]]:
    """A row may slope: each mark goes on from the one before it that is most at its level."""
    rows: list[list[_Mark]] = []
    for mark in sorted(marks, key=lambda mark: mark.low[1] + mark.high[1]):
        shares = [-mark.gaps(row[-1])[0] / min(mark.height, row[-1].height) for row in rows]
        if shares and max(shares) > 0.3:
            rows[int(np.argmax(shares))].append(mark)
        else:
            rows.append([mark])
    return sorted(rows, key=lambda row: np.mean([mark.low[0] + mark.high[0] for mark in row]))


def _cut_out(mark: _Mark, ink: np.ndarray, grain: float) -> np.ndarray:
    low, high = np.maximum(mark.low - 1, 0), np.minimum(mark.high + 1, ink.shape)
    own = ink[low[0] : high[0], low[1] : high[1]]
    own = own * _near([mark], own.shape, low)
    full = np.percentile(ink[tuple(mark.points.T)], 75)
    floor = min(max(3 * grain, 0.15 * full), 0.5 * full)
    return ((own - floor) / (full - floor)).clip(0, 1)


def _box(mark: _Mark, factor: int, shape: tuple[int, ...]) -> tuple[int, int, int, int]:
    (top, left), (bottom, right) = mark.low * factor, np.minimum(mark.high * factor, shape)
    return int(left), int(top), int(right), int(bottom)
