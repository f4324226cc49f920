"""Finds the spoken words in a recording, and separates them from silence, clicks and steady noise.

Throughout this file, `power` is a spectrogram [T, bands], `loudness` [T] is its total in dB, and
`dt` is the time step in ms. A "sound" is a run of loud steps, given as their indices.
"""

import math

import torch
from torch import Tensor

_MIN_RISE_DB = 8.0  # a word is at least this much louder than the background
_CLEAR_RISE_DB = 15.0  # the background itself does not get this much louder
_MAX_FALL_DB = 40.0  # no part of a word is further below the recording's peak
_MAX_WORD_DIFFERENCE_DB = 12.0  # a sound that is fainter than the loudest by more is no word
_MIN_DIP_DB = 20.0  # between two words that follow each other without a pause

_MAX_PAUSE_MS = 200.0  # a longer pause separates two sounds
_CLICK_MS = 70.0  # a shorter sound is a click
_MARGIN_MS = 20.0  # kept before and after the word
_FAINT_END_MS = 120.0  # a word may begin and end with a consonant that is as faint as the noise
_MIN_WORD_MS = 150.0
_USUAL_WORD_MS = 650.0  # a sound that stays loud for longer may be several words
_MAX_WORD_MS = 1500.0
_MIN_BACKGROUND_MS = 200.0  # less than this is too little to measure the noise

_NOISE_OVERSUBTRACTION = 1.5  # noise fluctuates around its median, so more than that is removed
_BANDS_PER_GROUP = 5  # summed, so that noise in a single band does not look like a change


def extract_word(power: Tensor, dt: float) -> Tensor:
    """The word's steps of `power`, minus the noise around it. It is empty if there is no word."""
    start, stop = _find_word(power, dt)
    background = torch.cat([power[:start], power[stop:]])
    # Exact zeros come from an audio editor, and say nothing about the noise.
    background = background[background.any(1)]
    if len(background) * dt >= _MIN_BACKGROUND_MS:
        noise = background.median(0).values
        power = (power - _NOISE_OVERSUBTRACTION * noise).clamp(min=0)
    return power[start:stop]


def find_words(power: Tensor, dt: float) -> list[tuple[int, int]]:
    """Each word's first step, and the step after its last."""
    loudness = _measure_loudness(power)
    if not (loudness > -math.inf).any():
        return []
    sounds = [
        part for own in _find_sounds(loudness, dt) for part in _split_at_dips(own, loudness, dt)
    ]
    sounds = [sound for sound in sounds if len(sound) * dt >= _MIN_WORD_MS]
    if not sounds:
        return []
    sounds = _drop_faint_sounds(sounds, loudness, dt, _MAX_WORD_DIFFERENCE_DB)
    return [(int(sound[0]), int(sound[-1]) + 1) for sound in sounds]


def _measure_loudness(power: Tensor) -> Tensor:
    return 10 * power.sum(1).detach().cpu().log10()


def _split_at_dips(sound: Tensor, loudness: Tensor, dt: float) -> list[Tensor]:
    """Divide a sound that is too long for one word, wherever it gets much quieter."""
    start, stop = int(sound[0]), int(sound[-1]) + 1
    levels = loudness[start:stop]
    loud_steps = (levels > levels.max() - _MIN_DIP_DB).nonzero()[:, 0]
    margin = math.ceil(_MIN_WORD_MS / dt)
    if (loud_steps[-1] - loud_steps[0]) * dt <= _USUAL_WORD_MS or len(levels) <= 2 * margin:
        return [sound]
    peak_before = levels.cummax(0).values
    peak_after = levels.flip(0).cummax(0).values.flip(0)
    depth = (torch.minimum(peak_before, peak_after) - levels)[margin:-margin]
    if depth.max() < _MIN_DIP_DB:
        return [sound]
    cut = start + margin + int(depth.argmax())
    before, after = sound[sound < cut], sound[sound >= cut]
    return _split_at_dips(before, loudness, dt) + _split_at_dips(after, loudness, dt)


