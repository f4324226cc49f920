"""Reading series from a table that has a row for each step, or a row for each recording."""

import re
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..formats.text_rows import SAMPLE_ROWS
from ..formats.text_table import TextTable, read_text_table
from ..reading_options import Reading
from .column_roles import ColumnRoles, find_column, find_roles, guess_labels, missing_column_error
from .series import Label, Series, drop_negative_labels
from .time_axis import could_be_a_recording, rows_are_steps

ARCHIVE_NAME = re.compile(r"_(TRAIN|TEST)\.")  # as the UCR and UEA archives name their files

_MAX_LISTED_COLUMNS = 3


def has_label_column(path: Path, reading: Reading, may_guess: bool) -> bool:
    """Whether a table has a label column by its heading or, if it may guess, by its values."""
    try:
        table = read_text_table(path, None if may_guess else SAMPLE_ROWS)
    except InputError:
        return False
    roles = find_roles(table, reading.label_column)
    return roles.label is not None or (may_guess and bool(_plausible_labels(table, roles)))


def read_labelled_table(path: Path, reading: Reading, remarks: list[str]) -> Series:
    """Read a table that holds its own labels."""
    table = read_text_table(path)
    is_from_archive = bool(ARCHIVE_NAME.search(path.name)) and not any(table.headings)
    if is_from_archive and reading.rows == "auto":
        reading = reading._replace(rows="recordings", label_column=reading.label_column or 1)
    roles = _find_roles_with_label(table, reading)
    assert roles.label is not None
    labels = table.cells(roles.label)
    remarks.append(f"labels from {table.describe_column(roles.label)}")

    bounds = _find_recordings(table, roles)
    has_identified_steps = bool(roles.identifiers) and len(bounds) <= len(labels) / 4
    values = _select_channels(table, roles, None)[0] if reading.columns is None else None
    if values is not None:
        has_names = _has_names(table, roles.channels) or values.shape[1] == 1
        is_long_form = has_identified_steps and len(roles.clocks) > 0 and reading.rows == "auto"
        if not is_long_form and not rows_are_steps(values, labels, has_names, reading, path):
            remarks += ["a recording in each row", *_describe_unused(table, roles, [])]
            return Series(list(values[:, :, None]), list(labels))

    values, names = _select_channels(table, roles, reading.columns)
    remarks += ["a step in each row", *_describe_unused(table, roles, names or [])]
    _check_steps(table, roles, remarks)
    if not has_identified_steps:
        bounds = [(0, len(labels))]
    order = _chronological_order(table, roles)
    items = [values[start:stop][order] for start, stop in bounds]
    labels = drop_negative_labels(labels, remarks)
    step_labels = [labels[start:stop][order] for start, stop in bounds]
    whole_labels = [set(own) for own in step_labels]
    if reading.per_step or any(len(own) > 1 for own in whole_labels):
        return Series(items, list[Label](step_labels), names, is_continuous=True)
    return Series(items, [own.pop() for own in whole_labels], names)


def read_unlabelled_table(path: Path, reading: Reading, remarks: list[str]) -> Series:
    """Read a table whose labels, if it has any, are not wanted. They are returned empty."""
    table = read_text_table(path)
    # A position cannot tell whether this table has the column at all.
    heading = reading.label_column if isinstance(reading.label_column, str) else None
    roles = find_roles(table, heading)
    channel_count = len(roles.channels)
    has_names = _has_names(table, roles.channels)
    is_one_row = len(table.numbers) == 1 and not has_names
    has_too_many = reading.shape is not None and channel_count > reading.shape[0]
    if roles.label is None and has_too_many and not reading.columns:
        roles = _take_as_label(roles, next(iter(guess_labels(table, roles)), None))

    is_for_one_channel = reading.shape == [1] and not reading.columns
    are_recordings = is_one_row or (is_for_one_channel and len(roles.channels) > 4)
    if reading.rows == "recordings" and channel_count > 1:
        are_recordings = True
    if are_recordings:
        values, _ = _select_channels(table, roles, None)
        return Series(list(values[:, :, None]), [""] * len(values))

    values, names = _select_channels(table, roles, reading.columns)
    remarks += _describe_unused(table, roles, names or [])
    _check_steps(table, roles, remarks)
    bounds = _find_recordings(table, roles)
    if len(bounds) > len(values) / 4:  # the identifier only numbers the rows
        bounds = [(0, len(values))]
    order = _chronological_order(table, roles)
    return Series([values[start:stop][order] for start, stop in bounds], [""] * len(bounds), names)


