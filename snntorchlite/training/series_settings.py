"""The network and the settings that the recipe `series` chooses for a user's data."""

import math
from typing import Any

import numpy as np

from ..data import Sequences
from ..data.examples.windows import typical_run_length

_HIDDEN_NEURONS = 128  # in two layers together
_MAX_UPDATES = 1500
_MAX_ONLINE_UPDATES = 10_000  # each from one chunk
_MAX_SIMULATED_STEPS = 30e6  # of all sequences in all updates, which takes a minute or two
_MAX_EPOCHS = 150


def choose_settings(
    training: Sequences, dt: float, neurons: int | None, chunk_steps: int | None
) -> dict[str, Any]:
    """Return the values of a recipe. `dt` is in ms, and the other two are the user's, if any."""
    if training.per_step:
        return _settings_for_steps(training, dt, neurons or _HIDDEN_NEURONS, chunk_steps)
    # On a few hundred sequences, learned hidden weights do worse than random ones.
    size = {"neurons": neurons} if neurons else {}
    return {"method": "reservoir", "model": {"dt": dt, **size}}


def _settings_for_steps(
    training: Sequences, dt: float, neurons: int, chunk_steps: int | None
) -> dict[str, Any]:
    """A recurrent network, whose time constants follow how long a label typically lasts."""
    if training.positions is not None:  # a label may last from one window into the next
        training = training.take(training.positions.argsort())
    run_length = typical_run_length(training.labels)
    longest_tau_mem = float(np.clip(run_length // 4, 15, 40))  # steps
    tau_output = float(np.clip(run_length // 30, 3, 50))

    count = len(training.labels)
    batch_size = int(np.clip(count // 4, 2, 16))
    steps_per_epoch = int(training.lengths().sum())
    max_batches = _MAX_UPDATES
    if chunk_steps:
        chunks_per_batch = math.ceil(int(training.lengths().max()) / chunk_steps)
        max_batches = min(max_batches, math.ceil(_MAX_ONLINE_UPDATES / chunks_per_batch))
    epochs = min(
        _MAX_EPOCHS,
        math.ceil(max_batches / math.ceil(count / batch_size)),
        math.ceil(_MAX_SIMULATED_STEPS / steps_per_epoch),
    )
    return {
        "method": "sequence",
        "epochs": epochs,
        "model": {
            "hidden": [math.ceil(neurons / 2)] * 2,
            "dt": dt,
            "tau_mem": [2 * dt, longest_tau_mem * dt],
            "tau_adapt": [20 * dt, 10 * longest_tau_mem * dt],
            "tau_output": tau_output * dt,
            "adaptation": 30.0,
            "gain": 4.0,
            "dropout": 0.15,
        },
        "learning": {"learning_rate": 0.01, "batch_size": batch_size},
        "augment": {"stretch": 0.1},
    }
