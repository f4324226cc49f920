"""Marks: groups of inked pixels, which start as connected components and can be merged."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from .ink import ink_threshold
from .pixel_arrays import EIGHT_CONNECTED

_MAX_MARKS = 600
_MAX_DISTANCE_POINTS = 2000  # a larger mark is subsampled when its distance is measured


class Mark:
    """A set of inked pixels. `points` is [count, 2], and every point is (row, column)."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self.area = len(points)
        self.top_left = points.min(0)
        self.bottom_right = points.max(0) + 1  # exclusive
        self.height, self.width = self.bottom_right - self.top_left
        self.longer_side = max(self.height, self.width)

    def merge(self, other: "Mark") -> "Mark":
        """Return a new mark with the pixels of both."""
        return Mark(np.concatenate([self.points, other.points]))

    def stroke_width(self) -> float:
        """Estimate the width of the pen from the mark's area and the length of its outline."""
        mask = np.zeros((self.height + 2, self.width + 2), bool)
        rows, columns = (self.points - self.top_left + 1).T
        mask[rows, columns] = True
        outline = np.diff(mask, axis=0).sum() + np.diff(mask, axis=1).sum()
        return 2.5 * self.area / outline

    def box_gaps(self, other: "Mark") -> np.ndarray:
        """Return the (vertical, horizontal) gap between the boxes. An overlap is a negative gap."""
        later_start = np.maximum(self.top_left, other.top_left)
        earlier_end = np.minimum(self.bottom_right, other.bottom_right)
        return later_start - earlier_end

    def distance(self, other: "Mark") -> float:
        """Return the distance between the closest pixels of the two marks."""
        distances, _ = KDTree(_subsample(self.points)).query(_subsample(other.points))
        return float(distances.min())

    def encloses(self, other: "Mark") -> bool:
        """True if the other mark's box lies strictly inside this one's."""
        starts_inside = (other.top_left > self.top_left).all()
        return bool(starts_inside and (other.bottom_right < self.bottom_right).all())

    def touches_edge(self, shape: tuple[int, ...]) -> bool:
        """True if the mark reaches an edge of a picture of this shape."""
        return bool(self.top_left.min() <= 0 or (self.bottom_right >= shape).any())


def find_marks(ink: np.ndarray, noise: float) -> list[Mark]:
    """Return the connected components of the ink, the largest first.

    As in hysteresis thresholding, faint ink counts only where it is connected to strong ink.
    """
    peak = float(ink.max())
    is_inked = ink > max(0.8 * ink_threshold(noise), 0.22 * peak)
    is_strong = ink > max(ink_threshold(noise), 0.33 * peak)
    labels, _ = ndimage.label(is_inked, EIGHT_CONNECTED)
    boxes = ndimage.find_objects(labels)
    strong_areas = np.bincount(labels[is_strong], minlength=1)
    count = min(_MAX_MARKS, np.count_nonzero(strong_areas))

    marks = []
    for label in np.argsort(-strong_areas, kind="stable")[:count]:
        rows, columns = boxes[label - 1]
        points_in_box = np.argwhere(labels[rows, columns] == label)
        marks.append(Mark(points_in_box + np.array([rows.start, columns.start])))
    return largest_first(marks)


def largest_first(marks: list[Mark]) -> list[Mark]:
    return sorted(marks, key=lambda mark: -mark.area)


def dilated_mask(
    marks: list[Mark], shape: tuple[int, ...], origin: np.ndarray | int = 0
) -> np.ndarray:
    """Return a mask of the marks' pixels, widened by one pixel to include their blurred edges.

    `origin` is the position of the mask's top left corner in the picture.
    """
    mask = np.zeros(shape, bool)
    for mark in marks:
        rows, columns = (mark.points - origin).T
        mask[rows, columns] = True
    return ndimage.maximum_filter(mask, 3)


def _subsample(points: np.ndarray) -> np.ndarray:
    step = len(points) // _MAX_DISTANCE_POINTS + 1
    return points[::step]
