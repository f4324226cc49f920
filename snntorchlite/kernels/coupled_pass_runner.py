"""The forward and backward pass of a coupled layer, whose output is fed back to its input.

The forward pass saves the current: each step's total input, with the feedback included. Given the
current, the neurons are independent again, so the backward pass recomputes their history as it
does for any other layer. In the backward pass, the buffer "x" holds that current.
"""

import math
from collections.abc import Hashable

import torch
from torch import Tensor

from ..backends import Unfusable, on_cpu_route
from ..memory_pool import allocate
from .compiler.feedback_coupling import FeedbackLoop, compute_feedback
from .compiler.scan import Buffers, Program, Scan
from .cuda import self_check
from .pass_runner import ONLY_OUTPUT, ONLY_X, Names, Passes, device_module

# The inputs that follow those of the tape. "link" is zeros that take the place of x in the
# autograd graph, so that x itself need not be saved. The others are the fields of `Coupling`.
_COUPLING_INPUTS = ("link", "weight", "bias", "last")
# A GPU runs all recurrent layers of this width or more with the same kernels. A trial of a whole
# large matrix would take many times its memory.
_MAX_TRIAL_WIDTH = 1025


class CoupledPasses(Passes):
    """`Passes` for a program that has a coupling."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        assert program.coupling is not None
        self.kind = program.coupling
        self.inputs = [*self.inputs, *_COUPLING_INPUTS]
        self.streams.add("link")
        self.uncoupled = Passes(program._replace(record=(), returns_state=False, coupling=None))
        ports = {port.name: port for port in self.forward_scan.ports}
        if "x" not in ports or ports["output"].dtype != program.storage_dtype:
            raise Unfusable("its neurons ignore their input, or their output is not floating-point")

    def backward_scans(self, needs_grad: Names, has_grad: Names) -> tuple[Scan, ...]:
        # The feedback always carries a gradient from the current to the previous step's output.
        tape_inputs = needs_grad.difference(_COUPLING_INPUTS)
        return super().backward_scans(tape_inputs | ONLY_X, has_grad | ONLY_OUTPUT)

    def allocate_results(self, buffers: Buffers, for_backward: bool = False) -> Buffers:
        results = super().allocate_results(buffers)
        if for_backward:
            x = buffers["x"]
            results["current"] = allocate(x, x.shape, x.dtype)
            if self.is_spikes and self.kind == "matrix" and on_cpu_route(x):
                samples = math.prod(x.shape[1:-1])
                words = (x.shape[-1] + 63) // 64  # an int64 holds the spikes of 64 neurons
                results["spike_bits"] = allocate(x, (x.shape[0], samples, words), torch.int64)
        return results

    def forward(self, buffers: Buffers, for_backward: bool = False) -> Buffers:
        x = buffers["x"]
        results = self.allocate_results(buffers, for_backward)
        loop = FeedbackLoop(
            self.kind,
            input_port="x",
            output_port="output",
            external=x,
            weight=buffers["weight"].contiguous(),
            bias=buffers["bias"].contiguous(),
            initial_output=buffers["last"].contiguous(),
            is_spikes=self.is_spikes,
            spike_bits=results.get("spike_bits"),
        )
        # The port "x" receives the current. Without a buffer, the launcher holds only one step.
        launcher_buffers = buffers | self._name_for_launcher(results)
        if for_backward:
            launcher_buffers["x"] = results["current"]
        else:
            del launcher_buffers["x"]
        device_module(x, "coupled_launcher").launch((self.forward_scan,), launcher_buffers, loop)
        return results

    def buffers_to_save(self, buffers: Buffers, results: Buffers) -> Buffers:
        saved = buffers | {"x": results["current"]}
        if "spike_bits" in results:
            saved["spike_bits"] = results["spike_bits"]
        return saved

    def inputs_reached_by_grad(self, needs_grad: Names, has_grad: Names) -> list[str]:
        names = super().inputs_reached_by_grad(needs_grad | ONLY_X, has_grad)
        if "x" in names:  # the coupling's gradients are computed from that of the current
            names.remove("x")
            names += [name for name in _COUPLING_INPUTS if name in needs_grad]
        return names

    def backward(self, buffers: Buffers, needs_grad: Names) -> Buffers:
        x = buffers["x"]
        scans = self.backward_scans(needs_grad, self.results_with_grad(buffers))
        grads, launcher_grads = self._allocate_gradients(scans[-1], x, needs_grad)
        launcher_buffers = buffers | launcher_grads
        if "grad_output" not in launcher_buffers:
            launcher_buffers["grad_output"] = x.new_zeros(x.shape[1:]).expand_as(x)
        if "x" in grads and any(port.name == "grad_output" for port in scans[-1].ports):
            loop = FeedbackLoop(
                self.kind,
                input_port="grad_output",
                output_port="grad_x",
                external=launcher_buffers.pop("grad_output"),
                weight=buffers["weight"].contiguous(),
            )
            device_module(x, "coupled_launcher").launch(scans, launcher_buffers, loop)
        elif grads:  # no gradient passes through the feedback
            device_module(x, "launcher").launch(scans, launcher_buffers, x)

        grad_current = grads.pop("x", None)
        grads = {name: grad.sum_to_size(buffers[name].shape) for name, grad in grads.items()}
        if grad_current is not None:
            grads["link"] = grad_current
            with torch.autocast(x.device.type, enabled=False):
                if self.kind == "others":
                    grads |= self._inhibition_gradients(buffers, grad_current, needs_grad)
                else:
                    grads |= self._matrix_gradients(buffers, grad_current, needs_grad)
        return {name: grad for name, grad in grads.items() if name in needs_grad}

    def _inhibition_gradients(self, buffers: Buffers, grad: Tensor, needs_grad: Names) -> Buffers:
        """The gradients of a coupling of kind "others", given the gradient of the current."""
        weight = buffers["weight"]
        grads = {}
        if "last" in needs_grad:
            grads["last"] = compute_feedback("others", weight * grad[0], weight.new_ones(()))
        if "weight" in needs_grad:
            previous = torch.cat([buffers["last"][None], self._recompute_output(buffers)[:-1]])
            grads["weight"] = compute_feedback("others", previous, grad).sum(0)
        return grads

    def _matrix_gradients(self, buffers: Buffers, grad: Tensor, needs_grad: Names) -> Buffers:
        """The gradients of a coupling of kind "matrix", given the gradient of the current."""
        last = buffers["last"]
        size = grad.shape[-1]
        # The first step's feedback comes from `last`, and the later steps' from the output.
        grad_first = grad[0].reshape(-1, size)
        grad_later = grad[1:].reshape(-1, size)
        grads = {}
        if "last" in needs_grad:
            grads["last"] = grad[0] @ buffers["weight"]
        if "weight" in needs_grad and "spike_bits" in buffers:
            spike_bits = buffers["spike_bits"][1:].flatten(0, 1)
            kernels = device_module(grad, "feedback_gradient")
            sums = kernels.sum_gradient_over_spikes(spike_bits, grad_later)
            grads["weight"] = sums[:-1].T.contiguous()
            if last.count_nonzero():
                grads["weight"].addmm_(grad_first.T, last.reshape(-1, size))
            grads["bias"] = sums[-1] + grad_first.sum(0)
            return grads
        if "weight" in needs_grad:
            previous = self._recompute_output(buffers)[:-1].reshape(-1, size)
            grads["weight"] = (grad_later.T @ previous).addmm(grad_first.T, last.reshape(-1, size))
        if "bias" in needs_grad:
            grads["bias"] = grad.reshape(-1, size).sum(0)
        return grads

    def _recompute_output(self, buffers: Buffers) -> Tensor:
        """The saved current includes the feedback, so the uncoupled neurons repeat the output."""
        return self.uncoupled.forward(buffers)["output"]

    def _kernel_variant(self, x: Tensor) -> Hashable:
        return device_module(x, "coupled_launcher").block_size_for(x.shape[-1])

    def _sample_neurons(self, buffers: Buffers) -> Buffers:
        # The neurons of a sample depend on each other, so the trial takes whole samples.
        shared = ["bias"]
        if self.kind == "matrix":
            shared.append("weight")
            buffers = _keep_first_neurons(buffers, _MAX_TRIAL_WIDTH)
        others = {name: value for name, value in buffers.items() if name not in shared}
        step_shape = buffers["x"].shape[1:]
        trial = self_check.sample_neurons(others, self.streams, step_shape, step_shape[-1])
        return trial | {name: buffers[name] for name in shared}

    def replay_forward(self, buffers: Buffers, for_backward: bool = False) -> Buffers:
        saved_current = buffers.get("current")  # only `replay_backward` passes this
        currents = []

        def add_feedback(t: int, x: Tensor, output: Tensor | None) -> Tensor:
            previous = buffers["last"] if output is None else output.to(x.dtype)
            current = x + compute_feedback(self.kind, previous, buffers["weight"], buffers["bias"])
            if saved_current is not None:
                # Take the value from the forward pass, and the gradient from this sum.
                return saved_current[t] + (current - current.detach())
            currents.append(current)
            return current

        with torch.autocast(buffers["x"].device.type, enabled=False):
            if saved_current is not None:
                return self._replay_steps(buffers | {"x": buffers["link"]}, add_feedback)
            results = self._replay_steps(buffers, add_feedback)
        if for_backward:
            results["current"] = torch.stack(currents)
        return results

    def replay_backward(self, buffers: Buffers, needs_grad: Names) -> Buffers:
        return super().replay_backward(buffers | {"current": buffers["x"]}, needs_grad)


def _keep_first_neurons(buffers: Buffers, count: int) -> Buffers:
    """The buffers of a recurrent layer that has only the first `count` of this one's neurons."""
    kept = {name: value[..., :count] if value.dim() else value for name, value in buffers.items()}
    return kept | {"weight": kept["weight"][:count]}
