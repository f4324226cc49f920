"""The checks that all readers share: a file's first bytes, the size limit, and damage."""

from pathlib import Path

from ...errors import InputError

LARGEST_ARRAY = 4 * 2**30  # bytes
LARGEST_DECODED_FILE = 2**30  # bytes
GZIP_MAGIC = b"\x1f\x8b"


def starts_with(path: Path, *prefixes: bytes) -> bool:
    """True if the file's content begins with one of the prefixes."""
    with path.open("rb") as file:
        return file.read(max(map(len, prefixes))).startswith(prefixes)


def check_size(size: int, path: Path) -> None:
    """Raise an `InputError` if `size` bytes, which are to be read from `path`, are too many."""
    if size > LARGEST_ARRAY:
        raise InputError(
            f"{path} claims {size / 2**30:,.1f} GiB of data, over the limit of "
            f"{LARGEST_ARRAY // 2**30} GiB; if it is not damaged, use a part of it"
        )


def damaged_file_error(path: Path, cause: str | None = None) -> InputError:
    detail = f" ({cause})" if cause else ""
    return InputError(f"{path} is truncated or damaged{detail}; download or copy it again")


def check_file_size(path: Path) -> None:
    """Refuse a large table or event file before reading it, since it grows as it is decoded."""
    size = path.stat().st_size
    if size > LARGEST_DECODED_FILE:
        raise InputError(
            f"{path} has {size / 2**30:,.1f} GiB, over the limit of "
            f"{LARGEST_DECODED_FILE // 2**30} GiB for a table or a file of events; use a part of it"
        )


def format_suffix(path: Path) -> str:
    """The suffix in lower case, disregarding a final .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix
