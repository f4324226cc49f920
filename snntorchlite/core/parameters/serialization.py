"""Keeping settings, such as `dt`, exact in a state_dict, even one that was averaged or cast.

A setting is a Python float, and its last bit can change a count of steps such as
`round(refractory / dt)`. But a state_dict should hold no float64, which Apple's GPUs lack, and its
keys and shapes must not depend on the values, since moving averages pair two of them up. So every
number is saved as nine float32: its value, and then the eight bytes of its float64. Bytes are small
whole numbers, which rounding recovers after equal ones were averaged or cast to half precision.
After different numbers were averaged the bytes mean nothing, and the value is used.

Earlier releases saved the value alone: the first as float64, and the second as float32, with an
entry "<key>_terms" of three float32 to sum if it had over six digits.
"""

import math
import struct
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._checks import HALF_PRECISION, Range, has_values

_TERMS_SUFFIX = "_terms"
_AVERAGING_ERROR = 2e-6  # the relative error that averaging equal float32 numbers may leave
_MOVING_AVERAGE_ERROR = 1e-4  # the same after thousands of updates
_LARGEST_IN_FLOAT32 = 1e38


def save_setting(value: Any, allowed: Range | tuple[Any, ...]) -> Tensor:
    """A setting's entry in the state_dict. A choice is saved as its index among the `allowed`."""
    if isinstance(allowed, Range):
        return _encode_number(value)
    return torch.tensor(allowed.index(value), dtype=torch.float32, device="cpu")


def pop_setting(
    key: str, state_dict: dict[str, Tensor], allowed: Range | tuple[Any, ...], current: Any
) -> Any:
    """Take a setting out of the state_dict."""
    saved = state_dict.pop(key)
    if isinstance(allowed, Range):
        terms = state_dict.pop(key + _TERMS_SUFFIX, None)
        if saved.numel() == 1:
            return _restore_number(saved, terms, current)
        exact = _decode_number(saved)
        return _restore_number(saved[0], None, current) if exact is None else exact
    index = saved.item()
    if abs(index - round(index)) > 0.01 or not 0 <= round(index) < len(allowed):
        raise ValueError(
            f"{key} is saved as {index:g}, which stands for none of {allowed}; average only "
            "the state_dicts of modules with the same settings"
        )
    return allowed[round(index)]


def _encode_number(number: float) -> Tensor:
    entry = [number, *struct.pack(">d", number)]
    return torch.tensor(entry, dtype=torch.float64, device="cpu").float()


def _decode_number(saved: Tensor) -> float | None:
    """The number in an entry's bytes, or None if saving that number would not give this entry."""
    saved = saved.cpu()
    (number,) = struct.unpack(">d", bytes(saved[1:].round().long().clamp(0, 255).tolist()))
    expected = _encode_number(number).to(saved.dtype)
    return number if saved.allclose(expected, rtol=_MOVING_AVERAGE_ERROR, atol=0) else None


def _restore_number(saved: Tensor, terms: Tensor | None, current: float) -> float:
    """From a value with no bytes. The `current` number wins where they differ only by rounding."""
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
