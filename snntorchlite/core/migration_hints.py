"""What to tell a user who writes another library's name for one of ours."""

import functools
import inspect
import warnings
from collections.abc import Callable
from difflib import get_close_matches
from typing import Any, TypeVar

from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
Kind = TypeVar("Kind", bound=type)

_LEARNED = "pass an nn.Parameter as {}"
_NO_STATE = "leave it out: a call runs the whole sequence [T, batch, ...] from rest"
# The names of snnTorch, SpikingJelly, Norse and Sinabs.
_ADVICE = {
    "beta": "use `decay`, as in LIF.from_decay(0.9)",
    "alpha": "use `tau_syn`, which is -dt / log(alpha), as in CubaLIF.from_decay",
    **dict.fromkeys(("tau", "tau_m", "tau_mem_inv", "init_tau"), "use `tau_mem`, in ms"),
    "tau_syn_inv": "use `tau_syn` of CubaLIF, in ms",
    **dict.fromkeys(("threshold", "v_th", "spike_threshold"), "use `v_threshold`"),
    "v_threshold": "use `threshold`",
    "v_leak": "use `v_rest`",
    "min_v_mem": "use `v_floor`",
    "learn_beta": _LEARNED.format("the `decay` of LIF.from_decay"),
    "learn_alpha": _LEARNED.format("`tau_syn`"),
    "learn_threshold": _LEARNED.format("`v_threshold`"),
    **dict.fromkeys(
        ("spike_grad", "surrogate_function", "surrogate_grad_fn"),
        "use `surrogate`, such as snn.surrogate.ArcTan()",
    ),
    **dict.fromkeys(("reset_mechanism", "reset_fn"), 'use `reset`, which is "value" or "subtract"'),
    "reset_delay": "leave it out: the `reset` comes in the step of the spike",
    "decay_input": "LIF(tau_mem) scales its input, and LIF.from_decay does not",
    "inhibition": "use snn.LateralInhibition(neuron)",
    "backend": 'use `with snn.backend("reference"):`',
    **dict.fromkeys(("store_v_seq", "record_states"), 'use run(x, record=["v"])'),
    **dict.fromkeys(("step_mode", "init_hidden", "output"), _NO_STATE),
    **dict.fromkeys(("v", "mem", "v_mem"), "state goes in and out of run(x, state)"),
    **dict.fromkeys(("init_leaky", "init_synaptic", "reset_mem", "reset_hidden"), _NO_STATE),
}
_RESETS = {
    "none": "for no reset, use a LeakyIntegrator, and McCullochPitts after it for spikes",
    **dict.fromkeys(("zero", "hard"), 'use reset="value"'),
    "soft": 'use reset="subtract"',
}
_shipped: dict[type, dict[str, Any]] = {}


def built_in(kind: Kind) -> Kind:
    """Marks one of the library's own elementwise models. A subclass does not inherit the mark.

    Its output has its input's shape, and it reads no attribute but its constants and settings.
    """
    kind.__init__ = explaining(kind.__init__)  # type: ignore[misc]
    kind._built_in = kind  # type: ignore[attr-defined]  # noqa: SLF001
    for base in kind.__mro__[:-2]:  # without torch's own
        _shipped.setdefault(base, dict(vars(base)))
    return kind


def is_built_in(module: object) -> bool:
    return getattr(type(module), "_built_in", None) is type(module)


def is_as_shipped(module: object) -> bool:
    """Built in, and with no method of its classes replaced or added."""
    if not is_built_in(module):
        return False
    for kind in type(module).__mro__[:-2]:
        now, then = vars(kind), _shipped[kind]
        # Python itself adds the odd entry, such as pickle's `__slotnames__`.
        if now != then and (
            not then.items() <= now.items()
            or any(callable(now[name]) for name in now.keys() - then.keys())
        ):
            return False
    return True


def explaining(function: Function) -> Function:
    """Refuses a peer's keyword with the name of ours."""
    own = set(inspect.signature(function).parameters)
    foreign = _ADVICE.keys() - own - (set() if "threshold" in own else {"v_threshold"})

    @functools.wraps(function)
    def checked(first: Any, *args: Any, **kwargs: Any) -> Any:
        kind = first if isinstance(first, type) else type(first)
        # A subclass's own arguments come through `from_decay` too.
        if function.__name__ == "__init__" or getattr(kind, "_built_in", None) is kind:
            for name in kwargs:
                if name in foreign:
                    raise TypeError(f"{kind.__name__} has no argument `{name}`; {_ADVICE[name]}")
        return function(first, *args, **kwargs)

    return checked  # type: ignore[return-value]


def check_reset_mode(value: Any) -> None:
    if isinstance(value, str | None) and (advice := _RESETS.get(str(value).lower())):
        raise ValueError(f"unknown reset {value!r}, which is 'value' or 'subtract'; {advice}")


def advice_on(module: object, name: str) -> str | None:
    """For an attribute that the module lacks."""
    return _ADVICE.get(name) if is_built_in(module) and name != "v_threshold" else None


def warn_if_unread(module: object, name: str, value: Any, known: Callable[[], list[str]]) -> None:
    """Assigning a peer's name, or a misspelt one of ours, only makes a new attribute."""
    if not is_built_in(module) or name.startswith("_") or name in vars(module):
        return
    if name in ("surrogate", "generator") or name.endswith(("_orig", "_mask")):  # pruning's
        return
    advice = _ADVICE.get(name) if name != "v_threshold" or "threshold" in known() else None
    if not advice and isinstance(value, int | float | str | Tensor):
        advice = next(
            (f"did you mean `{n}`?" for n in get_close_matches(name, known(), 1, 0.75)), None
        )
    if advice:
        warnings.warn(
            f"{type(module).__name__} does not read `{name}`, so setting it changes nothing; "
            f"{advice}",
            stacklevel=3,
        )
