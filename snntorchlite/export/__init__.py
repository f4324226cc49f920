"""Exports a network as a program that runs without PyTorch, one time step after another.

`c/` writes a `Deployment` as C, from its step graph, and `web/` compiles that C into a page.
`onnx_step` leaves the work to torch's own exporter.
"""

from .c.project import to_c
from .onnx_step import to_onnx

__all__ = ["to_c", "to_onnx"]
