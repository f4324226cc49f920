"""What other machines and versions do differently, as far as it can be staged on this one."""

import copy
import json
import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import hypothesis
import hypothesis.strategies as st
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import snntorchlite as snn
from snntorchlite import _files, _private_api
from snntorchlite.commands import doctor_checks
from snntorchlite.kernels import program_cache
from snntorchlite.kernels.compiler import scan
from snntorchlite.models import PatchNetwork, Sheet
from tests import routes
from tests.zoo import QIF, every


class NoFloat64(torch.Tensor):
    """Like a tensor on Apple's GPU: it cannot become float64, until `cpu()` takes it off."""

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        result = super().__torch_function__(func, types, args, kwargs or {})
        if func is torch.Tensor.cpu:
            return result.as_subclass(torch.Tensor)
        if isinstance(result, cls):
            with torch._C.DisableTorchFunctionSubclass():
                assert result.dtype != torch.float64, f"{func.__name__} gives float64"
        return result


@every()
def test_a_state_dict_holds_no_float64(case):
    assert torch.float64 not in {value.dtype for value in case.build().state_dict().values()}


@hypothesis.given(st.floats(1e-9, 1e9), st.sampled_from([0.5, 1e-3, 3.0]))
@hypothesis.example(0.1, 0.5)
@hypothesis.example(1 / 3, 0.5)
def test_a_setting_comes_back_exactly_also_from_the_first_releases_form(gain, before):
    saved = snn.PixelEncoder(gain).state_dict()
    assert {value.dtype for value in saved.values()} == {torch.float32}
    released = {
        "_gain": torch.tensor(gain, dtype=torch.float64),
        "_offset": saved["_offset"].double(),
    }
    for state_dict, tolerance in ((saved, 0), (released, 1e-14)):
        (other := snn.PixelEncoder(before)).load_state_dict(state_dict)
        assert other.gain == pytest.approx(gain, rel=tolerance, abs=0)


@pytest.mark.parametrize("gain", [0.1, 1 / 3, 101.2])
def test_a_setting_survives_an_average_and_a_cast(gain):
    saved = (encoder := snn.PixelEncoder(gain)).state_dict()
    for change in (lambda v: sum([v / 7] * 7), torch.Tensor.double, torch.Tensor.half):
        encoder.load_state_dict({name: change(value) for name, value in saved.items()})
        assert encoder.gain == gain


def test_a_setting_may_be_merged_over_a_long_one():
    encoder = snn.PixelEncoder(1 / 3)
    encoder.load_state_dict(encoder.state_dict() | snn.PixelEncoder(0.1).state_dict())
    assert encoder.gain == 0.1


def test_activity_and_patch_learning_need_no_float64():
    net = snn.Sequential(nn.Linear(4, 4), snn.LIF.from_decay(0.9))
    x = torch.rand(5, 2, 4) * 3
    assert snn.activity(net, x.as_subclass(NoFloat64)) == snn.activity(net, x)
    sheets = [Sheet((2, 2), 1e5, weights=(0.2, 0.6))]
    plain = PatchNetwork((4, 4), sheets, input_gain=9000.0, learning_rate=0.3)
    moved, before = copy.deepcopy(plain), plain.layer(1).weight.clone()
    image = torch.rand(4, 4)
    plain.run(40, image)
    with snn.backend("reference"):
        moved._apply(lambda tensor: tensor.as_subclass(NoFloat64)).run(40, image)
    assert torch.equal(moved.layer(1).weight, plain.layer(1).weight)
    assert not torch.equal(plain.layer(1).weight, before)


@pytest.fixture
def held_open(monkeypatch):
    """The names of files that, as on Windows, can be neither replaced nor removed."""
    names, replace, unlink = set(), Path.replace, Path.unlink

    def refuse(path):
        if path.name in names and path.exists():
            raise PermissionError(13, "Access is denied", str(path))

    monkeypatch.setattr(Path, "replace", lambda old, new: refuse(new) or replace(old, new))
    monkeypatch.setattr(Path, "unlink", lambda path, **k: refuse(path) or unlink(path, **k))
    monkeypatch.setattr(_files, "_PAUSES", ())
    return names


def test_open_files_end_no_run_and_lose_nothing(run, folder, held_open):
    command = "train", "sample", "--data", folder, "--out", "r", "--overwrite", "--set"
    run(*command, "epochs=1")
    held_open |= {"metrics.csv", "learning_curve.png"}
    code, _, err = run(*command, "epochs=3")
    assert code == 0
    assert err.count("metrics.newer.csv") == err.count("learning_curve.newer.png") == 1
    assert Path("r/metrics.newer.csv").read_text().count("\n") == 4
    assert json.loads(Path("r/result.json").read_text())["images"] == 100
    held_open.clear()
    run(*command, "epochs=2")
    assert Path("r/metrics.csv").read_text().count("\n") == 3
    assert not list(Path("r").glob("*newer*"))


