"""The forward and backward pass over buffers: by kernels, or by replaying the tape.

Buffers go by the names in `Program`. Streams are [T, ...] with contiguous steps, state and
per-neuron operands are shaped like one step, and uniform operands are one number.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from ..backends import ROUTES, fall_back_on_failure, on_cpu_route
from .compiler.scan import Program, Scan, backward_scans, forward_scan
from .cpu import memory_pool
from .cuda import self_check

Buffers = dict[str, Tensor]
Names = frozenset[str]


class Passes:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.inputs = program.inputs
        self.states = self.inputs[1 : len(program.tape.results)]
        self.outputs = program.outputs
        self.results = [*self.outputs, *(self.states if program.final else ())]
        self.forward_scan = forward_scan(program)
        leaves = zip(self.inputs, program.tape.leaves, strict=True)
        self.streams = {name for name, leaf in leaves if leaf.role == "stream"}
        self.streams |= {f"grad_{name}" for name in self.outputs}
        self.cpu_fault: str | None = None  # so that numba fails only once
        self._backward_scans: dict[tuple[Names, Names], tuple[Scan, ...]] = {}

    def backward_scans(self, wanted: Names, given: Names) -> tuple[Scan, ...]:
        if (wanted, given) not in self._backward_scans:
            self._backward_scans[wanted, given] = backward_scans(self.program, wanted, given)
        return self._backward_scans[wanted, given]

    def blank_results(self, buffers: Buffers, keeps: bool = False) -> Buffers:
        """Room for the `results` and, if it `keeps` any, what else the backward pass needs."""
        x = buffers["x"]
        blanks = {name: empty(x, x.shape, dtype) for name, dtype in self.outputs.items()}
        for name in self.states if self.program.final else ():
            blanks[name] = empty(x, x.shape[1:], buffers[name].dtype)
        return blanks

    def forward(self, buffers: Buffers, keeps: bool = False) -> Buffers:
        results, x = self.blank_results(buffers), buffers["x"]
        launcher(x).launch((self.forward_scan,), buffers | self._targets(results), x)
        return results

    def _targets(self, results: Buffers) -> Buffers:
        return {f"final_{n}" if n in self.states else n: value for n, value in results.items()}

    def kept(self, buffers: Buffers, results: Buffers) -> Buffers:
        """For the backward pass: the inputs alone, since it computes the state again."""
        return buffers

    def gradient_names(self, wanted: Names, given: Names) -> list[str]:
        """Those of the `wanted` inputs that a gradient reaches."""
        ports = {p.name for p in self.backward_scans(wanted, given)[-1].ports if p.role != "read"}
        return [name for name in self.inputs if name in wanted and f"grad_{name}" in ports]

    def backward(self, buffers: Buffers, wanted: Names) -> Buffers:
        """The gradients of the `wanted` inputs. `buffers` has "grad_<result>" for some results."""
        scans, x = self.backward_scans(wanted, self.given(buffers)), buffers["x"]
        grads, targets = self._blank_gradients(scans[-1], x, wanted)
        if grads:
            launcher(x).launch(scans, buffers | targets, x)
        return {name: _summed(grad, buffers[name]) for name, grad in grads.items()}

    def _blank_gradients(self, scan: Scan, x: Tensor, wanted: Names) -> tuple[Buffers, Buffers]:
        """By the names of the inputs, and by those that the launcher knows."""
        grads, targets = {}, {}
        for name, role, dtype, _, _ in scan.ports:
            if role == "write":
                grads[name[5:]] = targets[name] = empty(x, x.shape, dtype)
            elif role == "carry" and name[5:] in wanted:
                grads[name[5:]] = targets[f"final_{name}"] = empty(x, x.shape[1:], dtype)
        return grads, targets

    def given(self, buffers: Buffers) -> Names:
        return frozenset([name for name in self.results if f"grad_{name}" in buffers])

    def checked_forward(self, buffers: Buffers, keeps: bool, fall_back: Any) -> Buffers:
        return self._checked(self.forward, self.replay_forward, buffers, keeps, fall_back)

    def checked_backward(self, buffers: Buffers, wanted: Names, fall_back: Any) -> Buffers:
        return self._checked(self.backward, self.replay_backward, buffers, wanted, fall_back)

    def _checked(
        self, fused: Any, replay: Any, buffers: Buffers, option: Any, fall_back: Any
    ) -> Buffers:
        """No GPU has run these kernels before the user's, so there each is tried before its use."""
        fault: str | None
        if on_cpu_route(x := buffers["x"]):
            if self.cpu_fault is None:
                with fall_back_on_failure(partial(setattr, self, "cpu_fault")):
                    return fused(buffers, option)
            fault = self.cpu_fault
        else:
            key = self, option, self.given(buffers), x.device, self._variant(x)
            passes = (lambda trial: fused(trial, option)), (lambda trial: replay(trial, option))
            if not (fault := self_check.fault(key, *passes, partial(self._trial, buffers))):
                return fused(buffers, option)
        fall_back(fault)
        return replay(buffers, option)

    def _variant(self, x: Tensor) -> Any:
        """What else decides which kernel runs."""
        return None

    def _trial(self, buffers: Buffers) -> Buffers:
        return self_check.lively(self._corner(buffers), lambda b: self.replay_forward(b)["output"])

    def _corner(self, buffers: Buffers) -> Buffers:
        return self_check.corner(buffers, self.streams, buffers["x"].shape[1:])

    def replay_forward(self, buffers: Buffers, keeps: bool = False) -> Buffers:
        """`forward` in plain PyTorch."""
        leaves, shape = self.program.tape.leaves, buffers["x"].shape[1:]
        values: list[Any] = [buffers[name] for name in self.inputs[: len(leaves)]]
        streams = {
            i: values[i].to(leaf.ref.dtype).unbind()
            for i, leaf in enumerate(leaves)
            if leaf.role == "stream"
        }
        history: list[list[Tensor]] = []
        for t in range(len(buffers["x"])):
            for i, stream in streams.items():
                values[i] = stream[t]
            values[0] = self._entering(buffers, t, values[0], history[-1][0] if t else None)
            # Copies, since a step may work in place.
            changing = len(self.states) + 1
            output, *state = self.program.tape.replay(
                [*(v.clone() for v in values[:changing]), *values[changing:]]
            )
            for i, value in enumerate(state, 1):
                values[i] = value.to(leaves[i].ref.dtype).expand(shape)
            history.append([output.expand(shape), *(values[i + 1] for i in self.program.record)])
        rows = zip(self.outputs.items(), zip(*history, strict=True), strict=True)
        results = {name: torch.stack(steps).to(dtype) for (name, dtype), steps in rows}
        final = zip(self.results[len(results) :], values[1:], strict=False)
        return results | {name: value.contiguous() for name, value in final}

    def _entering(self, buffers: Buffers, t: int, x: Tensor, previous: Tensor | None) -> Tensor:
        return x

    def replay_backward(self, buffers: Buffers, wanted: Names) -> Buffers:
        """`backward` in plain PyTorch, whose result can be differentiated again."""
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            # A new node for each, lest one's gradient count what flows through another.
            sources = {
                name: buffers[name].clone() if again else buffers[name].detach().requires_grad_()
                for name in wanted
            }
            results = self.replay_forward(buffers | sources)
        given = [name for name in self.given(buffers) if results[name].requires_grad]
        if not given:
            return {}
        grads = torch.autograd.grad(
            [results[name] for name in given],
            list(sources.values()),
            [buffers[f"grad_{name}"] for name in given],
            create_graph=again,
            allow_unused=True,
        )
        return {name: grad for name, grad in zip(sources, grads, strict=True) if grad is not None}


def launcher(x: Tensor, name: str = "launcher") -> Any:
    return _module(ROUTES[x.device.type], name)


@lru_cache(maxsize=16)
def _module(folder: str, name: str) -> Any:
    return import_module(f".{folder}.{name}", __package__)


def empty(like: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    is_real = on_cpu_route(like) and type(like) is Tensor
    return memory_pool.empty(shape, dtype) if is_real else like.new_empty(shape, dtype=dtype)


def in_rows(stream: Tensor) -> Tensor:
    """[T, ...] with contiguous steps. What is constant in time stays a single step in memory."""
    if stream.is_contiguous() or stream[0].is_contiguous():
        return stream
    if stream.stride(0) == 0 and not stream.requires_grad:
        return stream[0].contiguous().expand_as(stream)
    return stream.contiguous()


def _summed(grad: Tensor, like: Tensor) -> Tensor:
    return grad if grad.shape == like.shape else grad.sum_to_size(like.shape)
