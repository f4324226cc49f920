"""Works out what a NIR file does not record, from the conventions of the library that wrote it.

That is the time step, the integration method, the reset, whether a neuron fires exactly at its
threshold, and the units in which some libraries write their parameters.
"""

from typing import Any, Literal, NamedTuple, get_args

import nir
import numpy as np
from scipy.special import lambertw

from .._checks import POSITIVE, check
from .._user_code import warn_at_user_line
from .edges_to_containers import Edges

Source = Literal["nir", "norse", "rockpool", "sinabs", "snntorch", "spikingjelly"]

SECONDS_PER_MS = 1e-3
_DEFAULT_DT = 0.1  # ms, as snnTorch and SpikingJelly assume

# An integrator's r below this could well be meant as its gain in each step, and not per second.
_MAX_GAIN_PER_STEP = 10
# If all IF nodes have the same r and it is at least this, it is taken to be 1 / dt in 1/s.
_MIN_INVERSE_DT = 100
_NODES_WITH_TIMES = (nir.LI, nir.LIF, nir.CubaLI, nir.CubaLIF, nir.Delay)


class Conventions(NamedTuple):
    """How to interpret one node."""

    source: Source | None  # None if the library is unknown, or `to_nir` wrote the node
    dt: float  # ms
    method: Any  # of integration
    reset: Any  # "value" or "subtract"
    fires_at_threshold: bool  # NIR itself defines that a neuron fires only above its threshold
    r_is_per_step: bool = False  # NIR itself defines an integrator's r per second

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
        if self.r_is_per_step:
            return r
        gain = r * self.dt * SECONDS_PER_MS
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
    has_batch = _input_shape_has_batch(nodes, edges, input_name)
    rockpool_dt = _solve_for_rockpools_dt(foreign_nodes)
    if source is None:
        source = "rockpool" if rockpool_dt else _guess_source(foreign_nodes, has_batch, dt)
    if dt is not None and dt <= SECONDS_PER_MS and source != "norse":  # Norse's files may need it
        warn_at_user_line(
            f"dt is in ms, and {dt:g} looks like seconds; pass {1000 * dt:g} for that"
        )
    if reset is None:
        reset = "subtract" if source in ("rockpool", "sinabs") else "value"
    step = dt or (rockpool_dt if source == "rockpool" else None) or _guess_dt(foreign_nodes, source)
    foreign_conventions = Conventions(
        source,
        step,
        method="exact" if source == "sinabs" else "euler",
        reset=reset,
        fires_at_threshold=source in ("rockpool", "sinabs", "spikingjelly"),
        r_is_per_step=_is_r_per_step(foreign_nodes, source, has_batch, dt),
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
    warn_at_user_line(
        f"the graph may follow another library's conventions: {evidence}. It is read as NIR "
        f'defines it; if it comes from that library, pass source="{suspect}"'
    )
    return None


def _solve_for_rockpools_dt(nodes: list[nir.NIRNode]) -> float | None:
    """Rockpool writes r = τ · exp(−dt / τ) / dt. Return dt in ms if one round number fits all."""
    leaky = [node for node in nodes if isinstance(node, nir.LI | nir.LIF | nir.CubaLIF)]
    if not leaky:
        return None
    taus = [node.tau_mem if isinstance(node, nir.CubaLIF) else node.tau for node in leaky]
    tau = np.concatenate([np.ravel(values) for values in taus]).astype(float)
    r = np.concatenate([np.ravel(node.r) for node in leaky]).astype(float)
    if r.shape != tau.shape or (r <= 0).any() or (r == 1).all():
        return None
    dt_over_tau = lambertw(1 / r).real
    dt = float(f"{tau[0] * dt_over_tau[0]:.2g}")
    # With long time constants, the r = τ / dt of snnTorch and others would fit too.
    if dt_over_tau.max() < 1e-4 or not np.allclose(tau * dt_over_tau, dt, rtol=2e-6, atol=0):
        return None
    return round(dt / SECONDS_PER_MS, 9)


def _is_r_per_step(
    nodes: list[nir.NIRNode], source: Source | None, has_batch: bool, dt: float | None
) -> bool:
    """Tell whether the integrators add r times their input in each step, as Norse's do."""
    if source in ("norse", "sinabs"):
        return True
    integrators = [node for node in nodes if isinstance(node, nir.I | nir.IF)]
    if source in ("nir", "spikingjelly") or not integrators:
        return False
    r = np.concatenate([np.ravel(node.r) for node in integrators])
    if np.abs(r).max() >= _MAX_GAIN_PER_STEP:
        return False
    is_per_step = bool((r == 1).all())
    # Norse and Sinabs write r = 1 into IF nodes. If nothing has a time, the unit cannot matter.
    only_if_nodes = all(isinstance(node, nir.IF) for node in integrators)
    has_times = dt is not None or any(isinstance(node, _NODES_WITH_TIMES) for node in nodes)
    if not (is_per_step and only_if_nodes and (has_batch or not has_times)):
        meaning = "its gain in each step" if is_per_step else "a gain per second, as NIR defines"
        warn_at_user_line(
            f"an integrator has r = {np.abs(r).max():g}, which is read as {meaning}. Pass "
            'source="nir" for a gain per second, or source="norse" for a gain in each step'
        )
    return is_per_step


def _has_unit_gains(node: nir.CubaLIF) -> bool:
    return bool(np.all(np.asarray(node.w_in) == 1) and np.all(np.asarray(node.r) == 1))


def _guess_dt(nodes: list[nir.NIRNode], source: Source | None) -> float:
    """Return the time step in ms that the library or the nodes imply."""
    if source in ("norse", "rockpool", "sinabs"):
        return 1.0
    # SpikingJelly writes r = 1 / dt into every IF node.
    resistances: set[float] = set()
    for node in nodes:
        if isinstance(node, nir.IF):
            resistances.update(float(r) for r in np.unique(node.r))
    if len(resistances) == 1 and source != "nir":
        (r,) = resistances
        if source == "spikingjelly" or r >= _MIN_INVERSE_DT:
            return round(1 / r / SECONDS_PER_MS, 9)
    return _DEFAULT_DT
