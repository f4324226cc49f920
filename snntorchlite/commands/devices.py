"""Chooses the device for `--device`. "auto" uses a GPU only for work that is implemented for it."""

import os

import torch

from ..backends import FusionError, backend
from ..errors import InputError
from ..neurons.lif import LIF
from .terminal import print_note

# A workload is a training recipe's `method` or a simulation recipe's `network`.
_EVENT_DRIVEN_WORKLOADS = {
    "stdp": "the STDP network",
    "cortex": "the sparse engine",
    "patch": "the patch engine",
}
# The other methods spend their time in convolutions over few steps, which need no fused kernel.
_WORKLOADS_NEEDING_TRITON = ("normad", "sequence")


def resolve_device(name: str) -> torch.device:
    """The device that "auto", "cpu" or "cuda" makes available, whatever the workload."""
    if name == "cpu":
        return torch.device("cpu")
    problem = _why_no_gpu()
    if not problem:
        return torch.device("cuda")
    if name != "cuda":
        return torch.device("cpu")
    advice = "use --device cpu or --device auto"
    if torch.cuda.is_available():
        advice = f"start fewer processes, or {advice}"
    raise InputError(f"{problem}; {advice}")


def choose_device(workload: str, name: str, available: torch.device | None = None) -> torch.device:
    """Choose the device for a workload. For "auto", also tell the user which one, and why.

    Under torchrun, `available` is this process's device.
    """
    device = available or resolve_device(name)
    if name != "auto":
        return device
    reason = _why_no_gpu() or _why_cpu_is_better(workload, device)
    if reason:
        print_note(f"Using the CPU: {reason}.")
        return torch.device("cpu")
    gpu_name = torch.cuda.get_device_name(device)
    print_note(f"Using the GPU, {gpu_name}: this network has a GPU implementation.")
    return device


def _why_no_gpu() -> str | None:
    if not torch.cuda.is_available():
        return "no CUDA GPU is available to torch"
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    gpu_count = torch.cuda.device_count()
    if processes > gpu_count:
        return f"{processes} processes need a GPU each, and this machine has {gpu_count}"
    return None


def _why_cpu_is_better(workload: str, gpu: torch.device) -> str | None:
    if workload in _EVENT_DRIVEN_WORKLOADS:
        engine = _EVENT_DRIVEN_WORKLOADS[workload]
        return f"{engine} is event-driven on the CPU, and has no fast GPU implementation"
    if workload in _WORKLOADS_NEEDING_TRITON and not _can_run_fused_kernels(gpu):
        return (
            "on a GPU this network needs Triton, which does not work here (see snntorchlite doctor)"
        )
    return None


def _can_run_fused_kernels(device: torch.device) -> bool:
    try:
        with backend("fused"):
            LIF.from_decay(0.9).to(device)(torch.ones(2, 2, device=device))
    except (FusionError, RuntimeError):  # RuntimeError: this torch was not built for the GPU
        return False
    return True
