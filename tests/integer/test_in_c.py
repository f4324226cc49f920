"""The C code of an integer network gives the module's output bit for bit, and uses no float."""

import random
import re

import hypothesis
import pytest
import torch
from hypothesis import strategies as st
from torch import nn

import snntorchlite as snn
from scripts.benchmarks.c_runner import BOARD_FILES, CORTEX_M3, NO_FLOAT, STRICT, Runner, call
from snntorchlite import data
from tests.export.agreement import SANITIZED, needs_compiler
from tests.export.test_c_networks import LAYERS, lif
from tests.integer.networks import random_block, recurrent_network

pytestmark = needs_compiler


def with_extremes(x):
    """The samples, and more of them that saturate everything."""
    signs = x[:, :1].sign()
    extremes = [1000 * x[:, :1], 3e38 * signs, torch.inf * signs.abs(), -1e9 * signs.abs()]
    return torch.cat([x, *extremes, torch.nan * signs], 1)


@torch.no_grad()
def assert_equal_in_c(whole, x, folder):
    snn.export.to_c(whole, x, folder)
    x = with_extremes(x)
    results = Runner(folder, SANITIZED).run_sequences(x.unbind(1))
    expected = whole(x)
    in_c = torch.stack([result.values.view_as(expected[:, 0]) for result in results], 1)
    assert torch.equal(in_c, expected)


def check_random_network(seed, folder):
    torch.manual_seed(seed)
    chance = random.Random(seed)
    blocks = [random_block(chance) for _ in range(chance.randint(1, 3))]
    net, x = snn.Sequential(*blocks, snn.LeakyIntegrator()), torch.randn(15, 4, 3, 7)
    whole = snn.to_integer(net, x, chance.randint(2, 8), chance.choice([8, 12, 16, 24]))
    with snn.backend("reference"):  # compiling each random neuron would take most of the time
        assert_equal_in_c(whole, x, folder)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:these layers never fired")
@hypothesis.given(seed=st.integers(0, 10**6))
def test_random_networks_of_random_neurons(seed, tmp_path_factory):
    check_random_network(seed, tmp_path_factory.mktemp("c"))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(LAYERS) - {"upsample", "softmax", "activations"}))
def test_layers_between_neurons(name, tmp_path):
    net, x = snn.Sequential(lif(), LAYERS[name](), snn.LeakyIntegrator()), torch.rand(8, 2, 4, 7, 6)
    with snn.backend("reference"):
        whole = snn.to_integer(net.eval(), x)
        torch.testing.assert_close(whole(x), net(x), rtol=0, atol=0.02 * net(x).abs().max().item())
        assert_equal_in_c(whole, x, tmp_path)


@pytest.mark.slow
def test_a_network_whose_weights_have_all_grown_to_their_limit(tmp_path):
    x = torch.randn(30, 2, 5)
    whole = snn.to_integer(recurrent_network(), x, weight_bits=3)
    assert_equal_in_c(whole, x, tmp_path)
    for parameter in whole.parameters():
        parameter.data = 1e9 * parameter.data.abs()
    assert_equal_in_c(whole, x, tmp_path)


def test_weights_that_training_has_turned_into_nan_are_refused(tmp_path):
    x = torch.randn(30, 2, 5)
    whole = snn.to_integer(recurrent_network(), x)
    whole.dense.layer.weight.data[0, 0] = torch.nan
    with pytest.raises(ValueError, match="layer dense: its weights hold NaN"):
        snn.export.to_c(whole, x, tmp_path)


@pytest.mark.parametrize("bits", [2, 3, 8])
def test_weights_take_only_their_bits(bits, tmp_path):
    x = torch.rand(5, 2, 100)
    whole = snn.to_integer(snn.Sequential(nn.Linear(100, 80, bias=False)), x, bits)
    multipliers = 4 * 80
    assert snn.export.to_c(whole, x, tmp_path).flash - multipliers - 1000 * bits in (0, 1)


