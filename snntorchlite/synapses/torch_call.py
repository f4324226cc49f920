"""A layer that repeats one call to torch, for what a traced network does with no module."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._private_api import map_instances

# A saved layer holds its function's name, since the functions themselves move inside torch.
NAMESPACES = {"functional": nn.functional, "torch": torch, "Tensor": Tensor}


@dataclass(frozen=True)
class Slot:
    """Stands among the arguments for the layer's "input", or for its buffer of that name."""

    name: str


class TorchCall(nn.Module):
    """Calls a function of torch on its input [batch, ...], with fixed further arguments.

    Args:
        namespace: a key of `NAMESPACES`.
        name: the function's name there.
        args, kwargs: its arguments, with a `Slot` in place of each tensor.
        constants: the tensors other than the input, by the names of their slots.
        output_index: which result to return, if there are several.
    """

    def __init__(
        self,
        namespace: str,
        name: str,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        constants: dict[str, Tensor],
        output_index: int | None = None,
    ) -> None:
        super().__init__()
        self.namespace = namespace
        self.name = name
        self.args = args
        self.kwargs = kwargs
        self.output_index = output_index
        for slot_name, constant in constants.items():
            self.register_buffer(slot_name, constant)

    def forward(self, x: Tensor) -> Tensor:
        def fill(slot: Slot) -> Tensor:
            return x if slot.name == "input" else getattr(self, slot.name)

        args, kwargs = map_instances(Slot, fill, (self.args, self.kwargs))
        result = getattr(NAMESPACES[self.namespace], self.name)(*args, **kwargs)
        return result if self.output_index is None else result[self.output_index]

    def extra_repr(self) -> str:
        return self.name
