"""--device, on machines that are mocked."""

import re
import warnings
from types import SimpleNamespace

import pytest
import torch
from PIL import Image

import snntorchlite as snn
from snntorchlite.commands import devices, doctor, doctor_checks, evaluate, gpu_check
from snntorchlite.errors import InputError
from snntorchlite.training import distributed
from tests import routes

# The beginnings of torch's own messages.
NO_KERNEL = "CUDA error: no kernel image is available for execution on the device\nCUDA kernel"
BUSY = "CUDA error: CUDA-capable device(s) is/are busy or unavailable\nCUDA kernel errors"
FULL = "CUDA out of memory. Tried to allocate 2.00 MiB. GPU 0 has a total capacity"
OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 11040). Please update"


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "T4")
    monkeypatch.setattr(devices, "_can_run_fused_kernels", lambda device: True)
    monkeypatch.setattr(gpu_check, "_compute_on", lambda device: None)
    current = []
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    return current


@pytest.fixture
def listed_gpu(monkeypatch):
    """torch lists a GPU, and every use of it raises, as on this machine without one."""
    if torch.cuda.device_count():
        pytest.skip("needs a machine without a GPU")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)


def break_gpu(monkeypatch, error, capability=(7, 5), index=0):
    def compute(device):
        if device.index == index:
            warnings.warn("Found GPU0, which is of compute capability\n...", stacklevel=1)
            raise error

    monkeypatch.setattr(gpu_check, "_compute_on", compute)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80", "sm_100a"])


@pytest.mark.parametrize(
    ("work", "taken"),
    [(work, "cuda") for work in ("normad", "surrogate", "deep")]
    + [(work, "cpu") for work in ("stdp", "cortex", "patch", "predict")],
)
def test_auto_takes_the_gpu_only_for_work_with_a_path_and_says_so(work, taken, gpu, capsys):
    assert devices.choose_device(work, "auto").type == taken
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Using the GPU, T4: " if taken == "cuda" else "Using the CPU: ")
    assert devices.choose_device(work, "cuda").type == "cuda"
    assert not capsys.readouterr().err


def test_without_triton_normad_stays_on_the_cpu(monkeypatch):
    assert devices._why_kernels_are_missing("normad", torch.device("cpu")) is None
    routes.without_triton(monkeypatch)
    assert "Triton" in devices._why_kernels_are_missing("normad", torch.device("cpu"))
    assert devices._why_kernels_are_missing("deep", torch.device("cpu")) is None


def test_more_processes_than_gpus(gpu, monkeypatch, capsys):
    for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"):
        monkeypatch.setenv(name, "2")
    assert devices.choose_device("deep", "auto").type == "cpu"
    assert "2 processes need a GPU each, and this machine has 1" in capsys.readouterr().err
    with pytest.raises(InputError, match="start fewer processes"):
        devices.resolve_device("cuda")
    monkeypatch.delenv("LOCAL_WORLD_SIZE")  # as a launcher that counts no local processes
    monkeypatch.setenv("LOCAL_RANK", "1")
    with pytest.raises(InputError, match="2 processes need a GPU each"):
        devices.resolve_device("cuda")


@pytest.mark.parametrize(
    ("error", "capability", "cause", "remedy"),
    [
        (RuntimeError(NO_KERNEL), (6, 0), "6.0, but this torch was built for sm_75", "sm_60"),
        (RuntimeError(NO_KERNEL), (7, 0), "7.0, but this torch was built for sm_75", "sm_70"),
        (RuntimeError(NO_KERNEL), (12, 0), "12.0, but this torch was built for", "sm_120"),
        (RuntimeError(BUSY), (8, 6), "busy or unavailable)", "close the other programs"),
        (torch.OutOfMemoryError(FULL), (10, 0), "out of memory)", "close the other programs"),
        (RuntimeError(OLD_DRIVER), None, "too old (found version 11040))", "driver is recent"),
        (torch.cuda.DeferredCudaCallError("failed lazily"), None, "failed lazily", "nvidia-smi"),
    ],
)
def test_an_unusable_gpu_is_explained(
    error, capability, cause, remedy, gpu, monkeypatch, capsys, recwarn
):
    break_gpu(monkeypatch, error, capability)
    assert devices.choose_device("deep", "auto").type == "cpu"
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Using the CPU: ")
    assert cause in line
    with pytest.raises(InputError) as refusal:
        devices.choose_device("deep", "cuda")
    assert cause in str(refusal.value)
    assert remedy in str(refusal.value)
    assert not recwarn


