"""How a tensor lies in its storage."""

from torch import Tensor


def fills_storage(tensor: Tensor) -> bool:
    """True if the tensor has each value of its storage exactly once, in any order of the axes."""
    if tensor.untyped_storage().nbytes() != tensor.nbytes:
        return False
    expected_stride = 1
    for stride, size in sorted(zip(tensor.stride(), tensor.shape, strict=True)):
        if size > 1 and stride != expected_stride:
            return False
        expected_stride *= size
    return True


def whole_storage(tensor: Tensor) -> Tensor:
    """For a tensor that fills its storage, its values as a vector in the order of memory."""
    return tensor.detach().as_strided([tensor.numel()], [1])


def copy_with_strides(tensor: Tensor) -> Tensor:
    """Other strides could make an operator sum in another order."""
    copy = tensor.detach().as_strided([span(tensor)], [1]).clone()
    return copy.as_strided(tensor.shape, tensor.stride())


def span(tensor: Tensor) -> int:
    """The number of places in the storage from the tensor's first value to its last."""
    axes = zip(tensor.shape, tensor.stride(), strict=True)
    return 1 + sum((size - 1) * stride for size, stride in axes)
