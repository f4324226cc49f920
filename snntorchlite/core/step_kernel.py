"""One step of a container's neuron as one call of its kernel, where no gradient is needed.

In a control loop, a neuron's time goes to the overhead of its many small torch calls. Its kernel
is kept on the terms of `kernel_reuse`: the class is pure, and the module has not changed.
"""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from .._private_api import has_layers, is_observed
from ..backends import Unfusable
from .call_context import context
from .kernel_dispatch import is_plain_elementwise
from .kernel_reuse import MAX_KERNELS_PER_NEURON, is_cacheable_call
from .module_snapshot import Snapshot, is_pure
from .state import State, clone_state

StepKernel = Callable[[Tensor, State], tuple[Tensor, State] | None]

_MAX_NEURONS = 1 << 14  # the kernel uses one thread, and torch may use more for a larger layer
_WAIT_GROWTH = 4


class _KeptKernels:
    """One neuron's kernels, for each shape of its input.

    Making one takes as long as a hundred steps, or far longer if it has to be compiled. So after
    each change of the neuron, it runs without kernels for a number of steps that grows each time.
    """

    def __init__(self) -> None:
        self.snapshot: Snapshot | None = None
        self.kernels: dict[Any, StepKernel | None] = {}
        self.steps_to_wait = 0
        self.next_wait = 100

    def find(self, neuron: Any, x: Tensor, state: State) -> StepKernel | None:
        if self.steps_to_wait:
            self.steps_to_wait -= 1
            return None
        if self.snapshot is not None and not self.snapshot.is_current():
            self._discard()
            return None
        key = x.shape, neuron.training, torch.get_default_dtype()
        if key not in self.kernels:
            if len(self.kernels) == MAX_KERNELS_PER_NEURON:
                self._discard()
                return None
            self.kernels[key] = _make_kernel(neuron, x, state)
            # This comes second, because reading a learned parameter may clamp it.
            self.snapshot = Snapshot([neuron], with_all_values=True)
        return self.kernels.get(key)

    def _discard(self) -> None:
        self.snapshot, self.kernels = None, {}
        self.steps_to_wait = self.next_wait
        self.next_wait *= _WAIT_GROWTH


_kept: WeakKeyDictionary[nn.Module, _KeptKernels] = WeakKeyDictionary()


def step_by_kernel(neuron: Any, x: Tensor, state: State) -> tuple[Tensor, State] | None:
    """What `neuron.step(x, state)` returns, or None if that has to be called."""
    if torch.is_grad_enabled() or not is_cacheable_call(neuron, x):
        return None
    if x.dtype is not torch.float32 or x.numel() > _MAX_NEURONS:
        return None
    if context.router is not None or is_observed(x):
        return None
    kept = _kept.get(neuron)
    if kept is None:
        kept = _kept[neuron] = _KeptKernels()
    kernel = kept.find(neuron, x, state)
    return None if kernel is None else kernel(x, state)


def _make_kernel(neuron: Any, x: Tensor, state: State) -> StepKernel | None:
    """None if there is none. That needs no warning, since `step` is plain PyTorch by design."""
    if not all(type(value) is Tensor for value in state.values()):
        return None
    if has_layers(neuron) or not (is_pure(neuron) and is_plain_elementwise(neuron)):
        return None
    try:
        from ..kernels.events.neuron_stepper import NeuronStepper, SingleStep  # loads numba

        kernel = SingleStep(NeuronStepper(neuron.step, state, x.shape))
    except (Unfusable, ImportError, OSError):
        return None
    # A kernel keeps the dtypes as they are, but in `step` a float64 parameter promotes them.
    output, new_state = neuron.step(x.clone(), clone_state(state))
    keeps_dtypes = all(new_state[name].dtype == value.dtype for name, value in state.items())
    return kernel if keeps_dtypes and output.dtype == kernel.output_dtype else None
