"""Reading picture files as grey levels, whatever their mode."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps, ImageSequence
from torch import Tensor

from ...errors import InputError

MOST_PIXELS = 120_000_000
_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "TIFF", "WEBP", "PPM")
_SUFFIXES = {
    ".png",
    ".jpg",
    ".jpeg",
    ".jpe",
    ".jfif",
    ".gif",
    ".bmp",
    ".tif",
    ".tiff",
    ".webp",
    ".pgm",
}


def pictures_in(folder: Path) -> list[Path]:
    return files_in(folder, is_picture)


def files_in(folder: Path, is_wanted: Callable[[Path], bool]) -> list[Path]:
    """The wanted ones at any depth, in natural order (2 before 10), without hidden files."""
    found = filter(is_wanted, folder.rglob("*"))
    return sorted((p for p in found if not is_hidden(p.relative_to(folder))), key=natural_order)


def has_pictures(folder: Path) -> bool:
    found = (path for path in folder.rglob("*") if is_picture(path))
    return any(not is_hidden(path.relative_to(folder)) for path in found)


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and path.is_file()


def is_hidden(path: Path) -> bool:
    return any(part.startswith(".") or part == "__MACOSX" for part in path.parts)


def natural_order(path: Path) -> list[str | int]:
    parts = re.split("([0-9]+)", path.as_posix().lower())
    return [int(part) if number % 2 else part for number, part in enumerate(parts)]


@contextmanager
def opened(path: Path | str, content: bytes | None = None) -> Iterator[Image.Image]:
    """The picture; whatever goes wrong in decoding it within the block becomes an `InputError`."""
    too_large = InputError(f"{path} has over {MOST_PIXELS // 10**6} million pixels; scale it down")
    file = path if content is None else io.BytesIO(content)
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(file, formats=_FORMATS) as image:
            if image.width * image.height > MOST_PIXELS:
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
    except Exception as error:  # Pillow's decoders raise many kinds
        raise InputError(f"{path} is truncated or damaged ({error}); copy it again") from None


def grey(image: Image.Image) -> np.ndarray:
    """float32 [H, W] in [0, 1], upright, with transparency replaced by a contrasting ground."""
    image = ImageOps.exif_transpose(image)
    if image.mode in ("I", "F") or image.mode.startswith("I;"):  # convert("L") would clip these
        values = np.nan_to_num(np.asarray(image, np.float32), posinf=0).clip(0)
        peak = float(values.max())
        return values / next((full for full in (1, 255, 65535) if peak <= full), peak)
    if not image.has_transparency_data:
        image = image.getchannel("L") if image.mode == "LAB" else image.convert("L")
        return np.asarray(image, np.float32) / 255
    values, opacity = (
        np.asarray(band, np.float32) / 255 for band in image.convert("RGBA").convert("LA").split()
    )
    is_light = (values * opacity).sum() > opacity.sum() / 2
    is_ground = opacity.mean() > 0.5  # mostly opaque: that is the paper, and the rest a margin
    return values * opacity + float(is_light == is_ground) * (1 - opacity)


def colour(image: Image.Image) -> np.ndarray:
    """As `grey`, but RGB [H, W, 3], and at most 1,000 pixels a side."""
    if image.mode not in ("RGB", "CMYK", "YCbCr", "P") or image.has_transparency_data:
        levels = grey(image)
        return reduced(levels, -(-max(levels.shape) // 1000))[..., None].repeat(3, 2)
    upright = ImageOps.exif_transpose(image).convert("RGB")
    return np.asarray(upright.reduce(-(-max(upright.size) // 1000)), np.float32) / 255


def border(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])


def reduced(values: np.ndarray, factor: int) -> np.ndarray:
    return np.asarray(Image.fromarray(np.ascontiguousarray(values, np.float32)).reduce(factor))


def resized(values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    picture = Image.fromarray(np.ascontiguousarray(values, np.float32))
    return np.asarray(picture.resize(shape[::-1], Image.Resampling.BICUBIC)).clip(0, 1)


def frames_in(path: Path, shape: tuple[int, int]) -> Iterator[Tensor]:
    """Every frame of a picture, or of a folder's pictures, as uint8 of that shape."""
    files = pictures_in(path) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path} holds no pictures; give a picture, or a folder of them")
    for file in files:
        with opened(file) as image:
            frames = [resized(grey(frame), shape) for frame in ImageSequence.Iterator(image)]
        yield from (torch.from_numpy(frame * 255).round().byte() for frame in frames)
