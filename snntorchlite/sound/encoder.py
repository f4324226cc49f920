"""`SoundEncoder`: a waveform's log-mel spectrogram, as currents or spikes."""

import math
import warnings

import torch
from torch import Tensor

from .._checks import NON_NEGATIVE, POSITIVE, can_read, check, check_count
from .._torch_utils import no_autocast
from ..backends import ROUTES
from ..core.array_input import to_tensor
from ..core.parameters.module import ParameterModule
from ..core.state import working_dtype
from ..neurons.lif import LIF
from .word_detection import extract_word, find_words

MEL_CORNER_HZ = 700  # the mel scale is proportional to log(1 + frequency / 700 Hz)
FFT_OVERSAMPLING = 4  # frames are padded with zeros to this many times their size


class SoundEncoder(ParameterModule):
    """Encodes a waveform as a log-mel spectrogram, in the form of currents or spikes.

        level = max(0, 1 + 10 log₁₀(P / the recording's highest P) / decibels)

    P is the power in a mel-spaced frequency band, under a Hann window, at each step. Levels are
    from 0 to 1, and silence is 0. They do not depend on the recording's sample rate or gain.

    Args:
        bands: the number of frequency bands.
        low: the lowest frequency, in Hz.
        high: the highest frequency, in Hz. The default suits sample rates of 8 kHz and more.
        window: the length of the Hann window, in ms.
        decibels: the dynamic range. Sound this far below the loudest has the level 0.
        dt: the time step, in ms.
        spikes: whether to output spikes, at a rate of `level` per step, instead of the levels.

    Example:
        >>> waveform, rate = snn.speech_sample()
        >>> levels = snn.SoundEncoder(bands=40, dt=10.0)(waveform, rate)
        >>> round(len(waveform) / rate, 3), levels.shape  # a step for every 10 ms
        (0.432, torch.Size([44, 40]))
        >>> levels.max()
        tensor(1.)
    """

    bands: float
    low: float
    high: float
    window: float
    decibels: float
    dt: float
    spikes: bool

    def __init__(
        self,
        bands: int = 40,
        low: float = 100.0,
        high: float = 3800.0,
        window: float = 25.0,
        decibels: float = 50.0,
        dt: float = 10.0,
        *,
        spikes: bool = False,
    ) -> None:
        super().__init__()
        self._add_setting("bands", check_count("bands", bands), POSITIVE)
        self._add_setting("low", low, NON_NEGATIVE)
        self._add_setting("high", high, POSITIVE)
        self._add_setting("window", window, POSITIVE)
        self._add_setting("decibels", decibels, POSITIVE)
        self._add_setting("dt", dt, POSITIVE)
        self._add_setting("spikes", spikes, (False, True))
        if low >= high:
            raise ValueError(f"low must be less than high, got {low:g} and {high:g} Hz")

    def forward(self, waveform: Tensor, rate: float) -> Tensor:
        """Encode one waveform as [T, bands], or a batch of them as [T, batch, bands].

        Args:
            waveform: the sound, as [samples] or [batch, samples].
            rate: its sample rate, in Hz.
        """
        return self._encode_power(self._compute_band_power(waveform, rate))

    def word(self, waveform: Tensor, rate: float) -> Tensor:
        """Encode only the spoken word in one recording, as [T, bands].

        The silence and the fainter sounds before and after the word are cut off, and the steady
        noise in those parts is subtracted from the word. T is 0 if nothing stands out from the
        noise.

        Args:
            waveform: the recording [samples].
            rate: its sample rate, in Hz.

        Example:
            >>> waveform, rate = snn.speech_sample()
            >>> padded = nn.functional.pad(waveform, (rate, rate))  # a second of silence each side
            >>> encoder = snn.SoundEncoder()
            >>> len(encoder(padded, rate)), len(encoder.word(padded, rate))
            (244, 48)
        """
        return self._encode_power(extract_word(self._compute_one_power(waveform, rate), self.dt))

    def find_words(self, waveform: Tensor, rate: float) -> list[tuple[int, int]]:
        """Find the separate words in one recording, and return the samples (start, stop) of each.

        Words are told apart by the pauses between them, so fluent speech may count as one word.

        Args:
            waveform: the recording [samples].
            rate: its sample rate, in Hz.

        Example:
            >>> waveform, rate = snn.speech_sample()
            >>> twice = torch.cat([waveform, torch.zeros(rate), waveform])
            >>> [round(start / rate, 1) for start, _ in snn.SoundEncoder().find_words(twice, rate)]
            [0.0, 1.4]
        """
        hop = rate * self.dt / 1000
        words = find_words(self._compute_one_power(waveform, rate), self.dt)
        return [
            (round(start * hop), min(round(stop * hop), len(waveform))) for start, stop in words
        ]

    def _compute_one_power(self, waveform: Tensor, rate: float) -> Tensor:
        """The power [T, bands] of a single recording."""
        waveform = to_tensor(waveform, "the waveform")
        power = self._compute_band_power(waveform, rate)
        if power.dim() != 2:
            raise ValueError(
                f"words are found in one recording [samples], got {list(waveform.shape)}; pass "
                "each recording on its own"
            )
        return power

    def _compute_band_power(self, waveform: Tensor, rate: float) -> Tensor:
        """The power [T, ..., bands], where step t is centred on the time (t + ½) dt."""
        check("rate", rate, POSITIVE)
        waveform = _prepare_waveform(waveform)
        if 2 * self.high > rate:
            warnings.warn(
                f"a recording at {rate:g} Hz has no sound above {rate / 2:g} Hz, so the bands from "
                f"there to {self.high:g} Hz stay empty; use a higher sample rate, or lower `high`",
                stacklevel=3,
            )
        hop = rate * self.dt / 1000
        frame_size = max(2, round(rate * self.window / 1000))
        steps = math.ceil(waveform.shape[-1] / hop)
        if not steps or not waveform.numel():
            return waveform.new_zeros(steps, *waveform.shape[:-1], int(self.bands))

        frames = _cut_frames(waveform, steps, hop, frame_size)
        fft_size = FFT_OVERSAMPLING * frame_size
        window = torch.hann_window(frame_size, device=frames.device)
        spectrum = torch.fft.rfft(frames * window, fft_size)
        frequencies = torch.fft.rfftfreq(fft_size, 1 / rate, device=frames.device)
        filters = self._build_mel_filters(frequencies).to(frames.dtype)
        with no_autocast(frames):
            power = (spectrum.real**2 + spectrum.imag**2) @ filters
        return power.movedim(-2, 0)

    def _build_mel_filters(self, frequencies: Tensor) -> Tensor:
        """Triangular filters [frequencies, bands]. Each falls to 0 at its neighbours' centres."""
        low_mel = math.log1p(self.low / MEL_CORNER_HZ)
        high_mel = math.log1p(self.high / MEL_CORNER_HZ)
        mels = torch.log1p(frequencies / MEL_CORNER_HZ)
        # On this scale, `low` is at 0, the bands' centres are at 1, 2, …, and `high` comes next.
        positions = (mels - low_mel) / (high_mel - low_mel) * (self.bands + 1)
        centres = torch.arange(1, self.bands + 1, device=frequencies.device)
        return (1 - (positions[:, None] - centres).abs()).clamp(min=0)

    def _encode_power(self, power: Tensor) -> Tensor:
        """Convert the power [T, ..., bands] to levels or spikes."""
        if not power.numel():
            return power
        tiny = torch.finfo(power.dtype).tiny
        relative_power = power / power.amax((0, -1), keepdim=True).clamp(min=tiny)
        levels = (1 + 10 * relative_power.clamp(min=tiny).log10() / self.decibels).clamp(min=0)
        if not self.spikes:
            return levels
        with levels.device:
            integrate_and_fire = LIF.from_decay(1.0, reset="subtract")
        return integrate_and_fire(levels)


