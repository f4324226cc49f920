"""What can be shown of the CUDA kernels without a GPU."""

import pytest
import torch

import snntorchlite as snn
from scripts.benchmarks.cuda_route import counting
from snntorchlite.core.kernel_dispatch import bind_kernel
from snntorchlite.kernels import program_cache
from snntorchlite.kernels.cuda import coupled_launcher
from snntorchlite.kernels.cuda import launcher as cuda
from snntorchlite.kernels.cuda.codegen import WIDE_INHIBITION_SOURCE, generate_source
from snntorchlite.kernels.disk_cache import import_source
from tests.kernels.random_steps import SEEDS, RandomNeuron
from tests.kernels.test_coupled import COUPLINGS, NEURONS, inhibited, recurrent
from tests.zoo import QIF, InPlace, assert_fused_matches, every, learned, results_and_gradients

triton = pytest.importorskip("triton")
# numpy warns of masked lanes.
pytestmark = [pytest.mark.triton, pytest.mark.filterwarnings("ignore::RuntimeWarning")]

TYPES = {"bool": "i1", "bfloat16": "bf16", "uint8": "u8"}


def assert_compiles(scan, feedback=None):
    function = getattr(import_source(generate_source(scan, feedback)), scan.name)
    pointers = {}
    for port in scan.ports:
        name = str(port.dtype).removeprefix("torch.")
        kind = "*" + TYPES.get(name, name.replace("float", "fp").replace("int", "i"))
        pointers[f"{port.name}_at"] = kind
        pointers |= {f"final_{port.name}_at": kind} if port.role == "carry" else {}
    if feedback:
        feedback_pointers = ("external_at", "weight_at", "bias_at", "initial_output_at")
        pointers |= dict.fromkeys(feedback_pointers, pointers[f"{feedback.input_port}_at"])
    block, options = (
        (coupled_launcher.MAX_BLOCK[feedback.kind], coupled_launcher.OPTIONS)
        if feedback
        else (cuda.BLOCK, cuda.OPTIONS)
    )
    assert_builds(function, pointers, {"BLOCK": block}, options)


def assert_builds(function, pointers, constants, options):
    from triton.backends.compiler import GPUTarget

    signature = (
        dict.fromkeys(function.arg_names, "i32") | pointers | dict.fromkeys(constants, "constexpr")
    )
    source = triton.compiler.ASTSource(function, signature, constants)
    for architecture in (75, 80, 90):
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
    for scan, feedback in interpreted:
        assert_compiles(scan, feedback)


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
    for scan, feedback in interpreted:
        assert_compiles(scan, feedback)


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


def test_the_launcher_keeps_every_buffer_on_the_gpu(monkeypatch, fake_cuda):
    lif, first, seen = snn.LIF(), torch.zeros(6), []
    both, _ = program_cache.trace_to_passes(
        lif.step, first, lif.initial_state(first), ["v"], first.dtype
    )
    both.backward_scans(frozenset("x"), frozenset(["output"]))

    class Spy:
        def __getitem__(self, grid):
            return lambda *arguments, **_: seen.extend(a for a in arguments if torch.is_tensor(a))

    monkeypatch.setattr(cuda, "load_kernel", lambda scan: Spy())
    monkeypatch.setattr(torch.cuda, "device_of", lambda tensor: torch.no_grad())
    with fake_cuda:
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
    monkeypatch.setattr(
        coupled_launcher, "MAX_BLOCK", dict.fromkeys(coupled_launcher.MAX_BLOCK, largest)
    )
    layer, x = couple(NEURONS[neuron](), 7), torch.rand(5, 2, 7)
    with snn.backend("reference"):
        state = layer.run(x).state
    assert_fused_matches(layer, x, state, list(state))
    assert any(feedback for _, feedback in interpreted) == (largest == 16)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_kernel_for_wide_inhibition_compiles(reverse):
    function = import_source(WIDE_INHIBITION_SOURCE).add_inhibition
    pointers = {name: "*fp32" for name in function.arg_names if name.endswith("_at")}
    assert_builds(function, pointers, {"REVERSE": reverse, "BLOCK": 1024}, coupled_launcher.OPTIONS)


@pytest.mark.parametrize(
    ("couple", "size", "each_step"),
    [(recurrent, 128, 0), (recurrent, 129, 2), (inhibited, 4096, 0), (inhibited, 4097, 2)],
)
def test_launches_for_each_step(couple, size, each_step):
    layer, counts = couple(snn.LIF.from_decay(0.9), size), []
    for steps in (2, 5, 15):
        x = torch.rand(steps, 2, size, requires_grad=True)
        with counting() as counter:
            output = layer(x)
            forward = counter.operations
            output.sum().backward()
        counts.append(torch.tensor([forward, counter.operations - forward]))
    assert (counts[2] - counts[1]).tolist() == [10 * each_step] * 2


def test_a_bad_coupled_kernel_is_caught_on_first_use(interpreted, monkeypatch):
    launch = coupled_launcher.launch
    monkeypatch.setattr(
        coupled_launcher,
        "launch",
        lambda s, b, loop: launch(s, b, loop._replace(weight=-loop.weight)),
    )
    layer, x = recurrent(snn.LIF.from_decay(0.9), 7), torch.rand(5, 2, 7)
    with snn.backend("reference"):
        expected = results_and_gradients(layer, x)
    with pytest.warns(snn.SlowPathWarning, match="wrong"):
        torch.testing.assert_close(results_and_gradients(layer, x), expected)


def test_a_bound_layer_is_one_launch_and_reads_nothing():
    lif, x = snn.LIF(refractory=2.0), torch.rand(5, 2, 7)
    with counting() as counter:
        call = bind_kernel(lif, x, None)
        counter.operations = counter.reads = 0
        call(x)
    assert (counter.operations, counter.reads) == (1, 0)


@pytest.mark.parametrize("drive", [0.0, 1e-3])
@pytest.mark.parametrize("threshold", [1.0, 5e4])
@pytest.mark.parametrize("broken", ["output", "grad_x"])
def test_the_trial_is_not_fooled_by_a_quiet_first_call(
    broken, threshold, drive, interpreted, monkeypatch
):
    launch = cuda.launch

    def silence(scans, buffers, like):
        launch(scans, buffers, like)
        if broken in buffers:
            buffers[broken].zero_()

    monkeypatch.setattr(cuda, "launch", silence)
    lif = snn.LIF.from_decay(0.9, v_threshold=threshold)
    x = torch.full((1, 2, 3), drive, requires_grad=True)
    with pytest.warns(snn.SlowPathWarning, match="wrong"):
        lif(x).backward(torch.zeros_like(x))


def test_the_trial_passes_a_gradient_that_is_truly_zero(interpreted):
    class Cancelling(QIF):
        def __init__(self):
            super().__init__()
            self.shift = learned(0.3)

        def step(self, x, state):
            return super().step((x + self.shift) * 3 - self.shift * 2 - self.shift, state)

    neuron = Cancelling()
    with snn.backend("fused"):
        neuron(torch.rand(9, 4, 50) * 3).sum().backward()
    assert neuron.shift.grad.abs() < 1e-3


def test_the_trial_leaves_the_callers_state_and_random_numbers_alone(interpreted):
    neuron, x, state = InPlace(), torch.rand(6, 2, 5), {"v": torch.full((2, 5), 0.25)}
    draws = torch.get_rng_state()
    with snn.backend("fused"):
        neuron.run(x, state)
    assert (state["v"] == 0.25).all()
    assert torch.equal(torch.get_rng_state(), draws)
