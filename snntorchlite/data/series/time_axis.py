"""Working out which axis of a table or an array is time.

The evidence is that a signal changes less from one step to the next than from one channel, or one
recording, to the next. Where that is not clear, the user gets a warning that names the option.
"""

import warnings
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from ..reading_options import Reading

MIN_STEPS = 8  # an axis that is shorter is unlikely to be time
_MIN_RUN = 4  # steps that share a label, on average, in a long recording
_MANY_CHANNELS = 64
_LONG_RATIO = 8  # an axis that is this many times as long as the other is likely to be time
_MAX_JUDGED_VALUES = 2**20


def mean_run_length(labels: Sequence[object]) -> float:
    """The mean number of consecutive labels that are equal."""
    return len(labels) / sum(1 for _ in groupby(labels))


def could_be_a_recording(values: np.ndarray, labels: Sequence[object]) -> bool:
    """Whether `values` [rows, columns] has either lasting labels, or rows as long as recordings."""
    return mean_run_length(labels) >= _MIN_RUN or values.shape[1] >= MIN_STEPS


def rows_are_steps(
    values: np.ndarray, labels: Sequence[object], has_names: bool, reading: Reading, origin: Path
) -> bool:
    """Whether each row of `values` [rows, columns] is one step, and not a whole recording.

    Each row has one of the `labels`. `has_names` says that the columns are headed by words.
    """
    if reading.rows != "auto":
        return reading.rows == "steps"
    if reading.shape is not None:  # only a model of one channel can take whole rows
        has_channels = has_names and values.shape[1] > 1 and mean_run_length(labels) >= _MIN_RUN
        return bool(reading.per_step) or reading.shape != [1] or has_channels
    are_steps, is_clear = _guess_rows(values, labels, has_names)
    if not is_clear:
        meanings = {True: "one step of a long recording", False: "a whole recording"}
        warnings.warn(
            f"each row of {origin.name} is read as {meanings[are_steps]}; if it is "
            f"{meanings[not are_steps]}, add --set rows={'recordings' if are_steps else 'steps'}",
            stacklevel=2,
        )
    return are_steps


def _guess_rows(values: np.ndarray, labels: Sequence[object], has_names: bool) -> tuple[bool, bool]:
    """Return whether the rows are steps, and whether that is clear."""
    rows, columns = values.shape
    if mean_run_length(labels) < _MIN_RUN:
        return False, not has_names and columns >= MIN_STEPS
    if has_names:
        return True, True
    is_long = rows > _LONG_RATIO * columns
    if columns < MIN_STEPS:
        is_sorted_by_class = mean_run_length(labels) * len(set(labels)) >= rows - 0.5
        return is_long, is_long and not is_sorted_by_class
    down, across = _measure_roughness(values[: _MAX_JUDGED_VALUES // columns + 2], centre_axis=0)
    if not is_long:  # Recordings that are sorted by class also have runs of labels.
        return False, across < 4 * down
    if across < 0.7 * down:
        return False, True
    if across > 2 * down:
        return True, True
    return columns <= _MANY_CHANNELS, False


def put_time_first(
    items: list[np.ndarray], reading: Reading, origin: Path, remarks: list[str]
) -> list[np.ndarray]:
    """Turn each item from [channels, T] into [T, channels], if that is how they are stored."""
    if any(item.ndim != 2 for item in items) or not _is_channels_first(items, reading, origin):
        return items
    remarks.append("stored as [channels, T]")
    return [item.T for item in items]


def _is_channels_first(items: list[np.ndarray], reading: Reading, origin: Path) -> bool:
    first, second = items[0].shape
    if reading.shape is not None:  # a model knows its number of channels
        fits_as_stored, fits_turned = reading.shape == [second], reading.shape == [first]
        if fits_as_stored != fits_turned:
            return fits_turned
    if reading.order == "channels_first":
        return True

    guess, is_clear = _guess_order(items)
    is_channels_first = guess and reading.order == "auto"
    is_doubtful = not is_clear if reading.order == "auto" else guess
    if is_doubtful and reading.shape is None:
        steps, channels = (second, first) if is_channels_first else (first, second)
        other_order = "time_first" if is_channels_first else "channels_first"
        warnings.warn(
            f"{origin.name} is read as T = {steps:,} steps of {channels:,} channels; if it is the "
            f"other way round, add --set order={other_order}",
            stacklevel=2,
        )
    return is_channels_first


def _guess_order(items: list[np.ndarray]) -> tuple[bool, bool]:
    """Return whether the items are [channels, T], and whether that is clear."""
    first_sizes, second_sizes = zip(*(item.shape for item in items), strict=True)
    if len(set(first_sizes)) > 1 or len(set(second_sizes)) > 1:  # only T can vary
        return len(set(first_sizes)) == 1, True
    first, second = items[0].shape
    sample = np.stack(items[: _MAX_JUDGED_VALUES // (first * second) + 1])
    is_missing = np.isnan(sample)
    pads_first, pads_second = is_missing[:, -1].all(1).any(), is_missing[:, :, -1].all(1).any()
    if pads_first != pads_second:
        return bool(pads_second), True
    shorter, longer = sorted((first, second))
    if shorter < MIN_STEPS:
        return second > first, longer >= 2 * shorter
    along_first, _ = _measure_roughness(sample, centre_axis=(0, 1))
    _, along_second = _measure_roughness(sample, centre_axis=(0, 2))
    if longer >= _LONG_RATIO * shorter and shorter < 2 * MIN_STEPS:
        return second > first, True
    if along_second < along_first / 1.5:
        return True, second >= first
    if along_first < along_second / 1.5:
        return False, first >= second
    return second > first and first <= 2 * MIN_STEPS, first > 2 * second


def _measure_roughness(values: np.ndarray, centre_axis: int | tuple[int, ...]) -> list[float]:
    """The mean change between neighbours along each of the last two axes, without outliers."""
    with warnings.catch_warnings(action="ignore"):  # some values may be all NaN
        centred = values - np.nanmedian(values, centre_axis, keepdims=True).astype(np.float64)
        changes = [np.abs(np.diff(centred, axis=axis)) for axis in (-2, -1)]
        return [np.nanmean(change.clip(max=np.nanquantile(change, 0.99))) for change in changes]
