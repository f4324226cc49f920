"""Compiles C to WebAssembly, with the C compiler that the package ziglang brings."""

import subprocess
import sys
import tempfile
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

from ...errors import InputError

_OPTIONS = ("-target", "wasm32-wasi", "-mexec-model=reactor", "-O2", "-s")
_MAX_MESSAGE_LENGTH = 400


def check_compiler() -> None:
    if find_spec("ziglang") is None:
        raise InputError("a web page needs a compiler for WebAssembly: pip install ziglang")


def compile_module(sources: Mapping[str, str], main: str) -> bytes:
    """Compile the file `main`, which may include the others. The sources are texts by file name."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_bytes(text.encode())
        command = [sys.executable, "-m", "ziglang", "cc", *_OPTIONS, main, "-o", "module.wasm"]
        result = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, errors="replace", check=False
        )
        if result.returncode:
            message = " ".join(result.stderr.split())[:_MAX_MESSAGE_LENGTH]
            raise InputError(
                f"the compiler for WebAssembly failed ({message}); check the free disk space, or "
                "install ziglang again"
            )
        return Path(folder, "module.wasm").read_bytes()
