"""Making encoded sounds resemble those of other voices, rooms and microphones.

Throughout this file, `x` holds the levels [T, batch, bands] that a `SoundEncoder` gives.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ...sound import SoundEncoder
from .random_draws import Draws

_CURVE_COSINES = 4  # A random smooth curve across the bands mixes this many cosines.
_NOISE_ROUGHNESS = 0.05  # the standard deviation of the levels around a noise floor
_LOUDEST_MARGIN = 0.5  # a level

_PITCH_RANGE = (90.0, 330.0)  # Hz, from a deep man's voice to a child's
_PITCH_COUNT = 64
_MAX_GLIDE = 16  # of those pitches, from a sound's start to its end
_DEEPEST_TROUGH_DB = 25.0  # between two harmonics
_SMOOTHED_BANDS = 5  # Averaging this many removes a sound's own harmonics.
_VOICED_BANDS = 0.3  # A voiced sound is loud in this lowest fraction of the bands.

_ROOM_FRACTION = 0.6  # of the sounds
_SHORTEST_REVERBERATION = 100.0  # ms
_ECHO_RANGE_DB = (-15.0, 5.0)  # relative to the direct sound


class SoundDistortion:
    """Applies the keys of a recipe's `augment` table that are only for sound.

    Args:
        encoder: the encoder that made the levels.
        pitch: the fraction of the sounds that get the harmonics of another pitch.
        room: the longest reverberation time, in ms.
        margin: the longest time, in ms, for which a faint sound comes before and after the word.
        colour: the strength of a microphone's frequency response, in levels.
        noise: the highest noise floor, in levels.
    """

    def __init__(
        self,
        encoder: SoundEncoder,
        pitch: float,
        room: float,
        margin: float,
        colour: float,
        noise: float,
    ) -> None:
        self.dt = encoder.dt
        self.decibels = encoder.decibels
        self.pitch = pitch
        self.room = room
        self.margin = margin
        self.colour = colour
        self.noise = noise
        if pitch:
            self.harmonics = _measure_harmonics(encoder)

    def __call__(self, x: Tensor, lengths: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
        """Return the new levels and lengths. An echo or a margin may lengthen a sound up to T."""
        if self.pitch:
            x = self._change_pitch(x, lengths, draws)
        if self.room:
            x, lengths = self._add_echo(x, lengths, draws)
        if self.margin:
            x, lengths = self._add_margins(x, lengths, draws)
        bands = x.shape[2]
        if self.colour:  # The levels are logarithmic, so a microphone's filter adds a smooth curve.
            x = (x + (x > 0) * self.colour * _draw_smooth_curve(bands, draws) * 2).clamp(min=0)
        if self.noise:
            floor = self.noise * (draws.uniform(1) + _draw_smooth_curve(bands, draws))
            x = x.maximum(floor + _NOISE_ROUGHNESS * draws.normal_like(x) * (floor > 0))
        return x, lengths

    def _change_pitch(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        """Replace the harmonics of the voiced steps by those of a pitch that rises or falls."""
        from_middle = torch.arange(len(x))[:, None] / lengths - 0.5
        pitches = _PITCH_COUNT * draws.fraction() + _MAX_GLIDE * draws.uniform() * from_middle
        harmonics = self.harmonics[pitches.clamp(0, _PITCH_COUNT - 1).long()]
        envelope = avg_pool1d(x, _SMOOTHED_BANDS, 1, _SMOOTHED_BANDS // 2, count_include_pad=False)
        changed = (envelope + harmonics * (envelope > 0)).clamp(min=0)

        low_level = x[..., : math.ceil(_VOICED_BANDS * x.shape[2])].amax(2, keepdim=True)
        voicing = (4 * (low_level - 0.5)).clamp(0, 1)
        return torch.lerp(x, changed, voicing * (draws.fraction(1) < self.pitch))

    def _add_echo(self, x: Tensor, lengths: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
        """Add to each step's power a tail that falls by 60 dB in the reverberation time."""
        shortest = min(_SHORTEST_REVERBERATION, self.room)
        reverberation = shortest + (self.room - shortest) * draws.fraction(1)
        decay = 10 ** (-6 * self.dt / reverberation)
        weakest, strongest = _ECHO_RANGE_DB
        strength = 10 ** ((weakest + (strongest - weakest) * draws.fraction(1)) / 10)
        strength *= draws.fraction(1) < _ROOM_FRACTION

        steps = torch.arange(len(x))[:, None]
        power = _to_power(x, self.decibels) * (steps < lengths)[..., None]
        echo = torch.zeros_like(power)
        for step in range(1, len(x)):
            echo[step] = torch.lerp(power[step - 1], echo[step - 1], decay)
        power += strength * echo * torch.exp(0.5 * draws.normal_like(x))  # reflections interfere
        peak = power.amax((0, 2), keepdim=True).clamp(min=1e-30)
        x = (1 + 10 * (power / peak).log10() / self.decibels).clamp(min=0)

        # The word's detector would keep the tail for as long as it stands out from the noise.
        is_audible = x.amax(2) > 0.2 + 0.3 * draws.fraction()
        return x, lengths.maximum((is_audible * (steps + 1)).amax(0))

    def _add_margins(self, x: Tensor, lengths: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
        """Put a breath or a rustle before and after the word. Short ones are the most frequent."""
        longest = ((len(x) - lengths) / 2).clamp(max=self.margin / self.dt)
        before, after = ((longest * draws.fraction() ** 2).long() for _ in range(2))
        steps = torch.arange(len(x))[:, None] - before  # counted from the word's start
        word = x[steps.clamp(min=0), torch.arange(len(lengths))]

        def draw_faint_sound() -> Tensor:
            spectrum = _LOUDEST_MARGIN * (draws.fraction(1) + _draw_smooth_curve(x.shape[2], draws))
            return (spectrum + _NOISE_ROUGHNESS * draws.normal_like(x)).clamp(0, 1)

        x = torch.where((steps < 0)[..., None], draw_faint_sound(), word)
        x = torch.where((steps >= lengths)[..., None], draw_faint_sound(), x)
        return x, before + lengths + after


def _to_power(levels: Tensor, decibels: float) -> Tensor:
    return 10 ** ((levels - 1) * decibels / 10) * (levels > 0)


def _draw_smooth_curve(bands: int, draws: Draws) -> Tensor:
    """[samples, bands]"""
    positions = torch.arange(bands, dtype=torch.float32)
    cosines = torch.cos(torch.arange(1, _CURVE_COSINES + 1)[:, None] * math.pi * positions / bands)
    return (draws.uniform(_CURVE_COSINES, 1) * cosines).mean(1)


def _measure_harmonics(encoder: SoundEncoder) -> Tensor:
    """The levels [pitches, bands] that harmonics add to a sound with a flat spectrum."""
    generator = torch.Generator().manual_seed(0)
    rate = math.ceil(2.2 * encoder.high)

    def mean_power(waveform: Tensor) -> Tensor:
        levels = encoder(waveform, rate)
        middle = levels[len(levels) // 4 : len(levels) - len(levels) // 4]
        return _to_power(middle, encoder.decibels).mean(0).clamp(min=1e-30)

    flat = mean_power(torch.randn(20 * rate, generator=generator))
    seconds = torch.arange(rate // 2) / rate
    lowest, highest = _PITCH_RANGE
    rows = []
    for pitch in lowest * (highest / lowest) ** torch.linspace(0, 1, _PITCH_COUNT):
        frequencies = pitch * torch.arange(1, rate / 2 // pitch + 1)[:, None]
        phases = torch.rand(len(frequencies), 1, generator=generator)
        ratio = mean_power(torch.cos(2 * math.pi * (frequencies * seconds + phases)).sum(0)) / flat
        # The upper bands are wider than the harmonics' spacing, so they should not change.
        decibels = 10 * (ratio / ratio[len(ratio) // 2 :].mean()).log10()
        rows.append(decibels.clamp(min=-_DEEPEST_TROUGH_DB) / encoder.decibels)
    return torch.stack(rows)
