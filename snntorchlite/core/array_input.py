"""Accepting a NumPy array or a list where a tensor is expected."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def to_tensor(value: Any, name: str) -> Tensor:
    """A tensor as it is, or an array or a list as a tensor. `name` is for the error message.

    An array keeps its dtype, and Python's floats get the default one. A list of tensors is stacked,
    so that gradients reach them.
    """
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple) and all(isinstance(item, int | float) for item in value):
        return torch.tensor(value)  # torch.compile can trace this, but not the way through NumPy
    items = value if isinstance(value, list | tuple) else [value]
    if any(type(item).__module__.startswith("PIL.") for item in items):
        # Its array would have the colours last, or hold indices into a palette.
        raise TypeError(
            f"{name} must be a tensor or an array, not a PIL image; convert each image with "
            "torchvision.transforms.functional.pil_to_tensor, and stack them into a batch"
        )
    try:
        if items and all(isinstance(item, Tensor) for item in items):
            return torch.stack(list(items))
        array = np.asarray(value)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"the items of {name} must all have one shape ({error})") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be a tensor, or an array or a list of real numbers; got "
            f"{type(value).__name__} with values of type {array.dtype}"
        )
    # torch cannot share an array that is reversed, read-only or big-endian, so this copies it.
    tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    if tensor.dtype == torch.float64 and not any(hasattr(item, "dtype") for item in items):
        return tensor.to(torch.get_default_dtype())
    return tensor
