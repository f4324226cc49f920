"""The calls that a step makes on its module's own tensors, to be made again without the step."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from ...backends import Unfusable
from .tape import Notes


class _Slot(NamedTuple):
    number: int


class Prologue(NamedTuple):
    names: list[str]  # the paths of the module's tensors, which are the first slots
    calls: list[tuple[Any, Any, Any]]  # each fills the next slot
    sources: list[Any]  # for the tape's leaves after the state: a slot, or a draw of noise

    def operands(self, x: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
        """What those leaves stand for, given the input [T, ...] and the named tensors."""
        values, operands = list(tensors), []
        decode = partial(_mapped, _Slot, lambda slot: values[slot.number])
        for func, args, kwargs in self.calls:
            values.append(func(*decode(args), **decode(kwargs)))
        for source in self.sources:
            if isinstance(source, _Slot):
                operands.append(decode(source))
            else:
                draw, dtype, args, kwargs = source
                operands.append(draw(x.new_empty(x.shape, dtype=dtype), *args, **kwargs))
        return operands


def prologue_of(stepping: nn.Module, notes: Notes, operands: Sequence[Any]) -> Prologue:
    """The noted calls that lead to the `operands`. Raises `Unfusable`."""
    owned = {**dict(stepping.named_parameters()), **dict(stepping.named_buffers())}
    owned |= {
        f"{path}.{name}".lstrip("."): value
        for path, module in stepping.named_modules()
        for name, value in vars(module).items()
        if isinstance(value, Tensor)
    }
    if notes.depends_on:
        raise Unfusable(f"its step {notes.depends_on}")
    needed = {id(source) for source in operands if isinstance(source, Tensor)}
    calls: list[tuple[Any, ...]] = []
    for func, args, kwargs, result in reversed(notes.calls):
        if id(result) in needed and not any(
            result is tensor for tensor in _tensors((args, kwargs))
        ):
            needed = needed - {id(result)} | {id(tensor) for tensor in _tensors((args, kwargs))}
            calls.insert(0, (func, args, kwargs, result))
    roots = {id(tensor): name for name, tensor in owned.items() if id(tensor) in needed}
    if needed - roots.keys() or any(" " in name for name in roots.values()):
        raise Unfusable("its step uses a tensor that the module does not hold")
    slots = {key: _Slot(n) for n, key in enumerate([*roots, *(id(call[3]) for call in calls)])}
    encode = partial(_mapped, Tensor, lambda tensor: slots[id(tensor)])
    sources = [encode(s) if isinstance(s, Tensor) else _whole_draw(s) for s in operands]
    encoded = [(call[0], *encode(call[1:3])) for call in calls]
    return Prologue(list(roots.values()), encoded, sources)


def _whole_draw(draw: Any) -> tuple[Any, ...]:
    if not draw.func.__name__.endswith("_like") or _tensors((draw.args[1:], draw.keywords)):
        raise Unfusable(f"its step draws noise by `{draw.func.__name__}`, not by a `_like` form")
    return draw.func, draw.args[0].dtype, draw.args[1:], draw.keywords


def _mapped(kind: type, function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, kind):
        return function(value)
    if type(value) is dict:
        return {key: _mapped(kind, function, item) for key, item in value.items()}
    return (
        type(value)(_mapped(kind, function, item) for item in value)
        if type(value) in (list, tuple)
        else value
    )


def _tensors(value: Any) -> list[Tensor]:
    found: list[Tensor] = []
    _mapped(Tensor, found.append, value)
    return found
