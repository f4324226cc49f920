"""How large a data set may be."""

from pathlib import Path

from ...errors import InputError

LARGEST_ARRAY = 1 << 32  # bytes


def check_size(size: int, path: Path) -> None:
    if size > LARGEST_ARRAY:
        raise InputError(
            f"{path} claims {size / 2**30:,.1f} GiB of data, over the limit of "
            f"{LARGEST_ARRAY >> 30} GiB; if it is not damaged, use a part of it"
        )
