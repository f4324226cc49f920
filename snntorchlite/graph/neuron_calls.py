"""Lets the recorder see each call of a neuron as one node, without running the neuron."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from ..containers import Sequential
from ..core.call_context import context
from ..core.call_observer import CallNames
from ..core.method_overrides import has_custom_forward
from ..core.migration_hints import is_built_in
from ..core.state import Output, State
from .errors import TraceError


class NeuronCallRouter:
    """Stands in `context.router`, where every neuron looks for the router of `snn.run`."""

    must_match_step = False
    collects_initial_state = False

    def __init__(self, model: nn.Module, recorder: Any) -> None:
        self.calls = CallNames(model)
        self._recorder = recorder

    def run_module(
        self,
        module: Any,
        run: Any,
        x: Tensor,
        state: State | None = None,
        record: Sequence[str] = (),
    ) -> Output:
        if state is not None or record:
            self._reject(module, "it is given a state, or asked for traces")
        is_in_own_forward = module in context.in_custom_forward
        if has_custom_forward(module) and not is_in_own_forward:
            output = module(x)
        elif not module.runs_whole:
            output = Sequential.forward(module, x)
        else:
            output = self._recorder.add_neuron(module, self._path(module), x)
        return Output(output, {}, {})

    def start_step_loop(self, neuron: nn.Module, *_: Any) -> NoReturn:
        self._reject(neuron, "it is run by a loop over `step`")

    after_step = start_step_loop

    def _path(self, module: nn.Module) -> str:
        return self.calls.paths.get(module, [""])[0]

    def _reject(self, module: nn.Module, cause: str) -> NoReturn:
        raise TraceError(
            f"{self._path(module) or 'a neuron'} ({type(module).__name__}): {cause}; call it once "
            "on the whole sequence, and write feedback with snn.Recurrent"
        )


def find_output_shape(neuron: Any, x: Tensor) -> torch.Size:
    """The shape of the neuron's output for one step's input x [batch, ...]."""
    return x.shape if is_built_in(neuron) else neuron.step(x.clone(), None)[0].shape


def stand_in_for_neuron(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A smooth function of x [rows, ...], with samples of that shape.

    A graph is verified with this in place of each neuron, since rounding could flip a real spike.
    """
    if x.shape[1:] == shape:
        return torch.tanh(x)
    means = x.reshape(len(x), -1).mean(1).tanh()
    return means.view(-1, *[1] * len(shape)).repeat(1, *shape)
