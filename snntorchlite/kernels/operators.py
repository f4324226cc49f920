"""The passes as operators of torch, so that `torch.compile` sees one node whatever T is.

The compiler cannot follow our tracer. So a step is traced beside it, once, and what the step does
to parameters alone is noted too. Those calls are then made again inside the compiler's graph, and
their results go to the operator. Importing this file loads the compiler.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..backends import fall_back, reporter
from . import fused
from .compiler.coupling import Coupling, Kind
from .compiler.ops import Unfusable
from .compiler.tape import Notes, State
from .passes import Buffers, Names, Passes, in_rows
from .programs import prepare


class _Slot(NamedTuple):
    number: int


class _Program(NamedTuple):
    passes: Passes
    report: Callable[[str], None]
    names: list[str]  # of the module's tensors, which are the first slots
    calls: list[tuple[Any, Any, Any]]  # each fills the next slot
    sources: list[Any]  # for the tape's leaves after the state: a slot, or a draw of noise


_programs: dict[str, _Program] = {}


def run(
    owner: nn.Module,
    stepping: Any,
    x: Tensor,
    first: Tensor,
    state: State,
    record: Sequence[str],
    final: bool,
    coupling: Coupling | None,
) -> fused.Results | None:
    """As `fused.run`, inside the compiler, for the step of the module `stepping`; or None."""
    x, kind = fused.stored(x, first.dtype, coupling), coupling.kind if coupling else None
    dtypes = tuple((name, value.dtype) for name, value in state.items())
    if any(value.shape != first.shape for value in state.values()):
        return None
    signature = first.dtype, x.dtype, first.dim(), str(x.device), dtypes, tuple(record), final, kind
    answer = _enrol(owner, stepping, signature, torch.is_grad_enabled())
    if not answer:
        return None
    # Dead code, which has the compiler guard all that the step reads: no kernel goes stale.
    stepping.step(first.clone(), {name: value.clone() for name, value in state.items()})
    key, *names = answer.split(" ")
    tensors = [_looked_up(stepping, name) for name in names]
    own = [] if coupling is None else [coupling.weight, coupling.bias, coupling.last]
    return fused.named(_apply(key, x, list(state.values()), tensors, own), state, record)


def _looked_up(module: Any, path: str) -> Any:
    for name in path.split("."):
        module = getattr(module, name)
    return module


@torch.compiler.assume_constant_result
def _enrol(owner: nn.Module, stepping: Any, signature: Any, differentiating: bool) -> str:
    """The program's key and the paths of the tensors that it takes; or nothing, with a warning."""
    try:
        with torch.set_grad_enabled(differentiating):
            program = _traced(stepping, reporter(owner), *signature)
    except Unfusable as refusal:
        if not getattr(owner, "loops_by_design", False):
            fall_back(owner, f"{refusal}, so torch.compile unrolls it")
        return ""
    # Caches of compiled graphs outlive the process, so a key must mean the same in every one.
    described = program.passes.program, program.passes.forward_scan.nodes, *program[2:]
    key = hashlib.sha256(f"{described} {len(_programs)}".encode()).hexdigest()[:16]
    _programs[key] = program
    return " ".join([key, *program.names])


def _traced(
    stepping: Any,
    report: Callable[[str], None],
    working: torch.dtype,
    storage: torch.dtype,
    rank: int,
    device: str,
    dtypes: Any,
    record: Sequence[str],
    final: bool,
    kind: Kind | None,
) -> _Program:
    owned = {**dict(stepping.named_parameters()), **dict(stepping.named_buffers())}
    owned |= {
        f"{path}.{name}".lstrip("."): value
        for path, module in stepping.named_modules()
        for name, value in vars(module).items()
        if isinstance(value, Tensor)
    }
    first = torch.zeros((), dtype=working, device=device).expand([1] * rank)
    state = {name: first.to(dtype) for name, dtype in dtypes}
    notes = Notes()
    passes, traced = prepare(stepping.step, first, state, record, storage, final, kind, notes)
    if notes.depends_on:
        raise Unfusable(f"its step {notes.depends_on}")
    operands = traced.sources[1 + len(state) :]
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
    return _Program(
        passes, report, list(roots.values()), [(c[0], *encode(c[1:3])) for c in calls], sources
    )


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


