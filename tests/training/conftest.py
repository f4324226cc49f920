import struct
from typing import NamedTuple

import pytest

from snntorchlite import cli


class Outcome(NamedTuple):
    code: int | str
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command line in a temporary folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            cli.main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def refused(run):
    """Runs a command that must fail with one line, and returns that line."""

    def call(*arguments):
        line = run(*arguments).code
        assert str(line).startswith("error: ")
        assert "\n" not in line
        return line

    return call


def idx(array, code=0x08):
    return struct.pack(f">HBB{array.ndim}I", 0, code, array.ndim, *array.shape) + array.tobytes()


@pytest.fixture
def folder(tmp_path, digits):
    """A small data set, as plain IDX files."""
    folder = tmp_path / "digits"
    folder.mkdir()
    for prefix, part in (
        ("train", digits.take(slice(300))),
        ("t10k", digits.take(slice(300, 400))),
    ):
        (folder / f"{prefix}-images-idx3-ubyte").write_bytes(idx(part.pixels.numpy()))
        (folder / f"{prefix}-labels-idx1-ubyte").write_bytes(idx(part.labels.byte().numpy()))
    return folder
