"""What `--device` means."""

import torch

from ..errors import InputError


def resolve_device(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError("no CUDA GPU is available to torch; use --device cpu or --device auto")
    return torch.device(name if name != "auto" else "cuda" if torch.cuda.is_available() else "cpu")
