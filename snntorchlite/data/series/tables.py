"""Reading series from a table that has a row for each step, or a row for each recording."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..formats.text_rows import SAMPLE_ROWS
from ..formats.text_table import TextTable, read_text_table
from ..reading_options import Reading
from .column_roles import ColumnRoles, find_column, find_roles, guess_labels, missing_column_error
from .series import Label, Series, drop_negative_labels
from .time_axis import MIN_STEPS, could_be_a_recording, rows_are_steps

ARCHIVE_NAME = re.compile(r"_(TRAIN|TEST)\.")  # as the UCR and UEA archives name their files

_MAX_LISTED_COLUMNS = 3
_MIN_ROWS_PER_RECORDING = 4


class _Channels(NamedTuple):
    values: np.ndarray  # float32 [rows, channels]
    columns: list[int]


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

    if find_column(table.headings, "split") is not None:
        warnings.warn(
            f"the column 'split' of {path.name} is not used; to keep those splits, save each as a "
            "file, such as train.csv and test.csv",
            stacklevel=2,
        )

    recordings = _find_recordings(table, roles)
    is_long_form = len(recordings) > 1 and bool(roles.clocks) and reading.rows == "auto"
    if reading.columns is None and not is_long_form:
        values = _select_channels(table, roles, None).values
        has_names = _has_names(table, roles.channels) or values.shape[1] == 1
        if not rows_are_steps(values, labels, has_names, reading, path):
            remarks += ["a recording in each row", *_describe_unused(table, roles, roles.channels)]
            return Series(list(values[:, :, None]), list(labels))

    remarks.append("a step in each row")
    items, names = _read_steps(table, roles, recordings, reading, remarks)
    labels = drop_negative_labels(labels, remarks)
    step_labels = [[labels[row] for row in rows.tolist()] for rows in recordings]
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
    has_long_rows = len(roles.channels) >= MIN_STEPS and not has_names
    is_declared = reading.rows == "recordings" and channel_count > 1
    if is_one_row or is_declared or (is_for_one_channel and has_long_rows):
        values = _select_channels(table, roles, None).values
        return Series(list(values[:, :, None]), [""] * len(values))
    items, names = _read_steps(table, roles, _find_recordings(table, roles), reading, remarks)
    return Series(items, [""] * len(items), names)


def _read_steps(
    table: TextTable,
    roles: ColumnRoles,
    recordings: list[np.ndarray],
    reading: Reading,
    remarks: list[str],
) -> tuple[list[np.ndarray], list[str] | None]:
    """Return each recording as [T, channels], and the channels' headings if they are distinct."""
    values, columns = _select_channels(table, roles, reading.columns)
    remarks += _describe_unused(table, roles, columns)
    _check_steps(table, roles, remarks)
    names = [table.headings[column] for column in columns]
    are_distinct = all(names) and len({name.lower() for name in names}) == len(names)
    return [values[rows] for rows in recordings], names if are_distinct else None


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
    table: TextTable, roles: ColumnRoles, wanted: list[str] | list[int] | None
) -> _Channels:
    columns = _find_wanted_columns(table, roles, wanted) if wanted else roles.channels
    if not columns:
        raise InputError(f"{table.path} has no column of measurements; add one with numbers")
    return _Channels(table.select_numbers(columns).astype(np.float32), columns)


def _find_wanted_columns(
    table: TextTable, roles: ColumnRoles, wanted: list[str] | list[int]
) -> list[int]:
    """A table that has none of the wanted headings may still have the right number of channels."""
    found = [find_column(table.headings, name) for name in wanted]
    columns = [column for column in found if column is not None]
    if len(columns) == len(wanted):
        return columns
    listed = ", ".join(map(str, wanted))
    has_header = any(table.headings)
    if len(roles.channels) == len(wanted) and not (has_header and columns):
        if has_header:
            warnings.warn(
                f"a table has other headings than {listed}, so its columns are taken to be those, "
                "in that order; to choose others, rename them",
                stacklevel=2,
            )
        return roles.channels
    if has_header:
        missing = wanted[found.index(None)]
        raise InputError(f"{table.path} has no column {missing!r}; give every table {listed}")
    raise InputError(
        f"{table.path} has {len(roles.channels)} columns of measurements and no header; give it "
        f"the {len(wanted)} columns {listed}"
    )


def _find_recordings(table: TextTable, roles: ColumnRoles) -> list[np.ndarray]:
    """The rows of each recording, in the order of time. Identifiers tell the recordings apart."""
    rows = np.arange(len(table.numbers))
    keys = np.zeros_like(rows)
    for column in roles.identifiers:
        _, numbers = np.unique(table.cells(column), return_inverse=True)
        if numbers.max() < len(rows) / _MIN_ROWS_PER_RECORDING:  # or else it numbers the rows
            keys = keys * (numbers.max() + 1) + numbers
    if np.count_nonzero(np.diff(keys)) > len(rows) / _MIN_ROWS_PER_RECORDING:
        rows = keys.argsort(stable=True)  # the recordings take turns
    starts = np.flatnonzero(np.diff(keys[rows])) + 1
    order = _chronological_order(table, roles)
    return [own[order] for own in sorted(np.split(rows, starts), key=np.min)]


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


def _describe_unused(table: TextTable, roles: ColumnRoles, used: list[int]) -> list[str]:
    unused = sorted(set(range(len(table.headings))) - {*used, roles.label})
    if len(unused) > _MAX_LISTED_COLUMNS:
        return [f"{len(unused)} columns are not used as channels"]
    return [f"{table.describe_column(column)} is not used as a channel" for column in unused]
