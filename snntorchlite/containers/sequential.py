"""Layers in a row."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

from torch import Tensor, nn

from .._private_api import named_layers, set_named_layers
from ..core.custom_forward import goes_by_forward
from ..core.guards import follows_step
from ..core.neuron import Neuron
from ..core.state import Output, State
from ..core.state_routing import carried
from .layer_chain import Layers, at_rest, over_time, stepped


class _Editing:
    """A method, unless a layer has its name: `Sequential(pop=...)` is older than `pop`."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, net: nn.Module | None, kind: type) -> Any:
        layer = None if net is None else dict(named_layers(net)).get(self.method.__name__)
        return self.method.__get__(net, kind) if layer is None else layer


class Sequential(Neuron):
    """Layers in a row, with one state for the whole network: run it by step, by chunk or whole.

    Input is [T, batch, ...]. A module that holds neurons gets it so. An ordinary layer (Linear,
    Conv2d, BatchNorm, pooling) is applied as by `across_time`. State and traces are named as by
    `snn.run`, where a layer's name is its position, its keyword, or its key in an `OrderedDict`.

    It is edited like `nn.Sequential`. Layers that go by position are then numbered anew.
    """

    emits_spikes = False

    def __init__(self, *layers: nn.Module | Mapping[str, nn.Module], **named: nn.Module) -> None:
        super().__init__()
        if len(layers) == 1 and isinstance(first := layers[0], Mapping):
            layers, named = (), {**first, **named}
        for name, layer in (*((str(i), layer) for i, layer in enumerate(layers)), *named.items()):
            if isinstance(vars(Sequential).get(name), _Editing):
                setattr(self, name, _checked(name, layer))
            else:
                self.add_module(name, _checked(name, layer))

    @property
    def runs_whole(self) -> bool:  # type: ignore[override]
        """True only if a subclass has a `step` of its own."""
        return type(self).step is not Sequential.step

    @follows_step
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x) if self.runs_whole else self._over_time(x)

    @follows_step
    def run(self, x: Tensor, state: State | None = None, record: Sequence[str] = ()) -> Output:
        """As `Neuron.run`. Each layer takes the whole sequence in turn, so each neuron fuses."""
        if goes_by_forward(self, x, 1) and len(x):
            return carried(self, self.forward, x, state, record)
        if self.runs_whole:
            return self._run_steps(x, state, record)
        return carried(self, self._over_time, x, state, record)

    def initial_state(self, x: Tensor) -> State:
        return self._rest(x)

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return self._step(x, state)

    def _over_time(self, x: Tensor) -> Tensor:
        return over_time(self._layers(), x)

    def _rest(self, x: Tensor) -> State:
        return at_rest(self._layers(), x)

    def _step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return stepped(self._layers(), x, state)

    def _layers(self) -> Layers:
        return named_layers(self)

    def _relist(self, layers: Layers) -> None:
        own = dict(self._layers())
        others = [(name, layer) for name, layer in named_layers(self) if name not in own]
        named = [
            (name if not name.isdecimal() else str(i), layer)
            for i, (name, layer) in enumerate(layers)
        ]
        set_named_layers(self, [(name, _checked(name, layer)) for name, layer in named] + others)

    def __len__(self) -> int:
        return len(self._layers())

    def __iter__(self) -> Iterator[nn.Module]:
        return iter([layer for _, layer in self._layers()])

    def __getitem__(self, index: int | slice) -> Any:
        """A layer, or a network of the same layers under the same names."""
        if isinstance(index, slice):
            return Sequential(dict(self._layers()[index]))
        return self._layers()[index][1]

    def __setitem__(self, index: int, layer: nn.Module) -> None:
        name = self._layers()[index][0]
        self.add_module(name, _checked(name, layer))

    def __delitem__(self, index: int | slice) -> None:
        layers = self._layers()
        del layers[index]
        self._relist(layers)

    @_Editing
    def insert(self, index: int, layer: nn.Module) -> Self:
        """Put a layer before the one at `index`."""
        layers = self._layers()
        layers.insert(index, ("0", layer))
        self._relist(layers)
        return self

    @_Editing
    def append(self, layer: nn.Module) -> Self:
        """Add a layer at the end."""
        self._relist([*self._layers(), ("0", layer)])
        return self

    @_Editing
    def extend(self, layers: Iterable[nn.Module]) -> Self:
        """Add layers at the end."""
        self._relist([*self._layers(), *(("0", layer) for layer in _in_a_row(layers))])
        return self

    @_Editing
    def pop(self, index: int | slice = -1) -> nn.Module:
        """Remove a layer, and return it."""
        layer = self[index]
        del self[index]
        return layer

    def __iadd__(self, layers: Iterable[nn.Module]) -> Self:
        return Sequential.extend(self, layers)

    def __add__(self, layers: Iterable[nn.Module]) -> "Sequential":
        return Sequential(*_in_a_row(self), *_in_a_row(layers))

    def __mul__(self, times: int) -> "Sequential":
        return Sequential(*_in_a_row(self) * times)

    __rmul__ = __mul__


def _checked(name: str, layer: Any) -> nn.Module:
    if not isinstance(layer, nn.Module):
        raise TypeError(f"layer {name} must be a module, got {type(layer).__name__}")
    return layer


def _in_a_row(layers: Any) -> list[nn.Module]:
    """A subclass stays in one piece, since it may do more than call its layers."""
    is_more = isinstance(layers, Sequential) and type(layers) is not Sequential
    return [layers] if is_more else list(layers)
