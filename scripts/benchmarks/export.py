"""one step of `ecg` as C and in ONNX Runtime; floats and integers on emulated boards"""

import os
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import torch
from torch import Tensor

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.errors import InputError
from snntorchlite.training.checkpoint import locate_model, read_checkpoint

from .c_runner import CORTEX_M3, CORTEX_M4, NO_FLOAT, Runner, has_board_tools, measure_board_memory
from .measuring import Figure, check_same, seconds

_ROUNDS = 9
_SEQUENCES = 8
_CHECKED_STEPS = 60  # later, one spike that rounding moves has changed all the others
_IMAGES = 5


class _OnnxStream:
    """ONNX Runtime at its best: on one thread, with its inputs and outputs bound beforehand.

    Two bindings take turns, so that each step writes its state where the next one reads it.
    """

    def __init__(self, net: Any, example: Tensor, path: Path) -> None:
        zeros = snn.export.to_onnx(net, example, path)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(path, options)
        self._input = example[0].numpy().copy()
        self._output = np.zeros((1, net.classes), np.float32)
        self._states = [{name: array.copy() for name, array in zeros.items()} for _ in range(2)]
        self._bindings = [self._bind(*self._states), self._bind(*reversed(self._states))]

    def run(self, x: np.ndarray) -> np.ndarray:
        for array in self._states[0].values():
            array.fill(0)
        outputs = np.empty((len(x), self._output.size), np.float32)
        for step, step_input in enumerate(x):
            self._input[0] = step_input
            self._session.run_with_iobinding(self._bindings[step % 2])
            outputs[step] = self._output
        return outputs

    def _bind(self, state: dict[str, np.ndarray], next_state: dict[str, np.ndarray]) -> Any:
        share = onnxruntime.OrtValue.ortvalue_from_numpy
        binding = self._session.io_binding()
        binding.bind_ortvalue_input("input", share(self._input))
        binding.bind_ortvalue_output("output", share(self._output))
        for name in state:
            binding.bind_ortvalue_input(name, share(state[name]))
            binding.bind_ortvalue_output(f"next.{name}", share(next_state[name]))
        return binding


def read_ecg_sequences() -> Tensor:
    """The first test sequences, as [T, batch, 4]."""
    recipe: Any = read_checkpoint(locate_model("ecg")).recipe
    with data.SequenceDataSet.open(data.locate(os.environ.get("ECG"), "ecg")) as source:
        return source.read("test", recipe.training_options(None)).batch(slice(_SEQUENCES)).x


def measure(device: torch.device) -> Iterator[Figure]:
    x = read_ecg_sequences()
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        yield from _measure_step(x, Path(folder))
        if not has_board_tools():
            raise InputError("the board's figures need arm-none-eabi-gcc and qemu-system-arm")
        speech: Any = snn.load("speech")
        waveform, rate = snn.speech_sample()
        yield _measure_on_board("ecg", x[:, :2], Path(folder))
        yield _measure_on_board("speech", speech.encoder(waveform, rate)[:, None], Path(folder))
        yield _measure_filter_bank(waveform, rate, Path(folder))
        yield _measure_on_board("mnist", snn.mnist_sample("test")[0][:_IMAGES], Path(folder))
        yield from _measure_integers(x, Path(folder))


