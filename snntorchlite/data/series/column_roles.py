"""Sorting the columns of a table of measurements into channels, a label, clocks and identifiers."""

import re
from typing import NamedTuple

import numpy as np

from ...errors import InputError, suggest_choice
from ..examples.labels import MAX_CLASSES
from ..formats.label_column_choice import ks_distance
from ..formats.text_table import TextTable

LABEL_HEADING = re.compile(
    r"((class|true|activity|gesture)[ _]?)?(labels?|class(es)?|targets?|category|activity|gesture)"
    r"([ _]?(id|idx|index|name|val))?"
)
# Columns with these headings are labels only if their values look like labels.
_POSSIBLE_LABEL_HEADING = re.compile(r"y|state|status|condition|event|stage|action|type|fault")
_RECORDING_HEADING = re.compile(
    r"(subject|user|participant|person|patient|recording|series|sequence|trial|session|file|case)"
    r"([ _]?(id|no|number|name))?"
)
_INDEX_HEADING = re.compile(r"unnamed: \d+|_*(index|idx|row)([ _]?id)?_*")
_UNIT = r"([ _]*[(\[]?\w{1,12}[)\]]?)?"
_CLOCK_HEADING = re.compile(rf"(time|date|datetime|time[ _]?stamps?){_UNIT}|\w+[ _]time(stamp)?")
# These may also name a channel, such as a temperature, so their values must rise.
_POSSIBLE_CLOCK_HEADING = re.compile(
    rf"(t|ts|sec|seconds|millis|micros|elapsed|sample|step|frame|counter|packet)(?![a-z\d]){_UNIT}"
    r"|[mu]?s|n|\w+[ _](number|no|index)"
)
_DATE_OR_TIME = re.compile(r"\d+[-/.:]\w+[-/.:]\d+.*|\d+:\d\d.*")
_NUMBER_WITH_WORDS = re.compile(r"(\w+[:=] ?)?-?\d+[.,]\d+ ?[^\d\s.,-]*")  # as "0.12 g" is
_FEW_CLASSES = 10
_MIN_CLOCK_ROWS = 5
_EARLIEST_TIMESTAMP = 1e9  # a rising number that is this large is a time in any column


class ColumnRoles(NamedTuple):
    """All numbers are column indices."""

    channels: list[int]
    label: int | None
    clocks: list[int]  # times and row numbers
    identifiers: list[int]  # these change where a new recording begins
    others: list[int]  # empty, or text


def find_roles(table: TextTable, label_column: str | int | None) -> ColumnRoles:
    """Find the label only if the user or a heading names it. `guess_labels` goes by the values."""
    headings = [heading.lower() for heading in table.headings]
    label = None if label_column is None else find_column(table.headings, label_column)
    named_labels = [i for i, heading in enumerate(headings) if LABEL_HEADING.fullmatch(heading)]
    if label_column is None and named_labels:
        # Names say more than numbers, where a table has both.
        label = max(named_labels, key=lambda column: _is_text(table, column))

    roles = ColumnRoles([], label, [], [], [])
    is_empty = np.isnan(table.numbers).all(0)
    is_empty[list(table.texts)] = False
    for column, heading in enumerate(headings):
        if column == label:
            continue
        if _RECORDING_HEADING.fullmatch(heading):
            roles.identifiers.append(column)
        elif _is_clock(table, column):
            roles.clocks.append(column)
        elif heading == "id" or _is_unnamed_identifier(table, column):
            roles.identifiers.append(column)
        elif column in named_labels or is_empty[column] or _is_text(table, column):
            roles.others.append(column)
        else:
            roles.channels.append(column)
    return roles


def find_column(headings: list[str], wanted: str | int) -> int | None:
    """The index of a column, given its heading or its position. −1 is the last column."""
    if isinstance(wanted, int):
        is_present = 0 < abs(wanted) <= len(headings)
        return (wanted - 1 if wanted > 0 else len(headings) + wanted) if is_present else None
    lowered = [heading.lower() for heading in headings]
    return lowered.index(wanted.lower()) if wanted.lower() in lowered else None


def missing_column_error(headings: list[str], wanted: str | int, origin: object) -> InputError:
    if isinstance(wanted, str) and any(headings):
        advice = suggest_choice(wanted, headings[:30])
    else:
        advice = f"give a position from 1 to {len(headings)}"
    return InputError(f"{origin} has no column {wanted!r}; {advice}")


