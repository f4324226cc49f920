"""Decodes the pictures of a data set into one array of equally sized grey images."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from ..photos.decoding import to_grey, to_rgb
from ..photos.pixel_arrays import border_pixels
from .file_checks import check_size

PictureOpener = Callable[[], AbstractContextManager[Image.Image]]

_DEFAULT_SIZE = (28, 28)
_MAX_UNRESIZED_SIDE = 64
_SIZE_SAMPLE = 200  # At most this many pictures are opened to find the most common size.
_MAX_BLACK_LEVEL = 0.1


class ImageOptions(NamedTuple):
    """How to turn pictures into labelled images."""

    class_names: list[str] | None = None  # in label order; None if the names are the labels
    image_size: tuple[int, ...] | None = None  # (height, width); None chooses it from the pictures
    are_garments: bool = False  # whether photos show clothes, and not handwriting


def decode_pictures(
    openers: Sequence[PictureOpener],
    options: ImageOptions,
    origin: Path,
    any_background: bool = False,
) -> np.ndarray:
    """Decode pictures into uint8 [count, height, width].

    A picture that has the right size and a black background is kept as it is. With
    `any_background`, the right size is enough. Any other picture is treated as a photo: its
    subject is cut out, centred and resized. A photo with no subject becomes a black image.
    """
    # These modules load scipy, which is slow to import.
    from ..photos.character_preparation import prepare_character
    from ..photos.garment_preparation import prepare_garment

    height, width = options.image_size or _choose_image_size(openers)
    check_size(len(openers) * height * width, origin)
    prepare_photo = prepare_garment if options.are_garments else prepare_character
    images = np.zeros((len(openers), height, width), np.uint8)
    for image, opener in zip(images, openers, strict=True):
        with opener() as picture:
            grey_levels = to_grey(picture)
            photo = to_rgb(picture) if options.are_garments else grey_levels
        if grey_levels.shape == image.shape and (
            any_background or has_black_background(grey_levels)
        ):
            image[:] = np.round(grey_levels * 255)
            continue
        pixels = prepare_photo(photo, (height, width))
        if pixels is not None:
            image[:] = pixels
    return images


def has_black_background(grey_levels: np.ndarray) -> bool:
    """Whether a picture with levels from 0 to 1 has a black border, as MNIST's images do."""
    return bool(np.median(border_pixels(grey_levels)) < _MAX_BLACK_LEVEL)


def _choose_image_size(openers: Sequence[PictureOpener]) -> tuple[int, int]:
    """The size that most of the pictures have, if there is one and it is small."""
    sample = openers[:: len(openers) // _SIZE_SAMPLE + 1]
    sizes: Counter[tuple[int, int]] = Counter()
    for opener in sample:
        with opener() as picture:
            sizes[picture.height, picture.width] += 1
    size, count = sizes.most_common(1)[0]
    if max(size) <= _MAX_UNRESIZED_SIDE and 2 * count > len(sample):
        return size
    return _DEFAULT_SIZE
