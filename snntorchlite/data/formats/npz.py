"""Keras's mnist.npz: the arrays x_train, y_train, x_test and y_test."""

import math
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ...errors import InputError
from .limits import check_size


def read_npz(path: Path, split: str) -> tuple[np.ndarray, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            return _array(archive, f"x_{split}", path), _array(archive, f"y_{split}", path)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError):
        raise InputError(f"{path} is truncated or damaged; download or copy it again") from None


def _array(archive: zipfile.ZipFile, name: str, path: Path) -> np.ndarray:
    member = next((m for m in archive.namelist() if m.lower() == f"{name}.npy"), None)
    if member is None:
        raise InputError(
            f"{path} has no array {name}; an .npz needs x_train, y_train, x_test and y_test, and "
            "any other archive must be unpacked first"
        )
    with archive.open(member) as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = (
            np.lib.format.read_array_header_1_0
            if is_first_version
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        if dtype.kind not in "buif":
            raise InputError(
                f"{path}: {name} holds {dtype} values, which are never unpickled; save numbers"
            )
        check_size(math.prod(shape) * dtype.itemsize, path)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
