"""The IDX format, in which MNIST is published."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from ...errors import InputError
from .limits import check_size

_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_PIECE = 1 << 24


def read_idx(path: Path) -> np.ndarray:
    """The array in a file, gzipped or not, whatever its name says."""
    damaged = f"{path} is truncated or damaged ({{}}); download or copy it again"
    with path.open("rb") as raw:
        zipped = raw.peek(2)[:2] == b"\x1f\x8b"
        file = gzip.GzipFile(fileobj=raw) if zipped else raw
        try:
            zeros, code, rank = struct.unpack(">HBB", file.read(4))
            if zeros or code not in _DTYPES or not 1 <= rank <= 4:
                raise InputError(f"{path} is not an IDX file; download or copy it again")
            shape = struct.unpack(f">{rank}I", file.read(4 * rank))
            dtype = np.dtype(_DTYPES[code])
            size = math.prod(shape) * dtype.itemsize
            check_size(size, path)
            content = bytearray()  # grown as data comes, so that a lying header reserves nothing
            while len(content) <= size and (piece := file.read(_PIECE)):
                content += piece
        except (struct.error, EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(damaged.format("it cannot be read to its end")) from None
    if len(content) != size:
        raise InputError(
            damaged.format(f"its header promises {size:,} bytes, not {len(content):,}")
        )
    return np.frombuffer(content, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)