@pytest.mark.filterwarnings("ignore:cannot replace")
def test_the_spare_file_may_be_open_too(tmp_path, held_open):
    held_open |= {"a.csv", "a.newer.csv"}
    for content in (b"1", b"2", b"3", b"4"):
        _files.write_atomically(tmp_path / "a.csv", content)
    found = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert found == {"a.csv": b"1", "a.newer.csv": b"2", "a.newer-2.csv": b"4"}


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_loaded_network_does_not_keep_its_file_mapped(tmp_path):
    PatchNetwork((40, 40), [Sheet((20, 20), 1.0)]).save(path := tmp_path / "mapped.safetensors")
    net = PatchNetwork.load(path)
    assert path.name not in Path("/proc/self/maps").read_text()
    assert len(net.layer(1).weight) == 640_000


def test_filters_leave_cudnns_flags_alone(monkeypatch):
    class Flags(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if "convolution" in str(func):
                self.seen = args[-3:], torch.backends.cudnn.deterministic
            return func(*args, **(kwargs or {}))

    bank, x = snn.FilterBank(padding=1), torch.rand(2, 5, 5, requires_grad=True)
    expected = bank(x)
    routes.without_triton(monkeypatch)
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", True)
    if hasattr(torch.backends, "fp32_precision"):
        monkeypatch.setattr(torch.backends, "fp32_precision", "ieee")
    with Flags() as flags:
        output = bank(x)
    assert flags.seen == ((True, True, False), True)  # deterministic, enabled, and no TF32
    assert_close(*((y, *torch.autograd.grad(y.sum(), x)) for y in (output, expected)))


def test_the_backend_reaches_the_backward_passs_thread():
    x, errors = torch.rand(4, 3, requires_grad=True), []

    def differentiate_twice():
        try:
            torch.autograd.grad(output.sum(), x, create_graph=True)
        except snn.FusionError as error:
            errors.append(error)

    with snn.backend("fused"):
        assert not torch._C._is_multithreading_enabled()  # so a GPU's stays in this one
        output = QIF()(x)
        (thread := threading.Thread(target=differentiate_twice)).start()
        thread.join()
    assert len(errors) == 1
    assert torch._C._is_multithreading_enabled()
    with pytest.warns(snn.SlowPathWarning):
        differentiate_twice()


@pytest.mark.parametrize("broken", ["a name of torch's", "the derivation"])
def test_what_torch_lacks_leaves_the_plain_loop(broken, monkeypatch):
    x = torch.rand(6, 4) * 9
    with snn.backend("reference"):
        expected = QIF()(x)
    monkeypatch.setattr(program_cache, "_passes", {})
    if broken == "the derivation":
        monkeypatch.setattr(scan, "GraphRecorder", None)
    else:
        monkeypatch.delattr(torch.autograd.forward_ad, "_current_level")
    try:
        with pytest.warns(snn.SlowPathWarning, match="_current_level|derivation .* failed"):
            assert torch.equal(QIF()(x), expected)
    finally:
        _private_api.missing_names.clear()


WITHOUT_NUMBA = """
import sys, warnings, torch, snntorchlite as snn
from snntorchlite.commands import doctor_checks
{sabotage}
for kind, build in (doctor_checks.ON_ANY_DEVICE | doctor_checks.ON_THE_CPU).items():
    if kind in {kinds}:
        job = build(torch.device("cpu"))
        with snn.backend("reference"):
            expected = job()
        with warnings.catch_warnings(record=True) as seen:
            torch.testing.assert_close(job(), expected, rtol=1e-3, atol=1e-2)
        assert any("numba" in str(warning.message) for warning in seen), kind
        print(kind)
"""


@pytest.mark.parametrize(
    "sabotage",
    [
        "import numba.core.caching as caching, numba.core.ccallback; del caching.FunctionCache",
        "import numba.core.compiler as compiler; compiler.compile_extra = None",
    ],
    ids=["a name is missing", "the compiler fails"],
)
@pytest.mark.slow
def test_a_broken_numba_leaves_the_plain_loop(sabotage, tmp_path):
    kinds = ["lateral inhibition", "MNIST network, NormAD", *doctor_checks.ON_THE_CPU]
    command = [sys.executable, "-c", WITHOUT_NUMBA.format(sabotage=sabotage, kinds=kinds)]
    environment = os.environ | {"SNNTORCHLITE_CACHE": str(tmp_path)}
    assert subprocess.check_output(command, env=environment, text=True).splitlines() == kinds


def test_private_names_stand_in_one_module():
    private = re.compile(r"\btorch(\.\w+)*\.(_[a-zA-Z]|fx\.experimental)|numba\.core")
    sources = Path(snn.__file__).parent.rglob("*.py")
    lines = (
        (path.name, line.partition("#")[0])
        for path in sources
        for line in path.open(encoding="utf-8")
    )
    assert {name for name, line in lines if private.search(line)} == {"_private_api.py"}
