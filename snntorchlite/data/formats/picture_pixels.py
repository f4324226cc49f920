"""Decodes the pictures of a data set into one array of equally sized images."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from PIL import Image

from ..photos.decoding import resize_photo, to_grey, to_rgb
from ..photos.pixel_arrays import border_pixels
from .file_checks import check_size

PictureKind = Literal["characters", "garments", "photos"]
PictureOpener = Callable[[], AbstractContextManager[Image.Image]]

_DEFAULT_SIZE = (28, 28)
_PHOTO_SIZE = (64, 64)
_MAX_UNRESIZED_SIDE = 64
_SAMPLE_SIZE = 200  # At most this many pictures are opened to find the most common size.
_JUDGED_PICTURES = 40  # and this many are decoded to see what they show
_MAX_BLACK_LEVEL = 0.1
_MIN_COLOUR = 2  # the mean difference between a pixel's channels, out of 255


class ImageOptions(NamedTuple):
    """How to turn pictures into labelled images. A field that is None is chosen from them."""

    class_names: list[str] | None = None  # in label order; None if the names are the labels
    image_size: tuple[int, ...] | None = None  # (height, width)
    pictures: PictureKind | None = None  # what they show
    channels: int | None = 1  # 1 for grey, or 3 for colour, which only photos keep


def decode_pictures(
    openers: Sequence[PictureOpener],
    options: ImageOptions,
    origin: Path,
    any_background: bool = False,
) -> tuple[np.ndarray, PictureKind]:
    """Decode pictures into uint8 [count, height, width], and also return what they show.

    Photos are only resized, and in colour they are [count, 3, height, width]. A character or a
    garment is cut out, centred and resized, unless its picture has the right size and a black
    background already. With `any_background`, the right size is enough.
    """
    usual_size = _find_usual_size(openers)
    judged = openers[:: len(openers) // _JUDGED_PICTURES + 1]
    kind = options.pictures or _guess_kind(judged, usual_size, any_background)
    size = options.image_size or usual_size or (_PHOTO_SIZE if kind == "photos" else _DEFAULT_SIZE)
    height, width = size
    channels = 1
    if kind == "photos":
        channels = options.channels or (3 if any(map(_has_colour, judged)) else 1)
    check_size(len(openers) * channels * height * width, origin)

    images = np.zeros((len(openers), channels, height, width), np.uint8)
    for image, opener in zip(images, openers, strict=True):
        if kind == "photos":
            with opener() as picture:
                image[:] = resize_photo(picture, (height, width), channels)
        else:
            image[:] = _cut_out_subject(opener, kind, (height, width), any_background)
    return images if channels == 3 else images[:, 0], kind


def has_black_background(grey_levels: np.ndarray) -> bool:
    """Whether a picture with levels from 0 to 1 has a black border, as MNIST's images do."""
    return bool(np.median(border_pixels(grey_levels)) < _MAX_BLACK_LEVEL)


def _cut_out_subject(
    opener: PictureOpener, kind: PictureKind, size: tuple[int, int], any_background: bool
) -> np.ndarray:
    """Return uint8 [height, width], which is black if the picture has no subject."""
    # These modules load scipy, which is slow to import.
    from ..photos.character_preparation import prepare_character
    from ..photos.garment_preparation import prepare_garment

    with opener() as picture:
        grey_levels = to_grey(picture)
        photo = to_rgb(picture) if kind == "garments" else grey_levels
    if grey_levels.shape == size and (any_background or has_black_background(grey_levels)):
        return np.round(grey_levels * 255)
    pixels = (prepare_garment if kind == "garments" else prepare_character)(photo, size)
    return np.zeros(size, np.uint8) if pixels is None else pixels


def _find_usual_size(openers: Sequence[PictureOpener]) -> tuple[int, int] | None:
    """The size that most of the pictures have, if there is one and it is small."""
    sample = openers[:: len(openers) // _SAMPLE_SIZE + 1]
    sizes: Counter[tuple[int, int]] = Counter()
    for opener in sample:
        with opener() as picture:
            sizes[picture.height, picture.width] += 1
    size, count = sizes.most_common(1)[0]
    return size if max(size) <= _MAX_UNRESIZED_SIDE and 2 * count > len(sample) else None


def _guess_kind(
    openers: Sequence[PictureOpener], usual_size: tuple[int, int] | None, any_background: bool
) -> PictureKind:
    """Go by the majority. Small grey images that need no preparation count as characters."""
    from ..photos.picture_kind import shows_a_character  # loads scipy

    characters = 0
    for opener in openers:
        with opener() as picture:
            grey_levels = to_grey(picture)
        is_ready = grey_levels.shape == usual_size and not _has_colour(opener)
        is_ready = is_ready and (any_background or has_black_background(grey_levels))
        characters += is_ready or shows_a_character(grey_levels)
    return "characters" if 2 * characters >= len(openers) else "photos"


def _has_colour(opener: PictureOpener) -> bool:
    with opener() as picture:
        pixels = resize_photo(picture, _DEFAULT_SIZE, channels=3)
    return bool(np.ptp(pixels, axis=0).mean() > _MIN_COLOUR)
