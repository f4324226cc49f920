"""Runs a program's forward and backward pass with kernels, or in plain PyTorch if those fail.

Tensors are passed as buffers: a dict that uses the names from `Program`, and "grad_<name>" for
gradients. A stream is [T, ...], and each of its steps is contiguous. State variables and
per-neuron operands have the shape of one time step. A uniform operand is one number.

`needs_grad` names the inputs whose gradient is needed, and `has_grad` names the results for which
a gradient is given. `for_backward` tells a forward pass that a backward pass may follow.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ..backends import ROUTES, fall_back_on_failure, on_cpu_route, selected_backend
from ..memory_pool import allocate
from .compiler.backward_scans import derive_backward_scans
from .compiler.graph import is_binary
from .compiler.scan import Buffers, Program, Scan, derive_forward_scan
from .cuda import self_check

Names = frozenset[str]
FallBack = Callable[[str], None]  # reports why a kernel cannot run
_Pass = Callable[[Buffers, Any], Buffers]  # also takes `for_backward` or `needs_grad`

ONLY_X = frozenset(["x"])
ONLY_OUTPUT = frozenset(["output"])


class Passes:
    """The forward and the backward pass of one program.

    Attributes:
        inputs: the names of the input buffers: "x", the state variables, then the others.
        states: the names of the state variables' buffers.
        results: the names of the result buffers: "output", the traces, then any final state.
        streams: the names of the inputs and incoming gradients that have a time axis.
        is_spikes: whether the output is known to be 0 or 1.
        cpu_failure: why numba failed, if it did. It is then not tried again.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.inputs = program.input_names
        self.states = program.state_names
        self.output_dtypes = program.output_dtypes
        self.results = list(self.output_dtypes)
        if program.returns_state:
            self.results += self.states
        leaves = zip(self.inputs, program.tape.leaves, strict=True)
        self.streams = {name for name, leaf in leaves if leaf.role == "stream"}
        self.streams |= {f"grad_{name}" for name in self.output_dtypes}
        self.cpu_failure: str | None = None
        self.forward_scan = derive_forward_scan(program)
        (output,) = [port for port in self.forward_scan.ports if port.name == "output"]
        self.is_spikes = is_binary(self.forward_scan.nodes, output.store)
        self._backward_scans: dict[tuple[Names, Names], tuple[Scan, ...]] = {}

    def backward_scans(self, needs_grad: Names, has_grad: Names) -> tuple[Scan, ...]:
        """Find or derive the scans of the backward pass. Raises `Unfusable`."""
        key = needs_grad, has_grad
        if key not in self._backward_scans:
            self._backward_scans[key] = derive_backward_scans(self.program, needs_grad, has_grad)
        return self._backward_scans[key]

    def allocate_results(self, buffers: Buffers, for_backward: bool = False) -> Buffers:
        x = buffers["x"]
        results = {name: allocate(x, x.shape, dtype) for name, dtype in self.output_dtypes.items()}
        if self.program.returns_state:
            for name in self.states:
                results[name] = allocate(x, x.shape[1:], buffers[name].dtype)
        return results

    def forward(self, buffers: Buffers, for_backward: bool = False) -> Buffers:
        """Compute the results with the forward kernel."""
        x = buffers["x"]
        results = self.allocate_results(buffers)
        launcher = device_module(x, "launcher")
        launcher.launch((self.forward_scan,), buffers | self._name_for_launcher(results), x)
        return results

    def _name_for_launcher(self, results: Buffers) -> Buffers:
        """Rename the final state, which the launcher has to tell from the initial state."""
        return {
            f"final_{name}" if name in self.states else name: value
            for name, value in results.items()
        }

    def buffers_to_save(self, buffers: Buffers, results: Buffers) -> Buffers:
        """The backward pass needs only the inputs, because it computes the state again."""
        return buffers

    def results_with_grad(self, buffers: Buffers) -> Names:
        return frozenset([name for name in self.results if f"grad_{name}" in buffers])

    def inputs_reached_by_grad(self, needs_grad: Names, has_grad: Names) -> list[str]:
        """The names for which `backward` will return a gradient."""
        scan = self.backward_scans(needs_grad, has_grad)[-1]
        written = {port.name for port in scan.ports if port.role != "read"}
        return [name for name in self.inputs if name in needs_grad and f"grad_{name}" in written]

    def backward(self, buffers: Buffers, needs_grad: Names) -> Buffers:
        """Compute the inputs' gradients with the backward kernels."""
        x = buffers["x"]
        scans = self.backward_scans(needs_grad, self.results_with_grad(buffers))
        grads, launcher_grads = self._allocate_gradients(scans[-1], x, needs_grad)
        if grads:
            device_module(x, "launcher").launch(scans, buffers | launcher_grads, x)
        return {name: _sum_to_shape_of(grad, buffers[name]) for name, grad in grads.items()}

    def _allocate_gradients(
        self, scan: Scan, x: Tensor, needs_grad: Names
    ) -> tuple[Buffers, Buffers]:
        """Return the same new tensors twice: by the inputs' names, and by the launcher's names."""
        grads = {}
        launcher_grads = {}
        for port_name, role, dtype, _, _ in scan.ports:
            if role == "write":  # x is the only stream that has a gradient
                grads["x"] = launcher_grads[port_name] = allocate(x, x.shape, dtype)
            elif role == "carry" and (name := port_name.removeprefix("grad_")) in needs_grad:
                grads[name] = launcher_grads[f"final_{port_name}"] = allocate(x, x.shape[1:], dtype)
        return grads, launcher_grads

    def forward_or_replay(
        self, buffers: Buffers, for_backward: bool, fall_back: FallBack
    ) -> Buffers:
        """Run `forward`, or `replay_forward` if the kernel does not work."""
        return self._run(self.forward, self.replay_forward, buffers, for_backward, fall_back)

    def backward_or_replay(
        self, buffers: Buffers, needs_grad: Names, fall_back: FallBack
    ) -> Buffers:
        """Run `backward`, or `replay_backward` if the kernels do not work."""
        return self._run(self.backward, self.replay_backward, buffers, needs_grad, fall_back)

    def _run(
        self, fused: _Pass, replay: _Pass, buffers: Buffers, option: Any, fall_back: FallBack
    ) -> Buffers:
        if selected_backend() == "reference":
            return replay(buffers, option)
        x = buffers["x"]
        failure: str | None
        if on_cpu_route(x):
            if self.cpu_failure is None:
                with fall_back_on_failure(self._remember_cpu_failure):
                    return fused(buffers, option)
            failure = self.cpu_failure
        else:
            # The user's GPU is the first to run this kernel, so it is tested before its first use.
            key = self, option, self.results_with_grad(buffers), x.device, self._kernel_variant(x)
            failure = self_check.find_fault(
                key,
                lambda trial: fused(trial, option),
                lambda trial: replay(trial, option),
                partial(self._make_trial, buffers),
            )
            if not failure:
                return fused(buffers, option)
        assert failure is not None
        fall_back(failure)
        return replay(buffers, option)

    def _remember_cpu_failure(self, reason: str) -> None:
        self.cpu_failure = reason

    def _kernel_variant(self, x: Tensor) -> Hashable:
        """Anything else about the input that decides which GPU kernel runs."""
        return None

    def _make_trial(self, buffers: Buffers, generator: torch.Generator) -> Buffers:
        """Make small buffers on which to test a GPU kernel."""
        self_check.reject_first_use_in_capture(buffers["x"])
        return self_check.drive_neurons(
            self._sample_neurons(buffers),
            lambda trial: self.replay_forward(trial)["output"],
            generator,
        )

    def _sample_neurons(self, buffers: Buffers) -> Buffers:
        return self_check.sample_neurons(buffers, self.streams, buffers["x"].shape[1:])

    def replay_forward(self, buffers: Buffers, for_backward: bool = False) -> Buffers:
        """Compute what `forward` does, by replaying the tape in plain PyTorch."""
        return self._replay_steps(buffers)

    def _replay_steps(
        self,
        buffers: Buffers,
        add_feedback: Callable[[int, Tensor, Tensor | None], Tensor] | None = None,
    ) -> Buffers:
        """`add_feedback(t, x[t], previous output)` gives a step's input in a coupled layer."""
        tape = self.program.tape
        step_shape = buffers["x"].shape[1:]
        state_end = 1 + len(self.states)
        values = [buffers[name] for name in self.inputs[: len(tape.leaves)]]  # one for each leaf
        streams = {}
        for index, leaf in enumerate(tape.leaves):
            if leaf.role == "stream":
                streams[index] = values[index].to(leaf.ref.dtype).unbind()

        outputs: list[Tensor] = []
        traces: dict[int, list[Tensor]] = {index: [] for index in self.program.record}
        for t in range(len(buffers["x"])):
            for index, stream in streams.items():
                values[index] = stream[t]
            if add_feedback is not None:
                values[0] = add_feedback(t, values[0], outputs[-1] if outputs else None)
            # The step gets copies of its input and state, because it may work in place.
            copies = [value.clone() for value in values[:state_end]]
            output, *new_state = tape.replay(copies + values[state_end:])
            for index, value in enumerate(new_state, start=1):
                values[index] = value.to(tape.leaves[index].ref.dtype).expand(step_shape)
            outputs.append(output.expand(step_shape))
            for index, steps in traces.items():
                steps.append(values[1 + index])

        results = {}
        sequences = [outputs, *traces.values()]
        for (name, dtype), steps in zip(self.output_dtypes.items(), sequences, strict=True):
            results[name] = torch.stack(steps).to(dtype)
        if self.program.returns_state:
            for name, value in zip(self.states, values[1:state_end], strict=True):
                results[name] = value.contiguous()
        return results

    def replay_backward(self, buffers: Buffers, needs_grad: Names) -> Buffers:
        """Compute what `backward` does with autograd, so that it can be differentiated again."""
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # Each input gets a new autograd node. Otherwise, if one input was computed from
            # another, the gradient that flows through it would be counted twice.
            inputs = {}
            for name in needs_grad:
                value = buffers[name]
                inputs[name] = value.clone() if create_graph else value.detach().requires_grad_()
            results = self.replay_forward(buffers | inputs)
        has_grad = [name for name in self.results_with_grad(buffers) if results[name].requires_grad]
        if not has_grad:
            return {}
        grads = torch.autograd.grad(
            [results[name] for name in has_grad],
            list(inputs.values()),
            [buffers[f"grad_{name}"] for name in has_grad],
            create_graph=create_graph,
            allow_unused=True,
        )
        return {name: grad for name, grad in zip(inputs, grads, strict=True) if grad is not None}


def device_module(x: Tensor, name: str) -> ModuleType:
    """The module `cpu.<name>` or `cuda.<name>` for x. Importing it late keeps numba unloaded."""
    return _import_once(ROUTES[x.device.type], name)


@lru_cache(maxsize=16)
def _import_once(folder: str, name: str) -> ModuleType:
    return import_module(f".{folder}.{name}", __package__)


def with_contiguous_steps(stream: Tensor) -> Tensor:
    """Make each step of a stream [T, ...] contiguous, and copy no more than is needed for that."""
    if stream.is_contiguous() or stream[0].is_contiguous():
        return stream
    if stream.stride(0) == 0 and not stream.requires_grad:  # it is constant over time
        return stream[0].contiguous().expand_as(stream)
    return stream.contiguous()


def _sum_to_shape_of(grad: Tensor, like: Tensor) -> Tensor:
    return grad if grad.shape == like.shape else grad.sum_to_size(like.shape)
