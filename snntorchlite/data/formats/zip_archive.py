"""Recognising zip files and unpacking them within the size limits."""

import lzma
import zipfile
import zlib
from pathlib import Path

from ...errors import InputError
from ..file_listing import is_hidden
from .file_checks import check_size, damaged_file_error, starts_with

_MAX_FILES = 1_000_000
_ZIP_MAGIC = b"PK\3\4"
_EMPTY_ZIP_MAGIC = b"PK\5\6"
_ENCRYPTED_FLAG = 0x1


def is_zip(path: Path) -> bool:
    return starts_with(path, _ZIP_MAGIC, _EMPTY_ZIP_MAGIC)


def unpack(path: Path, folder: Path, bytes_so_far: int) -> int:
    """Unpack a zip file into `folder`, without its hidden files, and return its unpacked size.

    `bytes_so_far` is what other zip files have been unpacked to. The size limit applies to the sum.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if len(members) > _MAX_FILES:
                raise InputError(f"{path} holds over {_MAX_FILES:,} files; use a part of it")
            # The stated sizes can be trusted, because zipfile never reads past them.
            size = sum(member.file_size for member in members)
            check_size(bytes_so_far + size, path)
            if any(member.flag_bits & _ENCRYPTED_FLAG for member in members):
                raise InputError(f"{path} has a password; unpack it first")
            for member in members:
                # PowerShell has written paths with backslashes.
                member.filename = member.filename.replace("\\", "/")
                if not is_hidden(Path(member.filename)):
                    archive.extract(member, folder)
    except NotImplementedError:
        raise InputError(
            f"{path} uses a compression method that Python does not support; unpack it first"
        ) from None
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, UnicodeDecodeError):
        raise damaged_file_error(path) from None
    return size
