"""--device, on machines that are mocked."""

import pytest
import torch

import snntorchlite as snn
from snntorchlite.commands import devices, doctor_checks, evaluate
from snntorchlite.errors import InputError
from snntorchlite.training import distributed
from tests import routes


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "T4")
    monkeypatch.setattr(devices, "_can_run_fused_kernels", lambda device: True)


@pytest.mark.parametrize(
    ("work", "taken"),
    [(work, "cuda") for work in ("normad", "surrogate", "deep")]
    + [(work, "cpu") for work in ("stdp", "cortex", "patch")],
)
def test_auto_takes_the_gpu_only_for_work_with_a_path_and_says_so(work, taken, gpu, capsys):
    assert devices.choose_device(work, "auto").type == taken
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Using the GPU, T4: " if taken == "cuda" else "Using the CPU: ")
    assert devices.choose_device(work, "cuda").type == "cuda"
    assert not capsys.readouterr().err


def test_without_triton_normad_stays_on_the_cpu(monkeypatch):
    assert devices._why_cpu_is_better("normad", torch.device("cpu")) is None
    routes.without_triton(monkeypatch)
    assert "Triton" in devices._why_cpu_is_better("normad", torch.device("cpu"))
    assert devices._why_cpu_is_better("deep", torch.device("cpu")) is None


def test_more_processes_than_gpus(gpu, monkeypatch, capsys):
    for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"):
        monkeypatch.setenv(name, "2")
    assert devices.choose_device("deep", "auto").type == "cpu"
    assert "2 processes need a GPU each, and this machine has 1" in capsys.readouterr().err
    with pytest.raises(InputError, match="start fewer processes"):
        devices.resolve_device("cuda")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")  # as a launcher that counts no local processes
    monkeypatch.setenv("LOCAL_RANK", "1")
    with (
        pytest.raises(InputError, match="no GPU of its own"),
        distributed.process_group(torch.device("cuda")),
    ):
        pass


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB"), "--device cpu"),
        (RuntimeError("CUDA error: out of memory\nCUDA kernel errors might be"), "the GPU is"),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling"), "the GPU is"),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), "error: out of memory"),
    ],
)
def test_running_out_of_memory_is_one_line(error, words, refused, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(evaluate, "evaluate", fail)
    assert words in refused("evaluate", "mnist")


@pytest.mark.parametrize("kind", ["sparse network", "patch network", "STDP, and its network"])
@pytest.mark.filterwarnings("ignore:.*Triton is not installed")
def test_work_with_no_path_for_a_gpu_warns_once(kind, monkeypatch):
    job = doctor_checks.ON_THE_CPU[kind](torch.device("cpu"))
    routes.without_triton(monkeypatch)
    with pytest.warns(snn.SlowPathWarning) as seen:
        job(), job()
    assert sum("no path made for a GPU" in str(warning.message) for warning in seen) == 1
