"""Recording what happens inside a `step`, by making it more state of that step."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check
from .call_context import context, probing, within
from .state import State

Step = Callable[[Tensor, State], tuple[Tensor, State]]


class StepRecorder:
    """For names such as "neuron.v" or "connection": a path below `owner`, and a state variable."""

    def __init__(self, owner: nn.Module, names: Sequence[str]) -> None:
        modules = dict(owner.named_modules(remove_duplicate=False))
        self.sources: dict[str, tuple[nn.Module, str]] = {}
        for name in names:
            path = max((p for p in modules if f"{name}.".startswith(f"{p}.")), key=len, default="")
            self.sources[name] = modules[path], name[len(path) :].lstrip(".") or "spikes"
        self._heard: dict[nn.Module, State] = {}

    def hear(
        self, module: nn.Module, _: Any, output: Any, state: Mapping[str, Tensor] | None = None
    ) -> None:
        if module in self._heard and any(module is source for source, _ in self.sources.values()):
            raise ValueError(
                f"a {type(module).__name__} runs twice in one step, so its path names no one "
                "trace; record a state variable by its name in out.state"
            )
        self._heard[module] = {"spikes": output, **(state or {})}

    def _hear_own(self, *call: Any) -> None:
        if context.taps is self:  # not another thread's
            self.hear(*call)

    def outside(self, layer: nn.Module) -> list[str]:
        """The names whose module is no part of `layer`."""
        parts = set(layer.modules())
        return [name for name, (module, _) in self.sources.items() if module not in parts]

    def around(self, step: Step) -> Step:
        """The step, with a state variable for each name whose module it runs."""

        def tapped(x: Tensor, state: State) -> tuple[Tensor, State]:
            self._heard = {}
            with within(taps=self), ExitStack() as hooks:
                for module in {module for module, _ in self.sources.values()}:
                    if not hasattr(module, "step"):
                        hooks.enter_context(module.register_forward_hook(self._hear_own))
                output, state = step(x, {k: v for k, v in state.items() if k not in self.sources})
            for name, (module, variable) in self.sources.items():
                if variable in self._heard.get(module, ()):
                    state = state | {name: self._heard[module][variable]}
            return output, state

        return tapped

    def blanks(self, step: Step, x: Tensor, state: State) -> State:
        """Zeros for those variables, from a trial step. Refuses a name that nothing answers to."""
        with probing(x):
            _, found = self.around(step)(x.clone(), {k: v.clone() for k, v in state.items()})
        for name in self.sources:
            check("state variable", name, (*found, "spikes"))
        return {name: torch.zeros_like(found[name]) for name in self.sources}
