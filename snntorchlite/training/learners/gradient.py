"""Training by surrogate gradients: the shared optimiser step, and the learners for images."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..._private_api import cpu_has_bfloat16, keep_optimiser_off_the_gpu
from ...core.surrogate import ArcTan
from ...data import Batch, Images, Shard
from ...errors import InputError
from ...learning import losses
from ...models.conv_spike.network import ConvSpikeNet
from ...models.deep import DeepNet
from ...neurons.lif import LIF
from ...runs.progress_observer import Observer
from ...saved_tensors.block import low_memory
from .. import distributed
from ..recipe import ConvSpikeGradientRecipe, DeepRecipe
from ..recipe_sections import ConvSpikeLearning, GradientLearning
from .base import Learner, Network
from .normad import NormADLearner
from .schedule import rate_factor

_LOSSES = {
    "count": losses.count_loss,
    "potential": losses.potential_loss,
    "first_spike": losses.first_spike_loss,
}

# `ConvSpikeNet` works in physical units, in which its values are far from 1.
_REST_TO_THRESHOLD_MV = 90
_FILTER_WEIGHT_PA = 2e4
_OUTPUT_WEIGHT_PA = 2e3


class Objective(nn.Module):
    """A model with its loss, since DistributedDataParallel must see one whole forward pass."""

    def __init__(self, model: Any, settings: GradientLearning) -> None:
        super().__init__()
        self.model = model
        self.settings = settings

    def forward(self, batch: Any) -> tuple[Tensor, Tensor]:
        """Return the loss and the number of correct predictions, here for a batch of images."""
        model, settings = self.model, self.settings
        if settings.rate_penalty:
            output, spike_counts = model.simulate(batch.pixels)
        else:
            output, spike_counts = model(batch.pixels), {}
        loss = _LOSSES[settings.loss](output, batch.labels, smoothing=settings.smoothing)
        is_correct = model.readouts[model.readout](output.detach()).labels == batch.labels
        return self._add_rate_penalty(loss, spike_counts, model.steps), is_correct.sum()

    def _add_rate_penalty(
        self, loss: Tensor, spike_counts: dict[str, Tensor], steps: Tensor | int
    ) -> Tensor:
        for counts in spike_counts.values():
            # The two new axes keep the penalty from averaging rates over the batch. The loss is
            # then the same however the batch is divided among processes.
            penalty = losses.rate_penalty(counts[None, None] / steps, self.settings.target_rate)
            loss = loss + self.settings.rate_penalty * penalty
        return loss


class GradientLearner(Learner):
    """AdamW, with a linear warm-up of the learning rate and then a cosine decay to zero."""

    supports_distributed = True
    max_skipped_batches = 0  # how many batches in a row may have a gradient that is not finite

    def __init__(
        self, recipe: Any, model: Network, settings: GradientLearning | None = None
    ) -> None:
        super().__init__(recipe, model)
        self.settings: GradientLearning = settings or recipe.learning
        self.batch_size = self.settings.batch_size
        self.device = next(model.parameters()).device
        self.skipped_batches = 0
        fused = True if self.device.type == "cpu" else None  # None leaves the choice to torch
        self.optimiser = torch.optim.AdamW(
            self._parameter_groups(), betas=(0.9, 0.99), eps=1e-12, fused=fused
        )
        if self.device.type == "cpu":
            keep_optimiser_off_the_gpu(self.optimiser)
        self.objective = distributed.average_gradients(self._build_objective(), self.device)
        wants_mixed_precision = self.settings.precision == "mixed"
        self.uses_autocast = wants_mixed_precision and has_bfloat16(self.device)
        if wants_mixed_precision and not self.uses_autocast:
            self.remarks.append(
                f"This {self.device.type.upper()} has no bfloat16 arithmetic; "
                "training in float32, more slowly."
            )

    def learn(self, batch: Batch, progress: float, shard: Shard | None = None) -> dict[str, float]:
        batch_size = shard.batch_size if shard else _sample_count(batch)
        loss, correct = self.compute_gradients(batch, progress, batch_size)
        # A NaN potential fires no spike, so a broken network can still have a finite loss. The
        # gradient's norm reveals it.
        gradients = [p.grad for p in self.model.parameters() if p.grad is not None]
        gradient_norm = nn.utils.get_total_norm(gradients)
        statistics = torch.stack([loss, correct, gradient_norm]).cpu().double()  # one host read
        loss_sum, correct_sum, norm_sum = distributed.all_sum(statistics).tolist()
        self.skipped_batches = 0 if math.isfinite(norm_sum) else self.skipped_batches + 1
        if not math.isfinite(loss_sum) or self.skipped_batches > self.max_skipped_batches:
            raise InputError(
                f"the loss or its gradient became NaN in epoch {int(progress) + 1}; the checkpoint "
                f"after epoch {int(progress)} is kept. Start a new run with a lower learning_rate"
            )
        if not self.skipped_batches:
            self._update_parameters(gradient_norm)
        return {
            "loss": loss_sum / distributed.world_size(),
            "train_accuracy": correct_sum / batch_size,
        }

    def compute_gradients(
        self, batch: Batch, progress: float, batch_size: int
    ) -> tuple[Tensor, Tensor]:
        """Set the schedule to `progress`, and backpropagate this process's shard of a batch.

        `batch_size` counts the samples of all processes. Returns the shard's loss and its number
        of correct predictions.
        """
        self._apply_schedule((progress - self.epochs.start) / len(self.epochs))
        self.optimiser.zero_grad()
        with (
            torch.autocast(self.device.type, torch.bfloat16, enabled=self.uses_autocast),
            low_memory(self.settings.low_memory),
        ):
            loss, correct = self.objective(_to_device(batch, self.device))
        # The processes' gradients are averaged, but their shards may differ in size.
        loss = loss * (_sample_count(batch) * distributed.world_size() / batch_size)
        loss.backward()
        return loss.detach(), correct

    def final_model(self, training: Any) -> Network:
        if distributed.world_size() > 1:  # Each process has its own batch norm statistics.
            for buffer in self.model.buffers():
                torch.distributed.broadcast(buffer, 0)
        return self.model

    def state_dict(self) -> dict[str, Tensor]:
        """The optimiser's state, with keys of the form "<parameter's index>.<name>"."""
        state = {}
        for index, parameter_state in self.optimiser.state_dict()["state"].items():
            for name, value in parameter_state.items():
                state[f"{index}.{name}"] = value
        return state

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        parameters = [p for group in self.optimiser.param_groups for p in group["params"]]
        optimiser_state = self.optimiser.state_dict()
        for key, value in state.items():
            index, name = key.split(".")
            if value.dim():  # The fused optimiser needs the same memory layout as the parameter.
                value = torch.empty_like(parameters[int(index)]).copy_(value)
            optimiser_state["state"].setdefault(int(index), {})[name] = value
        self.optimiser.load_state_dict(optimiser_state)

    def _parameter_groups(self) -> list[dict[str, Any]]:
        weights = [p for p in self.model.parameters() if p.dim() > 1]
        others = [p for p in self.model.parameters() if p.dim() <= 1]
        return [
            parameter_group(weights, weight_decay=self.settings.weight_decay),
            parameter_group(others),
        ]

    def _build_objective(self) -> nn.Module:
        return Objective(self.model, self.settings)

    def _apply_schedule(self, fraction_done: float) -> None:
        rate = self.settings.learning_rate * rate_factor(fraction_done)
        for group in self.optimiser.param_groups:
            group["lr"] = rate * group["scale"]

    def _update_parameters(self, gradient_norm: Tensor) -> None:
        self.optimiser.step()


