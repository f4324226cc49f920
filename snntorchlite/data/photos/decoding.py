"""Opening picture files, and converting them from any of Pillow's modes to float arrays."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps, ImageSequence
from torch import Tensor

from ...errors import InputError
from ..file_listing import list_pictures
from .pixel_arrays import resize, shrink

_MAX_PIXELS = 120_000_000
_MAX_RGB_SIDE = 1000
_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "TIFF", "WEBP", "PPM")
_COLOUR_MODES = ("RGB", "CMYK", "YCbCr", "P")


@contextmanager
def open_picture(path: Path | str, content: bytes | None = None) -> Iterator[Image.Image]:
    """Open a picture file, or the `content` of one, in which case `path` only names it in errors.

    Pillow decodes lazily, so any exception inside the `with` block becomes an `InputError` too.
    """
    too_large = InputError(f"{path} has over {_MAX_PIXELS // 10**6} million pixels; scale it down")
    file = path if content is None else io.BytesIO(content)
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(file, formats=_FORMATS) as image:
            if image.width * image.height > _MAX_PIXELS:
                raise too_large
            yield image
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise too_large from None
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    except Image.UnidentifiedImageError:
        raise InputError(
            f"{path} is not a PNG, JPEG, GIF, BMP or TIFF picture; save it as one"
        ) from None
    except Exception as error:  # Pillow's decoders raise many kinds of exception
        raise InputError(f"{path} is truncated or damaged ({error}); copy it again") from None


def to_grey(image: Image.Image) -> np.ndarray:
    """Convert to float32 [H, W] in [0, 1], turned upright and with any transparency filled in."""
    image = ImageOps.exif_transpose(image)
    if image.mode in ("I", "F") or image.mode.startswith("I;"):
        return _scale_high_bit_depth(image)
    if image.has_transparency_data:
        return _fill_transparency(image)
    if image.mode == "LAB":
        return _to_floats(image.getchannel("L"))
    return _to_floats(image.convert("L"))


def to_rgb(image: Image.Image) -> np.ndarray:
    """Convert as `to_grey` does, but to RGB [H, W, 3] with at most 1,000 pixels a side."""
    factor = math.ceil(max(image.size) / _MAX_RGB_SIDE)
    if image.mode in _COLOUR_MODES and not image.has_transparency_data:
        upright = ImageOps.exif_transpose(image).convert("RGB")
        return _to_floats(upright.reduce(factor))
    levels = shrink(to_grey(image), factor)
    return levels[..., None].repeat(3, axis=2)


def resize_photo(image: Image.Image, size: tuple[int, int], channels: int) -> np.ndarray:
    """Scale a whole photo to uint8 [channels, height, width], in grey (1) or in colour (3)."""
    image.draft(None, (4 * max(size), 4 * max(size)))  # a large JPEG is decoded at a smaller size
    if channels == 3 and image.mode in (*_COLOUR_MODES, "RGBA"):
        upright = ImageOps.exif_transpose(image).convert("RGBA")
        on_white = Image.alpha_composite(Image.new("RGBA", upright.size, "white"), upright)
        planes = [_to_floats(band) for band in on_white.split()[:3]]
    else:
        planes = [to_grey(image)] * channels
    return np.round(255 * np.stack([resize(plane, size) for plane in planes])).astype(np.uint8)


def read_frames(path: Path, shape: tuple[int, int]) -> Iterator[Tensor]:
    """Yield every frame of a picture, or of a folder's pictures, as uint8 of the given shape."""
    files = list_pictures(path) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path} holds no pictures; give a picture, or a folder of them")
    for file in files:
        with open_picture(file) as image:
            frames = [resize(to_grey(frame), shape) for frame in ImageSequence.Iterator(image)]
        for frame in frames:
            yield torch.from_numpy(frame * 255).round().byte()


def _to_floats(image: Image.Image) -> np.ndarray:
    return np.asarray(image, np.float32) / 255


def _scale_high_bit_depth(image: Image.Image) -> np.ndarray:
    """Scale 16-bit, 32-bit or float pixels to [0, 1]. Pillow's convert("L") would clip them."""
    values = np.nan_to_num(np.asarray(image, np.float32), posinf=0).clip(0)
    peak = float(values.max())
    for white in (1, 255, 65535):
        if peak <= white:
            return values / white
    return values / peak


def _fill_transparency(image: Image.Image) -> np.ndarray:
    """Put the picture on black or on white, whichever keeps the drawing visible."""
    grey_band, alpha_band = image.convert("RGBA").convert("LA").split()
    values = _to_floats(grey_band)
    opacity = _to_floats(alpha_band)
    is_light = (values * opacity).sum() > opacity.sum() / 2
    # A large opaque part is the paper, which the fill continues. A small one is the ink.
    is_paper = opacity.mean() > 0.5
    fill_with_white = is_light if is_paper else not is_light
    return values * opacity + float(fill_with_white) * (1 - opacity)
