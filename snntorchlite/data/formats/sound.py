"""Sound files, as recorders save them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError

# The last few cannot be read, and are listed so that an error says so.
SUFFIXES = {
    *(".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".caf", ".au"),
    *(".m4a", ".aac", ".webm", ".wma", ".amr", ".3gp"),
}
_LONGEST = 60  # s
_MOST_SAMPLES = 1 << 26
_SHORTFALL = re.compile(r"^ *(?:data|SSND) *: (\d+) \(should be (\d+)\)", re.M)
_UNKNOWN_SIZE = 0x7FFF0000  # and up: what a recorder that writes to a pipe puts in the header
_QUIETEST = 1e-12  # below the last bit of any format but floats, whose powers would underflow


class Sound(NamedTuple):
    waveform: Tensor  # float32 [samples], at most 1
    rate: int  # Hz


def read_sound(path: Path) -> Sound:
    """Of several channels the liveliest, since one may only hum, or be of the opposite sign."""
    try:
        import soundfile
    except OSError:
        raise InputError("reading sound needs libsndfile; install it, as with apt") from None
    cut_off = InputError(f"{path} is cut off or damaged; record, save or copy it again")
    endless = InputError(f"{path} does not state its length; convert it to WAV, as ffmpeg does")
    with path.open("rb", buffering=0) as raw:
        try:
            file = soundfile.SoundFile(raw.fileno(), closefd=False)
        except soundfile.SoundFileError:
            raw.seek(0)
            if raw.read(4) in (b"RIFF", b"fLaC", b"OggS", b"FORM", b""):
                raise cut_off from None
            raise InputError(
                f"{path} is no sound that can be read; save it as WAV or FLAC"
            ) from None
        with file:
            shortfall = _SHORTFALL.search(file.extra_info)
            if shortfall and int(shortfall[2]) + 1 < int(shortfall[1]) < _UNKNOWN_SIZE:
                raise cut_off
            if file.frames >= 1 << 62:
                raise endless
            if (
                file.frames > _LONGEST * file.samplerate
                or file.frames * file.channels > _MOST_SAMPLES
            ):
                raise InputError(
                    f"{path} lasts {file.frames / file.samplerate:,.1f} s, over the limit of "
                    f"{_LONGEST} s or {_MOST_SAMPLES:,} samples; cut out the part to be labelled"
                )
            try:
                samples = file.read(dtype="float32", always_2d=True)
            except soundfile.SoundFileError:
                raise cut_off from None
            # An unfinished WAV claims to be empty, and a streamed MP3's length is only guessed.
            size = path.stat().st_size
            is_half_read = file.format == "MP3" and raw.tell() < 0.9 * size - 1024
            if is_half_read or (not len(samples) and file.format != "FLAC" and size > 4096):
                raise endless
    if not np.isfinite(samples).all() or (len(samples) < file.frames and file.format != "MP3"):
        raise cut_off
    if not len(samples):
        return Sound(torch.zeros(0), file.samplerate)
    blocks = np.array_split(samples, min(len(samples), 100))
    loudest = samples[:, np.std([block.std(0, dtype=np.float64) for block in blocks], 0).argmax()]
    return Sound(torch.from_numpy(loudest / max(np.abs(loudest).max(), _QUIETEST)), file.samplerate)
