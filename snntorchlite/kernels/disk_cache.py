"""The disk cache of generated source and compiled code."""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType

from .._files import cache_folder, replacing
from ..backends import SlowPathWarning

_KERNELS = Path(__file__).parent


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


@cache
def kernel_folder() -> Path:
    """A writable folder for this version of the kernels' code."""
    # numba sees only a function's own file change, not those of the helpers that it inlines.
    sources = (path for part in ("cpu", "events") for path in (_KERNELS / part).glob("*.py"))
    code = b"".join(path.read_bytes() for path in sorted(sources))
    folder = cache_folder() / "kernels" / _digest(code)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        warnings.warn(
            f"cannot write to {folder} ({error.strerror}), so every process compiles its kernels "
            "anew. Set SNNTORCHLITE_CACHE to a writable folder.",
            SlowPathWarning,
            stacklevel=2,
        )
        folder, owner = Path(tempfile.mkdtemp(prefix="snntorchlite-")), os.getpid()
        atexit.register(_remove, folder, owner)
    return folder


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child leaves it to its parent
        shutil.rmtree(folder, ignore_errors=True)


@cache
def import_source(source: str) -> ModuleType:
    """Import generated code. numba's cache and Triton both need it to be in a file."""
    content = source.encode()
    path = kernel_folder() / f"scan_{_digest(content)}.py"
    if not path.is_file() or path.read_bytes() != content:
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(PermissionError), replacing(path) as partial:  # another process was quicker
            partial.write_bytes(content)
    module = ModuleType(f"snntorchlite_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(source, path, "exec"), module.__dict__)
    return module
