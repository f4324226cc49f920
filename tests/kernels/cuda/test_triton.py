"""What can be shown of the CUDA kernels without a GPU."""

import types

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import snntorchlite as snn
from snntorchlite.kernels import fused, passes
from snntorchlite.kernels.cache import import_source
from snntorchlite.kernels.cuda import launcher as cuda
from snntorchlite.kernels.cuda import self_check
from snntorchlite.kernels.cuda.emitter import emit
from tests.kernels.random_steps import SEEDS, RandomNeuron
from tests.zoo import QIF, assert_fused_matches, every, results_and_gradients

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # numpy's, on masked lanes

TYPES = {"bool": "i1", "bfloat16": "bf16", "uint8": "u8"}
NUMPY_NAMES = {"atan": "arctan", "pow": "power", "div_rn": "divide", "sqrt_rn": "sqrt"}


class NumpyLibdevice:
    """The interpreter has no libdevice. The real one is linked in the tests that compile."""

    def __getattr__(self, name):
        from triton.runtime.interpreter import TensorHandle

        def call(*args):
            data = getattr(np, NUMPY_NAMES.get(name, name))(*(arg.handle.data for arg in args))
            return triton.language.tensor(TensorHandle(data, args[0].handle.dtype), args[0].type)

        return call


@pytest.fixture
def interpreted(monkeypatch):
    """Sends CPU tensors down the CUDA path, to Triton's interpreter. Yields the scans that ran."""
    from triton.runtime.interpreter import InterpretedFunction

    scans = {}

    def interpret(scan):
        plain = getattr(import_source(emit(scan)), scan.name).fn
        scope = plain.__globals__ | {"libdevice": NumpyLibdevice()}
        function = types.FunctionType(plain.__code__, scope)
        function.__annotations__ = plain.__annotations__
        scans[scan] = None
        return InterpretedFunction(function)

    monkeypatch.setitem(passes.LAUNCHERS, "cpu", "cuda")
    monkeypatch.setattr(cuda, "compiled", interpret)
    monkeypatch.setattr(self_check, "_faults", {})
    return scans


def assert_compiles(scan):
    from triton.backends.compiler import GPUTarget

    function = getattr(import_source(emit(scan)), scan.name)
    signature = dict.fromkeys(function.arg_names, "i32") | {"BLOCK": "constexpr"}
    for port in scan.ports:
        name = str(port.dtype).removeprefix("torch.")
        short = TYPES.get(name, name.replace("float", "fp").replace("int", "i"))
        signature[f"{port.name}_at"] = f"*{short}"
    source = triton.compiler.ASTSource(function, signature, {"BLOCK": cuda.BLOCK})
    for architecture in (80, 90):
        binary = triton.compile(source, GPUTarget("cuda", architecture, 32), cuda.OPTIONS)
        assert binary.asm["cubin"].startswith(b"\x7fELF")
        assert f"sm_{architecture}" in binary.asm["ptx"]


@every(lambda case: case.fuses)
def test_kernels_match_the_reference_and_compile(case, interpreted):
    module = case.build()
    with snn.backend("reference"):
        state = module.run(case.input(3, 27)).state
    assert_fused_matches(module, case.input(5, 27), state, list(state))
    assert {scan.name for scan in interpreted} >= {"forward", "backward"}
    for scan in interpreted:
        assert_compiles(scan)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_steps_match_the_reference_and_compile(seed, interpreted):
    dtype = (torch.float64, torch.float32)[seed % 2]
    assert_fused_matches(
        RandomNeuron(seed).to(dtype), torch.randn(3, 2, 3, 7, dtype=dtype), record=["u"]
    )
    assert_compiles(next(iter(interpreted)))


def test_half_precision_and_special_values(interpreted):
    x = torch.rand(4, 9) * 9
    x[1, :3] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    assert_fused_matches(QIF(), x.half(), final=False, tolerance=1e-2)
    for scan in interpreted:
        assert_compiles(scan)


@pytest.mark.parametrize("broken", ["forward", "backward"])
@pytest.mark.parametrize("fault", ["wrong", "failed"])
def test_a_bad_kernel_is_caught_on_first_use(broken, fault, interpreted, monkeypatch):
    launch = cuda.launch

    def sabotage(scans, buffers, steps, lanes):
        launch(scans, buffers, steps, lanes)
        if scans[-1].name == broken and fault == "failed":
            raise RuntimeError("ptxas is missing")
        if scans[-1].name == broken:
            buffers["output" if broken == "forward" else "grad_x"].add_(1)

    monkeypatch.setattr(cuda, "launch", sabotage)
    lif, x = snn.LIF.from_decay(0.9), torch.rand(5, 3, 7)
    with snn.backend("reference"):
        expected = results_and_gradients(lif, x)
    with pytest.warns(snn.SlowPathWarning, match=fault):
        torch.testing.assert_close(results_and_gradients(lif, x), expected)


def test_the_mnist_network_runs_on_them_in_chunks(interpreted, monkeypatch, digits):
    net = snn.models.ConvSpikeNet(image_size=6, dt=1.0, duration=16.0)
    images = digits.pixels[:2, 10:16, 10:16]
    with snn.backend("reference"):
        expected = net.hidden_counts(images)
    monkeypatch.setattr(net, "_event_path", lambda pixels: None)
    monkeypatch.setattr(snn.models.conv_spike, "_CHUNK_ELEMENTS", 16 * 192)
    with snn.backend("fused"):
        assert torch.equal(net.hidden_counts(images), expected)
    assert interpreted
    assert expected.sum() > 0


def test_the_launcher_keeps_every_buffer_on_the_gpu(monkeypatch):
    lif, first, seen = snn.LIF(), torch.zeros(6), []
    both, _ = fused.prepare(lif.step, first, lif.initial_state(first), ["v"], first.dtype)
    both.backward_scans(frozenset("x"), frozenset(["output"]))

    class Spy:
        def __getitem__(self, grid):
            return lambda *arguments, **_: seen.extend(a for a in arguments if torch.is_tensor(a))

    monkeypatch.setattr(cuda, "compiled", lambda scan: Spy())
    monkeypatch.setattr(torch.cuda, "device_of", lambda tensor: torch.no_grad())
    with FakeTensorMode():
        shapes = {"stream": (4, 6), "state": (6,), "uniform": ()}
        buffers = {
            name: torch.zeros(shapes[leaf.role], device="cuda")
            for name, leaf in zip(both.inputs, both.program.tape.leaves, strict=True)
        }
        results = both.forward(buffers)
        results |= both.backward(buffers | {"grad_output": results["output"]}, frozenset("x"))
    assert {tensor.device.type for tensor in (*seen, *results.values())} == {"cuda"}
