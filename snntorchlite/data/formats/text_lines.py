"""Reading the lines of a text file, however an editor or a spreadsheet has saved it."""

import codecs
import gzip
import io
import unicodedata
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .file_checks import GZIP_MAGIC, check_size, damaged_file_error
from .text_encoding import detect_encoding

Line = tuple[int, str]  # its number in the file, counted from 1, and its text

_MAX_LINE_LENGTH = 2**26
_LEGACY_CODE_PAGE = "snntorchlite-legacy-code-page"
_INVISIBLE_CHARACTERS = str.maketrans(
    {
        "\ufeff": None,  # a byte order mark
        "\x1a": None,  # the end-of-file mark of DOS
        "\u200b": None,  # a zero-width space
        "\xa0": " ",  # a no-break space
        "\u202f": " ",  # a narrow no-break space
    }
)


def read_lines(path: Path) -> Iterator[Line]:
    """Yield the lines that are not empty. The file may be gzipped."""
    size = 0
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(GZIP_MAGIC) else raw
            encoding = detect_encoding(file.peek(4)[:4])
            with io.TextIOWrapper(file, encoding, errors=_LEGACY_CODE_PAGE) as decoded:
                read_line = partial(decoded.readline, _MAX_LINE_LENGTH)
                for number, text in enumerate(iter(read_line, ""), start=1):
                    size += len(text)
                    check_size(size, path)  # a gzipped file does not state its size
                    if not text.isascii():  # translating is slow and seldom needed
                        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE_CHARACTERS))
                    text = text.strip(" \n\x1a\0")
                    if text:
                        yield number, text
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise damaged_file_error(path) from None


def _decode_as_windows_does(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 most often come from Excel, in the Western European code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_LEGACY_CODE_PAGE, _decode_as_windows_does)
