"""The forms in which a tensor waits for the backward pass. `load` returns the tensor.

`Bits` and `Recomputed` stand for a whole storage, so that one of them serves all its `View`s.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._private_api import map_instances, version_of
from .._torch_utils import no_autocast
from .bits import pack_bits, unpack_bits
from .layout import copy_with_strides, whole_storage


class Kept:
    """A tensor that is kept as it is."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.version = version_of(tensor)

    def load(self) -> Tensor:
        if version_of(self.tensor) != self.version:  # under hooks, autograd does not check this
            raise RuntimeError(
                f"a tensor of shape {list(self.tensor.shape)} that the backward pass needs has "
                "been modified by an inplace operation since the forward pass; call backward "
                "before the optimiser's step, or change a copy"
            )
        return self.tensor


class Borrowed(Kept):
    """The argument of a call that will be repeated, which autograd keeps for another purpose."""

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        self._values = tensor.detach()  # these stay if the user assigns to `tensor.data`

    def take_copy(self) -> None:
        """Call this before the tensor is changed in place."""
        self.tensor = self._values = copy_with_strides(self._values)
        self.version = version_of(self.tensor)

    def load(self) -> Tensor:
        super().load()
        return self._values


class Bits:
    """A storage of spikes, at one bit each."""

    slow_operations = 0
    fast_operations = 0

    def __init__(self, spikes: Tensor) -> None:
        self.packed = pack_bits(whole_storage(spikes))
        self.count = spikes.numel()
        self.dtype = spikes.dtype

    def load(self) -> Tensor:
        return unpack_bits(self.packed, self.count, self.dtype)


class Recomputed:
    """A storage that is made again by the call that made it.

    Attributes:
        slow_operations, fast_operations: how many calls that takes, with those for the arguments.
            The slow ones are matrix products and convolutions.
        waiting: how many saved tensors have yet to load this. Until they have, it is cached.
    """

    def __init__(
        self, like: Tensor, function: Callable[..., Tensor], arguments: Any, is_slow: bool
    ) -> None:
        self.function = function
        self.arguments = arguments  # nested, with a `Kept` or a `View` for each tensor
        self.dtype = like.dtype
        self.strides = like.stride()
        self.slow_operations = int(is_slow)
        self.fast_operations = int(not is_slow)
        map_instances(View, self._count_operations, arguments)
        self.waiting = 0
        self._cached: Tensor | None = None
        self._device_tensor = like.new_empty(0)

    def _count_operations(self, argument: "View") -> None:
        self.slow_operations += argument.storage.slow_operations
        self.fast_operations += argument.storage.fast_operations

    def load(self) -> Tensor:
        result = self._compute() if self._cached is None else self._cached
        self._cached = result if self.waiting > 0 else None
        return result

    def _compute(self) -> Tensor:
        with torch.no_grad(), no_autocast(self._device_tensor):  # autocast's casts are recorded
            args, kwargs = map_instances((Kept, View), lambda form: form.load(), self.arguments)
            result = self.function(*args, **kwargs)
            if result.stride() == self.strides and result.storage_offset() == 0:
                return result
            return result.new_empty_strided(result.shape, self.strides).copy_(result)


class View:
    """A tensor in a storage that is not kept."""

    def __init__(self, storage: Bits | Recomputed, tensor: Tensor) -> None:
        self.storage = storage
        self.geometry = tensor.shape, tensor.stride(), tensor.storage_offset()

    def load(self) -> Tensor:
        return self.storage.load().as_strided(*self.geometry)
