"""What `--device` means. "auto" takes a GPU only for work that has a path made for it."""

import os

import torch

from ..backends import FusionError, backend
from ..errors import InputError
from ..neurons.lif import LIF
from .terminal import note

# By a recipe's method, or a simulation's network.
_EVENT_DRIVEN = {
    "stdp": "the STDP network",
    "cortex": "the sparse engine",
    "patch": "the patch engine",
}
_NEEDS_TRITON = ("normad", "sequence")  # the others are mostly convolutions, over few steps


def resolve_device(name: str) -> torch.device:
    """The device that could be used, whatever the work."""
    if name == "cpu":
        return torch.device("cpu")
    if (lack := _why_no_gpu()) and name == "cuda":
        fewer = "start fewer processes, or " * torch.cuda.is_available()
        raise InputError(f"{lack}; {fewer}use --device cpu or --device auto")
    return torch.device("cpu" if lack else "cuda")


def device_for(work: str, name: str, offered: torch.device | None = None) -> torch.device:
    """That device, unless "auto" finds the work better off on the CPU. "auto" says which."""
    device = offered or resolve_device(name)
    if name != "auto":
        return device
    if reason := _why_no_gpu() or _why_not_for(work, device):
        note(f"Using the CPU: {reason}.")
        return torch.device("cpu")
    note(f"Using the GPU, {torch.cuda.get_device_name(device)}: this work has a path made for it.")
    return device


def _why_no_gpu() -> str | None:
    if not torch.cuda.is_available():
        return "no CUDA GPU is available to torch"
    processes, count = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), torch.cuda.device_count()
    if processes > count:
        return f"{processes} processes need a GPU each, and this machine has {count}"
    return None


def _why_not_for(work: str, device: torch.device) -> str | None:
    if work in _EVENT_DRIVEN:
        return f"{_EVENT_DRIVEN[work]} is event-driven there, and has no path made for a GPU"
    if work in _NEEDS_TRITON and not _runs_kernels(device):
        return (
            "on a GPU this network needs Triton, which does not work here (see snntorchlite doctor)"
        )
    return None


def _runs_kernels(device: torch.device) -> bool:
    try:
        with backend("fused"):
            LIF.from_decay(0.9).to(device)(torch.ones(2, 2, device=device))
    except (FusionError, RuntimeError):  # also a GPU that this build of torch is not made for
        return False
    return True
