"""Bins the events of an event camera or a silicon cochlea into a dense tensor over time."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import NUMBER, POSITIVE, check, check_count
from ..cameras.fields import FIELD_NAMES

_MAX_VALUES = 1 << 31  # 8 GiB of float32

# A wrong unit is off by a factor of 1,000 or more. These limits tell it from a deliberate choice.
_MANY_EVENTS = 100  # fewer may share a step, or miss every step, by chance
_WRONG_UNIT_RATIO = 300  # between the time that the events span and the time that the steps cover
_LONG_RECORDING = 30e6  # µs
_SHORT_STEP = 50  # µs
_MANY_STEPS = 100_000


def bin_events(
    events: np.ndarray | Mapping[str, Any],
    sensor_size: Sequence[int],
    *,
    dt: float | None = None,
    steps: int | None = None,
    start: float | None = None,
) -> Tensor:
    """Turn the events of an event camera or a similar sensor into frames of event counts.

    The result is each pixel's number of events in each time step, as float32
    [T, polarities, height, width]. Events without a y, such as a cochlea's, give
    [T, polarities, width]. The events need not be sorted. A warning says if the result suggests a
    wrong unit, as when all events fall into one step, or nearly all are dropped.

    Args:
        events: a structured array, as tonic and the camera readers return, or a dict of arrays. The
            fields are `t` or `timestamp` in µs, `x`, `y`, and `p`, `polarity` or `on` as 0/1, −1/+1
            or bool.
        sensor_size: (width, height, polarities), as in tonic's data sets. With 1 polarity, on and
            off events are counted together.
        dt: the length of a step, in ms. Without `steps`, T is as large as the events need.
        steps: T. With `dt`, later events are dropped. Without it, the recording is divided into T
            equal spans.
        start: the time at which step 0 begins, in µs. The default is the first event's time.
            Earlier events are dropped.

    Example:
        >>> events = {"t": [0, 400, 2500], "x": [0, 0, 1], "y": [0, 0, 0], "p": [1, 1, 1]}
        >>> frames = snn.bin_events(events, sensor_size=(2, 1, 2), dt=1.0)
        >>> frames[:, 1, 0].tolist()  # the two pixels' "on" events in each millisecond
        [[2.0, 0.0], [0.0, 0.0], [0.0, 1.0]]
    """
    if dt is None and steps is None:
        raise ValueError("give dt, the length of a step in ms, or the number of steps, or both")
    if np.shape(sensor_size) not in ((2,), (3,)):
        raise ValueError(f"sensor_size must be (width, height, polarities), got {sensor_size!r}")
    sizes = [int(check_count("sensor_size", size)) for size in sensor_size]
    width, height = sizes[:2]
    polarities = sizes[2] if len(sizes) == 3 else 2
    fields = _read_fields(events)
    event_steps, step_count = _assign_steps(fields["t"], dt, steps, start)
    frame_shape = (polarities, height, width) if "y" in fields else (polarities, width)
    value_count = step_count * math.prod(frame_shape)
    if value_count > _MAX_VALUES:
        raise ValueError(
            f"{step_count:,} steps of {list(frame_shape)} are over 8 GiB; check that t is in µs, "
            "use a longer dt, or bin the recording in chunks"
        )
    if "y" not in fields and height > 1:
        raise ValueError(
            f"the events have no y, but the sensor is {height} pixels high; add the field y, or "
            "give a height of 1"
        )

    # Compute each event's index into the flattened result.
    indices = event_steps * polarities + _polarity_indices(fields, polarities)
    for axis, size in (("y", height), ("x", width)):
        if axis in fields:
            indices = indices * size + _pixel_indices(fields[axis], axis, size, sensor_size)
    is_in_time = (event_steps >= 0) & (event_steps < step_count)
    symptom = _find_unit_symptom(fields["t"], event_steps[is_in_time], dt, steps, start)
    if symptom:
        warnings.warn(
            f"{symptom}. Check that t and start are in µs, and dt in ms: multiply a t in seconds "
            "by 1e6 or in ms by 1000, and divide one in ns by 1000",
            stacklevel=2,
        )
    kept_indices = torch.from_numpy(indices[is_in_time])
    counts = torch.zeros(value_count, dtype=torch.float32, device="cpu")
    counts.index_add_(0, kept_indices, counts.new_ones(len(kept_indices)))
    return counts.view(step_count, *frame_shape)


def _read_fields(events: Any) -> dict[str, np.ndarray]:
    """Return the fields that are present, as flat arrays under the names t, x, y and p."""
    if hasattr(events, "keys"):
        names = list(events.keys())
    else:
        dtype = getattr(events, "dtype", None)
        names = list(getattr(dtype, "names", None) or ())
    fields = {}
    for field, accepted_names in FIELD_NAMES.items():
        for name in names:
            if str(name).lower() in accepted_names:
                fields[field] = np.asarray(events[name]).ravel()
    if "t" not in fields or "x" not in fields:
        raise ValueError(
            f"the events need the fields t and x, but have {names or 'no named ones'}; name "
            'the columns, as in {"t": a[:, 0], "x": a[:, 1], "y": a[:, 2], "p": a[:, 3]}'
        )
    if len({len(values) for values in fields.values()}) > 1:
        raise ValueError("the events' fields differ in length; give one value of each per event")
    return fields


def _assign_steps(
    t: np.ndarray, dt: float | None, steps: int | None, start: float | None
) -> tuple[np.ndarray, int]:
    """Return each event's step, which is −1 before `start`, and the number of steps."""
    if dt is not None:
        check("dt", dt, POSITIVE)
    if start is not None:
        check("start", start, NUMBER)
    step_count = 0 if steps is None else check_count("steps", steps)
    if not len(t):
        return np.zeros(0, np.int64), step_count
    if not np.isfinite(t).all():
        raise ValueError("the events' times hold NaN or infinity; drop those events")
    # float64 is exact for whole µs since 1970, and unsigned times cannot wrap around in it.
    elapsed = t.astype(np.float64) - float(t.min() if start is None else start)
    duration = elapsed.max()
    if dt is None:
        event_steps = np.floor(elapsed * step_count / (duration if duration > 0 else 1))
        return event_steps.clip(-1, step_count - 1).astype(np.int64), step_count
    step_length = round(1000 * dt, 9)  # in µs, without the rounding error of the product
    event_steps = np.floor(elapsed / step_length).clip(-1, _MAX_VALUES).astype(np.int64)
    return event_steps, step_count or int(event_steps.max()) + 1