def guess_labels(table: TextTable, roles: ColumnRoles) -> list[int]:
    """The columns whose values could be labels, with the most likely first."""
    texts = [column for column in roles.others if _is_text(table, column)]
    candidates = [column for column in texts if _has_few_values(table, column)]
    channels = roles.channels
    if len(channels) > 1:
        neighbours = {channels[0]: channels[1], channels[-1]: channels[-2]}
        for position, column in enumerate(channels):
            if _POSSIBLE_LABEL_HEADING.fullmatch(table.headings[column].lower()):
                neighbours = {column: channels[position - 1]} | neighbours
        for column, neighbour in neighbours.items():
            if _holds_class_numbers(table, column, neighbour):
                candidates.append(column)
    # A column with one value is more likely padding or a note, if another has several.
    with_several = [column for column in candidates if len(set(table.cells(column))) > 1]
    return with_several or candidates


def _is_text(table: TextTable, column: int) -> bool:
    """True if a column has more words than numbers. A few words among numbers are mistakes."""
    if column not in table.texts:
        return False
    texts = table.texts[column]
    if _NUMBER_WITH_WORDS.fullmatch(texts[0]) and len(set(texts)) > _FEW_CLASSES:
        return False
    word_count = np.count_nonzero(texts != "")
    return bool(word_count > np.count_nonzero(~np.isnan(table.numbers[:, column])))


def _is_clock(table: TextTable, column: int) -> bool:
    heading = table.headings[column].lower()
    is_unnamed_index = column == 0 and not heading and any(table.headings)
    if is_unnamed_index or _INDEX_HEADING.fullmatch(heading):
        return True
    if _CLOCK_HEADING.fullmatch(heading) and not re.fullmatch(r"time\D?\d+", heading):
        return True
    if _is_text(table, column):
        return bool(_DATE_OR_TIME.fullmatch(table.texts[column][0]))

    is_timestamp = table.numbers[0, column] >= _EARLIEST_TIMESTAMP
    is_named = is_timestamp or bool(_POSSIBLE_CLOCK_HEADING.fullmatch(heading))
    is_at_the_left = column < min(2, len(table.headings) - 1)
    if not (is_named or is_at_the_left) or len(table.numbers) < _MIN_CLOCK_ROWS:
        return False
    changes = np.diff(table.numbers[:, column])
    changes = changes[~np.isnan(changes)]
    if not len(changes):
        return False
    if (
        is_named and not is_timestamp
    ):  # it may restart with each recording, or tick more slowly than the rows
        return bool((changes > 0).sum() > 4 * (changes < 0).sum())
    if is_timestamp:
        return bool((changes >= 0).mean() > 0.95)
    interval = np.median(changes)
    is_regular = np.abs(changes - interval) < interval / 2
    return bool(is_regular.mean() > 0.9 and (changes > 0).mean() > 0.98)


def _is_unnamed_identifier(table: TextTable, column: int) -> bool:
    """True for whole numbers that seldom change, and that begin each row before a word does."""
    if column or any(table.headings) or not _is_text(table, 1):
        return False
    values = table.numbers[:, 0]
    change_count = int(np.count_nonzero(np.diff(values)))
    return not (values % 1).any() and change_count < len(values) / 20


def _has_few_values(table: TextTable, column: int) -> bool:
    count = len(set(table.cells(column)))
    return count <= min(MAX_CLASSES, max(_FEW_CLASSES, 0.6 * len(table.numbers)))


def _holds_class_numbers(table: TextTable, column: int, neighbour: int) -> bool:
    """True for a few whole numbers, unless the next column is like them, as the next step is."""
    values, neighbours = table.numbers[:, column], table.numbers[:, neighbour]
    known = values[~np.isnan(values)]
    if len(known) < 0.9 * len(values) or not np.isfinite(known).all() or (known % 1).any():
        return False
    has_fractions_beside = bool((np.nan_to_num(neighbours) % 1).any())
    has_padding_beside = not np.nan_to_num(neighbours).any()
    is_unlike = has_fractions_beside or has_padding_beside or ks_distance(values, neighbours) > 0.3
    return is_unlike and _has_few_values(table, column)
