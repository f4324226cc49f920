"""Networks of layers that thread their state."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn

from .._modes import evaluating
from .._torch_internals import layers_of
from ..neurons.base import Neuron, Output, State, recorded_names, working_dtype
from ..synapses.event_linear import EventLinear

_SAME_AT_EVERY_STEP = (
    *(nn.Linear, EventLinear, nn.Conv1d, nn.Conv2d, nn.BatchNorm1d, nn.BatchNorm2d),
    *(nn.MaxPool2d, nn.AvgPool2d, nn.Flatten, nn.Identity),
)


class Sequential(Neuron):
    """Layers in a row, with one state for the whole network: run it by step, by chunk or whole.

    Input is [T, batch, ...]. An ordinary layer (Linear, Conv2d, BatchNorm, pooling) is applied to
    every step, with time folded into the batch; or just once while the input is one step, expanded
    over time. State and traces are named "<layer>.<variable>",
    where a layer's name is its position or its keyword.
    """

    emits_spikes = False

    def __init__(self, *layers: nn.Module, **named: nn.Module) -> None:
        super().__init__()
        for name, layer in (*((str(i), layer) for i, layer in enumerate(layers)), *named.items()):
            if not isinstance(layer, nn.Module):
                raise TypeError(f"layer {name} must be a module, got {type(layer).__name__}")
            if not isinstance(layer, Neuron) and any(
                isinstance(m, Neuron) for m in layer.modules()
            ):
                raise TypeError(
                    f"layer {name} ({type(layer).__name__}) hides neurons, whose state would be "
                    "lost; make it an snn.Sequential, or an snn.Neuron with its own step"
                )
            self.add_module(name, layer)

    def __len__(self) -> int:
        return len(self._modules)

    def __getitem__(self, index: int | slice) -> nn.Module:
        """A layer, or a network of the same layers under the same names."""
        if isinstance(index, slice):
            return Sequential(**dict(layers_of(self)[index]))
        return layers_of(self)[index][1]

    def initial_state(self, x: Tensor) -> State:
        state: State = {}
        for name, layer in layers_of(self):
            if isinstance(layer, Neuron):
                state |= _prefixed(name, own := layer.initial_state(x))
                if layer.is_elementwise and not isinstance(layer, Sequential):
                    continue
            with torch.no_grad(), evaluating(layer):  # only to learn the next layer's shape
                x = layer.step(x, own)[0] if isinstance(layer, Neuron) else layer(x)
        return state

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        new_state: State = {}
        for name, layer in layers_of(self):
            if isinstance(layer, Neuron):
                x, own = layer.step(x, _part(name, state))
                new_state |= _prefixed(name, own)
            else:
                x = layer(x)
        return x, new_state

    def forward(self, x: Tensor) -> Tensor:
        if type(self).step is not Sequential.step:
            return super().forward(x)
        for _, output in self._outputs(x):
            x = output
        return x

    def _outputs(
        self, x: Tensor, run_neuron: Callable[[str, Neuron, Tensor], Tensor] | None = None
    ) -> Iterator[tuple[str, Tensor]]:
        """Each layer's name and output in turn."""
        if not isinstance(x, Tensor):
            raise TypeError(f"the input must be a tensor [T, batch, ...], got {type(x).__name__}")
        # One step, expanded over time, with no gradient to be told apart by step.
        held = x[:1] if x.dim() and len(x) > 1 and not (x.stride(0) or x.requires_grad) else None
        for name, layer in layers_of(self):
            if held is not None and type(layer) in _SAME_AT_EVERY_STEP:
                held = _across_time(layer, held)
                x = held.expand(len(x), *held.shape[1:])
            elif isinstance(layer, Neuron):
                x, held = run_neuron(name, layer, x) if run_neuron else layer(x), None
            else:
                x, held = _across_time(layer, x), None
            yield name, x

    def run(self, x: Tensor, state: State | None = None, record: Sequence[str] = ()) -> Output:
        """As `Neuron.run`. Each layer takes the whole sequence in turn, so each neuron fuses."""
        if type(self).step is not Sequential.step:
            return super().run(x, state, record)
        if not isinstance(state, Mapping | None):
            raise ValueError(
                f"the state must be a dict, as in out.state; got {type(state).__name__}"
            )
        wanted = dict.fromkeys([record] if isinstance(record, str) else record, x)
        new_state: State = {}
        traces: State = {}

        def run_neuron(name: str, layer: Neuron, x: Tensor) -> Tensor:
            own = None if state is None else _part(name, state)
            try:
                x, own, recorded = layer.run(x, own, list(_part(name, wanted)))
            except ValueError as error:
                raise ValueError(f"layer {name}: {error}") from error
            new_state.update(_prefixed(name, own))
            traces.update(_prefixed(name, recorded))
            return x

        for _, output in self._outputs(x, run_neuron):
            x = output
        recorded_names([*wanted, *(state or ())], new_state)
        return Output(x, new_state, traces)


def _across_time(layer: nn.Module, x: Tensor) -> Tensor:
    if x.dim() < 3:
        raise ValueError(
            f"{type(layer).__name__} needs input [T, batch, features...], got {list(x.shape)}"
        )
    if x.dtype == torch.bool:
        x = x.to(working_dtype(x))
    return layer(x.flatten(0, 1)).unflatten(0, x.shape[:2])


def _prefixed(name: str, state: State) -> State:
    return {f"{name}.{key}": value for key, value in state.items()}


def _part(name: str, state: Mapping[str, Tensor]) -> State:
    prefix = f"{name}."
    return {key[len(prefix) :]: value for key, value in state.items() if key.startswith(prefix)}