def _find_unit_symptom(
    t: np.ndarray, kept_steps: np.ndarray, dt: float | None, steps: int | None, start: float | None
) -> str | None:
    """Describe what is degenerate about the result, if anything. `kept_steps` omits the dropped."""
    if not len(t):
        return None
    first, last = float(t.min()), float(t.max())
    events = f"the {len(t):,} events, from t = {first:.10g} to {last:.10g},"
    are_many = len(t) >= _MANY_EVENTS
    if dt is None:
        if are_many and not len(kept_steps):
            return f"{events} are all dropped, since they come before start"
        if are_many and steps != 1 and len(kept_steps) == len(t) and np.ptp(kept_steps) == 0:
            return f"{events} all fall into one of the {steps} steps"
        return None

    origin = first if start is None else float(start)
    span, step_length = last - first, 1000 * dt
    window = math.inf if steps is None else steps * step_length
    if not len(kept_steps):
        # A chunk may be empty, but it lies in a pause of the recording, or near one of its ends.
        gap = max(first - origin - window, origin - last)
        is_far = gap > span and (gap > window or span < step_length or steps is None)
        if (are_many and is_far) or gap > 1000 * max(span, window):
            return f"{events} are all dropped, since the steps begin at t = {origin:.10g}"
    is_later_chunk = origin not in (0, first)
    if steps == 1 or is_later_chunk:
        return None

    if steps is None:
        if are_many and last - origin > max(_MANY_STEPS, 10 * len(t)) * step_length:
            return f"{events} are spread over {kept_steps.max() + 1:,} steps, nearly all empty"
        # Events that nearly fill their one step were most likely cut to that length.
        are_crowded = last - origin < 0.9 * step_length
    else:
        are_crowded = last - origin < max(step_length, window / _WRONG_UNIT_RATIO)
    look_like_seconds = t.dtype.kind == "f" and 0 < span < 100 and (t % 1).any()
    if are_crowded and len(kept_steps) and (are_many or look_like_seconds):
        used = kept_steps.max() + 1
        if used == 1:
            return f"{events} all fall into step 0 (pass steps=1 if that is meant)"
        return f"{events} all fall into the first {used} of {steps:,} steps"

    keeps_few = are_many and len(kept_steps) <= len(t) / 100
    if steps and keeps_few and span > _WRONG_UNIT_RATIO * window:
        # A short crop or a first chunk also drops nearly all events, so more must be unusual.
        is_nearly_empty = len(kept_steps) < steps
        hints = is_nearly_empty, span > _LONG_RECORDING, start is None
        if step_length <= _SHORT_STEP or sum(hints) >= 2:
            return (
                f"{events} are nearly all dropped, since the steps cover only {window:g} µs "
                "(select those events first if that is meant)"
            )
    return None


def _polarity_indices(fields: dict[str, np.ndarray], polarities: int) -> np.ndarray | int:
    if polarities == 1:
        return 0
    if "p" not in fields:
        raise ValueError("the events have no polarity; give sensor_size as (width, height, 1)")
    p = fields["p"].astype(np.float32)
    is_invalid = (p < -1) | (p >= polarities) | (p != p.round())
    if is_invalid.any():
        raise ValueError(f"an event has the polarity {p[is_invalid][0]:g}; give 0/1, −1/+1 or bool")
    return p.astype(np.int64).clip(0)


def _pixel_indices(
    coordinates: np.ndarray, axis: str, size: int, sensor_size: Sequence[int]
) -> np.ndarray:
    is_outside = ~((coordinates >= 0) & (coordinates < size))  # also true for NaN
    if is_outside.any():
        raise ValueError(
            f"{is_outside.sum():,} events lie outside the sensor, the first at {axis} = "
            f"{coordinates[is_outside][0]}; sensor_size = {tuple(sensor_size)} is "
            "(width, height, polarities), and pixels count from 0"
        )
    return coordinates.astype(np.int64)
