"""Resizing, and other small operations on arrays of grey levels [H, W]."""

import numpy as np
from PIL import Image

# For `ndimage.label`: pixels that touch at a corner are connected too.
EIGHT_CONNECTED = np.ones((3, 3), bool)


def border_pixels(values: np.ndarray) -> np.ndarray:
    """Return the outermost rows and columns as one flat array."""
    return np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])


def shrink(values: np.ndarray, factor: int) -> np.ndarray:
    """Shrink by a whole factor, by averaging blocks of `factor` × `factor` pixels."""
    return np.asarray(_to_picture(values).reduce(factor))


def resize(values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Resize to (height, width) by bicubic interpolation, and clip the result to [0, 1]."""
    height, width = shape
    picture = _to_picture(values).resize((width, height), Image.Resampling.BICUBIC)
    return np.asarray(picture).clip(0, 1)


def resize_to_fit(values: np.ndarray, limit: tuple[float, float]) -> np.ndarray:
    """Resize to the largest size within the (height, width) limit that keeps the aspect ratio."""
    height, width = values.shape
    scale = min(limit[0] / height, limit[1] / width)
    return resize(values, (max(1, round(height * scale)), max(1, round(width * scale))))


def round_up_to_odd(size: int) -> int:
    """A filter's window needs an odd size to be centred on a pixel."""
    return size if size % 2 else size + 1


def _to_picture(values: np.ndarray) -> Image.Image:
    return Image.fromarray(np.ascontiguousarray(values, np.float32))
