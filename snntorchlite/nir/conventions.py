"""What a file does not record, and each library takes for granted."""

import warnings
from typing import Any, Literal, NamedTuple, get_args

import nir
import numpy as np

from .._checks import POSITIVE, check
from .wiring import Edges, Nodes

Source = Literal["nir", "norse", "sinabs", "snntorch", "spikingjelly"]

SECONDS_PER_MS = 1e-3
_USUAL_DT = 0.1  # ms, as snnTorch and SpikingJelly assume
_LEAST_GAIN = 0.01  # an integrator's r · dt; below it, r is meant for each step


class Conventions(NamedTuple):
    """Those of one node."""

    source: Source | None
    dt: float  # ms
    method: str
    reset: Any
    is_strict: bool  # whether it fires only above its threshold

    def time_constant(self, written: np.ndarray) -> np.ndarray:
        """In ms."""
        if self.source == "sinabs":
            return written * self.dt
        tau = written / SECONDS_PER_MS
        is_scaled = self.source == "norse" and (tau < 0.999 * self.dt).all()  # by its dt, in s
        return tau / (self.dt * SECONDS_PER_MS) if is_scaled else tau

    def gain(self, r: np.ndarray) -> np.ndarray:
        """What one step of an integrator adds for an input of 1."""
        gain = r * self.dt * SECONDS_PER_MS
        is_small = self.is_strict and self.source != "nir" and np.abs(gain).max() < _LEAST_GAIN
        is_per_step = self.source in ("norse", "sinabs") or is_small
        return r if is_per_step else np.where(np.isclose(gain, 1), 1, gain)


def conventions(
    nodes: Nodes,
    edges: Edges,
    first: str,
    dt: float | None,
    reset: str | None,
    source: Source | None,
) -> dict[str, Conventions]:
    check("source", source, (None, *get_args(Source)))
    check("reset", reset, (None, "value", "subtract"))
    if dt is not None:
        check("dt", dt, POSITIVE)
    foreign = [node for node in nodes.values() if not _noted(node)]
    source = source or _recognised(foreign, _has_batch(nodes, edges, first), dt)
    reset = reset or ("subtract" if source == "sinabs" else "value")
    found = {}
    for name, node in nodes.items():
        if noted := _noted(node):
            method, own_dt = (
                noted["method"],
                round(float(noted.get("dt", 1e-4)) / SECONDS_PER_MS, 12),
            )
            method = method.decode() if isinstance(method, bytes) else str(method)
            found[name] = Conventions(None, dt or own_dt, method, reset, False)
        else:
            method = "exact" if source == "sinabs" else "euler"
            is_strict = source not in ("sinabs", "spikingjelly")
            found[name] = Conventions(
                source, dt or _step(foreign, source), method, reset, is_strict
            )
    return found


def _noted(node: nir.NIRNode) -> dict[str, Any]:
    """What `to_nir` wrote."""
    return node.metadata if isinstance(node.metadata, dict) and "method" in node.metadata else {}


def _has_batch(nodes: Nodes, edges: Edges, first: str) -> bool:
    """Norse and Sinabs leave their sample's batch in the input's shape."""
    rank = np.size(nodes[first].input_type["input"])
    for node in (nodes[b] for a, b in edges if a == first):
        if isinstance(node, nir.Linear | nir.Affine | nir.Conv1d | nir.Conv2d):
            return rank >= node.weight.ndim
    return False


def _recognised(nodes: list[Any], has_batch: bool, dt: float | None) -> Source | None:
    taus = [np.asarray(node.tau) for node in nodes if isinstance(node, nir.LIF | nir.LI)]
    currents = [node for node in nodes if isinstance(node, nir.CubaLIF)]
    suspect: Source | None = None
    if currents and all(
        np.all(np.asarray(v) == 1) for node in currents for v in (node.w_in, node.r)
    ):
        suspect, sign = "norse", "its CubaLIF nodes have w_in = 1, as Norse writes for a jump"
    elif taus and all((tau >= 1).all() for tau in taus) and dt is None:
        suspect, sign = "sinabs", "its time constants are over a second, as Sinabs writes its steps"
    elif taus and has_batch and all((tau < _USUAL_DT * SECONDS_PER_MS).all() for tau in taus):
        return "norse"
    if suspect and not has_batch:
        warnings.warn(
            f'{sign}. The graph is taken at its word; if it is theirs, pass source="{suspect}"',
            stacklevel=4,
        )
    return suspect if has_batch else None


def _step(nodes: list[Any], source: Source | None) -> float:
    if source in ("norse", "sinabs"):
        return 1.0
    rates = {float(r) for node in nodes if isinstance(node, nir.IF) for r in np.unique(node.r)}
    is_inverse = len(rates) == 1 and (
        source == "spikingjelly" or min(rates) >= 100
    )  # SpikingJelly's r is 1 / dt
    return round(1 / min(rates) / SECONDS_PER_MS, 9) if is_inverse else _USUAL_DT
