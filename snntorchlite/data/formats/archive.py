"""A zip file as downloaded, unpacked for as long as it is read."""

import lzma
import zipfile
import zlib
from pathlib import Path

from ...errors import InputError
from ..photos.decoding import is_hidden
from .limits import check_size

_MOST_FILES = 1_000_000


def is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"PK\3\4", b"PK\5\6")


def unpack(path: Path, folder: Path, already: int) -> int:
    """Returns its size, which counts against the limit with what is unpacked `already`."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if len(members) > _MOST_FILES:
                raise InputError(f"{path} holds over {_MOST_FILES:,} files; use a part of it")
            size = sum(member.file_size for member in members)  # zipfile never reads past that
            check_size(already + size, path)
            if any(member.flag_bits & 1 for member in members):
                raise InputError(f"{path} has a password; unpack it first")
            for member in members:
                member.filename = member.filename.replace("\\", "/")  # as PowerShell wrote them
                if not is_hidden(Path(member.filename)):
                    archive.extract(member, folder)
    except NotImplementedError:
        raise InputError(
            f"{path} is compressed in a way that Python lacks; unpack it first"
        ) from None
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, UnicodeDecodeError):
        raise InputError(f"{path} is truncated or damaged; download or copy it again") from None
    return size
