"""Reading the cameras' binary formats: N-MNIST's, AEDAT 4, and Prophesee's EVT 2 and EVT 3."""

import importlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

import numpy as np

from ...errors import InputError
from ..formats.file_checks import check_size, damaged_file_error
from .fields import EVENT, CameraRecording, to_events

_NMNIST_RECORD = np.dtype([("x", "u1"), ("y", "u1"), ("polarity_and_time", "u1", 3)])
_NMNIST_EVENT = np.dtype([("t", "<u4"), ("x", "u1"), ("y", "u1"), ("p", "u1")])
_OVERFLOW_ROW = 240  # a record in this row is not an event, but says that the clock overflowed
_OVERFLOW_MICROSECONDS = 2**13

_CHUNK_BYTES = 2**22
_EVT_VERSION = re.compile(r"^% *(?:evt +|format +evt)(\d)\.?(\d?)", re.I | re.M)
_GEOMETRY = re.compile(r"^% *geometry +(\d+)x(\d+)", re.I | re.M)
_EVT2_TIME_HIGH = 8  # the type of a word with the clock's upper bits. Types 0 and 1 are events.
_EVT2_CLOCK_RANGE = 2**28  # of those upper bits


def read_nmnist(path: Path) -> CameraRecording:
    """Read a file with 5 bytes for each event: x, y, a bit of polarity, and 23 bits of time.

    The fields are as small as the file's, since a data set has many such recordings.
    """
    if path.stat().st_size % _NMNIST_RECORD.itemsize:
        raise InputError(f"{path} is cut off, or is not an N-MNIST recording; download it again")
    records = np.fromfile(path, _NMNIST_RECORD)
    high, middle, low = records["polarity_and_time"].astype(np.uint32).T
    times = (high & 0x7F) << 16 | middle << 8 | low
    is_overflow = records["y"] == _OVERFLOW_ROW

    events = np.empty(len(records), _NMNIST_EVENT)
    events["t"] = times + is_overflow.cumsum() * _OVERFLOW_MICROSECONDS
    events["x"] = records["x"]
    events["y"] = records["y"]
    events["p"] = high >> 7
    events = events[~is_overflow]
    # The format has no header, so only the times can show that a .bin file is something else.
    goes_back = np.diff(events["t"].astype(np.int64)) < -_OVERFLOW_MICROSECONDS
    if len(events) > 100 and goes_back.mean() > 0.25:
        raise InputError(
            f"{path} is not in N-MNIST's format, since its times are not in order; save the "
            "events as arrays t, x, y and p in an .npz file"
        )
    return CameraRecording(events)


def read_aedat4(path: Path) -> CameraRecording:
    """Read the first stream of events, and skip any frames and motion data."""
    aedat = _import_reader("aedat", "AEDAT 4")
    try:
        decoder = aedat.Decoder(path)
        streams = decoder.id_to_stream()
        stream = min((key for key in streams if streams[key]["type"] == "events"), default=None)
        if stream is None:
            raise InputError(f"{path} has no stream of events; record it again with events")
        packets = (packet["events"] for packet in decoder if packet["stream_id"] == stream)
        events = _join((to_events(e["t"], e["x"], e["y"], e["on"], path) for e in packets), path)
    except RuntimeError as error:
        raise damaged_file_error(path, str(error)) from None
    return CameraRecording(events, (streams[stream]["width"], streams[stream]["height"]))


def read_prophesee(path: Path) -> CameraRecording:
    """Read a .raw file, whose header says which version of EVT follows."""
    with path.open("rb") as file:
        header = _read_raw_header(file)
        stated = _EVT_VERSION.search(header)
        version = f"{stated[1]}.{stated[2] or 0}" if stated else None
        if version == "2.0":
            chunks = _decode_evt2(file, path)
        elif version == "3.0":
            chunks = _decode_evt3(file, path)
        else:
            cause = f"is in EVT {version}" if version else "has no line `% evt 2.0` or `% evt 3.0`"
            raise InputError(
                f"{path} {cause}, but only EVT 2.0 and 3.0 can be read; convert it with "
                "Prophesee's metavision_file_to_csv"
            )
        return CameraRecording(_join(chunks, path), _find_sensor_size(header))


def _read_raw_header(file: BinaryIO) -> str:
    """Consume the lines that start with %. The first event may start with that byte too."""
    header = ""
    while not header.endswith("% end\n"):
        position = file.tell()
        line = file.readline(_CHUNK_BYTES).decode("utf-8", "replace").replace("\r\n", "\n")
        is_text = line.replace("\t", " ").removesuffix("\n").isprintable()
        if not (line.startswith("% ") and is_text):
            file.seek(position)
            break
        header += line
    return header


def _find_sensor_size(header: str) -> tuple[int, int] | None:
    if geometry := _GEOMETRY.search(header):
        return int(geometry[1]), int(geometry[2])
    width, height = re.search(r"width=(\d+)", header), re.search(r"height=(\d+)", header)
    return (int(width[1]), int(height[1])) if width and height else None


def _decode_evt2(file: BinaryIO, path: Path) -> Iterator[np.ndarray]:
    """Each 32-bit word has 4 bits of type. An event then has 6 of time, 11 of x and 11 of y."""
    latest_high = -1  # Events before the first word of time cannot be dated, and are dropped.
    while chunk := file.read(_CHUNK_BYTES):
        if len(chunk) % 4:
            raise damaged_file_error(path, "it ends within an event")
        words = np.frombuffer(chunk, "<u4")
        types = words >> 28
        is_time = types == _EVT2_TIME_HIGH
        highs = np.append(latest_high, words[is_time] % _EVT2_CLOCK_RANGE).astype(np.int64)
        known = highs >= 0
        highs[known] = np.unwrap(highs[known], period=_EVT2_CLOCK_RANGE)
        latest_high = highs[-1]

        word_highs = highs[is_time.cumsum()]
        is_event = (types <= 1) & (word_highs >= 0)
        words = words[is_event]
        t = word_highs[is_event] << 6 | (words >> 22) & 0x3F
        yield to_events(t, (words >> 11) & 0x7FF, words & 0x7FF, types[is_event], path)


def _decode_evt3(file: BinaryIO, path: Path) -> Iterator[np.ndarray]:
    # The format's 11 bits address this many pixels, and older headers state no size.
    decoder = _import_reader("evt3", "EVT 3").Decoder(sensor_width=2048, sensor_height=2048)
    while chunk := file.read(_CHUNK_BYTES):
        if len(chunk) % 2:
            raise damaged_file_error(path, "it ends within an event")
        events = decoder.feed(chunk)
        yield to_events(events.t, events.x, events.y, events.p, path)


def _join(chunks: Iterable[np.ndarray], path: Path) -> np.ndarray:
    """Concatenate the events. The formats are compressed, so the size is checked as it grows."""
    collected = [np.empty(0, EVENT)]
    size = 0
    for chunk in chunks:
        size += chunk.nbytes
        check_size(size, path)
        collected.append(chunk)
    return np.concatenate(collected)


def _import_reader(name: str, format_name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"reading {format_name} needs the package {name}; install it with: pip install {name}"
        ) from None
