"""Keeping settings, such as `dt`, exact in a state_dict, even one that was averaged or cast.

A setting is a Python float, and its last bit can change a count of steps such as
`round(refractory / dt)`. But a state_dict should hold no float64, which Apple's GPUs lack. So a
setting is saved as float32, and read back to six digits. Further digits are kept in two ways:

- The state_dict's metadata has each exact number. safetensors, and a copy into a dict, lose it.
- A setting that had more digits when its module was built has a second entry, "<key>_terms", with
  three float32 numbers whose sum is exact. A later value never adds or removes that entry, since
  moving averages pair up the keys of two state_dicts.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._checks import HALF_PRECISION, Range, has_values

_TERMS_SUFFIX = "_terms"
_AVERAGING_ERROR = 2e-6  # the relative error that averaging equal float32 numbers may leave
# Outside these magnitudes, the terms would underflow or overflow in float32.
_SMALLEST_IN_FLOAT32 = 1e-20
_LARGEST_IN_FLOAT32 = 1e38


def has_many_digits(value: Any) -> bool:
    return isinstance(value, float) and value != _to_six_digits(value)


def save_setting(key: str, number: float, with_terms: bool) -> dict[str, Tensor]:
    """The state_dict's entries for one setting."""
    fits_float32 = _SMALLEST_IN_FLOAT32 < abs(number) < _LARGEST_IN_FLOAT32
    needs_float64 = number and math.isfinite(number) and not fits_float32
    dtype = torch.float64 if needs_float64 else torch.float32
    entries = {key: torch.tensor(number, dtype=dtype, device="cpu")}
    if with_terms:
        first = entries[key].item()
        remainder = number - first if math.isfinite(number) else 0.0
        terms = [first, _to_float32(remainder), remainder - _to_float32(remainder)]
        entries[key + _TERMS_SUFFIX] = torch.tensor(terms, dtype=dtype, device="cpu")
    return entries


def pop_setting(
    key: str,
    state_dict: dict[str, Tensor],
    allowed: Range | tuple[Any, ...],
    current: Any,
    from_metadata: float | None,
) -> Any:
    """Take a setting out of the state_dict. A choice is saved as its index among the `allowed`."""
    saved = state_dict.pop(key)
    if isinstance(allowed, Range):
        terms = state_dict.pop(key + _TERMS_SUFFIX, None)
        # The metadata is out of date if the entry has been averaged or replaced.
        if from_metadata is not None and saved.new_tensor(from_metadata) == saved:
            return from_metadata
        return _restore_number(saved, terms, current)
    index = saved.item()
    if abs(index - round(index)) > 0.01 or not 0 <= round(index) < len(allowed):
        raise ValueError(
            f"{key} is saved as {index:g}, which stands for none of {allowed}; average only "
            "the state_dicts of modules with the same settings"
        )
    return allowed[round(index)]


def _restore_number(saved: Tensor, terms: Tensor | None, current: float) -> float:
    """The number that was saved. The `current` one wins where they differ only by rounding."""
    number = saved.item()
    # Terms that do not match were left over from another state_dict.
    if terms is not None and terms[0].item() == number:
        return _restore_from_terms(saved, terms, current)
    if saved.dtype == torch.float64:  # as the first release saved it, or cast to that since
        return _restore_from_float64(number, current)
    short = _to_six_digits(number)
    if saved.dtype == torch.float32 and _to_float32(short) == number:
        return short
    if saved.new_tensor(current) == saved or _differs_by_averaging(number, current):
        return current
    return short if _differs_by_averaging(number, short) else number


def _restore_from_terms(saved: Tensor, terms: Tensor, current: float) -> float:
    number = math.fsum(terms.tolist())
    was_averaged = current != _to_six_digits(current) and _differs_by_averaging(number, current)
    was_cast = saved.dtype in HALF_PRECISION and saved.new_tensor(current) == saved
    return current if was_averaged or was_cast else number


def _restore_from_float64(number: float, current: float) -> float:
    is_short = current == _to_six_digits(current) and abs(current) < _LARGEST_IN_FLOAT32
    if is_short and _to_float32(current) == number:
        return current
    ten_digits = float(f"{number:.10g}")  # undoes the error of averaging in float64
    return ten_digits if math.isclose(number, ten_digits, rel_tol=1e-14) else number


def _differs_by_averaging(number: float, other: float) -> bool:
    return math.isclose(number, other, rel_tol=_AVERAGING_ERROR)


def _to_six_digits(number: float) -> float:
    """float32 always keeps six decimal digits."""
    return float(f"{number:.6g}")


def _to_float32(number: float) -> float:
    return float(np.float32(number))


def round_whole_numbers(
    module: nn.Module, state_dict: dict[str, Any], prefix: str, also: tuple[str, ...] = ()
) -> None:
    """Round the entries for integer buffers, and for the float buffers that `also` names.

    Averaging may have turned 3 into 2.9999998, which loading would truncate to 2.
    """
    for name, buffer in module.named_buffers(recurse=False):
        if buffer.is_floating_point() and name not in also:
            continue
        saved = state_dict.get(prefix + name)
        if isinstance(saved, Tensor) and saved.is_floating_point() and has_values(saved):
            is_nearly_whole = (saved - saved.round()).abs() <= 1e-5 * saved.abs()
            state_dict[prefix + name] = torch.where(is_nearly_whole, saved.round(), saved)


class IntegerBufferModule(nn.Module):
    """A module whose integer buffers load correctly from a state_dict that was averaged."""

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        round_whole_numbers(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
