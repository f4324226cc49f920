"""Removing the padding from a recording's end, and filling the gaps within it."""

import numpy as np

from ...errors import InputError


def remove_gaps(item: np.ndarray, place: str, remarks: list[str]) -> np.ndarray:
    """Return a recording [T, ...] without NaN. `place` names it in an error."""
    if item.dtype.kind != "f" or np.isfinite(item).all():
        return np.ascontiguousarray(item)
    if np.isinf(item).any():
        raise InputError(f"{place} has an infinite value; correct it, or mark it as NaN")
    is_known = ~np.isnan(item.reshape(len(item), -1))
    if not is_known.any(0).all():
        raise InputError(
            f"{place} has no values in channel {is_known.any(0).argmin() + 1}; leave out that "
            "recording, or that channel"
        )
    length = np.flatnonzero(is_known.any(1))[-1] + 1
    filled = item[:length].copy()
    values, is_known = filled.reshape(length, -1), is_known[:length]
    steps = np.arange(length)
    for channel in np.flatnonzero(~is_known.all(0)):
        known = is_known[:, channel]
        values[:, channel] = np.interp(steps, steps[known], values[known, channel])
    if not is_known.all():
        remarks.append("gaps are filled by interpolation")
    return filled
