"""Reading a state_dict that arithmetic has been through: an average, or a cast."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .constants import Range, has_values


def loaded_setting(name: str, saved: Tensor, allowed: Range | tuple[Any, ...], current: Any) -> Any:
    """The setting that was saved as a number, or as its place among the choices."""
    number = saved.item()
    if isinstance(allowed, Range):
        if saved.dtype != torch.float64 and saved.new_tensor(current) == saved:
            return current
        short = float(f"{number:.10g}")  # counts of steps are rounded, so the last bit matters
        return short if math.isclose(number, short, rel_tol=1e-14) else number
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


class WholeBuffers(nn.Module):
    """A module whose integer buffers survive that."""

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        round_whole_numbers(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
