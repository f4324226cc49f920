"""Watching the calls that any `forward` makes to its layers, and giving each call a name."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from .call_context import context
from .method_overrides import has_custom_forward


@contextmanager
def watch_calls(
    modules: Iterable[nn.Module],
    *,
    before: Callable[[Any], Any] | None = None,
    after: Callable[[Any, Any, Any], Any] | None = None,
    arguments: Callable[[Any, Any, Any], Any] | None = None,
    goes_first: bool = False,
) -> Iterator[None]:
    """Call `before(module)` and `after(module, input, output)` around each call of these modules.

    If `after` returns something, that replaces the output. `arguments(module, args, kwargs)` may
    return others for the call to use. Trial calls, which the library makes to find a shape, are not
    reported. With `goes_first`, `after` sees the output before the user's own hooks change it.
    """
    began_in_trial = context.is_probing

    def is_reported() -> bool:
        return began_in_trial or not context.is_probing

    def pre_hook(module: nn.Module, args: Any) -> None:
        if before is not None and is_reported():
            before(module)

    def arguments_hook(module: nn.Module, args: Any, kwargs: Any) -> Any:
        return arguments(module, args, kwargs) if arguments is not None and is_reported() else None

    def hook(module: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        if after is None or not is_reported():
            return None
        inputs = [*args, *kwargs.values()]
        return after(module, inputs[0] if inputs else None, output)

    handles = []
    try:  # an older torch.compile cannot trace an ExitStack
        for module in modules:
            if before is not None:
                handles.append(module.register_forward_pre_hook(pre_hook))
            if arguments is not None:
                handles.append(module.register_forward_pre_hook(arguments_hook, with_kwargs=True))
            if after is not None:
                handle = module.register_forward_hook(hook, prepend=goes_first, with_kwargs=True)
                handles.append(handle)
        yield
    finally:
        for handle in handles:
            handle.remove()


class CallNames:
    """Names the calls of a model's modules, as state, traces and reports all name them.

    A call is named by its module's path in `named_modules`. A module that has several paths uses
    them in turn, and further calls are "<path>#2", "<path>#3" and so on.
    """

    def __init__(self, model: nn.Module) -> None:
        self.paths = _find_paths(model)
        self._counts: dict[nn.Module, int] = {}

    def start_call(self, module: nn.Module) -> str:
        """Count a new call of the module, and return its name."""
        index = self._counts.get(module, 0)
        self._counts[module] = index + 1
        return self.name_of_call(module, index)

    def latest_call(self, module: nn.Module) -> str:
        """The name of the module's latest call. One that is only ever stepped has its last path."""
        if module not in self._counts:
            return self.paths[module][-1]
        return self.name_of_call(module, self._counts[module] - 1)

    def name_of_call(self, module: nn.Module, index: int) -> str:
        paths = self.paths[module]
        if index < len(paths):
            return paths[index]
        return f"{paths[-1]}#{index - len(paths) + 2}"


def strip_call_number(name: str) -> str:
    """The path in the name of a call: "lif" for "lif#2"."""
    path, separator, number = name.rpartition("#")
    return path if separator and number.isdecimal() else name


def steps_its_layers(module: nn.Module) -> bool:
    """True for a neuron whose layers, if it has any, run only inside its `step`."""
    return getattr(module, "runs_whole", False) and not has_custom_forward(module)


def _find_paths(model: nn.Module) -> dict[nn.Module, list[str]]:
    """Each module's paths. Those inside another neuron's `step` come last, as no call uses them."""
    paths: dict[nn.Module, list[str]] = {}
    inside_a_step = []
    neuron_prefix = None
    for path, module in model.named_modules(remove_duplicate=False):
        paths.setdefault(module, [])
        if neuron_prefix is not None and path.startswith(neuron_prefix):
            inside_a_step.append((module, path))
            continue
        paths[module].append(path)
        neuron_prefix = f"{path}." if path and steps_its_layers(module) else None
    for module, path in inside_a_step:
        paths[module].append(path)
    return paths
