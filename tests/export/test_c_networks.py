"""Exported C computes what PyTorch does, under the address and undefined-behaviour sanitizers."""

import random

import hypothesis
import pytest
import torch
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

import snntorchlite as snn
from scripts.benchmarks.c_runner import Runner
from tests import zoo
from tests.conversion.test_convert import FORWARDS, Written, samples
from tests.export.agreement import (
    SANITIZED,
    assert_c_matches,
    needs_compiler,
    run_in_c,
)
from tests.kernels.random_steps import SEEDS, RandomNeuron

pytestmark = needs_compiler


def lif():
    return snn.LIF.from_decay(0.8, v_threshold=0.5)


def with_statistics(norm):
    norm.running_mean.normal_(0, 0.2)
    norm.running_var.uniform_(0.3, 1)
    norm.weight.data.uniform_(0.5, 2)
    return norm


@pytest.mark.slow
@zoo.every(lambda case: case is not zoo.CASES["perceptron"])
def test_every_module_of_the_library(case, tmp_path):
    assert_c_matches(case.build(), case.input(40, 3), tmp_path)


class Joined(nn.Module):
    """A skip around a block, or the block's output concatenated with its input and projected."""

    def __init__(self, block, concatenates):
        super().__init__()
        self.block = block
        self.projection = nn.Linear(14, 7) if concatenates else None

    def forward(self, x):
        if self.projection is None:
            return self.block(x) + x
        return self.projection(torch.cat([self.block(x), x], -1))


def random_block(chance, depth=0):
    """A module from [T, batch, 3, 7] to the same shape."""

    def neuron():
        return RandomNeuron(chance.randrange(100))

    blocks = [
        lambda: snn.Sequential(nn.Linear(7, 7), neuron()),
        lambda: snn.Sequential(
            nn.Conv1d(3, 3, 3, padding=1), with_statistics(nn.BatchNorm1d(3)), neuron()
        ),
        lambda: snn.Sequential(nn.MaxPool1d(3, 1, 1), neuron(), snn.DoubleExponential()),
        lambda: snn.Sequential(nn.AvgPool1d(3, 1, 1), snn.Delay(chance.randint(1, 4)), neuron()),
        lambda: snn.Recurrent(neuron(), nn.Linear(7, 7, bias=False)),
        lambda: snn.LateralInhibition(neuron(), -0.2),
    ]
    if depth < 2:
        blocks.append(lambda: Joined(random_block(chance, depth + 1), concatenates=False))
        blocks.append(lambda: Joined(random_block(chance, depth + 1), concatenates=True))
    return chance.choice(blocks)()


def check_random_network(seed, folder):
    torch.manual_seed(seed)
    chance = random.Random(seed)
    blocks = [random_block(chance) for _ in range(chance.randint(1, 3))]
    net = snn.Sequential(*blocks, snn.LeakyIntegrator())
    assert_c_matches(net, torch.randn(15, 4, 3, 7), folder)


@hypothesis.settings(max_examples=3)
@hypothesis.given(seed=st.integers(0, 10**6))
def test_random_networks_of_random_neurons(seed, tmp_path_factory):
    check_random_network(seed, tmp_path_factory.mktemp("c"))


