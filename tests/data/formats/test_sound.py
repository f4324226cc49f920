import os

import numpy as np
import pytest
import soundfile

from snntorchlite.data.formats.sound import read_sound
from snntorchlite.errors import InputError

TONE = 0.5 * np.sin(2 * np.pi * 300 * np.arange(4000) / 8000)
CODECS_THAT_CANNOT_SEEK = {
    "wav": ["GSM610", "G721_32", "NMS_ADPCM_16", "NMS_ADPCM_24", "NMS_ADPCM_32"],
    "aiff": ["GSM610", "DWVW_16", "DWVW_24"],
    "au": ["G721_32", "G723_24", "G723_40"],
}


@pytest.mark.parametrize(
    ("suffix", "codec"),
    [(suffix, codec) for suffix, codecs in CODECS_THAT_CANNOT_SEEK.items() for codec in codecs],
)
def test_a_codec_that_cannot_seek_is_read(suffix, codec, tmp_path):
    soundfile.write(path := tmp_path / f"call.{suffix}", TONE, 8000, codec)
    waveform, rate = read_sound(path)
    assert rate == 8000
    assert np.corrcoef(waveform[: len(TONE)], TONE)[0, 1] > 0.9


def test_an_unknown_format_is_named_also_where_libsndfile_closes_the_file(tmp_path, monkeypatch):
    def close_and_fail(self, descriptor, **options):  # as libsndfile 1.2.0 does
        os.close(descriptor)
        raise soundfile.SoundFileError

    monkeypatch.setattr(soundfile.SoundFile, "__init__", close_and_fail)
    (path := tmp_path / "memo.m4a").write_bytes(b"\0\0\0 ftypM4A " + bytes(99))
    with pytest.raises(InputError, match="save it as WAV or FLAC"):
        read_sound(path)
