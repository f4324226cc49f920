"""Choosing a table's label column by its values, where the header allows several."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ..examples.labels import MAX_CLASSES
from .table_columns import NUMBERED_HEADING, ColumnRoles, NoLabelsError, clean_headings

# The values in some of a table's columns, by column index. NaN stands for text.
ColumnValues = dict[int, np.ndarray]

# In a table with no more rows than these, real labels may well count up, or all be different.
_ROWS_TO_JUDGE_COUNTING = 10
_ROWS_TO_JUDGE_DISTINCT = 30
_SCORE_MARGIN = 0.25  # a later candidate must score this much better to beat an earlier one


def choose_candidate(
    candidates: list[ColumnRoles], values: ColumnValues, header: list[str], width: int, path: Path
) -> tuple[ColumnRoles, list[str]]:
    """Return the interpretation that fits the values best, and remarks on it for the user."""
    headings = clean_headings(header, width)
    names = {column: _describe_column(column, headings, width) for column in values}
    valid = _valid_candidates(candidates, values, names, path)

    scores = [_score(roles, values) for roles in valid]
    cutoff = max(scores) - _SCORE_MARGIN
    contenders = [roles for roles, score in zip(valid, scores, strict=True) if score > cutoff]
    best = contenders[0]
    if np.ptp(values[best.label]) == 0:  # accept a single class only if no column has several
        best = next((roles for roles in valid if _looks_like_classes(values[roles.label])), best)

    remarks = [f"labels from {names[best.label]}"]
    for rival in contenders:
        if rival.label != best.label and _looks_like_classes(values[rival.label]):
            remarks.append(
                f"{names[rival.label]} could also be the label; if it is, name it `label`"
            )
    return best, remarks


def _describe_column(column: int, headings: list[str], width: int) -> str:
    """Name a column for a message: by its heading if that is a word, or else by its position."""
    heading = headings[column] if headings else ""
    if heading and not NUMBERED_HEADING.fullmatch(heading):
        return f"the column {heading!r}"
    if column == 0:
        return "the first column"
    if column == width - 1:
        return "the last column"
    return f"column {column + 1}"


def _valid_candidates(
    candidates: list[ColumnRoles], values: ColumnValues, names: dict[int, str], path: Path
) -> list[ColumnRoles]:
    """Return the candidates that the values allow, or raise an error that says why none does."""
    valid = []
    problems = []
    for roles in candidates:
        problem = _find_problem(roles, values, names, is_default=roles is candidates[0])
        if problem is None:
            valid.append(roles)
        elif problem not in problems:
            problems.append(problem)
    if valid:
        return valid

    causes = "; ".join(problems)
    # Row numbers beside the pixels are what an unlabelled test set looks like.
    error_type = NoLabelsError if "row number" in causes else InputError
    raise error_type(
        f"{path} has no column that could be the label: {causes}. Number the classes from 0 to "
        f"at most {MAX_CLASSES - 1}, and name their column `label`"
    )


def _find_problem(
    roles: ColumnRoles, values: ColumnValues, names: dict[int, str], is_default: bool
) -> str | None:
    """Say why the values rule this interpretation out, or return None if they do not."""
    labels = values[roles.label]
    label_name = names[roles.label]
    if not roles.label_has_heading and _looks_like_row_numbers(labels):
        return f"{label_name} differs in every row, as a row number does"

    invalid = labels[~np.isin(labels, np.arange(MAX_CLASSES))]
    if len(invalid):
        shown = "text" if np.isnan(invalid[0]) else f"{invalid[0]:g}"
        return f"{label_name} holds {shown}"

    is_one_class = labels.min() == labels.max() > 0  # a column of zeros is a black pixel
    if not (is_default or roles.label_has_heading or is_one_class or _looks_like_classes(labels)):
        return f"{label_name} looks like a pixel"

    for column in roles.leftover:
        if not _identifies_rows(values[column]):
            return f"{names[column]} is left over"
    if any(np.isnan(values[column]).any() for column in roles.pixels if column in values):
        return "text is among the pixels"
    return None


def _looks_like_row_numbers(column: np.ndarray) -> bool:
    if len(column) > _ROWS_TO_JUDGE_COUNTING and _counts_up(column):
        return True
    return len(column) > _ROWS_TO_JUDGE_DISTINCT and _identifies_rows(column)


def _counts_up(column: np.ndarray) -> bool:
    return bool((np.diff(column) == 1).all())


def _identifies_rows(column: np.ndarray) -> bool:
    """True if the column is all text, such as file names, or has no value twice."""
    return bool(np.isnan(column).all()) or len(np.unique(column)) == len(column)


def _looks_like_classes(column: np.ndarray) -> bool:
    """True if there are several values, and they are not rare bright pixels in a black corner."""
    _, counts = np.unique(column, return_counts=True)
    fills_its_range = len(counts) > np.ptp(column) / 2
    has_dominant_value = counts.max() >= 0.6 * len(column)
    return len(counts) > 1 and bool(fills_its_range or not has_dominant_value)


def _score(roles: ColumnRoles, values: ColumnValues) -> float:
    """Rate an interpretation; 0 is the best score.

    A corner pixel is distributed like its neighbour. A label or an index that was mistaken for a
    corner pixel is not.
    """
    first, second = roles.pixels[:2]
    second_last, last = roles.pixels[-2:]
    penalty = ks_distance(values[first], values[second])
    penalty += ks_distance(values[last], values[second_last])
    labels = values[roles.label]
    if roles.leftover and len(labels) > 2 and _counts_up(labels):  # this is probably the index
        penalty += 1
    return -penalty


def ks_distance(a: np.ndarray, b: np.ndarray) -> float:
    """Return the Kolmogorov–Smirnov distance, from 0 to 1, between two samples of equal size."""
    points = np.union1d(a, b)
    cumulative_a = np.searchsorted(np.sort(a), points, side="right")
    cumulative_b = np.searchsorted(np.sort(b), points, side="right")
    return float(np.abs(cumulative_a - cumulative_b).max() / len(a))