@torch.compiler.allow_in_graph
def _apply(
    key: str, x: Tensor, state: list[Tensor], tensors: list[Tensor], own: list[Any]
) -> list[Tensor]:
    program, values = _programs[key], list(tensors)
    decode = partial(_mapped, _Slot, lambda slot: values[slot.number])
    for func, args, kwargs in program.calls:
        values.append(func(*decode(args), **decode(kwargs)))
    sources = list(state)
    for source in program.sources:
        if isinstance(source, _Slot):
            sources.append(decode(source))
        else:
            draw, dtype, args, kwargs = source
            sources.append(draw(x.new_empty(x.shape, dtype=dtype), *args, **kwargs))
    kind = program.passes.program.coupling
    coupling = Coupling(kind, *own) if kind else None
    return list(fused.apply(_Operated(key), None, x, sources, coupling))  # type: ignore[arg-type]


class _Operated:
    """A program's passes, with each launch behind an operator."""

    def __init__(self, key: str) -> None:
        self.key, self.passes = key, _programs[key].passes

    def __getattr__(self, name: str) -> Any:
        return getattr(self.passes, name)

    def checked_forward(self, buffers: Buffers, keeps: bool, _: Any) -> Buffers:
        results = torch.ops.snntorchlite.forward(self.key, list(buffers.values()), keeps)
        return dict(zip([*self.passes.results, "current", "fired"], results, strict=False))

    def checked_backward(self, buffers: Buffers, wanted: Names, _: Any) -> Buffers:
        names = self.passes.gradient_names(wanted, self.passes.given(buffers))
        arguments = (
            " ".join(buffers),
            list(buffers.values()),
            " ".join(sorted(wanted)),
            " ".join(names),
        )
        return dict(zip(names, torch.ops.snntorchlite.backward(self.key, *arguments), strict=True))


def _laid_out(passes: Passes, names: Sequence[str], tensors: list[Tensor]) -> Buffers:
    """The compiler chooses its own strides."""
    free = {*passes.states, "link", "last", "weight"}
    streams = passes.streams
    pairs = zip(names, tensors, strict=True)
    return {n: t if n in free else in_rows(t) if n in streams else t.contiguous() for n, t in pairs}


def _forward(key: str, tensors: list[Tensor], keeps: bool) -> list[Tensor]:
    passes, report, *_ = _programs[key]
    return list(
        passes.checked_forward(_laid_out(passes, passes.inputs, tensors), keeps, report).values()
    )


def _forward_shapes(key: str, tensors: list[Tensor], keeps: bool) -> list[Tensor]:
    passes = _programs[key].passes
    return list(
        passes.blank_results(dict(zip(passes.inputs, tensors, strict=True)), keeps).values()
    )


def _backward(
    key: str, names: str, tensors: list[Tensor], wanted: str, reached: str
) -> list[Tensor]:
    passes, report, *_ = _programs[key]
    buffers = _laid_out(passes, names.split(), tensors)
    with torch.no_grad():
        grads = passes.checked_backward(buffers, frozenset(wanted.split()), report)
    return [
        grads[name].contiguous() if name in grads else buffers[name].new_zeros(buffers[name].shape)
        for name in reached.split()
    ]


def _backward_shapes(
    key: str, names: str, tensors: list[Tensor], wanted: str, reached: str
) -> list[Tensor]:
    buffers = dict(zip(names.split(), tensors, strict=True))
    return [buffers[name].new_empty(buffers[name].shape) for name in reached.split()]


for _name, _schema, _real, _shapes in (
    ("forward", "(str key, Tensor[] tensors, bool keeps)", _forward, _forward_shapes),
    (
        "backward",
        "(str key, str names, Tensor[] tensors, str wanted, str reached)",
        _backward,
        _backward_shapes,
    ),
):
    torch.library.define(f"snntorchlite::{_name}", f"{_schema} -> Tensor[]")
    torch.library.impl(f"snntorchlite::{_name}", "default", _real)
    torch.library.register_fake(f"snntorchlite::{_name}", _shapes)
