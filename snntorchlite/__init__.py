"""Spiking neural networks for PyTorch: write a neuron once, and it runs fused.

The public names are listed in `__init__.pyi`. Each loads on first use, so that the command line
starts without torch. Start reading at `core/neuron.py`; docs/development.md has a map.
"""

import lazy_loader

# `_fork_detection` is imported now, so that it sees the parent process.
from . import _fork_detection, _old_module_paths  # noqa: F401

__version__ = "0.1.0"

_old_module_paths.install()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("nir")  # an extra, which `from snntorchlite import *` must not need
