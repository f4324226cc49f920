import copy
import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import snntorchlite as snn
from snntorchlite.kernels import program_cache
from tests.kernels.random_steps import SEEDS, RandomNeuron
from tests.zoo import QIF, assert_fused_matches, learned

DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)]


class Stepping(snn.Neuron):
    """A neuron whose potential follows `update(x, v)`."""

    def __init__(self, update):
        super().__init__()
        self.update = update

    def initial_state(self, x):
        return {"v": torch.zeros_like(x)}

    def step(self, x, state):
        v = self.update(x, state["v"])
        return self.spike(v - 1), {"v": v}


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("seed", SEEDS)
def test_random_steps_match_the_reference(seed, device):
    neuron = RandomNeuron(seed).to(device, torch.float64)
    x = torch.randn(6, 5, 3, 7, dtype=torch.float64, device=device)
    state = neuron.run(x.flip(0), record=["u", "count"]).state
    assert_fused_matches(neuron, x, state, ["u", "count"])


@given(steps=st.integers(1, 40), batch=st.integers(1, 70), width=st.integers(2, 131))
def test_awkward_sizes(steps, batch, width):
    lif = snn.LIF(
        nn.Parameter(torch.rand(width) * 9 + 1), v_threshold=learned(0.3), detach_reset=False
    )
    assert_fused_matches(lif, torch.rand(steps, batch, width), final=False, tolerance=1e-3)


def test_the_thread_count_changes_nothing(threads):
    lif, x = snn.LIF.from_decay(0.9), torch.rand(50, 9, 1237, requires_grad=True)
    runs = []
    for count in (1, 2, 5):
        threads(count)
        spikes = lif(x)
        runs.append((spikes, *torch.autograd.grad(spikes.sum(), x)))
    assert_close(runs[1:], runs[:1] * 2, rtol=0, atol=0)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("build", [QIF, lambda: snn.LIF(v_floor=-1.0, refractory=2.0)])