def _prepare_waveform(waveform: Tensor) -> Tensor:
    """Check the waveform's shape and values, and convert it to a floating-point tensor."""
    waveform = to_tensor(waveform, "the waveform")
    # Audio libraries read a file as [samples, channels], which would pass for a batch.
    is_channels_last = waveform.dim() == 2 and waveform.shape[1] <= 2 < len(waveform)
    if waveform.dim() not in (1, 2) or is_channels_last:
        raise ValueError(
            f"the waveform must be [samples] or [batch, samples], got {list(waveform.shape)}; "
            "for a stereo file, take one channel or the mean of both"
        )
    if can_read(waveform) and not waveform.isfinite().all():
        raise ValueError("the waveform contains NaN or infinity; check how it was read or scaled")
    return waveform.to(working_dtype(waveform))


def _cut_frames(waveform: Tensor, steps: int, hop: float, size: int) -> Tensor:
    """Frames [..., steps, size] with a mean of zero, whose centres are `hop` samples apart.

    `torch.stft` cannot do this, because its hop is a whole number of samples, and 10 ms at
    22,050 Hz is not.
    """
    # Apple's GPU has no float64, and a CUDA graph allows no copy from the host.
    device = waveform.device if waveform.device.type in ROUTES else "cpu"
    step_numbers = torch.arange(steps, dtype=torch.float64, device=device)
    centres = ((step_numbers + 0.5) * hop).long().to(waveform.device)
    waveform = waveform - waveform.mean(-1, keepdim=True)
    # With half a frame in front, the frame that starts at index i is centred on sample i.
    padded = torch.nn.functional.pad(waveform, (size // 2, size + math.ceil(hop)))
    frames = padded.unfold(-1, size, 1)[..., centres, :]
    return frames - frames.mean(-1, keepdim=True)
