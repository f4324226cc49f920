"""numpy's .npy and .npz, and MATLAB's .mat. Nothing is ever unpickled."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import InputError
from .limits import check_size

_REAL = "save real numbers, and pad sequences of unlike lengths with NaN"


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError):
        raise InputError(f"{path} is truncated or damaged; download or copy it again") from None


def members(path: Path) -> list[str]:
    if _is_matlab(path):
        return list(_matlab_sizes(path))
    with _reading(path), zipfile.ZipFile(path) as archive:
        return archive.namelist()


def holds_arrays(path: Path) -> bool:
    names = members(path)
    return bool(names) and all(name.lower().endswith(".npy") and "/" not in name for name in names)


def unknown_arrays(path: Path) -> InputError:
    names = [path.name] if path.suffix.lower() == ".npy" else members(path)
    listed = ", ".join(name.removesuffix(".npy") for name in names[:8])
    return InputError(
        f"{path} holds {listed}, which does not name both images and labels; call the arrays "
        "x_train, y_train, x_test and y_test"
    )


def read_array(path: Path, member: str | None) -> np.ndarray:
    with _reading(path):
        if member and _is_matlab(path):
            return _matlab_array(path, member)
        if member is None:
            with path.open("rb") as raw:
                return _array(raw, path.name, path)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return _array(file, member.removesuffix(".npy"), path)


def _array(file: IO[bytes], name: str, path: Path) -> np.ndarray:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0
        if is_first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if dtype.kind not in "buifU":  # OpenML's labels are digits as text
        why = ", which are never unpickled" * dtype.hasobject
        raise InputError(f"{path}: {name} holds {dtype} values{why}; {_REAL}")
    check_size(math.prod(shape) * dtype.itemsize, path)
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    try:
        return array.astype(np.float32) if dtype.kind == "U" else array
    except ValueError:
        raise InputError(f"{path}: {name} holds text; number the classes from 0") from None


def _is_matlab(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


@contextmanager
def _matlab(path: Path) -> Iterator[Any]:
    import scipy.io

    with _reading(path), path.open("rb") as file:
        try:
            yield scipy.io, file
        except NotImplementedError:
            raise InputError(f"{path} is of MATLAB's format 7.3; save it again with -v7") from None
        except (OSError, TypeError, IndexError, scipy.io.matlab.MatReadError):
            raise EOFError from None


def _matlab_sizes(path: Path) -> dict[str, int]:
    with _matlab(path) as (reader, file):
        return {name: math.prod(shape) for name, shape, _ in reader.whosmat(file)}


def _matlab_array(path: Path, name: str) -> np.ndarray:
    check_size(8 * _matlab_sizes(path)[name], path)
    with _matlab(path) as (reader, file):
        array = reader.loadmat(file, variable_names=[name])[name]
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "buif":
        raise InputError(f"{path}: {name} is no full array; {_REAL}")
    return array
