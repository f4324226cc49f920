"""`snn.export.to_onnx`: one time step as an ONNX graph, with the state going in and out."""

import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._user_code import warn_at_user_line
from ..containers.run import run
from ..core.layer_step import probe_layer
from ..core.state import State, join_path
from ..deployment import Deployment, prepare
from ..errors import InputError
from ..graph.stepping.scans import starts_from_its_input
from ..integer.convert import is_integer
from ..synapses.dropout import Dropout
from .errors import ExportError, exporting
from .output_files import check_is_not_folder, write_files

_PACKAGES = ("onnx", "onnxruntime", "onnxscript")
_STARTED = "started"
_CHECKED_STEPS = 8
_TRIAL_STEPS = 24
_DESCRIPTION = (
    "One time step of a spiking network. Every input other than `input` is state. Start it at "
    "zero, and then feed it the previous step's output of the same name with the prefix `next.`."
)
# Rounding may flip a spike. That changes a few values by much, or many values by a little.
_MAX_CHANGED_FRACTION = 0.1
_MAX_RELATIVE_ERROR = 0.05


def to_onnx(net: nn.Module, example: Tensor, path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Export one time step of a network to ONNX, for a runtime that processes a stream.

    The graph's inputs are "input" [batch, ...] and then the state variables, named as by `snn.run`.
    Its outputs are "output" and then the new state, in the same order and with the prefix "next.".
    A sequence always starts from a state of zeros. If the network's own initial state is not zero,
    one more variable, "started", tells the graph to use that instead.

    The network is exported in `eval()` mode and in float32, for the example's batch size. Before
    the file is written, ONNX Runtime's results on the example are checked against PyTorch's. A
    network that draws random numbers gets a warning instead. It needs the extra `onnx`.

    Args:
        net: a module from [T, batch, ...] to [T, batch, ...], or a model from `snn.load`.
        example: an input [T, batch, ...]. For an image classifier, it is images [batch, H, W], and
            the graph takes those in every step, with values from 0 to 1.
        path: the file to write.

    Returns:
        The state to start from, as arrays of zeros by name.

    Raises:
        ValueError: if the network cannot run step by step, or torch cannot export it.

    Example:
        >>> import onnxruntime
        >>> x = torch.full((3, 1, 1), 0.6)
        >>> state = snn.export.to_onnx(snn.LIF.from_decay(0.5), x, "lif.onnx")
        >>> session = onnxruntime.InferenceSession("lif.onnx")
        >>> for step in x.numpy():
        ...     spike, *new_state = session.run(None, {"input": step, **state})
        ...     state = dict(zip(state, new_state))
        ...     print(spike.item(), round(state["v"].item(), 2))
        0.0 0.6
        0.0 0.9
        1.0 0.0
    """
    with exporting():
        return write_onnx(prepare(net, example), Path(path))


def write_onnx(deployment: Deployment, path: Path) -> dict[str, np.ndarray]:
    if is_integer(deployment.network):
        raise InputError("an integer network cannot be exported to ONNX; export it to C")
    missing = [package for package in _PACKAGES if find_spec(package) is None]
    if missing:
        raise InputError(f"export to ONNX needs more packages: pip install {' '.join(missing)}")
    path = path.expanduser()
    check_is_not_folder(path)
    x = deployment.example[:_CHECKED_STEPS]
    with exporting():
        if _draws_noise(deployment, x):
            warn_at_user_line(
                f"this {deployment.title} draws random numbers, so its export cannot be checked. "
                "Only the state of snn.Neuron modules is carried from one step to the next"
            )
        else:
            for trial in (x, _make_trial_input(x)):
                _check_runs_step_by_step(deployment, trial)
        step = _Step(deployment.network, x[0])
        content = _serialize(step, x[0], deployment)
        _check_in_runtime(content, step, x, deployment.title)
    write_files({path: content})
    return {name: value.numpy() for name, value in step.zero_state.items()}


class _Step(nn.Module):
    """One step of a network, on a flat list of state variables that all start as zeros."""

    def __init__(self, network: nn.Module, first: Tensor) -> None:
        super().__init__()
        self.network = network
        self.initial = self._find_initial_state(first)
        self.reads_first_input = starts_from_its_input(self._find_initial_state, first)
        # In `eval()` mode dropout does not read its mask, so the caller need not carry that.
        masks = [
            join_path(path, "mask")
            for path, layer in network.named_modules()
            if type(layer) is Dropout
        ]
        self.carried = [name for name in self.initial if name not in masks]
        self.not_from_zero = [
            name for name in self.carried if self.reads_first_input or self.initial[name].any()
        ]
        zeros = [
            torch.zeros(self.initial[name].shape).to(self.initial[name]) for name in self.carried
        ]
        if self.not_from_zero:
            zeros.append(torch.zeros(len(first), dtype=torch.bool))
        self.zero_state = dict(zip(_name_inputs(self.carried), zeros, strict=False))

    def forward(self, x: Tensor, variables: list[Tensor]) -> list[Tensor]:
        state = self.initial | dict(zip(self.carried, variables, strict=False))
        initial = self.initial
        if self.reads_first_input:
            initial = probe_layer(self.network, x)[1]
        for name in self.not_from_zero:
            state[name] = _choose(variables[-1], state[name], initial[name])
        output, state, _ = run(self.network, x[None], state)
        results = [output[0], *(state[name] for name in self.carried)]
        if self.not_from_zero:
            results.append(variables[-1] | ~variables[-1])  # true, and no constant of the graph
        return [result.clone() for result in results]  # each needs a name of its own

    def _find_initial_state(self, first: Tensor) -> State:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            return probe_layer(self.network, first)[1]


def _name_inputs(state_names: list[str]) -> list[str]:
    """The state's names followed by "started", with a trailing "_" for any that is taken."""
    names = ["input", "output"]
    for name in (*state_names, _STARTED):
        while name in names:
            name += "_"
        names.append(name)
    return names[2:]


def _choose(has_started: Tensor, value: Tensor, initial: Tensor) -> Tensor:
    """For each sample, its value if it has started, and else its initial value."""
    if value.shape[:1] == has_started.shape:
        has_started = has_started.view(-1, *[1] * (value.dim() - 1))
    else:
        has_started = has_started[0]
    if value.dtype == torch.bool:  # ONNX Runtime has no `where` for these
        return (has_started & value) | (~has_started & initial)
    return torch.where(has_started, value, initial)


def _make_trial_input(x: Tensor) -> Tensor:
    """Input that reveals work along time, which an example of zeros or of one step would not."""
    low, high = min(x.min().item(), 0), max(x.max().item(), 1)
    noise = torch.rand(_TRIAL_STEPS, *x.shape[1:], generator=torch.Generator().manual_seed(0))
    swell = torch.linspace(0.2, 2, _TRIAL_STEPS).view(-1, *[1] * (x.dim() - 1))
    return swell * (low + (high - low) * noise)


def _draws_noise(deployment: Deployment, x: Tensor) -> bool:
    """Also checks the output's shape, and that nothing else makes two calls differ."""
    random_state = torch.get_rng_state()
    expected = deployment.run(x)
    if not isinstance(expected, Tensor) or expected.shape[:2] != x.shape[:2]:
        raise ExportError(
            f"this {deployment.title}: it does not return one tensor [T, batch, ...]; export the "
            "part of it that does, and sum over time outside the network"
        )
    has_drawn = not torch.equal(random_state, torch.get_rng_state())
    attributes = [value for part in deployment.network.modules() for value in vars(part).values()]
    if any(isinstance(value, torch.Generator) for value in attributes):
        return True
    torch.set_rng_state(random_state)
    if not _agree(deployment.run(x), expected):
        raise ExportError(
            f"this {deployment.title}: two calls on the same input give different outputs; keep "
            "its state in an snn.Neuron, and not in an attribute or a buffer"
        )
    return has_drawn and not torch.equal(deployment.run(x), expected)


def _check_runs_step_by_step(deployment: Deployment, x: Tensor) -> None:
    random_state = torch.get_rng_state()  # an initial state may be drawn at random
    expected = deployment.run(x)
    torch.set_rng_state(random_state)
    final_state = run(deployment.network, x.clone()).state
    outputs = []
    state = None
    torch.set_rng_state(random_state)
    for step_input in x.split(1):
        output, state, _ = run(deployment.network, step_input.clone(), state)
        outputs.append(output)
    assert state is not None
    actual = [torch.cat(outputs), *state.values()]
    if not all(map(_agree, actual, [expected, *final_state.values()])):
        raise ExportError(
            f"this {deployment.title}: step by step it gives other outputs than on a whole "
            "sequence; keep whatever works along time in the state of an snn.Neuron"
        )


def _serialize(step: _Step, first: Tensor, deployment: Deployment) -> bytes:
    names = list(step.zero_state)
    try:
        with _quiet_exporter():
            program: Any = torch.onnx.export(
                step.eval(),
                (first.clone(), list(step.zero_state.values())),
                input_names=["input", *names],
                output_names=["output", *(f"next.{name}" for name in names)],
                dynamo=True,
                verbose=False,
            )
    except RuntimeError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise ExportError(
            f"this {deployment.title}: torch's ONNX exporter fails on it ({cause}). A common cause "
            "is a branch that depends on the data; use torch.where for that"
        ) from error
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # tracebacks, with paths of the user's computer
    model.doc_string = _DESCRIPTION
    for key in ("class_names", "channel_names", "image_steps"):
        if value := getattr(deployment, key):
            model.metadata_props.add(key=key, value=json.dumps(value))
    return model.SerializeToString()


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """The exporter reports its own internals, about which the user can do nothing."""
    previous_level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)
            yield
    finally:
        logging.disable(previous_level)