@pytest.mark.slow
def test_without_floats_nothing_of_them_is_left(tmp_path):
    net, (sound, rate) = snn.load("speech"), snn.speech_sample()
    x = net.encoder(sound, rate)[:, None]
    with snn.backend("reference"):
        snn.export.to_c(snn.to_integer(net, x, 4), x, tmp_path)
    source = call(["cc", "-E", "-P", NO_FLOAT, "model.c"], tmp_path)
    assert not re.search(r"\b(float|double)\b", source)
    for compiler in (["cc", *STRICT, NO_FLOAT], ["c++", "-Wall", "-Wextra", "-Werror", "-xc++"]):
        call([*compiler, "model.c", "model_selftest.c", "-o", "test"], tmp_path)
        assert "passed" in call([str(tmp_path / "test")], tmp_path)


def test_floats_around_an_integer_network_are_refused(tmp_path):
    x = torch.randn(9, 2, 5)
    mixture = snn.Sequential(snn.to_integer(recurrent_network(), x), nn.Linear(3, 3))
    with pytest.raises(ValueError, match="mixes floats with an integer network"):
        snn.export.to_c(mixture, x, tmp_path)


@pytest.mark.toolchains
@pytest.mark.parametrize(("name", "bits"), [("ecg", 8), ("speech", 4), ("mnist", 3)])
@torch.no_grad()
def test_a_core_with_no_floating_point_unit(name, bits, digits, tmp_path):
    net = snn.load(name)
    if name == "mnist":
        samples = digits.pixels[:3]
        x = (samples / 255).expand(10, -1, -1, -1)
    elif name == "speech":
        x = samples = net.encoder(*snn.speech_sample())[:, None]
    else:
        x = samples = (torch.rand(300, 2, 4) < 0.1).float()
    whole = snn.to_integer(net, samples, bits)
    snn.export.to_c(whole, samples, tmp_path)
    board = Runner(tmp_path, ["-O2", NO_FLOAT], CORTEX_M3)

    to_integers, to_floats = whole.layers[0], whole.layers[-1]
    integers = torch.cat([to_integers(x), torch.randint(-(2**31), 2**31, x[:, :1].shape)], 1)
    integers = integers.clamp(max=2**31 - 128)  # the highest float32 that an int32 holds
    results = board.run_sequences(integers.unbind(1))
    outputs = torch.stack([result.values.view(len(x), -1) for result in results], 1)
    expected = whole.layers(integers * to_integers.formats["output"].unit)
    assert torch.equal(to_floats(outputs.float()), expected)
    if name == "mnist":
        labels = [result.label for result in board.run_images(samples)]
        assert labels == whole.predict(samples).tolist() == digits.labels[:3].tolist()

    compile = [*CORTEX_M3.compiler, *STRICT, "-O2", NO_FLOAT]
    call([*compile, "-c", "model.c"], tmp_path)
    needed = call(["arm-none-eabi-nm", "-u", "model.o"], tmp_path).split()[1::2]
    assert set(needed) <= {"memcpy", "memmove", "memset"}  # GCC calls these for plain loops
    call([*compile, *BOARD_FILES, "model.o", "model_selftest.c", "-o", "test.elf"], tmp_path)
    assert "passed" in call([*CORTEX_M3.emulator, "-kernel", "test.elf"], tmp_path)


@pytest.mark.accuracy
def test_the_published_network_fits_40_kb_with_3_bit_weights(external, tmp_path):
    net = snn.load("paper")
    test = data.read_split(external / "data" / "MNIST", "test").take(slice(1000))
    samples = snn.mnist_sample("train")[0][:32]
    assert snn.export.to_c(snn.to_integer(net, samples, 3), samples, tmp_path).flash < 40_000
    results = Runner(tmp_path, ["-O3", "-march=native"]).run_images(test.pixels)
    correct = (torch.tensor([result.label for result in results]) == test.labels).sum()
    assert correct >= (snn.quantize(net, 3).predict(test.pixels) == test.labels).sum() - 5
