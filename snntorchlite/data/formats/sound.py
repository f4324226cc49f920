"""Reading sound files, and detecting those that a recorder left unfinished."""

import io
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError

if TYPE_CHECKING:
    from soundfile import SoundFile

_READABLE_SUFFIXES = {
    ".aif",
    ".aiff",
    ".au",
    ".caf",
    ".flac",
    ".mp3",
    ".oga",
    ".ogg",
    ".opus",
    ".wav",
    ".wave",
}
# These count as sound files too, so that the user gets an error that says how to convert them.
_UNREADABLE_SUFFIXES = {".3gp", ".aac", ".amr", ".m4a", ".webm", ".wma"}
SUFFIXES = _READABLE_SUFFIXES | _UNREADABLE_SUFFIXES

_MAX_SECONDS = 60
_MAX_SAMPLES = 2**26
# The first bytes of WAV, FLAC, Ogg and AIFF files.
_MAGIC_NUMBERS = (b"RIFF", b"fLaC", b"OggS", b"FORM")
# This line of libsndfile's log says that the header states another size than the file has.
_SIZE_MISMATCH = re.compile(
    r"^ *(?:data|SSND) *: (?P<stated>\d+) \(should be (?P<actual>\d+)\)", re.MULTILINE
)
# A recorder that writes to a pipe cannot know the size, and states this much or more.
_PLACEHOLDER_SIZE = 0x7FFF0000
_UNKNOWN_FRAME_COUNT = 2**62  # libsndfile reports this or more for a stream of unknown length
# Only a float file can be quieter than this, and the squares of its samples would underflow.
_MIN_PEAK = 1e-12


class Sound(NamedTuple):
    waveform: Tensor  # float32 [samples], in [-1, 1]
    rate: int  # Hz


def read_sound(path: Path) -> Sound:
    """Read one channel of a sound file, and scale it so that its peak is 1."""
    with path.open("rb", buffering=0) as raw, _open_decoder(raw, path) as file:
        _check_header(file, path)
        samples = _read_samples(file, raw, path)
    if not len(samples):
        return Sound(torch.zeros(0), file.samplerate)
    waveform = _choose_channel(samples)
    peak = max(np.abs(waveform).max(), _MIN_PEAK)
    return Sound(torch.from_numpy(waveform / peak), file.samplerate)


def _open_decoder(raw: io.FileIO, path: Path) -> "SoundFile":
    try:
        import soundfile
    except OSError:
        raise InputError(
            "reading sound needs libsndfile; install it with your system's package manager"
        ) from None

    class ForwardOnlyFile(soundfile.SoundFile):
        """soundfile seeks after each read if it may, which fails in a codec such as DWVW."""

        def seekable(self) -> bool:
            return False

    try:
        # libsndfile gets a descriptor of its own, since version 1.2.0 closes any that it cannot
        # decode. The two share their position in the file.
        return ForwardOnlyFile(os.dup(raw.fileno()))
    except soundfile.SoundFileError:
        raw.seek(0)
        start = raw.read(4)
        if not start or start in _MAGIC_NUMBERS:
            raise _cut_off_error(path) from None
        raise InputError(
            f"{path} is not in a supported sound format; save it as WAV or FLAC"
        ) from None


def _check_header(file: "SoundFile", path: Path) -> None:
    if mismatch := _SIZE_MISMATCH.search(file.extra_info):
        stated, actual = int(mismatch["stated"]), int(mismatch["actual"])
        if actual + 1 < stated < _PLACEHOLDER_SIZE:  # one missing byte may be only padding
            raise _cut_off_error(path)
    if file.frames >= _UNKNOWN_FRAME_COUNT:
        raise _unknown_length_error(path)
    if file.frames > _MAX_SECONDS * file.samplerate or file.frames * file.channels > _MAX_SAMPLES:
        raise InputError(
            f"{path} lasts {file.frames / file.samplerate:,.1f} s, over the limit of "
            f"{_MAX_SECONDS} s or {_MAX_SAMPLES:,} samples; cut out the part to be labelled"
        )


def _read_samples(file: "SoundFile", raw: io.FileIO, path: Path) -> np.ndarray:
    """Return float32 [samples, channels], after checking that this is the whole recording."""
    from soundfile import SoundFileError

    try:
        samples = file.read(file.frames, dtype="float32", always_2d=True)
    except SoundFileError:
        raise _cut_off_error(path) from None

    file_size = path.stat().st_size
    is_mp3 = file.format == "MP3"
    # The length of a streamed MP3 is only a guess, so decoding may stop well before the end.
    if is_mp3 and raw.tell() < 0.9 * file_size - 1024:
        raise _unknown_length_error(path)
    # An unfinished WAV file claims to be empty, but is much larger than a header.
    if not len(samples) and file.format != "FLAC" and file_size > 4096:
        raise _unknown_length_error(path)
    if not np.isfinite(samples).all() or (len(samples) < file.frames and not is_mp3):
        raise _cut_off_error(path)
    return samples


def _choose_channel(samples: np.ndarray) -> np.ndarray:
    """Return the channel whose loudness varies the most over time.

    Averaging would be worse, because a channel may hold only hum, or have the opposite sign.
    """
    blocks = np.array_split(samples, min(len(samples), 100))
    loudness = [block.std(axis=0, dtype=np.float64) for block in blocks]
    return samples[:, np.std(loudness, axis=0).argmax()]


def _cut_off_error(path: Path) -> InputError:
    return InputError(f"{path} is cut off or damaged; record, save or copy it again")


def _unknown_length_error(path: Path) -> InputError:
    return InputError(
        f"{path} does not state its length; convert it to WAV, for example with ffmpeg"
    )