def test_nan_and_infinity_travel_as_in_the_reference(build, final, device):
    x = torch.rand(6, 18) * 9
    for lane in range(18):
        x[lane // 3, lane] = (math.nan, math.inf, -math.inf)[lane % 3]
    assert_fused_matches(build().to(device), x.to(device), final=final)


@pytest.mark.parametrize(
    "name", ["exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "atan", "sigmoid", "sqrt"]
)
def test_float32_functions_are_accurate(name):
    function, sizes = getattr(torch, name), torch.logspace(-30, 6, 5001)
    special = torch.tensor([0, 1, -1, math.inf, -math.inf, math.nan, 88.5, -87])
    x = torch.cat([sizes, -sizes, torch.linspace(-20, 20, 5001), special])
    with snn.backend("fused"), torch.no_grad():
        result = Stepping(lambda x, v: function(x)).run(x[None]).state["v"]
    assert_close(result, function(x.double()).float(), rtol=5e-7, atol=1e-37, equal_nan=True)


def test_half_precision_gradients():
    for dtype in (torch.bfloat16, torch.float16):
        assert_fused_matches(
            snn.LIF.from_decay(0.9), torch.rand(9, 33).to(dtype), final=False, tolerance=1e-2
        )


def test_noise_fuses_and_follows_the_seed():
    noisy = Stepping(lambda x, v: 0.8 * v + x * torch.rand(x.shape) + 0.3 * torch.randn_like(v))
    assert_fused_matches(noisy, torch.rand(9, 4, 33))


def test_parameters_alone_are_worked_on_once_a_run():
    calls, matrix = [], torch.rand(4, 4)

    def update(x, v):
        calls.append(None)
        return v * torch.linalg.svdvals(matrix).reciprocal().clamp(max=0.9) + x

    neuron, x = Stepping(update), torch.rand(50, 2, 4)
    assert_fused_matches(neuron, x)
    calls.clear()
    neuron.run(x)
    calls.clear()
    neuron.run(x)
    assert len(calls) == 1


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, grad):
        return -grad


def counting():
    count = iter(range(10**6))
    return lambda x, v: v + x * (next(count) % 2)


@pytest.mark.parametrize(
    ("update", "named"),
    [
        (lambda x, v: v @ torch.eye(4) + x, "matmul"),
        (lambda x, v: nn.functional.linear(v, torch.eye(4)) + x, "linear"),
        (lambda x, v: v + x if v.max() < 3 else x, "max"),
        (lambda x, v: v - v.mean() + x, "mean"),
        (lambda x, v: v.flip(0) + x, "flip"),
        (lambda x, v: v[:1] + x, "getitem"),
        (lambda x, v: torch.stack([v, x]).sum(0), "stack"),
        (lambda x, v: torch.erf(v) + x, "erf"),
        (lambda x, v: v + torch.bernoulli(x), "bernoulli"),
        (lambda x, v: Reversed.apply(v) + x, "Function|device"),
    ],
)
def test_a_step_that_cannot_fuse_warns_once_with_the_cause(update, named):
    neuron, x = Stepping(update), torch.rand(5, 4, 4)
    torch.manual_seed(1)
    with snn.backend("reference"):
        expected = neuron(x)
    torch.manual_seed(1)
    with pytest.warns(snn.SlowPathWarning, match=named) as caught:
        assert torch.equal(neuron(x), expected)
        neuron(x)
    assert len(caught) == 1
    with snn.backend("fused"), pytest.raises(snn.FusionError, match=named):
        neuron(x)


def test_branches_on_data_and_hidden_counters_are_refused():
    for update, named in (
        (lambda x, v: x if v > 1 else v + x, "branches on data"),
        (counting(), "differs from call to call"),
    ):
        with snn.backend("fused"), pytest.raises(snn.FusionError, match=named):
            Stepping(update)(torch.rand(5, 1))


def test_a_bug_in_a_step_shows_as_itself():
    with pytest.raises(ZeroDivisionError):
        Stepping(lambda x, v: x * (1 / 0))(torch.rand(2, 2))


def test_second_order_gradients_fall_back_with_a_warning():
    lif, x = snn.LIF(learned(3.0)), (torch.rand(6, 4) * 3).requires_grad_()

    def penalty_gradients():
        (slope,) = torch.autograd.grad(lif(x).sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), [x, lif.tau_mem])

    with snn.backend("reference"):
        expected = penalty_gradients()
    with pytest.warns(snn.SlowPathWarning, match="second-order"):
        assert_close(penalty_gradients(), expected, rtol=1e-4, atol=1e-5)


def test_checkpointing_inference_mode_and_anomaly_detection():
    neuron, x = Stepping(lambda x, v: 0.71 * v + x), torch.rand(6, 4, requires_grad=True)
    with torch.autograd.set_detect_anomaly(True):
        gradient = torch.autograd.grad(checkpoint(neuron, x, use_reentrant=False).sum(), x)
    with torch.inference_mode():
        spikes = neuron(x)
    with snn.backend("reference"):
        assert_close((spikes, gradient), (neuron(x), torch.autograd.grad(neuron(x).sum(), x)))


