"""Preparing a character as MNIST's were: light on black, fit to 20 × 20, and centred by mass."""

import numpy as np

from .pixel_arrays import resize_to_fit
from .segmentation import find_characters
from .strokes import WORKING_SIDE, remove_upstroke, thicken_strokes

_INKED = 0.2  # a pixel counts as ink above this fraction of the brightest one


def prepare_character(grey: np.ndarray, shape: tuple[int, int] = (28, 28)) -> np.ndarray | None:
    """Turn grey levels in [0, 1] that show one character into a uint8 image, or None if blank."""
    found = find_characters(grey, as_one=True)
    return centre_character(found[0].ink, shape) if found else None


def centre_character(ink: np.ndarray, shape: tuple[int, int], is_digit: bool = False) -> np.ndarray:
    """Turn a character's ink into a uint8 image. With `is_digit`, a 1 loses its long upstroke."""
    character = resize_to_fit(_crop_to_ink(ink), (WORKING_SIDE, WORKING_SIDE))
    full_ink = np.percentile(character[character > _INKED * character.max()], 75)
    character = (character / full_ink).clip(0, 1)
    if is_digit:
        character = remove_upstroke(character)
    character = thicken_strokes(character)

    inner_box = (shape[0] * 20 / 28, shape[1] * 20 / 28)
    character = resize_to_fit(_crop_to_ink(character), inner_box)
    return _centre_by_mass(character / character.max(), shape)


def _crop_to_ink(ink: np.ndarray) -> np.ndarray:
    rows, columns = np.nonzero(ink > _INKED * ink.max())
    return ink[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


def _centre_by_mass(character: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Put the centre of mass as near to the image's middle as it can be without cutting off ink."""
    centre_of_mass = (np.indices(character.shape) * character).sum((1, 2)) / character.sum()
    offset = np.round(np.array(shape) / 2 - centre_of_mass)
    max_offset = np.subtract(shape, character.shape)
    top, left = np.clip(offset, 0, max_offset).astype(int)
    height, width = character.shape
    image = np.zeros(shape, np.uint8)
    image[top : top + height, left : left + width] = np.round(character * 255)
    return image