class DeepLearner(GradientLearner):
    """Trains a `DeepNet`."""

    @staticmethod
    def build(recipe: DeepRecipe) -> DeepNet:
        return DeepNet(**recipe.model.model_dump(exclude_none=True))

    @torch.no_grad()
    def prepare(self, training: Images, observer: Observer) -> None:
        """Start the batch norms' statistics at the data's own.

        A few updates are not enough to forget a variance of 1, which silences the network.
        """
        if len(training.labels) > 1:
            torch.optim.swa_utils.update_bn([training.pixels[: self.batch_size]], self.model)


class ConvSpikeObjective(Objective):
    """Mixes the loss on the output spikes with a loss on the output neurons' input.

    A neuron whose potential is clamped at its floor passes on no gradient, so the spikes alone
    are not enough.
    """

    settings: ConvSpikeLearning

    def forward(self, batch: Images) -> tuple[Tensor, Tensor]:
        model, settings = self.model, self.settings
        drives: list[Tensor] = []

        def record_drive(layer: nn.Module, inputs: object, output: Tensor) -> None:
            drives.append(output)

        output_weights, unit = self._find_output_weights()
        full_steps = model.steps
        if settings.train_duration:
            model.steps = min(full_steps, math.ceil(settings.train_duration / model.dt))
        try:
            with output_weights.register_forward_hook(record_drive):
                spike_loss, correct = super().forward(batch)
        finally:
            model.steps = full_steps
        logits_per_unit = unit / (model.dt * settings.drive_per_logit)
        drive_loss = losses.potential_loss(
            torch.cat(drives), batch.labels, scale=logits_per_unit, smoothing=settings.smoothing
        )
        return torch.lerp(drive_loss, spike_loss, settings.spike_share), correct

    def _find_output_weights(self) -> tuple[nn.Module, float]:
        """The layer, and the unit of its output in pA."""
        return self.model.output, 1.0


