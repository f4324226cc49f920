"""Chooses the device for `--device`. "auto" uses a GPU only for work in which it can win."""

import os

import torch

from ..backends import FusionError, backend
from ..errors import InputError
from ..neurons.lif import LIF
from ..training import distributed
from .gpu_check import GPUProblem, check_gpu, list_gpus
from .terminal import print_note

_NO_GPU = "no CUDA GPU is available to torch"
# A workload is a training recipe's `method`, a simulation recipe's `network`, or "predict". These
# stay on the CPU, for the reason that the user is given.
_EVENT_DRIVEN = "is event-driven on the CPU, and has no fast GPU implementation"
_WHY_CPU_IS_FASTER = {
    "stdp": f"the STDP network {_EVENT_DRIVEN}",
    "cortex": f"the sparse engine {_EVENT_DRIVEN}",
    "patch": f"the patch engine {_EVENT_DRIVEN}",
    "predict": "for one file at a time, it is faster than a GPU",
}
# The other methods spend their time in convolutions over few steps, which need no fused kernel.
_WORKLOADS_NEEDING_TRITON = ("normad", "sequence", "reservoir", "series")


def resolve_device(name: str) -> torch.device:
    """The device that "auto", "cpu" or "cuda" makes available, whatever the workload.

    Under torchrun, every process must call this, and all get the same type of device.
    """
    if name == "cpu":
        return torch.device("cpu")
    gpu = _find_gpu_for_every_process()
    if not isinstance(gpu, GPUProblem):
        return gpu
    if name != "cuda":
        return torch.device("cpu")
    advice = "use --device cpu or --device auto"
    if gpu.remedy:
        advice = f"{gpu.remedy}, or {advice}"
    raise InputError(f"{gpu.cause}; {advice}")


def choose_device(workload: str, name: str) -> torch.device:
    """Choose the device for a workload. For "auto", also tell the user which one, and why.

    Under torchrun, every process must call this, and all get the same type of device.
    """
    if name != "auto":
        return resolve_device(name)
    # This is decided first, because trying a GPU starts CUDA, which takes time and memory.
    if workload in _WHY_CPU_IS_FASTER:
        return _fall_back_to_cpu(_WHY_CPU_IS_FASTER[workload] if list_gpus() else _NO_GPU)
    gpu = _find_gpu_for_every_process()
    if isinstance(gpu, GPUProblem):
        return _fall_back_to_cpu(gpu.cause)
    for reason in distributed.all_gather(_why_kernels_are_missing(workload, gpu)):
        if reason:
            return _fall_back_to_cpu(reason)
    gpu_name = torch.cuda.get_device_name(gpu)
    print_note(f"Using the GPU, {gpu_name}: this network has a GPU implementation.")
    return gpu


def _fall_back_to_cpu(reason: str) -> torch.device:
    print_note(f"Using the CPU: {reason}.")
    return torch.device("cpu")


def _find_gpu_for_every_process() -> torch.device | GPUProblem:
    """Make this process's GPU the current one and return it, unless any process has none."""
    gpu = _find_gpu()
    for rank, found in enumerate(distributed.all_gather(gpu)):
        if isinstance(found, GPUProblem):
            return found._replace(cause=f"in process {rank}, {found.cause}") if rank else found
    assert isinstance(gpu, torch.device)
    torch.cuda.set_device(gpu)
    return gpu


def _find_gpu() -> torch.device | GPUProblem:
    """The first GPU that works. Under torchrun, only the one with the process's number is tried."""
    gpus = list_gpus()
    if not gpus:
        return GPUProblem(_NO_GPU)
    local_rank = int(os.environ.get("LOCAL_RANK", 0))
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", local_rank + 1))  # not all launchers set it
    if processes > len(gpus):
        cause = f"{processes} processes need a GPU each, and this machine has {len(gpus)}"
        return GPUProblem(cause, "start fewer processes")
    if distributed.world_size() > 1:
        gpus = [gpus[local_rank]]
    problems = []
    for gpu in gpus:
        problem = check_gpu(gpu)
        if not problem:
            return gpu
        problems.append(problem)
    return problems[0]


def _why_kernels_are_missing(workload: str, gpu: torch.device) -> str | None:
    if workload in _WORKLOADS_NEEDING_TRITON and not _can_run_fused_kernels(gpu):
        return (
            "on a GPU this network needs Triton, which does not work here (see snntorchlite doctor)"
        )
    return None


def _can_run_fused_kernels(device: torch.device) -> bool:
    try:
        with backend("fused"):
            LIF.from_decay(0.9).to(device)(torch.ones(2, 2, device=device))
    except (FusionError, RuntimeError):
        return False
    return True
