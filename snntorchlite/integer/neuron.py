"""Any elementwise `step` in integers: its scan, evaluated in fixed-point arithmetic."""

import torch
from torch import Tensor

from ..core.kernel_dispatch import RunArguments
from ..core.state import Output, State
from ..graph.stepping.scans import BoundScan
from . import fixed_point
from .fixed_point import SIGNAL_BITS, Fixed, Format
from .layers import IntegerLayer, check_state_is_whole, with_gradient_of
from .operations import Translation, evaluate

_MIN_USEFUL_BITS = 12


class IntegerNeuron(IntegerLayer):
    """A neuron, a synapse or an elementwise function whose constants and state are integers.

    Its gradient is that of the original's `step`, at the values that the integers stand for. So it
    keeps the original's surrogate. The constants are fixed.

    Args:
        scan: that of the original. Raises `Unfusable` if it has no integer form.
        state: the format of each state variable, by name.
    """

    def __init__(
        self, scan: BoundScan, input: Format, output: Format, state: dict[str, Format]
    ) -> None:
        state_formats = {f"state.{name}": format for name, format in state.items()}
        super().__init__({"input": input, "output": output, **state_formats})
        self.title = scan.title
        self.original = scan.neuron.requires_grad_(False)
        self.emits_spikes = scan.emits_spikes
        self.state_dtypes: dict[str, torch.dtype] = {}  # as the original has them
        for port, name in scan.state_names.items():
            initial = scan.initial_state[port][0]
            rest = (initial.double() / state[name].unit).round().int()
            self.register_buffer(f"rest{len(self.state_dtypes)}", rest.contiguous())
            self.state_dtypes[name] = initial.dtype

        translation = Translation(scan)
        self.operations, self.results = translation.operations, translation.results
        self.constant_names = list(translation.constants)
        for name, constant in translation.constants.items():
            self.register_buffer(name, constant.integers)
            self.formats[name] = constant.format

    @property
    def rest(self) -> State:
        """The initial state of one sample."""
        return {name: getattr(self, f"rest{n}") for n, name in enumerate(self.state_dtypes)}

    def initial_state(self, x: Tensor) -> State:
        state = {}
        for name, rest in self.rest.items():
            dtype = torch.float32 if self.state_dtypes[name].is_floating_point else torch.int32
            state[name] = torch.zeros_like(x, dtype=dtype) + rest
        return state

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        output, new_state = self.step_integers(x, state)
        if not torch.is_grad_enabled():
            return output, new_state
        smooth_output, smooth_state = self.original.step(*self.to_floats(x, state))
        output = with_gradient_of(smooth_output.to(x.dtype) / self.formats["output"].unit, output)
        for name, value in new_state.items():
            if value.is_floating_point():
                smooth = smooth_state[name].to(value.dtype) / self.formats[f"state.{name}"].unit
                new_state[name] = with_gradient_of(smooth, value)
        return output, new_state

    def step_integers(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """The step without a gradient. The results have the dtypes of the arguments."""
        results = self._evaluate(x, state)
        output = fixed_point.convert(results["output"], self.formats["output"])
        new_state = {}
        for name, rest in self.rest.items():
            new, format = results[f"state.{name}"], self.formats[f"state.{name}"]
            integers = fixed_point.convert_state(new, format, state[name].int(), rest)
            new_state[name] = _like(state[name], integers)
        return _like(x, output), new_state

    def is_coarse(self, x: Tensor) -> bool:
        """Whether a worst case in the step is so large that it leaves a result hardly any bits."""
        for name, (_, computed) in self._evaluate(x, self.initial_state(x)).items():
            stored = self.formats[name]
            needed_unit = max(stored.unit, stored.largest / 2**_MIN_USEFUL_BITS)
            is_rounded = computed.limit > 2**SIGNAL_BITS  # a smaller one is exact, as a spike is
            if is_rounded and computed.unit > needed_unit:
                return True
        return False

    def to_floats(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """The input and the state as the original's `step` takes them."""
        floats = {}
        for name, dtype in self.state_dtypes.items():
            floats[name] = (state[name] * self.formats[f"state.{name}"].unit).to(dtype)
        return x * self.formats["input"].unit, floats

    def extra_repr(self) -> str:
        return f"{self.title}, {super().extra_repr()}"

    def _run_fastest_path(self, run: RunArguments) -> Output:
        check_state_is_whole(run.state)
        return super()._run_fastest_path(run)

    def _evaluate(self, x: Tensor, state: State) -> dict[str, Fixed]:
        """The output and the new state, before they are rounded to their formats."""
        integers = {"input": x.int(), **{f"state.{name}": v.int() for name, v in state.items()}}
        integers |= {name: getattr(self, name) for name in self.constant_names}
        loaded = {name: Fixed(value, self.formats[name]) for name, value in integers.items()}
        values = evaluate(self.operations, loaded)
        return {name: values[line] for name, line in self.results.items()}


def _like(template: Tensor, integers: Tensor) -> Tensor:
    """The integers in the template's dtype and, if they are only constants, in its shape."""
    if integers.dim() < template.dim():
        return torch.zeros_like(template) + integers.to(template.dtype)
    return integers.to(template.dtype)
