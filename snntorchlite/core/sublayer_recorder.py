"""Recording the layers inside a neuron's `step`, by making their values extra state variables.

The reference loop and the fused kernels can both trace a state variable, so neither needs to know
about the layers. A name is a path below the neuron, such as "connection", for that layer's output;
or a path and a state variable, such as "neuron.v".
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check
from .call_context import context, probing, set_context
from .call_observer import watch_calls
from .state import Output, State, Step, clone_state


class SublayerRecorder:
    """Records `names` in one run of `neuron`, whose first input is `first`, from `state`.

    Attributes:
        state: the starting state, with zeros for the extra variables.
        variables: the state variables for the run to trace.
        sources: for each extra variable, its module and that module's name for it.
    """

    def __init__(self, neuron: Any, names: Sequence[str], first: Tensor, state: State) -> None:
        self._names = names
        self._own_variables = list(state)
        self._values_in_step: dict[nn.Module, State] = {}
        modules = dict(neuron.named_modules(remove_duplicate=False))
        extra = [name for name in names if name not in state and name != "spikes"]
        self.sources = {name: _find_source(name, modules) for name in extra}
        self.state = state | self._zeros_for_sources(neuron.step, first, state)
        self.variables = [name for name in names if name in self.state]

    def wrap(self, step: Step) -> Step:
        """The step, with an extra state variable for each name whose module it runs."""
        modules = {module for module, _ in self.sources.values()}
        ordinary_layers = [module for module in modules if not hasattr(module, "step")]

        def recording_step(x: Tensor, state: State) -> tuple[Tensor, State]:
            self._values_in_step = {}
            own_state = {name: value for name, value in state.items() if name not in self.sources}
            with (
                set_context(step_listener=self),
                watch_calls(ordinary_layers, after=self._after_layer),
            ):
                output, new_state = step(x, own_state)
            for name, (module, variable) in self.sources.items():
                values = self._values_in_step.get(module, {})
                if variable in values:
                    new_state = new_state | {name: values[variable]}
            return output, new_state

        return recording_step

    def restore(self, output: Output) -> Output:
        """The run's result as the caller expects it: every name's trace, and no extra state."""
        spikes, state, traces = output
        traces = {name: traces[name] if name in traces else spikes.clone() for name in self._names}
        return Output(spikes, {name: state[name] for name in self._own_variables}, traces)

    def names_outside(self, layer: nn.Module) -> list[str]:
        """The names whose module is not `layer` or a part of it."""
        parts = set(layer.modules())
        return [name for name, (module, _) in self.sources.items() if module not in parts]

    def after_step(
        self, module: nn.Module, output: Any, state: Mapping[str, Tensor] | None
    ) -> None:
        is_recorded = any(module is source for source, _ in self.sources.values())
        if is_recorded and module in self._values_in_step:
            raise ValueError(
                f"a {type(module).__name__} runs twice in one step, so its path could mean either "
                "call; record a state variable by its name in out.state"
            )
        self._values_in_step[module] = {"spikes": output, **(state or {})}

    def _after_layer(self, layer: nn.Module, x: Any, output: Any) -> None:
        if context.step_listener is self:  # and not in another thread
            self.after_step(layer, output, None)

    def _zeros_for_sources(self, step: Step, x: Tensor, state: State) -> State:
        """A trial step gives the shapes. Raises `ValueError` for a name that it does not give."""
        if not self.sources:
            return {}
        with probing(x):
            _, found = self.wrap(step)(x.clone(), clone_state(state))
        for name in self.sources:
            check("state variable", name, (*found, "spikes"))
        return {name: torch.zeros_like(found[name]) for name in self.sources}


def step_with_recording(neuron: Any, recorder: SublayerRecorder | None) -> Step:
    return neuron.step if recorder is None else recorder.wrap(neuron.step)


def _find_source(name: str, modules: dict[str, nn.Module]) -> tuple[nn.Module, str]:
    """The module with the longest path that begins `name`, and the variable that the rest names."""
    paths = [path for path in modules if name == path or name.startswith(f"{path}.")]
    path = max(paths, key=len, default="")
    variable = name.removeprefix(path).lstrip(".")
    return modules[path], variable or "spikes"
