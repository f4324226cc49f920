"""Reading arrays from numpy's .npy and .npz files and MATLAB's .mat. Nothing is ever unpickled."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import InputError
from .file_checks import check_size, damaged_file_error

ARRAY_SUFFIXES = (".npz", ".mat", ".npy")

_NUMBER_KINDS = "buif"  # numpy's codes for bool, unsigned, signed and floating-point dtypes
_TEXT_KINDS = "US"
_MAX_NAMES_IN_ERROR = 8
_SAVE_NUMBERS = "save real numbers or y.astype(str), and pad shorter sequences with NaN"


def list_array_names(path: Path) -> list[str]:
    """List the names of the arrays in an .npz or a .mat file, as `read_array` takes them."""
    if _is_matlab(path):
        return list(_matlab_sizes(path))
    with _report_damage(path), zipfile.ZipFile(path) as archive:
        return archive.namelist()


def is_npz(path: Path) -> bool:
    """True if a zip file holds nothing but .npy files at its top level, whatever its suffix."""
    names = list_array_names(path)
    return bool(names) and all(name.lower().endswith(".npy") and "/" not in name for name in names)


def unnamed_arrays_error(path: Path) -> InputError:
    """Return the error for a file whose array names do not say which are images and labels."""
    names = [path.name] if path.suffix.lower() == ".npy" else list_array_names(path)
    listed = ", ".join(name.removesuffix(".npy") for name in names[:_MAX_NAMES_IN_ERROR])
    return InputError(
        f"{path} holds {listed}, which does not name both images and labels; call the arrays "
        "x_train, y_train, x_test and y_test"
    )


def read_array(path: Path, member: str | None) -> np.ndarray:
    """Read the named array of an .npz or a .mat file, or a whole .npy file if `member` is None.

    It holds numbers, text or named fields.
    """
    with _report_damage(path):
        if member is None:
            with path.open("rb") as raw:
                return _read_npy(raw, path.name, path)
        if _is_matlab(path):
            return _read_matlab_array(path, member)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return _read_npy(file, member.removesuffix(".npy"), path)


@contextmanager
def _report_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:  # it is a ValueError, but already has its message
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError):
        raise damaged_file_error(path) from None


def _read_npy(file: IO[bytes], name: str, path: Path) -> np.ndarray:
    """Check the dtype and the size in the header, and only then read the array."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    is_text = dtype.kind in _TEXT_KINDS
    is_structured = bool(dtype.names) and not dtype.hasobject
    if dtype.kind not in _NUMBER_KINDS and not is_text and not is_structured:
        reason = ", which are never unpickled" if dtype.hasobject else ""
        raise InputError(f"{path}: {name} holds {dtype} values{reason}; {_SAVE_NUMBERS}")
    check_size(math.prod(shape) * dtype.itemsize, path)

    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    if not is_text:
        return array
    try:
        return array.astype(np.float32)  # OpenML stores even numbers as text
    except ValueError:
        return np.char.decode(array, errors="replace") if dtype.kind == "S" else array


def _is_matlab(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


@contextmanager
def _open_matlab(path: Path) -> Iterator[IO[bytes]]:
    """Open the file, and turn what scipy raises while it reads the file into an `InputError`."""
    from scipy.io.matlab import MatReadError

    with _report_damage(path), path.open("rb") as file:
        try:
            yield file
        except NotImplementedError:
            raise InputError(f"{path} is in MATLAB's 7.3 format; save it again with -v7") from None
        except (OSError, TypeError, IndexError, MatReadError):
            raise damaged_file_error(path) from None


def _matlab_sizes(path: Path) -> dict[str, int]:
    """Return the number of elements in each array, without loading any."""
    from scipy.io import whosmat

    with _open_matlab(path) as file:
        return {name: math.prod(shape) for name, shape, _ in whosmat(file)}


def _read_matlab_array(path: Path, name: str) -> np.ndarray:
    from scipy.io import loadmat

    check_size(_matlab_sizes(path)[name] * np.dtype(np.float64).itemsize, path)
    with _open_matlab(path) as file:
        array = loadmat(file, variable_names=[name])[name]
    if not isinstance(array, np.ndarray) or array.dtype.kind not in _NUMBER_KINDS:
        raise InputError(f"{path}: {name} is not a dense array of numbers; {_SAVE_NUMBERS}")
    return array