def _find_word(power: Tensor, dt: float) -> tuple[int, int]:
    """The word's first step and the step after its last, or (0, 0) if there is no word."""
    loudness = _measure_loudness(power)
    is_audible = loudness > -math.inf
    if not is_audible.any():
        return 0, 0

    sounds = _find_sounds(loudness, dt)
    if not sounds:
        # A word with nothing around it may be equally loud throughout, but its spectrum changes.
        if _spectrum_changes(power[is_audible], dt):
            return 0, len(power)
        return 0, 0

    sounds = _drop_faint_sounds(sounds, loudness, dt, _MIN_RISE_DB)
    start = int(sounds[0][0])
    stop = int(sounds[-1][-1]) + 1
    is_long = (stop - start) * dt > _MAX_WORD_MS / 2
    if is_long and not _spectrum_changes(power[start:stop], dt):
        return 0, 0  # it is steady noise, in a recording that starts and ends quietly
    margin = round(_MARGIN_MS / dt)
    return max(0, start - margin), min(len(power), stop + margin)


def _find_sounds(loudness: Tensor, dt: float) -> list[Tensor]:
    """The sounds that are longer than a click and stand out from the background."""
    audible = loudness[loudness > -math.inf]
    background = _estimate_background(audible, dt)
    background_limit = background + _MIN_RISE_DB / 2
    # In a recording that is already trimmed to its word, the "background" is part of the word.
    is_trimmed = (audible < background_limit).sum() * dt < _MIN_BACKGROUND_MS

    threshold = audible.max() - _MAX_FALL_DB
    if not is_trimmed:
        threshold = max(threshold, background_limit)
    loud_steps = (loudness > threshold).nonzero()[:, 0]
    after_pauses = (loud_steps.diff() * dt > _MAX_PAUSE_MS).nonzero()[:, 0] + 1

    sounds = []
    for sound in loud_steps.tensor_split(after_pauses.tolist()):
        if len(sound) < math.ceil(_CLICK_MS / dt):
            continue
        with_pauses = loudness[sound[0] : sound[-1] + 1]
        if is_trimmed or _sustained_peak(with_pauses, dt) > background + _MIN_RISE_DB:
            sounds.append(sound if is_trimmed else _trim_noise(sound, loudness, background, dt))
    return sounds


def _trim_noise(sound: Tensor, loudness: Tensor, background: Tensor, dt: float) -> Tensor:
    """Cut off a sound's ends where they are only the peaks of a noise that rises and falls."""
    levels = loudness[sound[0] : sound[-1] + 1]
    size = math.ceil(_CLICK_MS / dt)
    sustained = _running_median(levels, size)
    threshold = torch.minimum(background + _CLEAR_RISE_DB, sustained.max() - _MIN_RISE_DB)
    clear_steps = sound[0] + (sustained >= threshold).nonzero()[:, 0]
    margin = round(_FAINT_END_MS / dt)
    return sound[(sound >= clear_steps[0] - margin) & (sound < clear_steps[-1] + size + margin)]


def _estimate_background(loudness: Tensor, dt: float) -> Tensor:
    """The background's loudness: the highest 10th percentile of any stretch as long as a word.

    It is the highest, because a recording may fade in, or start more quietly than its room.
    """
    size = min(len(loudness), math.ceil(_MAX_WORD_MS / dt))
    return loudness.unfold(0, size, 1).quantile(0.1, dim=1).max()


def _drop_faint_sounds(
    sounds: list[Tensor], loudness: Tensor, dt: float, decibels: float
) -> list[Tensor]:
    """Keep only the sounds that are within `decibels` of the loudest one."""
    peaks = [_sustained_peak(loudness[sound], dt) for sound in sounds]
    threshold = max(peaks) - decibels
    return [sound for sound, peak in zip(sounds, peaks, strict=True) if peak > threshold]


def _spectrum_changes(power: Tensor, dt: float) -> bool:
    """True if some group of bands gets louder for longer than a click. Steady noise never does."""
    size = math.ceil(2 * _CLICK_MS / dt)
    if len(power) <= size:
        return False
    group_power = torch.stack([group.sum(1) for group in power.split(_BANDS_PER_GROUP, 1)], 1)
    smoothed = _running_median(group_power, size)
    baseline = smoothed.quantile(0.25, dim=0)
    min_ratio = 10 ** (_MIN_RISE_DB / 10)
    return bool((smoothed.amax(0) > baseline * min_ratio).any())


def _sustained_peak(loudness: Tensor, dt: float) -> Tensor:
    """The highest loudness, not counting clicks."""
    return _running_median(loudness, math.ceil(_CLICK_MS / dt)).max()


def _running_median(values: Tensor, size: int) -> Tensor:
    """The median of every `size` consecutive steps. Unlike a mean, it ignores a brief peak."""
    return values.unfold(0, size, 1).median(-1).values
