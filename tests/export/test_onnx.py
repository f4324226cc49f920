"""The exported ONNX step, fed its own state in ONNX Runtime, gives PyTorch's sequence."""

import pytest
import torch
from torch import nn

import snntorchlite as snn
from tests import zoo
from tests.export.agreement import count_equal_steps, run_in_pytorch
from tests.kernels.random_steps import RandomNeuron

onnxruntime = pytest.importorskip("onnxruntime")


def stream(net, example, x, path):
    state = snn.export.to_onnx(net, example, path)
    session = onnxruntime.InferenceSession(path)
    assert [output.name for output in session.get_outputs()] == [
        "output",
        *(f"next.{name}" for name in state),
    ]
    outputs = []
    for step in x.numpy():
        output, *new_state = session.run(None, {"input": step, **state})
        state = dict(zip(state, new_state, strict=True))
        outputs.append(torch.from_numpy(output))
    return torch.stack(outputs)


def assert_streams(net, x, path):
    output = stream(net, x, x, path).reshape(*x.shape[:2], -1).float()
    assert count_equal_steps(output, run_in_pytorch(net, x)).median() == len(x)


@pytest.mark.slow
def test_a_network_with_feedback_delays_and_an_initial_potential(tmp_path):
    neurons = snn.LIF(tau_mem=3.0, v_rest=-0.5, v_threshold=0.1)
    net = snn.Sequential(
        zoo.learned_delay(3.0), snn.Recurrent(neurons, nn.Linear(5, 5)), snn.Dropout(0.5)
    )
    assert_streams(net, 2 * torch.rand(30, 3, 5), tmp_path / "step.onnx")
    assert b"site-packages" not in (tmp_path / "step.onnx").read_bytes()  # no traceback's path


@pytest.mark.slow
@pytest.mark.parametrize("name", ["izhikevich", "inhibition", "own-module", "change", "in-place"])
def test_modules_of_the_library(name, tmp_path):
    case = zoo.CASES[name]
    assert_streams(case.build(), case.input(30, 3), tmp_path / "step.onnx")


@pytest.mark.slow
def test_a_neuron_whose_initial_state_depends_on_its_input(tmp_path):
    assert_streams(RandomNeuron(0), torch.randn(12, 3, 3, 7), tmp_path / "step.onnx")


@pytest.mark.slow
def test_shipped_models(digits, tmp_path):
    assert_streams(snn.load("ecg"), (torch.rand(50, 3, 4) < 0.1).float(), tmp_path / "ecg.onnx")
    net, images = snn.load("deep"), digits.pixels[:4]
    output = stream(net, images, (images / 255).expand(2, -1, -1, -1), tmp_path / "deep.onnx")
    assert torch.equal(output.sum(0).argmax(1), net.predict(images))


class AlongTime(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.lif, self.function = snn.LIF.from_decay(0.9), function

    def forward(self, x):
        return self.function(self.lif(x), 0)


class KeepsItsOwnState(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("v", torch.zeros(()))

    def forward(self, x):
        self.v = self.v + x.mean()
        return x + self.v


def test_state_in_a_buffer_is_refused(tmp_path):
    with pytest.raises(ValueError, match="not in an attribute or a buffer"):
        snn.export.to_onnx(KeepsItsOwnState(), torch.rand(9, 2, 3), tmp_path / "step.onnx")


@pytest.mark.parametrize("example", [torch.zeros(50, 1, 3), torch.ones(1, 1, 3)])
def test_a_dummy_example_does_not_hide_work_along_time(example, tmp_path):
    with pytest.raises(ValueError, match="step by step it gives other outputs"):
        snn.export.to_onnx(AlongTime(torch.cumsum), example, tmp_path / "step.onnx")


@pytest.mark.slow
def test_noise_gets_a_warning_that_nothing_is_checked(tmp_path):
    net = AlongTime(lambda x, _: x + torch.rand_like(x))
    with pytest.warns(UserWarning, match="cannot be checked"):
        snn.export.to_onnx(net, torch.rand(9, 2, 3), tmp_path / "step.onnx")


@pytest.mark.parametrize(
    ("function", "message"),
    [(torch.cumsum, "step by step it gives other outputs"), (torch.sum, "sum over time outside")],
)
def test_work_along_time_is_refused(function, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        snn.export.to_onnx(AlongTime(function), 2 * torch.rand(9, 2, 3), tmp_path / "step.onnx")
    assert not list(tmp_path.iterdir())
