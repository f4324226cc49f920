"""Exchanges networks with other libraries through the Neuromorphic Intermediate Representation."""

try:
    from .exporting import to_nir
    from .importing import from_nir
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "snn.nir needs the nir package: pip install nir", name="nir"
    ) from error

__all__ = ["from_nir", "to_nir"]
