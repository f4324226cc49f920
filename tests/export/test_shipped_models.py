"""The shipped models as C, on this computer and on an emulated Cortex-M4."""

import pytest
import torch

import snntorchlite as snn
from scripts.benchmarks import c_runner
from scripts.benchmarks.c_runner import CORTEX_M4, Runner, call
from snntorchlite import data
from snntorchlite.runs.progress_observer import Observer
from snntorchlite.training.checkpoint import locate_model, read_checkpoint
from snntorchlite.training.read_data import read_test_data
from tests.export.agreement import SANITIZED, needs_compiler

pytestmark = needs_compiler

FASTEST = ["-O3", "-march=native"]


def read_test_set(name, path):
    recipe, _, progress, *_ = read_checkpoint(locate_model(name))
    return read_test_data(path, recipe, progress, Observer())


def labels_of(results):
    return torch.tensor([result.label for result in results])


def assert_agrees(in_c, in_pytorch, labels, least=0.995):
    same = (in_c == in_pytorch).double().mean()
    accuracies = [(predicted == labels).double().mean() for predicted in (in_c, in_pytorch)]
    print(f"the same label for {same:.3%}; accuracies {accuracies[0]:.3%}, {accuracies[1]:.3%}")
    assert same >= least
    assert abs(accuracies[0] - accuracies[1]) <= 0.001


@pytest.mark.slow
@pytest.mark.parametrize("readout", ["count", "first_spike", "correlation"])
def test_each_readout_of_the_mnist_network(readout, digits, tmp_path):
    net, images = snn.load("mnist"), digits.pixels[:12]
    net.readout = readout
    snn.export.to_c(net, images, tmp_path)
    assert torch.equal(labels_of(Runner(tmp_path).run_images(images)), net.predict(images))
    assert labels_of(Runner(tmp_path).run_images(0 * images[:1])).tolist() == [-1]


@pytest.mark.parametrize("spikes", [False, True])
def test_the_filter_bank_at_several_sample_rates(spikes, tmp_path):
    encoder = snn.SoundEncoder(bands=12, spikes=spikes)
    net = snn.models.SequenceNet(12, 2, hidden=[4], encoder=encoder)
    snn.export.to_c(net, torch.rand(5, 1, 12), tmp_path)
    runner = Runner(tmp_path, SANITIZED)
    sound = (20_000 * snn.speech_sample()[0]).short()
    for rate in (8000, 22_050, 48_000):
        levels, silence, nothing = runner.run_sounds([sound, 0 * sound, sound[:0]], rate)
        errors = (levels.values - encoder(sound.float(), rate).flatten()).abs()
        assert errors.mean() < (0.01 if spikes else 1e-4)
        assert not silence.values.any() and nothing.label == -1
    assert not runner.run_sounds([sound], 96_000)[0].values.numel()


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("mnist", 10_000),
        ("paper", 1000),
        ("decay", 1000),
        ("learned", 1000),
        ("wide", 1000),
        ("deep", 1000),
        ("fashion", 1000),
    ],
)
def test_agreement_on_test_images(name, count, external, tmp_path):
    folder = external / "data" / ("FashionMNIST" if name == "fashion" else "MNIST")
    net, test = snn.load(name), data.read_split(folder, "test").take(slice(count))
    snn.export.to_c(net, test.pixels[:3], tmp_path)
    in_c = labels_of(Runner(tmp_path, FASTEST).run_images(test.pixels))
    assert_agrees(in_c, net.predict(test.pixels), test.labels)


@pytest.mark.accuracy
def test_the_stdp_network_is_as_accurate_with_the_random_spikes_of_c(digits, tmp_path):
    net, test = snn.load("stdp"), digits.take(slice(500))
    snn.export.to_c(net, test.pixels[:3], tmp_path)
    in_c = labels_of(Runner(tmp_path, FASTEST).run_images(test.pixels))
    accuracies = [(own == test.labels).double().mean() for own in (in_c, net.predict(test.pixels))]
    assert accuracies[0] > accuracies[1] - 0.025


@pytest.mark.accuracy
def test_agreement_on_every_step_of_ecg(external, tmp_path):
    net = snn.load("ecg")
    x, _, labels = read_test_set("ecg", external / "data" / "ECG").batch(slice(None))
    snn.export.to_c(net, x, tmp_path)
    results = Runner(tmp_path).run_sequences(x.unbind(1))
    in_c = torch.stack([result.values.view(len(x), -1).argmax(1) for result in results], 1)
    is_labelled = labels >= 0
    assert_agrees(in_c[is_labelled], net.predict(x)[is_labelled], labels[is_labelled], least=0.99)


@pytest.mark.accuracy
def test_agreement_on_spoken_digits(external, tmp_path):
    net, test = snn.load("speech"), read_test_set("speech", external / "data" / "FSDD")
    x, lengths, labels = test.batch(slice(None))
    snn.export.to_c(net, x, tmp_path)
    results = Runner(tmp_path).run_sequences(map(torch.from_numpy, test.items))
    assert_agrees(labels_of(results), net.predict(x, lengths), labels)


@pytest.mark.toolchains
@pytest.mark.parametrize("name", ["ecg", "speech", "mnist"])
def test_the_emulated_board_gives_the_hosts_answers(name, digits, tmp_path):
    """The board's linker script allows 256 kB of RAM and 1 MB of flash."""
    net = snn.load(name)
    sound, rate = snn.speech_sample()
    if name == "mnist":
        example = digits.pixels[:4]
    elif name == "speech":
        example = net.encoder(sound, rate)[:, None]
    else:
        example = (torch.rand(500, 3, 4) < 0.1).float()
    snn.export.to_c(net, example, tmp_path)

    def run(runner):
        if name == "mnist":
            return runner.run_images(example)
        if name == "speech":
            return runner.run_sounds([(32767 * sound).short()], rate)
        return runner.run_sequences(example.unbind(1))

    # GCC fuses no multiplication with an addition in ISO C, so only libm can differ.
    for host, board in zip(
        run(Runner(tmp_path)), run(Runner(tmp_path, board=CORTEX_M4)), strict=True
    ):
        assert board.label == host.label >= 0
        tolerance = 1e-3 if name == "speech" else 0
        torch.testing.assert_close(board.values, host.values, rtol=0, atol=tolerance)
    flash, ram = c_runner.measure_board_memory(tmp_path, CORTEX_M4)
    assert flash < 1_000_000 and ram < 256_000

    files = [*c_runner.BOARD_FILES, "model.c", "model_selftest.c", "-lm"]
    call([*CORTEX_M4.compiler, *c_runner.STRICT, "-O2", *files, "-o", "test.elf"], tmp_path)
    assert "passed" in call([*CORTEX_M4.emulator, "-kernel", "test.elf"], tmp_path)
