"""What `doctor` does: a report on this machine, to be pasted, so it names no user or host."""

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil
import torch
from torch import Tensor

from .. import __version__
from .._files import cache_folder
from ..backends import Backend, FusionError, backend
from ..kernels.cpu.threads import borrowed_threads
from ..kernels.disk_cache import kernel_folder
from .checks import ON_ANY_DEVICE, ON_THE_CPU, Job
from .devices import resolve_device

_PACKAGES = ("torch", "torchvision", "numpy", "numba", "llvmlite", "triton")
_ROW = "{:<25}{:<8}{:>9}{:>12}{:>12}{:>9}"


def doctor(name: str) -> bool:
    """Print the report, and return whether every kernel is right."""
    wanted = resolve_device(name)
    gpus = [torch.device("cuda", i) for i in range(torch.cuda.device_count())]
    devices = [torch.device("cpu")] * (name != "cuda") + gpus * (wanted.type == "cuda")
    for line in (*_versions(), *_devices(gpus), _cache()):
        _show(line)
    faults = 0
    for device in devices:
        _show(
            "\n" + _ROW.format(f"Kernels on {device}", "result", "first", "fused", "plain", "gain")
        )
        for kind, build in (ON_ANY_DEVICE | (ON_THE_CPU if device.type == "cpu" else {})).items():
            is_right, line = _checked(kind, build, device)
            faults += not is_right
            _show(line)
    _show(
        f"\n{faults} of the checks did not pass; please paste all of this into a report."
        if faults
        else "\nEvery kernel agrees with the plain loop."
    )
    return not faults


def _show(line: str) -> None:
    home = str(Path.home())
    print(line.replace(home, "~") if Path(home).name else line, flush=True)


def _versions() -> Iterator[str]:
    system = f"{platform.system()} {platform.release()}, {platform.machine()}"
    yield f"snntorchlite {__version__}, Python {platform.python_version()}, {system}"
    yield ", ".join(f"{name} {_version(name)}" for name in _PACKAGES)


def _version(package: str) -> str:
    if package == "torch":
        return f"{torch.__version__} (CUDA {torch.version.cuda or 'not built in'})"
    for name in (package, f"{package}-windows", f"pytorch-{package}"):  # Triton goes by all three
        with suppress(PackageNotFoundError):
            return version(name)
    return "not installed"


def _devices(gpus: list[torch.device]) -> Iterator[str]:
    threads = "torch's own" if borrowed_threads() else "Python's"
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB"
    vectors = torch.backends.cpu.get_cpu_capability()
    yield f"cpu: {vectors}, {memory}, threads: {torch.get_num_threads()} ({threads})"
    for gpu in gpus:
        found = torch.cuda.get_device_properties(gpu)
        memory = f"{found.total_memory / 2**30:.0f} GiB"
        yield f"{gpu}: {found.name}, sm_{found.major}{found.minor}, {memory}"
    if not gpus:
        yield "cuda: no GPU is available to torch"
    if torch.backends.mps.is_available():
        yield "mps: available; it has no kernels, so neurons run the plain loop there"


def _cache() -> str:
    with warnings.catch_warnings(action="ignore"):
        is_writable = kernel_folder().is_relative_to(cache_folder())
    if not is_writable:
        return f"cache: {cache_folder()} cannot be written; set SNNTORCHLITE_CACHE"
    size = 0
    for path in (cache_folder() / "kernels").rglob("*"):
        with suppress(OSError):  # another process may be writing
            size += path.stat().st_size
    return f"cache: {cache_folder()}, with {size / 1e6:.0f} MB of kernels"


def _checked(
    kind: str, build: Callable[[torch.device], Job], device: torch.device
) -> tuple[bool, str]:
    torch.manual_seed(0)
    try:
        job = build(device)
        expected, plain = _timed(job, "reference", device)
        result, first = _timed(job, "fused", device)
        fused = min(_timed(job, "fused", device)[1] for _ in range(3))
        plain = min(plain, _timed(job, "reference", device)[1])
    except Exception as error:  # whatever it is, it belongs in the report
        cause = str(error).partition(". Use snn.backend")[0]
        cause = cause if isinstance(error, FusionError) else f"{type(error).__name__}: {cause}"
        return False, f"{kind:<25}FAILED  {' '.join(cause.split())}"
    is_right = all(map(_agree, result, expected))
    times = (
        f"{first:.1f} s",
        f"{1e3 * fused:.1f} ms",
        f"{1e3 * plain:.1f} ms",
        f"{plain / fused:.1f}x",
    )
    return is_right, _ROW.format(kind, "ok" if is_right else "WRONG", *times)


def _timed(job: Job, name: Backend, device: torch.device) -> tuple[list[Tensor], float]:
    start = time.perf_counter()
    with backend(name):
        results = job()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return results, time.perf_counter() - start


def _agree(result: Tensor, expected: Tensor) -> bool:
    """But for the odd spike that rounding moves. A job in which nothing happens shows nothing."""
    result, expected = result.detach().cpu().double(), expected.detach().cpu().double()
    return bool((result - expected).norm() < 0.05 * expected.norm())
