"""The forward and backward pass over flat buffers: by kernels, or by replaying the tape.

Buffers go by the names in `Program`. Streams are [T, N], state and per-neuron operands [N], and
uniform operands 0-d.
"""

from functools import lru_cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from .compiler.scan import Program, Scan, backward_scans, forward_scan
from .cpu.buffers import empty

Buffers = dict[str, Tensor]

LAUNCHERS = {"cpu": "cpu", "cuda": "cuda"}  # the folder for each type of device


class Passes:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.inputs = program.inputs
        self.states = self.inputs[1 : len(program.tape.results)]
        self.outputs = program.outputs
        self.forward_scan = forward_scan(program)
        self._backward_scans: dict[tuple[frozenset[str], frozenset[str]], list[Scan]] = {}

    def backward_scans(self, wanted: frozenset[str], given: frozenset[str]) -> list[Scan]:
        if (wanted, given) not in self._backward_scans:
            self._backward_scans[wanted, given] = backward_scans(self.program, wanted, given)
        return self._backward_scans[wanted, given]

    def forward(self, buffers: Buffers) -> Buffers:
        """The output, the traces and the final state."""
        x = buffers["x"]
        streams = {name: _empty(x, dtype) for name, dtype in self.outputs.items()}
        final = {name: _empty(x[0], buffers[name].dtype) for name in self.states}
        targets = streams | {f"final_{name}": value for name, value in final.items()}
        _launch([self.forward_scan], buffers | targets)
        return streams | final

    def backward(self, buffers: Buffers, wanted: frozenset[str]) -> Buffers:
        """The gradients of the `wanted` inputs. `buffers` has "grad_<result>" for some results."""
        scans = self.backward_scans(wanted, self.given(buffers))
        x, grads, targets = buffers["x"], {}, {}
        for port in scans[-1].ports:
            name = port.name.removeprefix("grad_")
            if port.role == "write":
                grads[name] = targets[port.name] = _empty(x, port.dtype)
            elif port.role == "carry" and name in wanted:
                grads[name] = targets[f"final_{port.name}"] = _empty(x[0], port.dtype)
        if grads:
            _launch(scans, buffers | targets)
        return {name: grad.sum_to_size(buffers[name].shape) for name, grad in grads.items()}

    def given(self, buffers: Buffers) -> frozenset[str]:
        return frozenset(n for n in (*self.outputs, *self.states) if f"grad_{n}" in buffers)

    def replay_forward(self, buffers: Buffers) -> Buffers:
        """`forward` in plain PyTorch."""
        leaves = self.program.tape.leaves
        values: list[Any] = [buffers[name] for name in self.inputs]
        streams = {
            i: values[i].to(leaf.ref.dtype).unbind()
            for i, leaf in enumerate(leaves)
            if leaf.role == "stream"
        }
        history = []
        for t in range(len(buffers["x"])):
            for i, stream in streams.items():
                values[i] = stream[t]
            output, *state = self.program.tape.replay(values)
            for i, value in enumerate(state, 1):
                values[i] = value.to(leaves[i].ref.dtype).expand_as(values[0])
            history.append(
                [output.expand_as(values[0]), *(values[i + 1] for i in self.program.record)]
            )
        results = {
            name: torch.stack(rows).to(dtype)
            for (name, dtype), rows in zip(
                self.outputs.items(), zip(*history, strict=True), strict=True
            )
        }
        return results | dict(zip(self.states, values[1:], strict=False))

    def replay_backward(self, buffers: Buffers, wanted: frozenset[str]) -> Buffers:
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


@lru_cache(maxsize=16)
def _module(name: str) -> Any:
    return import_module(f".{name}.launcher", __package__)


def _launch(scans: list[Scan], buffers: Buffers) -> None:
    x = buffers["x"]
    _module(LAUNCHERS[x.device.type]).launch(scans, buffers, *x.shape)


def _empty(like: Tensor, dtype: torch.dtype) -> Tensor:
    return empty(like.shape, dtype) if like.is_cpu else like.new_empty(like.shape, dtype=dtype)
