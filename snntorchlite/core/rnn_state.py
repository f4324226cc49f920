"""Carrying the hidden state of torch's RNN, GRU and LSTM from one `snn.run` to the next.

Such a layer may also run over the positions within each step, where its state must not be carried.
It is taken to run over time if its sequence and its batch are the first two axes of the model's
input. The state is "<path>.h", and for an LSTM also "<path>.c", each [batch, layers, features].
"""

from typing import Any

import torch
from torch import Tensor, nn

from .._checks import has_values
from .._private_api import tensors_in
from .._user_code import warn_at_user_line
from .call_context import context
from .state import State, add_prefix, checked_state, strip_prefix

RNN_LAYERS = (nn.RNNBase, nn.RNNCellBase)


class RnnStateCarrier:
    """Supplies and keeps the state of the RNNs in one run of a `StateRouter`, on the input x."""

    def __init__(self, router: Any, x: Any) -> None:
        self._router = router
        self._leading_sizes = tuple(x.shape[:2]) if isinstance(x, Tensor) else ()
        self._carried_call: str | None = None  # the name of the call that is under way

    def supply_state(self, rnn: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """The call's arguments with the given state as `hx`, or None to leave them as they are."""
        router = self._router
        self._carried_call = None
        if context.router is not router or context.folded_shape is not None:
            return None
        arguments = dict(zip(("input", "hx"), args, strict=False)) | kwargs
        if not _is_zero(arguments.get("hx")):  # the model passes a state of its own
            return None
        x: Any = arguments.get("input")
        if not self._runs_over_time(rnn, x):
            if router.given is not None and not self._runs_within_steps(rnn, x):
                _warn_of_restart(rnn)
            return None

        self._carried_call = router.calls.start_call(rnn)
        given = strip_prefix(self._carried_call, router.given or {})
        if not given:
            return None
        state = checked_state(given, _zero_state(rnn, x))
        parts = tuple(value.transpose(0, 1).contiguous() for value in state.values())
        return (x, parts if isinstance(rnn, nn.LSTM) else parts[0]), {}

    def keep_state(self, rnn: Any, x: Any, output: Any) -> None:
        router = self._router
        if context.router is not router or self._carried_call is None:
            return
        state = _zero_state(rnn, x)
        if not router.collects_initial_state:
            parts = output[1] if isinstance(rnn, nn.LSTM) else [output[1]]
            state = {name: part.transpose(0, 1) for name, part in zip(state, parts, strict=True)}
        router.state |= add_prefix(self._carried_call, state)

    def _runs_over_time(self, rnn: Any, x: Any) -> bool:
        if not _is_batched_call(rnn, x) or rnn.bidirectional:
            return False
        if type(rnn).forward not in (nn.RNN.forward, nn.GRU.forward, nn.LSTM.forward):
            return False
        # A batch-first layer may serve a model whose input has time first, or the batch first.
        sizes = tuple(x.shape[:2])
        return self._leading_sizes == sizes or (
            rnn.batch_first and self._leading_sizes == sizes[::-1]
        )

    def _runs_within_steps(self, rnn: Any, x: Any) -> bool:
        """True if the model has folded its time steps into this layer's batch."""
        if not isinstance(x, Tensor) or len(self._leading_sizes) < 2:
            return False
        batch_axis = 1 if _is_batched_call(rnn, x) and not rnn.batch_first else 0
        steps, batch = self._leading_sizes
        return steps * batch > 0 and x.shape[batch_axis] % (steps * batch) == 0


def _is_batched_call(rnn: nn.Module, x: Any) -> bool:
    return isinstance(rnn, nn.RNNBase) and isinstance(x, Tensor) and x.dim() == 3


def _is_zero(hx: Any) -> bool:
    """True for None, and for the zeros that many models pass in its place."""
    parts = tensors_in(hx)
    return all(has_values(part) and not (part.requires_grad or part.any()) for part in parts)


def _zero_state(rnn: Any, x: Tensor) -> State:
    batch = x.shape[0 if rnn.batch_first else 1]
    sizes = {"h": rnn.proj_size or rnn.hidden_size}
    if isinstance(rnn, nn.LSTM):
        sizes["c"] = rnn.hidden_size
    return {
        name: torch.zeros(batch, rnn.num_layers, size, dtype=x.dtype, device=x.device)
        for name, size in sizes.items()
    }


def _warn_of_restart(rnn: nn.Module) -> None:
    warn_at_user_line(
        f"this {type(rnn).__name__} starts from zero in every chunk. snn.run carries the state "
        "only of a one-directional RNN, GRU or LSTM that runs over the time axis of the model's "
        "input; keep this layer's state yourself, or run the whole sequence at once"
    )
