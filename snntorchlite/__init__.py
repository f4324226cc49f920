"""Spiking neural networks for PyTorch: write a neuron once, and it runs fused.

The public names are listed in `__init__.pyi`. Each loads on first use, so that the command line
starts without torch. Start reading at `core/neuron.py`; docs/development.md has a map.
"""

import lazy_loader

from . import _aliases, _fork_detection  # noqa: F401 - it must see the parent process

__version__ = "0.1.0"

_aliases.install()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("nir")  # an extra, which `from snntorchlite import *` must not need