@pytest.mark.slow
@hypothesis.given(seed=st.integers(0, 10**6))
def test_many_more_random_networks(seed, tmp_path_factory):
    check_random_network(seed, tmp_path_factory.mktemp("c"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_every_operation_of_a_step(seed, tmp_path):
    assert_c_matches(RandomNeuron(seed), torch.randn(20, 4, 3, 7), tmp_path, ["-O2"])


LAYERS = {
    "strided": lambda: nn.Conv2d(4, 6, (3, 2), (2, 1), (1, 2), (1, 2), groups=2),
    "same": lambda: nn.Conv2d(4, 2, 3, padding="same", dilation=2, bias=False),
    "reflecting": lambda: nn.Conv2d(4, 2, 3, padding=1, padding_mode="reflect"),
    "transposed": lambda: nn.ConvTranspose2d(4, 6, 3, 2, 1, 1, groups=2),
    "volume": lambda: nn.Sequential(nn.Unflatten(1, (2, 2)), nn.Conv3d(2, 3, 2)),
    "max-pool": lambda: nn.MaxPool2d(3, 2, 1, ceil_mode=True),
    "dilated-pool": lambda: nn.MaxPool2d(2, 1, 1, dilation=2),
    "mean-pool": lambda: nn.AvgPool2d(3, 2, 1, ceil_mode=True, count_include_pad=False),
    "adaptive-pool": lambda: nn.AdaptiveAvgPool2d((3, 2)),
    "upsample": lambda: nn.Upsample(scale_factor=2, mode="bilinear"),
    "padding": lambda: nn.ZeroPad2d((1, 0, 2, 1)),
    "batch-norm": lambda: with_statistics(nn.BatchNorm2d(4)),
    "softmax": lambda: nn.Softmax(2),
    "activations": lambda: nn.Sequential(nn.Conv2d(4, 4, 1), nn.ReLU(), nn.Tanh()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYERS)
def test_layers_between_neurons(name, tmp_path):
    net = snn.Sequential(lif(), LAYERS[name](), snn.LeakyIntegrator())
    assert assert_c_matches(net, torch.rand(8, 2, 4, 7, 6), tmp_path).std() > 0


def test_a_forward_of_the_users_own(tmp_path):
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv, self.norm = nn.Conv2d(2, 4, 3), with_statistics(nn.BatchNorm2d(4))
            self.lif, self.delay = lif(), snn.Delay(2.0)
            self.loop = snn.Recurrent(lif(), nn.Linear(32, 32))
            self.output = nn.Linear(32, 3)

        def forward(self, x):
            maps = self.norm(self.conv(x.flatten(0, 1)))
            spikes = self.lif(F.max_pool2d(maps, 2).unflatten(0, x.shape[:2])).flatten(2)
            both = torch.cat([spikes, self.delay(spikes)], 2)
            return self.output(self.loop(both) + both)

    assert assert_c_matches(Net(), torch.randn(20, 3, 2, 6, 6), tmp_path).std(0).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", FORWARDS)
def test_converted_networks(name, tmp_path):
    net = snn.convert(Written(FORWARDS[name]), samples(), steps=200)
    assert_c_matches(net, samples(3).expand(10, -1, -1, -1, -1), tmp_path)


class Noisy(snn.Neuron):
    def __init__(self, draw):
        super().__init__()
        self.draw = draw

    def initial_state(self, x):
        return {}

    def step(self, x, state):
        return x + self.draw(x), state


def test_uniform_noise_is_that_of_torch_with_the_seed_0(tmp_path):
    output = run_in_c(Noisy(torch.rand_like), torch.zeros(300, 1, 5), tmp_path)
    expected = torch.rand(300, 1, 5, generator=torch.Generator().manual_seed(0))
    assert torch.equal(output, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "mean", "variance"),
    [
        (torch.randn_like, 0, 1),
        (lambda x: torch.bernoulli(torch.full(x.shape, 0.2)), 0.2, 0.16),
        (lambda x: torch.poisson(torch.full(x.shape, 3.0)), 3, 3),
        (lambda x: torch.randint(2, 6, x.shape), 3.5, 1.25),
    ],
    ids=["normal", "bernoulli", "poisson", "whole"],
)
def test_other_noise_has_its_distribution(draw, mean, variance, tmp_path):
    output = run_in_c(Noisy(draw), torch.zeros(2000, 1, 20), tmp_path)
    assert output.mean().item() == pytest.approx(mean, abs=0.04)
    assert output.var().item() == pytest.approx(variance, rel=0.05)


def test_nan_and_huge_inputs_cause_no_undefined_behaviour(tmp_path):
    net = snn.Sequential(nn.Linear(5, 5), snn.IntegerLIF(), nn.Linear(5, 2))
    snn.export.to_c(net, torch.rand(4, 1, 5), tmp_path)
    x = torch.tensor([torch.nan, torch.inf, -torch.inf, 3e38, -3e38]).diag()
    (result,) = Runner(tmp_path, SANITIZED).run_sequences([x])
    assert result.values.shape == (10,)


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_modes_and_dtype_change_nothing(mode, tmp_path):
    net, x = snn.Sequential(nn.Linear(3, 4), lif(), snn.Dropout(0.5)), torch.rand(9, 2, 3)
    snn.export.to_c(net, x, tmp_path / "plain")
    random_state = torch.get_rng_state()
    net.double()
    with mode():
        snn.export.to_c(net, x.double(), tmp_path / "other")
    texts = [(tmp_path / name / "model.c").read_text() for name in ("plain", "other")]
    assert texts[0] == texts[1]
    assert net.training and net[0].weight.dtype == torch.float64
    assert torch.equal(torch.get_rng_state(), random_state)
