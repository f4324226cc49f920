"""Communication among the processes that `torchrun` starts. All of it also works in one process."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from ..errors import InputError

T = TypeVar("T")


def world_size() -> int:
    """The number of processes."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_world_size()
    return 1


def rank() -> int:
    return distributed.get_rank() if world_size() > 1 else 0


def is_leader() -> bool:
    """Whether this is the one process that prints and writes files."""
    return rank() == 0


@contextmanager
def process_group(device: torch.device) -> Iterator[torch.device]:
    """Join the other processes if `torchrun` started this one, and yield this process's device."""
    has_peers = int(os.environ.get("WORLD_SIZE", 1)) != 1 and "MASTER_ADDR" in os.environ
    has_joined = world_size() > 1
    if not has_peers or has_joined:
        yield device
        return
    if device.type == "cuda":
        device = _select_local_gpu()
    distributed.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
    try:
        yield device
    finally:
        distributed.destroy_process_group()


def all_sum(values: Tensor) -> Tensor:
    """Sum a tensor over all processes in place, and return it."""
    if world_size() > 1:
        distributed.all_reduce(values)
    return values


def all_gather(value: T) -> list[T]:
    """Collect every process's value. The leader's comes first."""
    values: list[Any] = [value] * world_size()
    if world_size() > 1:
        distributed.all_gather_object(values, value)
    return values


def _select_local_gpu() -> torch.device:
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    gpu_count = torch.cuda.device_count()
    if device.index >= gpu_count:
        raise InputError(
            f"process {device.index} has no GPU of its own, since this machine has {gpu_count}; "
            "start fewer processes, or use --device cpu"
        )
    torch.cuda.set_device(device)
    return device
