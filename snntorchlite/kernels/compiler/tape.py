"""The torch calls that one `step` makes on its input and state.

A step is traced on every run, at a few microseconds a call, so a kernel can never be stale.
Calls on parameters alone are not recorded but run, once, and their results become operands.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...backends import Unfusable
from .graph import Recorder, isolated

State = dict[str, Tensor]
Step = Callable[[Tensor, State], tuple[Tensor, State]]

_SHAPE = {"shape", "size", "numel", "__len__"}
_METADATA = {*_SHAPE, "dim", "ndim", "dtype", "is_floating_point", "is_meta"}
_PLACEMENT = {"device", "is_cuda", "is_cpu"}
_VALUE_READS = {"__bool__", "__int__", "__float__", "__index__", "item", "tolist", "numpy"}
_RESHAPES = {"flatten", "ravel", "sum_to_size"}  # which one-element stand-ins would not show
_NOISE_LIKE = {"rand_like", "randn_like", "randint_like"}
_NOISE = {"rand", "randn", "randint", "normal", "bernoulli", "poisson", *_NOISE_LIKE}
_OTHER_RANDOM = {
    *("bernoulli_", "cauchy_", "exponential_", "geometric_", "log_normal_", "normal_", "random_"),
    *("uniform_", "multinomial", "randperm", "binomial", "dropout", "_standard_gamma"),
}

# The commonest calls. They take tensors and numbers alone, and none is in place.
_ARITHMETIC = {"add", "sub", "mul", "div", "ge", "gt", "lt", "le", "where", "_step_with_slope"}
_ARITHMETIC |= {f"__{name}__" for name in ("rsub", "rdiv", "rtruediv", "pow", *_ARITHMETIC)} | {
    "pow"
}
_MOST_SEEN = 4096
_seen_calls: dict[Any, dict[Any, Any]] = {}


class Ref(NamedTuple):
    slot: int
    dtype: torch.dtype
    scalar: bool = False


class Constant(NamedTuple):
    kind: type  # 1, 1.0 and True are equal, but promote differently
    value: Any


class Leaf(NamedTuple):
    """Streams (the input, noise) change with time. Operands are per "lane" or "uniform"."""

    ref: Ref
    role: Literal["stream", "state", "lane", "uniform"]
    name: str


class Call(NamedTuple):
    ref: Ref
    func: Callable[..., Any]
    args: tuple[Ref | Constant, ...]
    kwargs: tuple[tuple[str, Ref | Constant], ...]


class Tape(NamedTuple):
    """The first leaf is the input; the state's follow. `results` are the output and new state."""

    leaves: tuple[Leaf, ...]
    calls: tuple[Call, ...]
    results: tuple[Ref, ...]

    def replay(self, leaves: Sequence[Tensor]) -> list[Tensor]:
        """Make the step's calls again, on a tensor for each leaf."""
        values = {leaf.ref.slot: value for leaf, value in zip(self.leaves, leaves, strict=True)}
        for call in self.calls:
            values[call.ref.slot] = _invoke(
                call.func, call.args, call.kwargs, lambda ref: values[ref.slot], leaves[0].device
            )
        return [values[ref.slot] for ref in self.results]


class Trace(NamedTuple):
    """A tape, and what its leaves stand for in this run: a tensor, or a draw of noise."""

    tape: Tape
    sources: list[Tensor | Callable[[], Tensor]]


class Notes:
    """What a trace did besides the tape, for a caller that has to do it again without the step."""

    def __init__(self) -> None:
        self.calls: list[tuple[Any, Any, Any, Any]] = []  # on parameters alone, with the result
        self.depends_on: str | None = None  # something that such calls do not stand for


def trace(step: Step, x: Tensor, state: State, notes: Notes | None = None) -> Trace:
    """Record `step` for the input `x` of one time step. Raises `Unfusable`."""
    for name, value in state.items():
        if value.shape != x.shape:
            raise Unfusable(f"its state {name!r} does not have the input's shape")
    tracer = _Tracer(x, notes)
    symbol = tracer.leaf("stream", "x", x, x.dtype)
    symbols = {
        name: tracer.leaf("state", name, value, value.dtype) for name, value in state.items()
    }
    try:
        with tracer:
            output, new_state = step(symbol, symbols)
        if new_state.keys() != state.keys():
            raise Unfusable("its step changes the names of the state variables")
        results = tuple(map(tracer.ref, (output, *(new_state[name] for name in state))))
    except Unfusable:
        raise
    except Exception as error:
        # Tensor's operators turn some errors into NotImplemented, which hides the cause.
        raise tracer.refusal or Unfusable(f"its step could not be traced ({error})") from error
    if tracer.refusal:
        raise tracer.refusal
    for (name, old), new in zip(state.items(), results[1:], strict=True):
        if old.dtype != new.dtype and not (old.is_floating_point() and new.dtype.is_floating_point):
            raise Unfusable(f"its step turns the state {name!r} from {old.dtype} to {new.dtype}")
    return Trace(Tape(tuple(tracer.leaves), tuple(tracer.calls), results), tracer.sources)


