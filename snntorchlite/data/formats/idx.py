"""Reading the IDX format, in which MNIST is published."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from ...errors import InputError
from .file_checks import GZIP_MAGIC, check_size, damaged_file_error

_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_CHUNK_BYTES = 2**24


def read_idx(path: Path) -> np.ndarray:
    """Read the array in an IDX file. It may be gzipped, whatever its name says."""
    with path.open("rb") as raw:
        is_gzipped = raw.peek(2).startswith(GZIP_MAGIC)
        file = gzip.GzipFile(fileobj=raw) if is_gzipped else raw
        try:
            zeros, code, rank = struct.unpack(">HBB", file.read(4))
            if zeros or code not in _DTYPES or not 1 <= rank <= 4:
                raise InputError(f"{path} is not an IDX file; download or copy it again")
            shape = struct.unpack(f">{rank}I", file.read(4 * rank))
            dtype = np.dtype(_DTYPES[code])
            size = math.prod(shape) * dtype.itemsize
            check_size(size, path)
            content = bytearray()  # it grows as data arrives, so a false header reserves no memory
            while len(content) <= size and (chunk := file.read(_CHUNK_BYTES)):
                content += chunk
        except (struct.error, EOFError, zlib.error, gzip.BadGzipFile):
            raise damaged_file_error(path, "it cannot be read to its end") from None
    if len(content) != size:
        raise damaged_file_error(path, f"its header promises {size:,} bytes, not {len(content):,}")
    return np.frombuffer(content, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)
