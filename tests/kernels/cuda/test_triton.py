"""What can be shown of the CUDA kernels without a GPU."""

import re
import types

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import snntorchlite as snn
from snntorchlite.kernels import passes, programs
from snntorchlite.kernels.cache import import_source
from snntorchlite.kernels.cuda import coupled, self_check
from snntorchlite.kernels.cuda import launcher as cuda
from snntorchlite.kernels.cuda.emitter import OTHERS, emit
from tests.kernels.random_steps import SEEDS, RandomNeuron
from tests.kernels.test_coupled import COUPLINGS, NEURONS, inhibited, recurrent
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

    def interpret(scan, closed=None):
        scans[scan, closed] = None
        return interpreted_function(getattr(import_source(emit(scan, closed)), scan.name).fn)

    def interpreted_function(plain):
        scope = plain.__globals__ | {"libdevice": NumpyLibdevice()}
        function = types.FunctionType(plain.__code__, scope)
        function.__annotations__ = plain.__annotations__
        return InterpretedFunction(function)

    # Triton's own library, such as tl.sum, was not made for the interpreter when it was imported.
    monkeypatch.setattr(
        triton.JITFunction,
        "__call__",
        lambda f, *a, **k: InterpretedFunction(f.fn).rewrite()(*a, **k),
    )
    monkeypatch.setitem(passes.LAUNCHERS, "cpu", "cuda")
    monkeypatch.setattr(cuda, "compiled", interpret)
    others = interpreted_function(import_source(OTHERS).others.fn)
    monkeypatch.setattr(coupled, "others_kernel", lambda: others)
    monkeypatch.setattr(self_check, "_faults", {})
    return scans


def assert_compiles(scan, closed=None):
    function = getattr(import_source(emit(scan, closed)), scan.name)
    pointers = {}
    for port in scan.ports:
        name = str(port.dtype).removeprefix("torch.")
        pointers[f"{port.name}_at"] = "*" + TYPES.get(
            name, name.replace("float", "fp").replace("int", "i")
        )
    if closed:
        own = ("source_at", "weight_at", "bias_at", "before_at")
        pointers |= dict.fromkeys(own, pointers[f"{closed.entry}_at"])
    block, options = (
        (coupled.LARGEST[closed.kind], coupled.OPTIONS) if closed else (cuda.BLOCK, cuda.OPTIONS)
    )
    assert_builds(function, pointers, {"BLOCK": block}, options)


def assert_builds(function, pointers, constants, options):
    from triton.backends.compiler import GPUTarget

    signature = (
        dict.fromkeys(function.arg_names, "i32") | pointers | dict.fromkeys(constants, "constexpr")
    )
    source = triton.compiler.ASTSource(function, signature, constants)
    for architecture in (80, 90):
        binary = triton.compile(source, GPUTarget("cuda", architecture, 32), options)
        assert binary.asm["cubin"].startswith(b"\x7fELF")
        assert f"sm_{architecture}" in binary.asm["ptx"]


@every(lambda case: case.fuses)
def test_kernels_match_the_reference_and_compile(case, interpreted):
    module = case.build()
    with snn.backend("reference"):
        state = module.run(case.input(3, 27)).state
    assert_fused_matches(module, case.input(5, 27), state, list(state))
    assert {scan.name for scan, _ in interpreted} >= {"forward", "backward"}
    for scan, closed in interpreted:
        assert_compiles(scan, closed)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_steps_match_the_reference_and_compile(seed, interpreted):
    dtype = (torch.float64, torch.float32)[seed % 2]
    assert_fused_matches(
        RandomNeuron(seed).to(dtype), torch.randn(3, 2, 3, 7, dtype=dtype), record=["u"]
    )
    assert_compiles(*next(iter(interpreted)))


def test_half_precision_and_special_values(interpreted):
    x = torch.rand(4, 9) * 9
    x[1, :3] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    assert_fused_matches(QIF(), x.half(), final=False, tolerance=1e-2)
    for scan, closed in interpreted:
        assert_compiles(scan, closed)


@pytest.mark.parametrize("broken", ["forward", "backward"])
@pytest.mark.parametrize("fault", ["wrong", "failed"])
def test_a_bad_kernel_is_caught_on_first_use(broken, fault, interpreted, monkeypatch):
    launch = cuda.launch

    def sabotage(scans, buffers, like):
        launch(scans, buffers, like)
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
    both, _ = programs.prepare(lif.step, first, lif.initial_state(first), ["v"], first.dtype)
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


@COUPLINGS
@pytest.mark.parametrize("largest", [16, 4])
@pytest.mark.parametrize("neuron", ["learned", "graded"])
def test_coupled_layers_in_one_launch_and_step_by_step(
    neuron, largest, couple, interpreted, monkeypatch
):
    monkeypatch.setattr(coupled, "LARGEST", dict.fromkeys(coupled.LARGEST, largest))
    layer, x = couple(NEURONS[neuron](), 7), torch.rand(5, 2, 7)
    with snn.backend("reference"):
        state = layer.run(x).state
    assert_fused_matches(layer, x, state, list(state))
    assert any(closed for _, closed in interpreted) == (largest == 16)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_kernel_for_wide_inhibition_compiles(reverse):
    function = import_source(OTHERS).others
    pointers = {name: "*fp32" for name in function.arg_names if name.endswith("_at")}
    assert_builds(function, pointers, {"REVERSE": reverse, "BLOCK": 1024}, coupled.OPTIONS)


@pytest.mark.parametrize(
    ("couple", "size", "each_step"),
    [(recurrent, 128, 0), (recurrent, 129, 2), (inhibited, 4096, 0), (inhibited, 4097, 2)],
)
def test_launches_for_each_step(couple, size, each_step, monkeypatch):
    launches = []

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            launches.extend(
                [] if func.is_view or re.search("empty|set_|resize_", str(func)) else [func]
            )
            return func(*args, **(kwargs or {}))

        def __getitem__(self, grid):
            return lambda *_, **__: launches.append(grid)

    layer = couple(snn.LIF.from_decay(0.9), size)
    monkeypatch.setitem(passes.LAUNCHERS, "cpu", "cuda")
    monkeypatch.setattr(self_check, "fault", lambda *_: None)
    monkeypatch.setattr(cuda, "compiled", lambda *_: Counting())
    monkeypatch.setattr(coupled, "others_kernel", Counting)
    counts = []
    for steps in (2, 5, 15):
        x = torch.rand(steps, 2, size, requires_grad=True)
        with Counting():
            output = layer(x)
            forward = len(launches)
            output.sum().backward()
        counts.append(torch.tensor([forward, len(launches) - forward]))
        launches.clear()
    assert (counts[2] - counts[1]).tolist() == [10 * each_step] * 2


def test_a_bad_coupled_kernel_is_caught_on_first_use(interpreted, monkeypatch):
    launch = coupled.launch
    monkeypatch.setattr(
        coupled, "launch", lambda s, b, loop: launch(s, b, loop._replace(weight=-loop.weight))
    )
    layer, x = recurrent(snn.LIF.from_decay(0.9), 7), torch.rand(5, 2, 7)
    with snn.backend("reference"):
        expected = results_and_gradients(layer, x)
    with pytest.warns(snn.SlowPathWarning, match="wrong"):
        torch.testing.assert_close(results_and_gradients(layer, x), expected)