def test_only_the_input_is_kept_for_the_backward_pass():
    x, kept = torch.rand(20, 8, 100, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
        snn.LIF.from_decay(0.9)(x)
    assert sum(tensor.untyped_storage().nbytes() for tensor in kept) <= x.nbytes + 32


def test_the_source_can_be_printed():
    lif, x = snn.LIF(), torch.rand(2, 3)
    assert "def forward(" in lif.kernel_source(x)
    assert "@triton.jit" in lif.kernel_source(x, "cuda")
    compile(lif.kernel_source(x), "kernel", "exec")


def test_an_unknown_backend_is_refused():
    with pytest.raises(ValueError, match="auto, fused, reference"), snn.backend("fast"):
        pass


def test_noise_and_counters_that_the_tracer_cannot_see_are_refused():
    counter, sigma = torch.zeros(()), learned(1.0)
    Stepping(lambda x, v: x + sigma.detach().expand(x.shape))(torch.rand(2, 3))  # the same tape
    for update in (
        lambda x, v: x + torch.from_numpy(np.random.rand(3)).float(),
        lambda x, v: x + counter.add_(1),
        lambda x, v: x + torch.normal(0.0, sigma.expand(x.shape)),
        lambda x, v: x.sum_to_size(1) + v,
    ):
        with snn.backend("fused"), pytest.raises(snn.FusionError):
            Stepping(update)(torch.rand(2, 3))


@pytest.mark.parametrize("backend", ["fused", "reference"])
def test_a_step_that_works_in_place(backend):
    state = {"v": torch.zeros(1)}
    with snn.backend(backend), torch.no_grad():
        out = Stepping(lambda x, v: v.add_(x)).run(torch.ones(3, 1), state, ["v"])
    assert (out.traces["v"][:, 0].tolist(), state["v"].item()) == ([1, 2, 3], 0)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda lif: lif,
        partial(snn.LateralInhibition, weight=-0.01),
        lambda lif: snn.Recurrent(lif, nn.Linear(40, 40)),
    ],
)
def test_no_call_is_served_a_stale_kernel(wrap, monkeypatch):
    lif, x, gain = snn.LIF(3.0, 3.0), torch.rand(9, 40, requires_grad=True), [1.0]
    layer, integrate = wrap(lif), snn.LIF._integrate

    def patched(self, v, x):
        return integrate(self, v, x * gain[0])

    for change in (
        lambda: None,
        lambda: lif.v_threshold.data.fill_(0.5),
        lambda: lif.tau_mem.numpy().fill(6.0),
        lambda: setattr(lif, "v_rest", 0.2),
        lambda: setattr(lif, "refractory", 2.0),
        lambda: setattr(lif, "v_floor", 0.3),
        lambda: setattr(lif, "surrogate", snn.surrogate.ArcTan(5.0)),
        lambda: monkeypatch.setattr(snn.surrogate.ArcTan, "__call__", lambda _, x: x.abs()),
        lambda: setattr(lif, "surrogate", snn.surrogate.Triangle()),
        lambda: monkeypatch.setattr(snn.LIF, "_integrate", patched),
        lambda: gain.insert(0, 2.0),
        monkeypatch.undo,
        lambda: setattr(lif, "_integrate", partial(patched, lif)),
        lambda: gain.insert(0, 1.0),
    ):
        change()
        for _ in range(2):
            outputs = layer(x), snn.backend("reference")(layer)(x)
            pairs = ((y, torch.autograd.grad(y.sum(), [x, *layer.parameters()])) for y in outputs)
            assert_close(*pairs, rtol=1e-3, atol=1e-3)
            for parameter in layer.parameters():
                parameter.data *= 0.9


def test_a_built_in_neuron_is_not_traced_again(monkeypatch):
    lif = copy.deepcopy(snn.LIF.from_decay(0.9))
    lif(torch.rand(3, 4))
    monkeypatch.setattr(program_cache, "trace", None)
    assert lif(torch.ones(7, 4)).all()


def test_pooled_memory_is_used_again_but_never_under_an_alias():
    lif, x = snn.LIF.from_decay(0.9), torch.ones(8, 10_007)
    kept = [lif(x).detach(), lif(x).numpy(), lif(x).untyped_storage(), lif(x)[2:]]
    address = lif(0 * x).data_ptr()
    assert lif(0 * x).data_ptr() == address
    assert all(
        torch.as_tensor(alias).any() for alias in (*kept[:2], kept[3], torch.empty(0).set_(kept[2]))
    )


def test_an_output_that_is_changed_in_place_later_keeps_each_steps_value():
    class Summing(QIF):
        def step(self, x, state):
            state["v"] += x
            return state["v"], state

    for name in ("fused", "reference"):
        with snn.backend(name):
            assert Summing()(torch.ones(3, 1)).flatten().tolist() == [1, 2, 3]
