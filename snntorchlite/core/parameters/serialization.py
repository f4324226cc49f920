"""Settings in a state_dict, and reading one that has been through an average or a cast."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._checks import Range, has_values

_TERMS = "_terms"  # ends the key of three numbers that add up to a long one
_AVERAGING = 2e-6  # how far sums in float32 may take a number


def saved_setting(key: str, number: float) -> dict[str, Tensor]:
    """Exactly, and yet in float32, since the dict may be sent to Apple's GPUs."""
    if number and math.isfinite(number) and not 1e-20 < abs(number) < 1e38:
        return {key: torch.tensor(number, dtype=torch.float64, device="cpu")}
    entries = {key: torch.tensor(number, dtype=torch.float32, device="cpu")}
    if number != _short(number):
        left = number - _single(number)
        parts = [_single(number), _single(left), left - _single(left)]
        entries[key + _TERMS] = torch.tensor(parts, dtype=torch.float32, device="cpu")
    return entries


def _short(number: float) -> float:
    """To the six digits that float32 always keeps."""
    return float(f"{number:.6g}")


def _single(number: float) -> float:
    return float(np.float32(number))


def _number(saved: Tensor, terms: Tensor | None, current: float) -> float:
    number = saved.item()
    if terms is not None and terms[0].item() == number:  # or they are left from another dict
        number = math.fsum(terms.tolist())
        is_averaged = current != _short(current) and math.isclose(
            number, current, rel_tol=_AVERAGING
        )
        is_cast = saved.dtype.itemsize == 2 and saved.new_tensor(current) == saved
        return current if is_averaged or is_cast else number
    if saved.dtype == torch.float64:  # as the first release saved it, or cast since
        if current == _short(current) and abs(current) < 1e38 and _single(current) == number:
            return current
        short = float(f"{number:.10g}")  # counts of steps are rounded, so the last bit matters
        return short if math.isclose(number, short, rel_tol=1e-14) else number
    if saved.dtype == torch.float32 and _single(_short(number)) == number:
        return _short(number)
    if saved.new_tensor(current) == saved or math.isclose(number, current, rel_tol=_AVERAGING):
        return current
    return _short(number) if math.isclose(number, _short(number), rel_tol=_AVERAGING) else number


def loaded_setting(
    name: str, state_dict: dict[str, Tensor], allowed: Range | tuple[Any, ...], current: Any
) -> Any:
    """Takes out the setting that was saved as a number, or as its place among the choices."""
    saved = state_dict.pop(name)
    if isinstance(allowed, Range):
        return _number(saved, state_dict.pop(name + _TERMS, None), current)
    number = saved.item()
    if abs(number - round(number)) > 0.01 or not 0 <= round(number) < len(allowed):
        raise ValueError(
            f"{name} is saved as {number:g}, which stands for none of {allowed}; average only "
            "the state_dicts of modules with the same settings"
        )
    return allowed[round(number)]


def round_whole_numbers(
    module: nn.Module, state_dict: dict[str, Any], prefix: str, also: tuple[str, ...] = ()
) -> None:
    """Round what is to go into integers, or `also` holds whole numbers; a copy would truncate."""
    for name, buffer in module.named_buffers(recurse=False):
        saved = state_dict.get(prefix + name)
        is_whole = name in also or not buffer.is_floating_point()
        if (
            is_whole
            and isinstance(saved, Tensor)
            and saved.is_floating_point()
            and has_values(saved)
        ):
            is_near = (saved - saved.round()).abs() <= 1e-5 * saved.abs()
            state_dict[prefix + name] = torch.where(is_near, saved.round(), saved)


class IntegerBufferModule(nn.Module):
    """A module whose integer buffers survive that."""

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        round_whole_numbers(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
