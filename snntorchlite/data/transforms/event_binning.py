"""An event camera's or a silicon cochlea's events, as a dense tensor over time."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import NUMBER, POSITIVE, check, check_count

_FIELDS = {"t": ("t", "timestamp", "ts"), "x": ("x",), "y": ("y",), "p": ("p", "polarity", "on")}
_MOST_VALUES = 1 << 31


def bin_events(
    events: np.ndarray | Mapping[str, Any],
    sensor_size: Sequence[int],
    *,
    dt: float | None = None,
    steps: int | None = None,
    start: float | None = None,
) -> Tensor:
    """Each pixel's number of events in each step: float32 [T, polarities, height, width].

    Events with no y, as a cochlea's, give [T, polarities, width]. Their order does not matter.

    Args:
        events: a structured array as tonic and the camera readers give, or a dict of arrays: `t` or
            `timestamp` in µs, `x`, `y`, and `p`, `polarity` or `on` as 0/1, −1/+1 or bool.
        sensor_size: (width, height, polarities), as tonic's data sets have it. With 1 polarity,
            both kinds of event count together.
        dt: a step's length, ms. T is then as many as the events need, unless `steps` is given too.
        steps: T. With `dt`, later events are dropped. Without, they are cut into T equal spans.
        start: the time at which step 0 begins, µs; the first event's by default. Earlier events are
            dropped.
    """
    if dt is None and steps is None:
        raise ValueError("give dt, the length of a step in ms, or the number of steps, or both")
    if np.shape(sensor_size) not in ((2,), (3,)):
        raise ValueError(f"sensor_size must be (width, height, polarities), got {sensor_size!r}")
    width, height, polarities = (int(check_count("sensor_size", n)) for n in (*sensor_size, 2)[:3])
    fields = _fields(events)
    step, count = _steps(fields["t"], dt, steps, start)
    shape = (polarities, height, width) if "y" in fields else (polarities, width)
    if count * math.prod(shape) > _MOST_VALUES:
        raise ValueError(
            f"{count:,} steps of {list(shape)} are over 8 GiB; check that t is in µs, take a "
            "longer dt, or bin the recording in pieces"
        )
    if "y" not in fields and height > 1:
        raise ValueError(f"the events have no y, but the sensor is {height} pixels high")
    place = step * polarities + _polarity(fields, polarities)
    for axis, size in (("y", height), ("x", width)):
        if axis in fields:
            place = place * size + _coordinate(fields[axis], axis, size, sensor_size)
    counts = torch.zeros(count * math.prod(shape), dtype=torch.float32, device="cpu")
    inside = torch.from_numpy(place[(step >= 0) & (step < count)])
    return counts.index_add_(0, inside, counts.new_ones(len(inside))).view(count, *shape)


def _fields(events: Any) -> dict[str, np.ndarray]:
    structured = getattr(getattr(events, "dtype", None), "names", None) or ()
    names = list(events.keys() if hasattr(events, "keys") else structured)
    found = {
        field: np.asarray(events[name]).ravel()
        for field, usual in _FIELDS.items()
        for name in names
        if str(name).lower() in usual
    }
    if not {"t", "x"} <= set(found):
        raise ValueError(
            f"the events need the fields t and x, but have {names or 'no named ones'}; name "
            'the columns, as in {"t": a[:, 0], "x": a[:, 1], "y": a[:, 2], "p": a[:, 3]}'
        )
    if len({len(values) for values in found.values()}) > 1:
        raise ValueError("the events' fields differ in length; give one value of each per event")
    return found


def _steps(
    t: np.ndarray, dt: float | None, steps: int | None, start: float | None
) -> tuple[np.ndarray, int]:
    """Each event's step, and their number."""
    if dt is not None:
        check("dt", dt, POSITIVE)
    if start is not None:
        check("start", start, NUMBER)
    count = 0 if steps is None else check_count("steps", steps)
    if not len(t):
        return np.zeros(0, np.int64), count
    if not np.isfinite(t).all():
        raise ValueError("the events' times hold NaN or infinity; drop those events")
    # float64 holds whole µs since 1970 exactly, and unsigned times cannot wrap in it.
    since = t.astype(np.float64) - float(t.min() if start is None else start)
    span = since.max()
    if dt is None:
        step = np.minimum(np.floor(since * count / (span if span > 0 else 1)), count - 1)
        return step.clip(-1).astype(np.int64), count
    if t.dtype.kind == "f" and 0 < span < 1000 * dt and (t % 1).any():
        warnings.warn(
            f"the events span {span:g} µs, less than one step; if t is in seconds, multiply by 1e6",
            stacklevel=3,
        )
    step = np.floor(since / round(1000 * dt, 9)).clip(-1, _MOST_VALUES).astype(np.int64)
    return step, count or int(step.max()) + 1


def _polarity(fields: dict[str, np.ndarray], polarities: int) -> Any:
    if polarities == 1:
        return 0
    if "p" not in fields:
        raise ValueError("the events have no polarity; give sensor_size as (width, height, 1)")
    p = fields["p"].astype(np.float32)
    if (wrong := (p < -1) | (p >= polarities) | (p != p.round())).any():
        raise ValueError(f"an event has the polarity {p[wrong][0]:g}; give 0/1, −1/+1 or bool")
    return p.astype(np.int64).clip(0)


def _coordinate(values: np.ndarray, axis: str, size: int, sensor: Sequence[int]) -> np.ndarray:
    if (outside := ~((values >= 0) & (values < size))).any():
        raise ValueError(
            f"{outside.sum():,} events lie outside the sensor, the first at {axis} = "
            f"{values[outside][0]}; sensor_size = {tuple(sensor)} is (width, height, polarities), "
            "and pixels count from 0"
        )
    return values.astype(np.int64)
