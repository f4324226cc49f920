"""Spelling things in C: types, numbers, tables, and any text of the user's."""

import re
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...errors import escape_unprintable

TYPES = {
    torch.bool: "uint8_t",
    torch.uint8: "uint8_t",
    torch.int8: "int8_t",
    torch.int16: "int16_t",
    torch.int32: "int32_t",
    torch.uint32: "uint32_t",
    torch.int64: "int64_t",
    torch.float32: "float",
    torch.float64: "double",
}
INDENT = "    "

_LINE_LENGTH = 100
_MAX_WORD_LENGTH = 24  # of the user's part of an identifier


@dataclass(frozen=True)
class Table:
    """A constant array, which is flat whatever the shape of its values."""

    name: str
    values: Tensor

    @property
    def bytes(self) -> int:
        return self.values.numel() * self.values.element_size()

    def __str__(self) -> str:
        numbers = spell_numbers(self.values)
        per_line = (_LINE_LENGTH - len(INDENT)) // (max(map(len, numbers)) + 2)
        lines = [
            INDENT + ", ".join(numbers[start : start + per_line])
            for start in range(0, len(numbers), per_line)
        ]
        size = " * ".join(map(str, self.values.shape))
        declaration = f"static const {TYPES[self.values.dtype]} {self.name}[{size}]"
        return f"{declaration} = {{\n" + ",\n".join(lines) + "\n};"


def index_type(highest: int) -> torch.dtype:
    return torch.int16 if highest <= torch.iinfo(torch.int16).max else torch.int32


def spell_numbers(values: Tensor) -> list[str]:
    """The shortest literals that give exactly these values."""
    array = values.detach().flatten().numpy()
    if values.dtype == torch.bool:
        return array.astype(np.uint8).astype(str).tolist()
    if not values.is_floating_point():
        # C has no literal for these, only the negative of a number that is too large.
        names = {str(-(2**63)): "INT64_MIN", str(-(2**31)): "INT32_MIN"}
        return [names.get(text, text) for text in array.astype(str).tolist()]
    names = {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}
    suffix = "f" if values.dtype == torch.float32 else ""
    return [names.get(text, text + suffix) for text in array.astype(str).tolist()]


def spell_number(value: Tensor | float, dtype: torch.dtype = torch.float32) -> str:
    (literal,) = spell_numbers(torch.as_tensor(value, dtype=dtype))
    return literal


def as_identifier_part(text: str) -> str:
    """The ASCII letters and digits of a name, for use behind a prefix. It may be empty."""
    return "_".join(re.findall("[0-9A-Za-z]+", text))[:_MAX_WORD_LENGTH].rstrip("_")


def as_comment(text: object) -> str:
    """The text on one line, with spaces wherever it could end a comment or form a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", escape_unprintable(str(text)))


def as_string(text: str) -> str:
    """A string literal with the text in UTF-8, which is itself plain ASCII."""
    pieces = []
    for byte in encode_text(text):
        character = chr(byte)
        if character in '"\\?':
            pieces.append("\\" + character)
        elif " " <= character <= "~":
            pieces.append(character)
        else:
            pieces.append(f"\\{byte:03o}")
    return '"' + "".join(pieces) + '"'


def encode_text(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def indent_by_braces(code: str) -> str:
    """Indent the statements of a function's body. They must hold no text of the user's."""
    lines = []
    depth = 1
    for line in filter(None, map(str.strip, code.splitlines())):
        depth -= line.startswith("}")
        is_continuation = line.startswith("+ ")
        lines.append(INDENT * (depth + is_continuation) + line)
        depth += line.endswith("{")
    return "\n".join(lines)
