"""The passes of a layer whose neurons hear each other's last output.

The forward pass keeps each step's whole input, feedback included. From that "current" the neurons
are independent again, so the backward pass recomputes their history as for any other layer.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..backends import Unfusable, on_cpu_route
from .compiler.coupling import Loop, feedback
from .compiler.graph import is_binary
from .compiler.scan import Program, Scan
from .cuda import self_check
from .forward_backward import Buffers, Names, Passes, empty, launcher

# "link" is zeros that stand for x in the graph, so that x itself need not be kept.
_OWN = ("link", "weight", "bias", "last")


class CoupledPasses(Passes):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        assert program.coupling is not None
        self.kind, self.inputs = program.coupling, [*self.inputs, *_OWN]
        self.streams |= {"link"}
        self.open_loop = Passes(program._replace(record=(), final=False, coupling=None))
        ports = {port.name: port for port in self.forward_scan.ports}
        if "x" not in ports or ports["output"].dtype != program.storage:
            raise Unfusable("its neurons ignore their input, or give no floating-point output")
        self.is_spikes = is_binary(self.forward_scan.nodes, ports["output"].store)

    def backward_scans(self, wanted: Names, given: Names) -> tuple[Scan, ...]:
        return super().backward_scans(wanted.difference(_OWN) | {"x"}, given | {"output"})

    def blank_results(self, buffers: Buffers, keeps: bool = False) -> Buffers:
        blanks, x = super().blank_results(buffers), buffers["x"]
        if keeps:
            blanks["current"] = empty(x, x.shape, x.dtype)
        if keeps and self.is_spikes and self.kind == "matrix" and on_cpu_route(x):
            shape = x.shape[0], math.prod(x.shape[1:-1]), (x.shape[-1] + 63) // 64
            blanks["fired"] = empty(x, shape, torch.int64)
        return blanks

    def forward(self, buffers: Buffers, keeps: bool = False) -> Buffers:
        results, x = self.blank_results(buffers, keeps), buffers["x"]
        weight, bias, last = (buffers[name].contiguous() for name in _OWN[1:])
        loop = Loop(
            self.kind, "x", "output", x, weight, bias, last, self.is_spikes, results.get("fired")
        )
        ports = {name: value for name, value in buffers.items() if name != "x"}
        ports |= self._targets(results) | ({"x": results["current"]} if keeps else {})
        launcher(x, "coupled").launch((self.forward_scan,), ports, loop)
        return results

    def kept(self, buffers: Buffers, results: Buffers) -> Buffers:
        """With the current in the place of x."""
        fired = {"fired": results["fired"]} if "fired" in results else {}
        return buffers | fired | {"x": results["current"]}

    def gradient_names(self, wanted: Names, given: Names) -> list[str]:
        names = super().gradient_names(wanted | {"x"}, given)
        own = [name for name in _OWN if name in wanted and "x" in names]
        return [name for name in names if name != "x"] + own

    def backward(self, buffers: Buffers, wanted: Names) -> Buffers:
        scans, x = self.backward_scans(wanted, self.given(buffers)), buffers["x"]
        grads, targets = self._blank_gradients(scans[-1], x, wanted)
        ports = buffers | targets
        if "grad_output" not in ports:
            ports["grad_output"] = x.new_zeros(x.shape[1:]).expand_as(x)
        if "x" in grads and any(port.name == "grad_output" for port in scans[-1].ports):
            source, weight = ports.pop("grad_output"), buffers["weight"].contiguous()
            loop = Loop(self.kind, "grad_output", "grad_x", source, weight)
            launcher(x, "coupled").launch(scans, ports, loop)
        elif grads:  # no gradient goes round the loop
            launcher(x).launch(scans, ports, x)
        grad = grads.pop("x", None)
        grads = {name: value.sum_to_size(buffers[name].shape) for name, value in grads.items()}
        if grad is not None:
            with torch.autocast(x.device.type, enabled=False):
                grads |= self._own_gradients(buffers, grad, wanted)
        return {name: value for name, value in grads.items() if name in wanted}

    def _own_gradients(self, buffers: Buffers, grad: Tensor, wanted: Names) -> Buffers:
        weight, last, size = buffers["weight"], buffers["last"], grad.shape[-1]
        grads, later = {"link": grad}, grad[1:].reshape(-1, size)
        if self.kind == "others":
            if "last" in wanted:
                grads["last"] = feedback("others", weight * grad[0], weight.new_ones(()))
            if "weight" in wanted:
                heard = torch.cat([last[None], self._outputs(buffers)[:-1]])
                grads["weight"] = feedback("others", heard, grad).sum(0)
            return grads
        first = grad[0].reshape(-1, size)
        if "last" in wanted:
            grads["last"] = grad[0] @ weight
        if "weight" in wanted and "fired" in buffers:
            fired = buffers["fired"][1:].flatten(0, 1)
            sums = launcher(grad, "products").gradient_over_spikes(fired, later)
            grads["weight"] = sums[:-1].T.contiguous()
            if last.count_nonzero():
                grads["weight"].addmm_(first.T, last.reshape(-1, size))
            return grads | {"bias": sums[-1] + first.sum(0)}
        if "weight" in wanted:
            heard = self._outputs(buffers)[:-1].reshape(-1, size)
            grads["weight"] = (later.T @ heard).addmm_(first.T, last.reshape(-1, size))
        return grads | ({"bias": grad.reshape(-1, size).sum(0)} if "bias" in wanted else {})

    def _outputs(self, buffers: Buffers) -> Tensor:
        return self.open_loop.forward(buffers)["output"]

    def _variant(self, x: Tensor) -> Any:
        return launcher(x, "coupled").block_for(self.kind, x.shape[-1])

    def _corner(self, buffers: Buffers) -> Buffers:
        whole = {n: buffers[n] for n in ("bias", *["weight"] * (self.kind == "matrix"))}
        rest = {name: value for name, value in buffers.items() if name not in whole}
        shape = buffers["x"].shape[1:]
        return self_check.corner(rest, self.streams, shape, shape[-1]) | whole

    def replay_forward(self, buffers: Buffers, keeps: bool = False) -> Buffers:
        with torch.autocast(buffers["x"].device.type, enabled=False):
            if "current" in buffers:
                return super().replay_forward(buffers | {"x": buffers["link"]})
            entered: Any = []
            results = super().replay_forward(buffers | {"entered": entered})
        return results | ({"current": torch.stack(entered)} if keeps else {})

    def replay_backward(self, buffers: Buffers, wanted: Names) -> Buffers:
        return super().replay_backward(buffers | {"current": buffers["x"]}, wanted)

    def _entering(self, buffers: Any, t: int, x: Tensor, previous: Tensor | None) -> Tensor:
        heard = buffers["last"] if previous is None else previous.to(x.dtype)
        total = x + feedback(self.kind, heard, buffers["weight"], buffers["bias"])
        if "current" in buffers:  # the value that the kernel had, with this gradient
            return buffers["current"][t] + (total - total.detach())
        buffers["entered"].append(total)
        return total