def test_ptx_suits_any_later_gpu(gpu, monkeypatch):
    break_gpu(monkeypatch, RuntimeError(BUSY), (12, 0))
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_90", "compute_90"])
    assert "busy" in gpu_check.check_gpu(torch.device("cuda", 0)).cause


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "train learned --data digits --set epochs=1 --set limit=8 --set train_duration=6",
        "train sample --data digits --set epochs=1 --set limit=8 --set filters=trained",
        "evaluate deep --data digits",
        "predict deep digit.png",
        "simulate cortex --set duration=10",
    ],
)
def test_every_command_survives_an_unusable_gpu(command, listed_gpu, run, refused, folder, digits):
    Image.fromarray(digits.pixels[0].numpy()).save("digit.png")
    assert "cannot compute on cuda:0" in refused(*command.split(), "--device", "cuda")
    assert not (folder.parent / "runs").exists()
    code, _, err = run(*command.split())
    assert code == 0
    assert err.count("Using the CPU: ") == 1
    would_use_a_gpu = command.startswith(("train", "evaluate"))
    assert ("torch cannot compute on cuda:0" in err) == would_use_a_gpu


def test_one_process_takes_the_first_gpu_that_works(gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    break_gpu(monkeypatch, RuntimeError(BUSY))
    assert devices.choose_device("deep", "auto") == torch.device("cuda", 1)
    assert gpu == [torch.device("cuda", 1)]


@pytest.fixture
def two_processes(gpu, monkeypatch):
    """This is the first of two processes. The list holds what the second one sends, in turn."""
    sent = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(distributed, "world_size", lambda: 2)
    monkeypatch.setattr(distributed, "rank", lambda: 0)
    monkeypatch.setattr(distributed, "all_gather", lambda value: [value, sent.pop(0)])
    return sent


def test_processes_use_gpus_only_if_all_can(two_processes, capsys):
    busy, working = gpu_check.GPUProblem("it is busy"), torch.device("cuda", 1)
    two_processes += [busy, busy, working, "it has no Triton", working, None]
    assert devices.choose_device("deep", "auto").type == "cpu"
    assert capsys.readouterr().err == "Using the CPU: in process 1, it is busy.\n"
    with pytest.raises(InputError, match="in process 1, it is busy"):
        devices.choose_device("deep", "cuda")
    assert devices.choose_device("sequence", "auto").type == "cpu"
    assert devices.choose_device("sequence", "auto") == torch.device("cuda", 0)


def test_a_process_does_not_take_the_gpu_of_another(two_processes, monkeypatch):
    break_gpu(monkeypatch, RuntimeError(BUSY))
    two_processes.append(torch.device("cuda", 1))
    assert devices.choose_device("deep", "auto").type == "cpu"


@pytest.mark.parametrize(
    ("name", "expected", "exit_code"),
    [("auto", ["cpu", "cuda:1"], 1), ("cuda", ["cuda:1"], 1), ("cpu", ["cpu"], 0)],
)
def test_doctor_checks_the_devices_that_work(name, expected, exit_code, gpu, run, monkeypatch):
    properties = SimpleNamespace(name="T4", major=7, minor=5, total_memory=2**34)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)
    break_gpu(monkeypatch, RuntimeError(NO_KERNEL), (6, 0))
    checked = []
    monkeypatch.setattr(doctor, "_check_device", lambda device: checked.append(str(device)) or 0)
    code, out, _ = run("doctor", "--device", name)
    assert (checked, code) == (expected, exit_code)
    assert re.search("cuda:0: unusable.*capability 6.0.*sm_75.*install a torch.*sm_60", out)
    assert "cuda:1: T4, sm_75, 16 GiB" in out


def test_doctor_survives_a_driver_that_describes_nothing(listed_gpu, run):
    code, out, _ = run("doctor", "--device", "cuda")
    assert code == 1
    assert "cuda:0: unusable" in out
    assert "Every kernel agrees" not in out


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
