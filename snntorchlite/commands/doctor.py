"""The `doctor` command: describes this machine, then checks and times each kind of kernel.

Users paste the output into bug reports, so it names no user or host.
"""

import platform
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil
import torch
from torch import Tensor

from .. import __version__
from .._files import cache_folder
from ..backends import Backend, FusionError, backend
from ..kernels.cpu.threads import find_openmp_runner
from ..kernels.disk_cache import kernel_folder
from .devices import resolve_device
from .doctor_checks import ON_ANY_DEVICE, ON_THE_CPU, Job, JobBuilder
from .gpu_check import GPUProblem, check_gpu, list_gpus

_PACKAGES = ("torch", "numpy", "numba", "llvmlite", "triton")
_TABLE_ROW = "{:<25}{:<8}{:>9}{:>12}{:>12}{:>9}"
_TOLERANCE = 0.05  # Rounding may move an occasional spike, so results need not be equal.


def doctor(device_name: str) -> bool:
    """Print the report, and return whether every device asked for works, with correct kernels."""
    gpus = {gpu: check_gpu(gpu) for gpu in list_gpus()}
    if device_name == "cuda" and not gpus:
        resolve_device(device_name)  # raises the same error as the other commands
    for line in (*_describe_versions(), *_describe_devices(gpus), _describe_cache()):
        _print_line(line)
    devices = [] if device_name == "cuda" else [torch.device("cpu")]
    unusable = []
    if device_name != "cpu":
        devices += [gpu for gpu, problem in gpus.items() if not problem]
        unusable = [str(gpu) for gpu, problem in gpus.items() if problem]
    failures = sum(_check_device(device) for device in devices)
    if failures:
        _print_line(
            f"\n{failures} of the checks did not pass; please paste all of this into a report."
        )
    elif devices:
        _print_line("\nEvery kernel agrees with the reference loop.")
    if unusable:
        _print_line(f"\nNothing could be checked on {', '.join(unusable)}; the cause is above.")
    return not failures and not unusable


def _print_line(line: str) -> None:
    """Print with ~ for the home folder, whose path holds the user's name."""
    home = Path.home()
    if home.name:  # In a container, the home folder may be /.
        line = line.replace(str(home), "~")
    print(line, flush=True)


def _describe_versions() -> Iterator[str]:
    system = f"{platform.system()} {platform.release()}, {platform.machine()}"
    yield f"snntorchlite {__version__}, Python {platform.python_version()}, {system}"
    yield ", ".join(f"{name} {_package_version(name)}" for name in _PACKAGES)


def _package_version(package: str) -> str:
    if package == "torch":
        return f"{torch.__version__} (CUDA {torch.version.cuda or 'not built in'})"
    # Triton is distributed under all three names.
    for name in (package, f"{package}-windows", f"pytorch-{package}"):
        with suppress(PackageNotFoundError):
            return version(name)
    return "not installed"


def _describe_devices(gpus: dict[torch.device, GPUProblem | None]) -> Iterator[str]:
    thread_pool = "torch's own" if find_openmp_runner() else "Python's"
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB"
    instruction_set = torch.backends.cpu.get_cpu_capability()
    yield f"cpu: {instruction_set}, {memory}, threads: {torch.get_num_threads()} ({thread_pool})"
    for gpu, problem in gpus.items():
        if problem:
            yield f"{gpu}: unusable, since {problem.cause}; {problem.remedy}"
            continue
        properties = torch.cuda.get_device_properties(gpu)
        memory = f"{properties.total_memory / 2**30:.0f} GiB"
        yield f"{gpu}: {properties.name}, sm_{properties.major}{properties.minor}, {memory}"
    if not gpus:
        yield "cuda: no GPU is available to torch"
    if torch.backends.mps.is_available():
        yield "mps: available; it has no kernels, so neurons run the reference loop there"


def _describe_cache() -> str:
    # If the cache cannot be written, `kernel_folder` warns and returns a folder elsewhere.
    with warnings.catch_warnings(action="ignore"):
        is_writable = kernel_folder().is_relative_to(cache_folder())
    if not is_writable:
        return f"cache: {cache_folder()} cannot be written; set SNNTORCHLITE_CACHE"
    total_bytes = 0
    for path in (cache_folder() / "kernels").rglob("*"):
        with suppress(OSError):  # Another process may be replacing the file.
            total_bytes += path.stat().st_size
    return f"cache: {cache_folder()}, with {total_bytes / 1e6:.0f} MB of kernels"


def _check_device(device: torch.device) -> int:
    """Print the table of checks for one device, and return how many did not pass."""
    header = _TABLE_ROW.format(
        f"Kernels on {device}", "result", "first", "fused", "reference", "gain"
    )
    _print_line(f"\n{header}")
    checks = ON_ANY_DEVICE | ON_THE_CPU if device.type == "cpu" else ON_ANY_DEVICE
    failures = 0
    for name, build_job in checks.items():
        has_passed, row = _run_check(name, build_job, device)
        if not has_passed:
            failures += 1
        _print_line(row)
    return failures


def _run_check(name: str, build_job: JobBuilder, device: torch.device) -> tuple[bool, str]:
    """Run a job on both backends. Return whether they agree, and the row for the table."""
    torch.manual_seed(0)
    try:
        job = build_job(device)
        expected, reference_time = _time_job(job, "reference", device)
        results, first_time = _time_job(job, "fused", device)  # includes compiling
        fused_time = min(_time_job(job, "fused", device)[1] for _ in range(3))
        reference_time = min(reference_time, _time_job(job, "reference", device)[1])
    except Exception as error:  # Whatever went wrong, it belongs in the report.
        cause = str(error).partition(". Use snn.backend")[0]
        if not isinstance(error, FusionError):
            cause = f"{type(error).__name__}: {cause}"
        return False, f"{name:<25}FAILED  {' '.join(cause.split())}"
    has_passed = all(map(_is_close, results, expected))
    return has_passed, _TABLE_ROW.format(
        name,
        "ok" if has_passed else "WRONG",
        f"{first_time:.1f} s",
        f"{1e3 * fused_time:.1f} ms",
        f"{1e3 * reference_time:.1f} ms",
        f"{reference_time / fused_time:.1f}x",
    )


def _time_job(job: Job, backend_name: Backend, device: torch.device) -> tuple[list[Tensor], float]:
    start = time.perf_counter()
    with backend(backend_name):
        results = job()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return results, time.perf_counter() - start


def _is_close(result: Tensor, expected: Tensor) -> bool:
    """Results that are all zero do not pass, since a job without spikes proves nothing."""
    result = result.detach().cpu().double()
    expected = expected.detach().cpu().double()
    return bool((result - expected).norm() < _TOLERANCE * expected.norm())