def _find_roles_with_label(table: TextTable, reading: Reading) -> ColumnRoles:
    roles = find_roles(table, reading.label_column)
    if roles.label is not None:
        return roles
    if reading.label_column is not None:
        raise missing_column_error(table.headings, reading.label_column, table.path)
    candidates = _plausible_labels(table, roles)
    if not candidates:
        raise InputError(
            f"{table.path} has no column that looks like labels; head it `label`, name it with "
            "--set label_column=NAME, or put each recording's file in a folder for its class"
        )
    best, *rivals = candidates
    if rivals:
        warnings.warn(
            f"the labels are taken from {table.describe_column(best)}, but could also be in "
            f"{table.describe_column(rivals[0])}; if so, add --set label_column={rivals[0] + 1}",
            stacklevel=2,
        )
    return _take_as_label(roles, best)


def _plausible_labels(table: TextTable, roles: ColumnRoles) -> list[int]:
    values = table.numbers[:, roles.channels]
    candidates = guess_labels(table, roles)
    return [column for column in candidates if could_be_a_recording(values, table.cells(column))]


def _take_as_label(roles: ColumnRoles, label: int | None) -> ColumnRoles:
    return roles._replace(
        label=label,
        channels=[column for column in roles.channels if column != label],
        others=[column for column in roles.others if column != label],
    )


def _has_names(table: TextTable, columns: list[int]) -> bool:
    """Whether the headings are different words, and not just one word with different numbers."""
    return len({re.sub(r"[-\d.,]+", "", table.headings[column]) for column in columns}) > 1


def _select_channels(
    table: TextTable, roles: ColumnRoles, wanted: list[str] | None
) -> tuple[np.ndarray, list[str] | None]:
    """Return float32 [rows, channels], and the channels' headings if they tell them apart."""
    columns = roles.channels
    if wanted:
        found = [find_column(table.headings, name) for name in wanted]
        if None not in found:
            columns = [column for column in found if column is not None]
        elif len(columns) != len(wanted) or any(column is not None for column in found):
            if not any(table.headings):
                raise InputError(
                    f"{table.path} has {len(columns)} columns of measurements and no header; give "
                    f"the {len(wanted)} columns {', '.join(wanted)}"
                )
            raise missing_column_error(table.headings, wanted[found.index(None)], table.path)
        elif any(table.headings):
            warnings.warn(
                f"a table has other headings than {', '.join(wanted)}, so its columns are taken "
                "to be those, in that order; to choose others, rename them",
                stacklevel=2,
            )
    if not columns:
        raise InputError(f"{table.path} has no column of measurements; add one with numbers")
    names = [table.headings[column] for column in columns]
    are_distinct = all(names) and len({name.lower() for name in names}) == len(names)
    return table.select_numbers(columns).astype(np.float32), names if are_distinct else None


def _find_recordings(table: TextTable, roles: ColumnRoles) -> list[tuple[int, int]]:
    """Each recording's first row, and the row after its last. An identifier changes between."""
    is_start = np.zeros(len(table.numbers) - 1, bool)
    for column in roles.identifiers:
        cells = np.array(table.cells(column), object)
        is_start |= cells[1:] != cells[:-1]
    return list(pairwise([0, *(np.flatnonzero(is_start) + 1).tolist(), len(table.numbers)]))


def _chronological_order(table: TextTable, roles: ColumnRoles) -> slice:
    """The slice that reverses a table whose newest row comes first, and keeps any other."""
    for column in roles.clocks:
        times = table.numbers[:, column]
        if column in table.texts:  # only dates in ISO's format sort as text
            times = table.texts[column]
            if not re.match(r"\d{4}-\d\d-\d\d", times[0]):
                continue
        if times[0] > times[-1] and (times[1:] <= times[:-1]).all():
            return slice(None, None, -1)
    return slice(None)


def _check_steps(table: TextTable, roles: ColumnRoles, remarks: list[str]) -> None:
    """Check that rows without a header line up, and remark on a clock that jumps."""
    last_column = table.numbers[:, -1]
    is_filled = ~np.isnan(last_column)
    is_channel = len(table.headings) - 1 in roles.channels
    if not any(table.headings) and is_channel and is_filled.mean() < 0.5:
        raise InputError(
            f"{table.path}, line {table.lines[is_filled.argmax()]}: more values than most rows "
            "have; correct the line or, if each row is a recording, add --set rows=recordings"
        )
    for column in roles.clocks:
        intervals = np.diff(table.numbers[:, column])
        intervals = intervals[intervals > 0]
        if len(intervals) and intervals.max() > 5 * np.median(intervals):
            remarks.append("the clock has jumps, but the rows are taken as evenly spaced")


def _describe_unused(table: TextTable, roles: ColumnRoles, used: list[str]) -> list[str]:
    unused = sorted([*roles.clocks, *roles.identifiers, *roles.others])
    names = [table.describe_column(i) for i in unused if table.headings[i] not in used]
    if len(names) > _MAX_LISTED_COLUMNS:
        return [f"{len(names)} columns are no channels"]
    return [f"{name} is no channel" for name in names]
