"""Bins the events of an event camera or a silicon cochlea into a dense tensor over time."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import NUMBER, POSITIVE, check, check_count

# The names that different readers give to each field.
_FIELD_NAMES = {
    "t": ("t", "timestamp", "ts"),
    "x": ("x",),
    "y": ("y",),
    "p": ("p", "polarity", "on"),
}
_MAX_VALUES = 1 << 31  # 8 GiB of float32


def bin_events(
    events: np.ndarray | Mapping[str, Any],
    sensor_size: Sequence[int],
    *,
    dt: float | None = None,
    steps: int | None = None,
    start: float | None = None,
) -> Tensor:
    """Count each pixel's events in each time step: float32 [T, polarities, height, width].

    Events without a y, such as a cochlea's, give [T, polarities, width]. The events need not be
    sorted.

    Args:
        events: a structured array, as tonic and the camera readers return, or a dict of arrays.
            The fields are `t` or `timestamp` in µs, `x`, `y`, and `p`, `polarity` or `on` as 0/1,
            −1/+1 or bool.
        sensor_size: (width, height, polarities), as in tonic's data sets. With 1 polarity, on and
            off events are counted together.
        dt: the length of a step, in ms. Without `steps`, T is as large as the events need.
        steps: T. With `dt`, later events are dropped. Without it, the recording is divided into
            T equal spans.
        start: the time at which step 0 begins, in µs. The default is the first event's time.
            Earlier events are dropped.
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
    for field, accepted_names in _FIELD_NAMES.items():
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
    if t.dtype.kind == "f" and 0 < duration < 1000 * dt and (t % 1).any():
        warnings.warn(
            f"the events span {duration:g} µs, less than one step; if t is in seconds, multiply "
            "it by 1e6",
            stacklevel=3,
        )
    step_length = round(1000 * dt, 9)  # in µs, without the rounding error of the product
    event_steps = np.floor(elapsed / step_length).clip(-1, _MAX_VALUES).astype(np.int64)
    return event_steps, step_count or int(event_steps.max()) + 1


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