def _check_in_runtime(content: bytes, step: _Step, x: Tensor, title: str) -> None:
    """Compare each step from PyTorch's own state, so that rounding errors cannot add up."""
    import onnxruntime

    try:
        session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    except Exception as error:  # its errors have no common base
        raise ExportError(f"this {title}: ONNX Runtime cannot run its graph ({error})") from error
    expected, actual = [], []
    variables = list(step.zero_state.values())
    for step_input in x:
        results = step(step_input.clone(), variables)
        if not all(map(torch.equal, results, step(step_input.clone(), variables))):
            return  # it draws random numbers, which are others in the runtime
        inputs = zip(["input", *step.zero_state], [step_input, *variables], strict=True)
        arrays = session.run(None, {name: value.numpy() for name, value in inputs})
        actual.append([torch.as_tensor(array) for array in arrays])
        expected.append(results)
        variables = results[1:]
    for ours, theirs in zip(zip(*actual, strict=True), zip(*expected, strict=True), strict=True):
        if not _agree(torch.stack(ours), torch.stack(theirs)):
            raise ExportError(f"this {title}: ONNX Runtime gives other results than PyTorch")


def _agree(actual: Tensor, expected: Tensor) -> bool:
    if actual.shape != expected.shape or not expected.numel():
        return actual.shape == expected.shape
    actual, expected = (values.double().nan_to_num(0, 0, 0) for values in (actual, expected))
    error = (actual - expected).abs()
    changed_fraction = (error > 1e-4 * expected.abs().max()).double().mean()
    is_close_overall = error.norm() <= _MAX_RELATIVE_ERROR * expected.norm()
    return bool(changed_fraction <= _MAX_CHANGED_FRACTION or is_close_overall)
