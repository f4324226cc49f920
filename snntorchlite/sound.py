"""Sound as currents or spikes in frequency bands."""

import math
import warnings

import torch
from torch import Tensor

from ._checks import NON_NEGATIVE, POSITIVE, check, check_count, has_values
from ._torch_utils import no_autocast
from .core.parameters.module import ParameterModule
from .core.state import working_dtype
from .neurons.lif import LIF

# What `word` takes for one.
_RISE, _FALL = 8.0, 40.0  # dB: at least this far above the background, and at most below its peak
_PAUSE, _CLICK, _MARGIN = 200.0, 70.0, 20.0  # ms
_ENOUGH_BACKGROUND, _LONGEST_WORD = 200.0, 1500.0  # ms


class SoundEncoder(ParameterModule):
    """A waveform's loudness in mel-spaced bands, alike at any sample rate and any gain.

        level = max(0, 1 + 10 log₁₀(P / the recording's highest P) / decibels)

    P is a band's power under a Hann window, at each step. A level is from 0 to 1, and silence is 0.

    Args:
        bands: their number.
        low: the lowest frequency, Hz.
        high: the highest, Hz. The default suits recordings of 8 kHz upwards.
        window: ms.
        decibels: how far below the loudest a sound still counts.
        dt: the time step, ms.
        spikes: whether to give spikes, at `level` spikes per step, in place of the level itself.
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
        for name, value in {"high": high, "window": window, "decibels": decibels, "dt": dt}.items():
            self._add_setting(name, value, POSITIVE)
        self._add_setting("spikes", spikes, (False, True))
        if low >= high:
            raise ValueError(f"low must be under high, got {low:g} and {high:g} Hz")

    def forward(self, waveform: Tensor, rate: float) -> Tensor:
        """From [samples] or [batch, samples] at `rate` Hz to [T, bands] or [T, batch, bands]."""
        return self._encoded(self._power(waveform, rate))

    def word(self, waveform: Tensor, rate: float) -> Tensor:
        """[T, bands] of one recording [samples], without the quiet and fainter sounds around it.

        The steady noise that is heard there is subtracted. T is 0 if nothing stands out of it.
        """
        power = self._power(waveform, rate)
        if power.dim() != 2:
            raise ValueError(f"word takes one recording [samples], got {list(waveform.shape)}")
        start, stop = _span(power, self.dt)
        around = torch.cat([power[:start], power[stop:]])
        around = around[around.any(1)]  # an editor's zeros say nothing of the noise
        if len(around) * self.dt >= _ENOUGH_BACKGROUND:
            power = (power - 1.5 * around.median(0).values).clamp(min=0)
        return self._encoded(power[start:stop])

    def _power(self, waveform: Tensor, rate: float) -> Tensor:
        """[T, ..., bands]; step t is centred on the time (t + ½) dt."""
        waveform = _checked(waveform, rate)
        if 2 * self.high > rate:
            warnings.warn(
                f"a recording at {rate:g} Hz has no sound above {rate / 2:g} Hz, so the bands from "
                f"there to {self.high:g} Hz stay empty",
                stacklevel=3,
            )
        hop, size = rate * self.dt / 1000, max(2, round(rate * self.window / 1000))
        steps, device = math.ceil(waveform.shape[-1] / hop), waveform.device
        if not steps or not waveform.numel():
            return waveform.new_zeros(steps, *waveform.shape[:-1], int(self.bands))
        # Not torch.stft, whose hop is a whole number of samples: 10 ms at 22,050 Hz is not.
        starts = ((torch.arange(steps, dtype=torch.float64) + 0.5) * hop).long().to(device)
        waveform = waveform - waveform.mean(-1, keepdim=True)
        padded = torch.nn.functional.pad(waveform, (size // 2, size + math.ceil(hop)))
        frames = padded.unfold(-1, size, 1)[..., starts, :]
        frames = frames - frames.mean(-1, keepdim=True)
        spectrum = torch.fft.rfft(frames * torch.hann_window(size, device=device), 4 * size)
        filters = self._filters(torch.fft.rfftfreq(4 * size, 1 / rate, device=device))
        with no_autocast(frames):
            power = (spectrum.real**2 + spectrum.imag**2) @ filters.to(frames.dtype)
        return power.movedim(-2, 0)

    def _filters(self, frequencies: Tensor) -> Tensor:
        """Triangles [frequencies, bands], each from one neighbour's centre to the other's."""
        low, high = (math.log1p(hertz / 700) for hertz in (self.low, self.high))
        place = (torch.log1p(frequencies / 700) - low) / (high - low) * (self.bands + 1)
        centres = torch.arange(1, self.bands + 1, device=frequencies.device)
        return (1 - (place[:, None] - centres).abs()).clamp(min=0)

    def _encoded(self, power: Tensor) -> Tensor:
        if not power.numel():
            return power
        tiny = torch.finfo(power.dtype).tiny
        share = power / power.amax((0, -1), keepdim=True).clamp(min=tiny)
        levels = (1 + 10 * share.clamp(min=tiny).log10() / self.decibels).clamp(min=0)
        if not self.spikes:
            return levels
        return LIF.from_decay(1.0, reset="subtract").to(levels.device)(levels)


def _checked(waveform: Tensor, rate: float) -> Tensor:
    check("rate", rate, POSITIVE)
    waveform = torch.as_tensor(waveform)
    is_samples_first = waveform.dim() == 2 and waveform.shape[1] <= 2 < len(waveform)
    if waveform.dim() not in (1, 2) or is_samples_first:
        raise ValueError(
            f"the waveform must be [samples] or [batch, samples], got {list(waveform.shape)}; "
            "of a stereo file, take one channel or their mean"
        )
    if has_values(waveform) and not waveform.isfinite().all():
        raise ValueError("the waveform holds NaN or infinity; check how it was read or scaled")
    return waveform.to(working_dtype(waveform))


def _span(power: Tensor, dt: float) -> tuple[int, int]:
    """The steps from the first sound to the last, in power [T, bands]."""
    loudness = 10 * power.sum(1).detach().cpu().log10()
    heard = loudness[loudness > -math.inf]
    if not len(heard):
        return 0, 0
    # The loudest that lasts, since a recording may fade in, or start more quietly than its room.
    stretches = heard.unfold(0, min(len(heard), math.ceil(_LONGEST_WORD / dt)), 1)
    peak, background = heard.max(), stretches.quantile(0.1, dim=1).max()
    is_cut = (heard < background + _RISE / 2).sum() * dt < _ENOUGH_BACKGROUND
    least = peak - _FALL if is_cut else max(peak - _FALL, background + _RISE / 2)
    (steps,) = (loudness > least).nonzero(as_tuple=True)
    breaks, click = (
        ((steps.diff() * dt > _PAUSE).nonzero()[:, 0] + 1).tolist(),
        math.ceil(_CLICK / dt),
    )
    sounds = [
        sound
        for sound in steps.tensor_split(breaks)
        if len(sound) >= click
        and (is_cut or _held(loudness[sound[0] : sound[-1] + 1], click).max() > background + _RISE)
    ]
    if not sounds:  # a word with nothing around it may be equally loud throughout
        return 0, len(power) * _changes(power[loudness > -math.inf], dt)
    levels = [_held(loudness[sound], click).max() for sound in sounds]
    sounds = [s for s, level in zip(sounds, levels, strict=True) if level > max(levels) - _RISE]
    start, stop, margin = int(sounds[0][0]), int(sounds[-1][-1]) + 1, round(_MARGIN / dt)
    if (stop - start) * dt > _LONGEST_WORD / 2 and not _changes(power[start:stop], dt):
        return 0, 0  # noise between quiet ends
    return max(0, start - margin), min(len(power), stop + margin)


def _changes(power: Tensor, dt: float) -> bool:
    """Whether some bands rise, for longer than a click, as those of steady noise do not."""
    size = math.ceil(2 * _CLICK / dt)
    if len(power) <= size:
        return False
    broad = torch.stack([bands.sum(1) for bands in power.split(5, 1)], 1)
    held = _held(broad, size)
    return bool((held.amax(0) > held.quantile(0.25, dim=0) * 10 ** (_RISE / 10)).any())


def _held(values: Tensor, steps: int) -> Tensor:
    """A running median over time, which no click moves."""
    return values.unfold(0, steps, 1).median(-1).values