def _measure_step(x: Tensor, folder: Path) -> Iterator[Figure]:
    net: Any = snn.load("ecg")
    sequences = x.transpose(0, 1).contiguous()
    snn.export.to_c(net, x, folder)
    runner = Runner(folder, ["-O2"])
    stream = _OnnxStream(net, x[:, :1], folder / "step.onnx")

    expected = net(x).transpose(0, 1)[:, :_CHECKED_STEPS]
    in_c = torch.stack([result.values for result in runner.run_sequences(sequences)])
    in_onnx = torch.stack([torch.from_numpy(stream.run(own)) for own in sequences.numpy()])
    check_same("C", expected, in_c.view(in_onnx.shape)[:, :_CHECKED_STEPS], share=0.9)
    check_same("ONNX Runtime", expected, in_onnx[:, :_CHECKED_STEPS], share=0.9)

    def step_in_pytorch() -> None:
        state = None
        for step_input in x[:, :1]:
            _, state = net.layers.step(step_input, state)

    steps = x.shape[0] * x.shape[1]
    rounds: dict[str, list[float]] = {"C": [], "ONNX Runtime": [], "PyTorch": []}
    for _ in range(_ROUNDS):
        rounds["C"].append(sum(result.cost for result in runner.run_sequences(sequences)) / steps)
        rounds["ONNX Runtime"].append(
            seconds(lambda: [stream.run(own) for own in sequences.numpy()]) / steps
        )
        rounds["PyTorch"].append(seconds(step_in_pytorch) / len(x))
    times = {name: statistics.median(values) for name, values in rounds.items()}
    detail = ", ".join(f"{name} {1e6 * time:,.1f} µs" for name, time in times.items())
    yield Figure("C at -O2 against ONNX Runtime", times["ONNX Runtime"] / times["C"], detail=detail)


def _measure_on_board(name: str, example: Tensor, folder: Path) -> Figure:
    """The example is images, or sequences [T, batch, ...]."""
    net: Any = snn.load(name)
    snn.export.to_c(net, example, folder)
    host, board = Runner(folder), Runner(folder, board=CORTEX_M4)
    if example.dtype == torch.uint8:
        results = [runner.run_images(example) for runner in (host, board)]
        steps = net.steps
    else:
        results = [runner.run_sequences(example.unbind(1)) for runner in (host, board)]
        steps = len(example)
    for on_host, on_board in zip(*results, strict=True):
        check_same("the board", on_host.values, on_board.values)
    flash, ram = measure_board_memory(folder, CORTEX_M4)
    instructions = statistics.mean(result.cost for result in results[1]) / steps
    detail = f"{flash / 1000:.1f} kB of flash, {ram / 1000:.1f} kB of RAM"
    return Figure(f"a step of {name} on the board", instructions, "instructions", detail)


def _measure_integers(x: Tensor, folder: Path) -> Iterator[Figure]:
    """A step of `ecg` in floats and in integers, on a core with no floating-point unit."""
    net = snn.load("ecg")
    sequences = x[:, :2]

    def count_instructions(options: list[str], inputs: Tensor) -> tuple[float, Tensor]:
        results = Runner(folder, ["-O2", *options], CORTEX_M3).run_sequences(inputs.unbind(1))
        outputs = torch.stack([result.values.view(len(x), -1) for result in results], 1)
        return statistics.mean(result.cost for result in results) / len(x), outputs

    snn.export.to_c(net, sequences, folder)
    in_floats, _ = count_instructions([], sequences)
    for bits in (8, 4):
        whole = snn.to_integer(net, x[:, 2:], bits)
        snn.export.to_c(whole, sequences, folder)
        in_integers, outputs = count_instructions([NO_FLOAT], whole.layers[0](sequences))
        if not torch.equal(whole.layers[-1](outputs), whole(sequences)):
            raise AssertionError("the board's integers differ from the module's")
        flash, ram = measure_board_memory(folder, CORTEX_M3, [NO_FLOAT])
        detail = (
            f"{in_integers:,.0f} against {in_floats:,.0f} instructions; {flash / 1000:.1f} kB of "
            f"flash, {ram / 1000:.1f} kB of RAM"
        )
        what = f"ecg with {bits}-bit weights against floats, with no FPU"
        yield Figure(what, in_floats / in_integers, detail=detail)


def _measure_filter_bank(waveform: Tensor, rate: int, folder: Path) -> Figure:
    """The folder holds the export of `speech`."""
    (result,) = Runner(folder, board=CORTEX_M4).run_sounds([(32767 * waveform).short()], rate)
    seconds_of_sound = len(waveform) / rate
    what = f"its filter bank, for a second at {rate} Hz"
    return Figure(what, result.cost / seconds_of_sound, "instructions")