class _Tracer(TorchFunctionMode):
    """Hands the step meta tensors as symbols: one that slips past has no values to be misread."""

    def __init__(self, x: Tensor, notes: Notes | None) -> None:
        super().__init__()
        self.notes = notes
        self.x, self.shape = x, x.shape
        self.differentiating = torch.is_grad_enabled()
        self.setting: Any = self.shape, self.differentiating, torch.get_default_dtype()
        self.leaves: list[Leaf] = []
        self.calls: list[Call] = []
        self.sources: list[Tensor | Callable[[], Tensor]] = []
        self.refusal: Unfusable | None = None
        self._symbols: dict[int, tuple[Ref, Tensor]] = {}
        self._operands: dict[int, tuple[Ref, Tensor]] = {}

    def leaf(self, role: Any, name: str, source: Any, dtype: torch.dtype) -> Tensor:
        ref = Ref(len(self.leaves) + len(self.calls), dtype)
        self.leaves.append(Leaf(ref, role, name))
        self.sources.append(source)
        return self._symbol(ref)

    def ref(self, tensor: Tensor) -> Ref:
        """The place of a symbol on the tape. Any other tensor becomes an operand."""
        if known := self._symbols.get(id(tensor)) or self._operands.get(id(tensor)):
            return known[0]
        if tensor.is_meta or (tensor.dim() and tensor.device != self.x.device):
            raise Unfusable("its step uses a tensor that is not on the input's device")
        if tensor.dim() and self.notes is None:  # notes are taken for any shape
            tensor.expand(self.x.shape)  # raises unless it broadcasts
        operand = tensor
        if tensor.dtype in (torch.half, torch.bfloat16):
            operand = self._call(Tensor.float, (tensor,), {})
        ref = Ref(len(self.leaves) + len(self.calls), operand.dtype, tensor.dim() == 0)
        role: Any = "uniform" if tensor.numel() == 1 else "lane"
        self.leaves.append(Leaf(ref, role, f"p{len(self._operands)}"))
        self.sources.append(operand)
        self._operands[id(tensor)] = ref, tensor
        return ref

    def _symbol(self, ref: Ref) -> Tensor:
        symbol = _blank_symbol(ref, self.shape)
        self._symbols[id(symbol)] = ref, symbol
        return symbol

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            if not (kwargs or self.notes) and (seen := _seen_calls.get(func)) is not None:
                return self._repeat(seen, func, args)
            return self._call(func, args, kwargs or {})
        except Unfusable as refusal:
            self.refusal = self.refusal or refusal
            raise

    def _repeat(self, seen: dict[Any, tuple[Call, Tensor]], func: Any, args: Any) -> Any:
        """`_call`, but one that was checked before in this place is only written down again."""
        symbols, key = self._symbols, [self.setting, torch.is_grad_enabled()]
        if id(args[0]) not in symbols and id(args[-1]) not in symbols:
            return self._call(func, args, {})
        for arg in args:
            if known := symbols.get(id(arg)):
                key.append(known[0])
            else:
                key.append(
                    (type(arg), arg)
                    if type(arg) in (int, float)
                    else self._encode(arg, func.__name__)
                )
        place = len(self.leaves) + len(self.calls), *key
        if (found := seen.get(place)) is None:
            symbol = self._call(func, args, {})
            if len(seen) > _MOST_SEEN:
                seen.clear()
            seen[place] = self.calls[-1], symbol
            return symbol
        self.calls.append(found[0])
        symbols[id(found[1])] = found[0].ref, found[1]
        return found[1]

    def _call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        symbolic = self._has_symbol((*args, *kwargs.values()))
        if self.notes and any(
            isinstance(v, np.generic | np.ndarray) for v in (*args, *kwargs.values())
        ):
            self.notes.depends_on = "uses a numpy number, in place of a float"
        if name in _NOISE_LIKE or (name in _NOISE and not symbolic):
            return self._noise(func, name, args, kwargs)
        if name in _OTHER_RANDOM and not symbolic:
            raise Unfusable(f"its step draws random numbers with `{name}`")
        if not symbolic or name in _METADATA:
            result = func(*args, **kwargs)
            if self.notes is not None:
                self._note(self.notes, name, symbolic, (func, args, kwargs, result))
            return result
        if name in _PLACEMENT:
            return func(self.x)
        if name == "requires_grad":
            return self.differentiating
        if name in _RESHAPES:
            raise Unfusable(f"its step uses `{name}`, which is not elementwise")
        if name in _VALUE_READS:
            raise Unfusable(f"its step branches on data, or reads it (`{name.strip('_')}`)")
        if self.differentiating and not torch.is_grad_enabled():
            raise Unfusable(
                "its step uses an autograd.Function or no_grad (self.spike and detach do fuse)"
            )
        if _is_in_place(name) and id(args[0]) not in self._symbols:
            raise Unfusable(f"its step writes to a tensor outside its state (`{name}`)")
        encoded = tuple(self._encode(arg, name) for arg in args)
        keywords = tuple((key, self._encode(arg, name)) for key, arg in kwargs.items())
        func = Tensor.detach if name == "data" else func
        ref = Ref(
            len(self.leaves) + len(self.calls),
            *_result_type(func, name, encoded, keywords, torch.get_default_dtype()),
        )
        self.calls.append(Call(ref, func, encoded, keywords))
        if name in _ARITHMETIC:
            _seen_calls.setdefault(func, {})
        return self._symbol(ref)

    def _note(
        self, notes: Notes, name: str, symbolic: bool, call: tuple[Any, Any, Any, Any]
    ) -> None:
        if symbolic and name in _SHAPE:
            notes.depends_on = "reads the input's shape"
        elif name in _VALUE_READS or _is_in_place(name) or name == "__setitem__":
            notes.depends_on = f"reads or writes a constant's value (`{name.strip('_')}`)"
        elif torch.is_grad_enabled() != self.differentiating:
            notes.depends_on = "uses an autograd.Function or no_grad on its constants"
        elif not symbolic:
            notes.calls.append(call)

    def _has_symbol(self, values: Sequence[Any]) -> bool:
        for value in values:
            if id(value) in self._symbols or (
                type(value) in (list, tuple) and self._has_symbol(value)
            ):
                return True
        return False

    def _encode(self, value: Any, name: str) -> Ref | Constant:
        if isinstance(value, Tensor):
            try:
                return self.ref(value)
            except RuntimeError:
                raise Unfusable(f"its step uses `{name}` on tensors of other shapes") from None
        if isinstance(value, list | tuple | slice) and not isinstance(value, torch.Size):
            raise Unfusable(f"its step uses `{name}`, which is not elementwise")
        return Constant(type(value), value)

    def _noise(self, func: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
        """Noise does not depend on the state, so it can be drawn ahead, as one more input."""
        if self._has_symbol(args[:1]):
            args = (torch.empty_like(self.x, dtype=args[0].dtype), *args[1:])
        if self.differentiating and any(
            getattr(a, "requires_grad", False)
            for a in (*args[name in _NOISE_LIKE :], *kwargs.values())
        ):
            raise Unfusable(f"its step calls `{name}` on a parameter; scale plain noise instead")
        if self._has_symbol((*args, *kwargs.values())):
            raise Unfusable(f"its step calls `{name}` with a bound that changes")
        given = next((arg for arg in args if isinstance(arg, Tensor)), None)
        default = torch.int64 if name == "randint" else torch.get_default_dtype()
        dtype = kwargs.get("dtype") or (default if given is None else given.dtype)
        return self.leaf(
            "stream", f"noise{len(self.leaves)}", partial(func, *args, **kwargs), dtype
        )


@lru_cache(maxsize=4096)
def _blank_symbol(ref: Ref, shape: torch.Size) -> Tensor:
    """No operation ever runs on a symbol, so one serves every trace."""
    return torch.empty(() if ref.scalar else shape, dtype=ref.dtype, device="meta")


def _is_in_place(name: str) -> bool:
    if name.startswith("__"):
        return name.startswith("__i") and name != "__invert__"
    return name.endswith("_")


def _invoke(func: Any, args: Any, kwargs: Any, look_up: Any, device: torch.device) -> Any:
    def decode(arg: Ref | Constant) -> Any:
        if isinstance(arg, Ref):
            return look_up(arg)
        return device if arg.kind is torch.device else arg.value

    return func(*map(decode, args), **{key: decode(arg) for key, arg in kwargs})


@lru_cache(maxsize=8192)
def _result_type(
    func: Any, name: str, args: Any, kwargs: Any, _default: torch.dtype
) -> tuple[torch.dtype, bool]:
    """The dtype of a call's result, and whether it is 0-d. Refuses calls outside the table."""

    def probe() -> Any:
        recorder = Recorder()
        stand_ins = {
            arg: recorder.stand_in(str(arg.slot), arg.dtype, scalar=arg.scalar)
            for arg in (*args, *dict(kwargs).values())
            if isinstance(arg, Ref)
        }
        with recorder:
            return _invoke(func, args, kwargs, stand_ins.get, torch.device("cpu"))

    try:
        result = isolated(probe)
    except Exception as error:
        raise Unfusable(f"its step uses `{name.strip('_')}`, which has no fused form") from error
    if not isinstance(result, Tensor):
        raise Unfusable(f"its step uses `{name.strip('_')}`, which gives no tensor")
    return result.dtype, result.dim() == 0
