"""Finding the line of the user's code that led to a call, through any depth of torch's modules."""

import inspect
import os
import warnings
from types import FrameType

import torch

_LIBRARY_FOLDERS = tuple(os.path.dirname(file) + os.sep for file in (torch.__file__, __file__))


def is_library_code(frame: FrameType) -> bool:
    """True for a frame of torch or of this package."""
    return frame.f_code.co_filename.startswith(_LIBRARY_FOLDERS)


def find_user_frame() -> tuple[FrameType, int]:
    """The innermost frame of the user's code, and how many frames it is above the caller's."""
    frame = inspect.currentframe()
    assert frame is not None
    distance = -1
    while is_library_code(frame) and frame.f_back is not None:
        frame = frame.f_back
        distance += 1
    return frame, distance


def warn_at_user_line(message: str) -> None:
    """Warn, and name the user's own line. Python shows a warning once for each line."""
    _, distance = find_user_frame()
    warnings.warn(message, stacklevel=distance + 1)
