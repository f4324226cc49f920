"""Compiles an exported model, and runs it on this computer or on an emulated board."""

import shutil
import struct
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

STRICT = ("-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror")
NO_FLOAT = "-DMODEL_NO_FLOAT"
BOARD_FILES = ("--specs=rdimon.specs", "-T", "board/memory.ld", "board/startup.c")

_SEQUENCE, _IMAGE, _SOUND = range(3)
_HEAD = struct.Struct("<3d")


class Board(NamedTuple):
    options: tuple[str, ...]
    machine: str

    @property
    def compiler(self) -> list[str]:
        return ["arm-none-eabi-gcc", *self.options]

    @property
    def emulator(self) -> list[str]:
        return ["qemu-system-arm", "-M", self.machine, "-nographic", "-semihosting"]


CORTEX_M4 = Board(("-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"), "mps2-an386")
CORTEX_M3 = Board(("-mcpu=cortex-m3",), "mps2-an385")  # it has no floating-point unit


class Result(NamedTuple):
    cost: float  # seconds on this computer, and instructions on the board
    label: int
    values: Tensor  # flat: the outputs of all steps, an image's scores, or a sound's levels


def has_board_tools() -> bool:
    return all(shutil.which(program) for program in (CORTEX_M4.compiler[0], CORTEX_M4.emulator[0]))


def call(command: Sequence[str], folder: Path) -> str:
    """Run a program in the folder, and return what it prints. Its failure raises an error."""
    result = subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=900
    )
    if result.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{result.stdout}{result.stderr[:3000]}")
    return result.stdout


def measure_board_memory(
    folder: Path, board: Board, options: Sequence[str] = ()
) -> tuple[int, int]:
    """The bytes of flash and of RAM that the folder's model takes, with what it uses of libm."""
    (folder / "state.c").write_text('#include "model.h"\nmodel_state state;\n')
    files = ["model.c", "state.c", "-nostartfiles", "-Wl,--entry=model_reset", "-lm"]
    call([*board.compiler, *STRICT, "-O2", *options, *files, "-o", "alone.elf"], folder)
    sizes = call(["arm-none-eabi-size", "alone.elf"], folder).splitlines()[1].split()
    constants_and_code, initialised, zeroed = map(int, sizes[:3])
    return constants_and_code + initialised, initialised + zeroed


class Runner:
    """The program of c_runner.c around the model.c in a folder.

    With the option `NO_FLOAT`, the sequences and the results are int32.
    """

    def __init__(
        self, folder: Path, options: Sequence[str] = ("-O2",), board: Board | None = None
    ) -> None:
        self._folder = folder
        self.program = folder / ("runner.elf" if board else "runner")
        self._dtype = torch.int32 if NO_FLOAT in options else torch.float32
        header = (folder / "model.h").read_text(encoding="utf-8")
        features = {
            "HAS_LABEL": "model_label(" in header,
            "HAS_SOUND": "model_encode_sound(" in header and NO_FLOAT not in options,
            "ON_BOARD": board is not None,
        }
        macros = [f"-D{name}" for name, is_there in features.items() if is_there]
        files = ["model.c", str(Path(__file__).with_suffix(".c")), "-I.", "-lm"]
        compiler = [*board.compiler, *BOARD_FILES] if board else ["cc"]
        call([*compiler, *STRICT, *options, *macros, *files, "-o", self.program.name], folder)
        self._command = [str(self.program.resolve())]
        if board:
            self._command = [*board.emulator, "-icount", "shift=0", "-kernel", self.program.name]

    def run_sequences(self, sequences: Iterable[Tensor]) -> list[Result]:
        """Call `model_step` on each sample's steps [T, ...]."""
        return self._run(_SEQUENCE, [x.to(self._dtype) for x in sequences])

    def run_images(self, images: Iterable[Tensor]) -> list[Result]:
        """Call `model_predict` on each uint8 image."""
        return self._run(_IMAGE, images)

    def run_sounds(self, sounds: Iterable[Tensor], rate: int) -> list[Result]:
        """Encode and label each int16 recording. The cost is that of the encoding alone."""
        return self._run(_SOUND, sounds, rate)

    def _run(self, kind: int, inputs: Iterable[Tensor], rate: int = 0) -> list[Result]:
        jobs = [struct.pack("<3i", kind, len(x), rate) + x.numpy().tobytes() for x in inputs]
        (self._folder / "jobs.bin").write_bytes(b"".join(jobs))
        call(self._command, self._folder)
        content = (self._folder / "results.bin").read_bytes()
        results = []
        offset = 0
        for _ in jobs:
            cost, label, count = _HEAD.unpack_from(content, offset)
            values = np.frombuffer(content, np.float32, int(count), offset + _HEAD.size)
            results.append(Result(cost, int(label), torch.tensor(values).view(self._dtype)))
            offset += _HEAD.size + values.nbytes
        return results
