"""Works out what a NIR file does not record, from the conventions of the library that wrote it.

That is the time step, the integration method, the reset, whether a neuron fires exactly at its
threshold, and the units in which some libraries write their parameters.
"""

import warnings
from typing import Any, Literal, NamedTuple, get_args

import nir
import numpy as np

from .._checks import POSITIVE, check
from .edges_to_containers import Edges

Source = Literal["nir", "norse", "sinabs", "snntorch", "spikingjelly"]

SECONDS_PER_MS = 1e-3
_DEFAULT_DT = 0.1  # ms, as snnTorch and SpikingJelly assume

# If an integrator's r · dt is below this, r is taken as its gain per step, not per second.
_MIN_GAIN = 0.01
# If all IF nodes have the same r and it is at least this, it is taken to be 1 / dt in 1/s.
_MIN_INVERSE_DT = 100


class Conventions(NamedTuple):
    """How to interpret one node."""

    source: Source | None  # None if the library is unknown, or `to_nir` wrote the node
    dt: float  # ms
    method: str  # of integration
    reset: Any  # "value" or "subtract"
    fires_at_threshold: bool  # NIR itself defines that a neuron fires only above its threshold

    def convert_time_constant(self, stored: np.ndarray) -> np.ndarray:
        """Convert a time constant from the file's unit to ms."""
        if self.source == "sinabs":  # it counts in steps
            return stored * self.dt
        tau = stored / SECONDS_PER_MS
        # Norse multiplies by dt in seconds, which leaves time constants shorter than one step.
        if self.source == "norse" and (tau < 0.999 * self.dt).all():
            return tau / (self.dt * SECONDS_PER_MS)
        return tau

    def compute_gain(self, r: np.ndarray) -> np.ndarray:
        """Return what an integrator with the resistance r adds in one step, for an input of 1."""
        if self.source in ("norse", "sinabs"):
            return r
        gain = r * self.dt * SECONDS_PER_MS
        # `to_nir` and SpikingJelly, whose neurons fire at the threshold, always write r per second.
        may_be_per_step = not self.fires_at_threshold and self.source != "nir"
        if may_be_per_step and np.abs(gain).max() < _MIN_GAIN:
            return r
        return np.where(np.isclose(gain, 1), 1, gain)


def infer_conventions(
    nodes: dict[str, nir.NIRNode],
    edges: Edges,
    input_name: str,
    dt: float | None,
    reset: str | None,
    source: Source | None,
) -> dict[str, Conventions]:
    """Return the conventions for each node. `dt`, `reset` and `source` are inferred if None."""
    check("source", source, (None, *get_args(Source)))
    check("reset", reset, (None, "value", "subtract"))
    if dt is not None:
        check("dt", dt, POSITIVE)

    foreign_nodes = [node for node in nodes.values() if not _has_export_metadata(node)]
    if source is None:
        source = _guess_source(foreign_nodes, _input_shape_has_batch(nodes, edges, input_name), dt)
    if reset is None:
        reset = "subtract" if source == "sinabs" else "value"
    foreign_conventions = Conventions(
        source,
        dt or _guess_dt(foreign_nodes, source),
        method="exact" if source == "sinabs" else "euler",
        reset=reset,
        fires_at_threshold=source in ("sinabs", "spikingjelly"),
    )

    conventions = {}
    for name, node in nodes.items():
        if _has_export_metadata(node):
            stored_dt, method = _read_export_metadata(node)
            conventions[name] = Conventions(
                None, dt or stored_dt, method, reset, fires_at_threshold=True
            )
        else:
            conventions[name] = foreign_conventions
    return conventions


def _has_export_metadata(node: nir.NIRNode) -> bool:
    """Tell whether `to_nir` wrote its time step and integration method into this node."""
    return isinstance(node.metadata, dict) and "method" in node.metadata


def _read_export_metadata(node: nir.NIRNode) -> tuple[float, str]:
    """Return the time step in ms, and the integration method."""
    dt_in_seconds = float(node.metadata.get("dt", _DEFAULT_DT * SECONDS_PER_MS))
    method = node.metadata["method"]
    if isinstance(method, bytes):  # as it may be after reading a file
        method = method.decode()
    return round(dt_in_seconds / SECONDS_PER_MS, 12), str(method)


def _input_shape_has_batch(nodes: dict[str, nir.NIRNode], edges: Edges, input_name: str) -> bool:
    """Tell whether the input's shape includes a batch dimension, as Norse and Sinabs leave it."""
    input_rank = np.size(nodes[input_name].input_type["input"])
    first_nodes = [nodes[end] for start, end in edges if start == input_name]
    for node in first_nodes:
        if isinstance(node, nir.Linear | nir.Affine | nir.Conv1d | nir.Conv2d):
            # One sample has one dimension fewer than the weight that it meets.
            return input_rank >= node.weight.ndim
    return False


def _guess_source(nodes: list[nir.NIRNode], has_batch: bool, dt: float | None) -> Source | None:
    """Recognise Norse or Sinabs by their parameters, if a batch dimension confirms it."""
    taus = [np.asarray(node.tau) for node in nodes if isinstance(node, nir.LIF | nir.LI)]
    cuba_nodes = [node for node in nodes if isinstance(node, nir.CubaLIF)]
    suspect: Source
    if cuba_nodes and all(_has_unit_gains(node) for node in cuba_nodes):
        suspect = "norse"
        evidence = "its CubaLIF nodes have w_in = 1, as Norse writes them"
    elif taus and dt is None and all((tau >= 1).all() for tau in taus):
        suspect = "sinabs"
        evidence = "its time constants are a second or more, as when Sinabs writes them in steps"
    elif taus and has_batch and all((tau < _DEFAULT_DT * SECONDS_PER_MS).all() for tau in taus):
        return "norse"
    else:
        return None

    if has_batch:
        return suspect
    warnings.warn(
        f"the graph may follow another library's conventions: {evidence}. It is read as NIR "
        f'defines it; if it comes from that library, pass source="{suspect}"',
        stacklevel=4,
    )
    return None


def _has_unit_gains(node: nir.CubaLIF) -> bool:
    return bool(np.all(np.asarray(node.w_in) == 1) and np.all(np.asarray(node.r) == 1))


def _guess_dt(nodes: list[nir.NIRNode], source: Source | None) -> float:
    """Return the time step in ms that the library or the nodes imply."""
    if source in ("norse", "sinabs"):
        return 1.0
    # SpikingJelly writes r = 1 / dt into every IF node.
    resistances: set[float] = set()
    for node in nodes:
        if isinstance(node, nir.IF):
            resistances.update(float(r) for r in np.unique(node.r))
    if len(resistances) == 1:
        (r,) = resistances
        if source == "spikingjelly" or r >= _MIN_INVERSE_DT:
            return round(1 / r / SECONDS_PER_MS, 9)
    return _DEFAULT_DT