class ConvSpikeLearner(GradientLearner):
    """Trains both the filters and the output weights of a `ConvSpikeNet`."""

    model: ConvSpikeNet

    def prepare(self, training: Images, observer: Observer) -> None:
        if self.recipe.model.filters == "trained":
            observer.note("The filters start as the published ones, and learn with the rest.")

    @staticmethod
    def build(recipe: ConvSpikeGradientRecipe) -> ConvSpikeNet:
        model = NormADLearner.build(recipe)
        model.filters.weight = nn.Parameter(model.filters.weight)
        model.output.weight.requires_grad_()
        widen_surrogates(model)
        return model

    def _parameter_groups(self) -> list[dict[str, Any]]:
        decay = self.settings.weight_decay
        return [
            parameter_group([self.model.filters.weight], _FILTER_WEIGHT_PA, decay),
            parameter_group([self.model.output.weight], _OUTPUT_WEIGHT_PA, decay),
        ]

    def _build_objective(self) -> nn.Module:
        return ConvSpikeObjective(self.model, self.settings)


def widen_surrogates(model: nn.Module) -> None:
    """Suit them to a `ConvSpikeNet`'s potentials. The usual slope of 2 assumes a threshold of 1."""
    for module in model.modules():
        if isinstance(module, LIF):
            module.surrogate = ArcTan(2 / _REST_TO_THRESHOLD_MV)


def parameter_group(
    parameters: Iterable[Tensor], scale: float = 1.0, weight_decay: float = 0.0
) -> dict[str, Any]:
    """An optimiser group whose learning rate is multiplied by `scale`, its values' usual size."""
    if weight_decay:  # AdamW multiplies the decay by the learning rate, which includes `scale`.
        weight_decay /= scale
    return {"params": list(parameters), "scale": scale, "weight_decay": weight_decay}


def has_bfloat16(device: torch.device) -> bool:
    """Whether the device computes in bfloat16 natively."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return cpu_has_bfloat16()


def _sample_count(batch: Batch) -> int:
    return batch.labels.shape[-1]


def _to_device(batch: Any, device: torch.device) -> Batch:
    return batch._make(tensor.to(device) for tensor in batch)
