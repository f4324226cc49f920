"""Training by surrogate gradients."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..._private_api import cpu_has_bfloat16
from ...core.surrogate import ArcTan
from ...data import Batch, Images
from ...errors import InputError
from ...learning import losses
from ...models.conv_spike.network import ConvSpikeNet
from ...models.deep import DeepNet
from ...neurons.lif import LIF
from .. import distributed
from ..recipe import ConvSpikeGradientRecipe, ConvSpikeLearning, DeepRecipe, GradientLearning
from .base import Learner, Network
from .normad import NormADLearner

_LOSSES = {
    "count": losses.count_loss,
    "potential": losses.potential_loss,
    "first_spike": losses.first_spike_loss,
}


class Objective(nn.Module):
    """The whole loss as one module, since DistributedDataParallel must see one forward pass."""

    def __init__(self, model: Any, settings: GradientLearning) -> None:
        super().__init__()
        self.model, self.settings = model, settings

    def forward(self, batch: Any) -> tuple[Tensor, Tensor]:
        """The loss, and how many answers are right."""
        (pixels, labels), settings = batch, self.settings
        output, counts = (
            self.model.simulate(pixels) if settings.rate_penalty else (self.model(pixels), {})
        )
        loss = _LOSSES[settings.loss](output, labels, smoothing=settings.smoothing)
        right = self.model.readouts[self.model.readout](output.detach()).labels == labels
        return self._with_penalty(loss, counts, self.model.steps), right.sum()

    def _with_penalty(self, loss: Tensor, counts: dict[str, Tensor], steps: Tensor | int) -> Tensor:
        for layer in counts.values():
            # Each sample's rates stand alone, so that the batch can be split among processes.
            penalty = losses.rate_penalty(layer[None, None] / steps, self.settings.target_rate)
            loss = loss + self.settings.rate_penalty * penalty
        return loss


class GradientLearner(Learner):
    """AdamW, with a linear warm-up and then a cosine down to zero."""

    distributes = True
    overflows = most_overflows = 0  # batches in a row that are skipped for their gradient

    def __init__(self, recipe: Any, model: Network) -> None:
        super().__init__(recipe, model)
        self.settings: GradientLearning = recipe.learning
        self.batch_size = self.settings.batch_size
        self.device = next(model.parameters()).device
        self.optimiser = torch.optim.AdamW(
            self._groups(), betas=(0.9, 0.99), eps=1e-12, fused=self.device.type == "cpu" or None
        )
        self.objective: nn.Module = self._objective()
        if distributed.size() > 1:
            self.objective = nn.parallel.DistributedDataParallel(self.objective)
        self.mixed = self.settings.precision == "mixed" and has_bfloat16(self.device)
        if self.settings.precision == "mixed" and not self.mixed:
            self.remarks.append(
                f"This {self.device.type.upper()} has no bfloat16 arithmetic; "
                "training in float32, more slowly."
            )

    def _groups(self) -> list[dict[str, Any]]:
        """Each has a `unit`: the size of its weights, by which the learning rate is scaled."""
        weights = [p for p in self.model.parameters() if p.dim() > 1]
        others = [p for p in self.model.parameters() if p.dim() <= 1]
        return [
            {"params": weights, "unit": 1.0, "weight_decay": self.settings.weight_decay},
            {"params": others, "unit": 1.0, "weight_decay": 0.0},
        ]

    def _objective(self) -> nn.Module:
        return Objective(self.model, self.settings)

    def learn(self, batch: Batch, progress: float) -> dict[str, float]:
        loss, right = self.step(batch, progress)
        gradients = [p.grad for p in self.model.parameters() if p.grad is not None]
        # A NaN potential fires no spike, so a broken network can have a finite loss.
        norm = nn.utils.get_total_norm(gradients)
        health = torch.stack([loss, right, norm]).cpu().double()
        loss_sum, right_sum, norm_sum = distributed.total(health).tolist()
        self.overflows = 0 if math.isfinite(norm_sum) else self.overflows + 1
        if not math.isfinite(loss_sum) or self.overflows > self.most_overflows:
            raise InputError(
                f"the loss or its gradient turned NaN in epoch {int(progress) + 1}; the checkpoint "
                f"after epoch {int(progress)} is kept. Start a run with a lower learning_rate"
            )
        if not self.overflows:
            self._update(norm)
        return {"loss": loss_sum / distributed.size(), "train_accuracy": right_sum / _size(batch)}

    def _update(self, norm: Tensor) -> None:
        """`norm` is the gradient's length."""
        self.optimiser.step()

    def step(self, batch: Batch, progress: float) -> tuple[Tensor, Tensor]:
        """Set the gradients and the rate. Returns this process's loss and its right answers."""
        if _size(batch) < distributed.size():
            raise InputError(
                f"a batch has fewer images than the {distributed.size()} processes; "
                "raise batch_size"
            )
        done = progress / self.recipe.epochs
        rate = self.settings.learning_rate * min(
            0.02 + done / 0.05, (1 + math.cos(math.pi * done)) / 2
        )
        for group in self.optimiser.param_groups:
            group["lr"] = rate * group["unit"]
        share: Any = batch.take(slice(distributed.rank(), None, distributed.size()))
        self.optimiser.zero_grad()
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.mixed):
            loss, right = self.objective(share._make(part.to(self.device) for part in share))
        loss = loss * (_size(share) * distributed.size() / _size(batch))  # shares may be uneven
        loss.backward()
        return loss.detach(), right

    def result(self, training: Any) -> Network:
        if distributed.size() > 1:  # batch norm's statistics differ between the processes
            for buffer in self.model.buffers():
                torch.distributed.broadcast(buffer, 0)
        return self.model

    def state(self) -> dict[str, Tensor]:
        moments = self.optimiser.state_dict()["state"]
        return {
            f"{index}.{name}": value
            for index, own in moments.items()
            for name, value in own.items()
        }

    def restore(self, state: dict[str, Tensor]) -> None:
        parameters = [p for group in self.optimiser.param_groups for p in group["params"]]
        saved = self.optimiser.state_dict()
        for key, value in state.items():
            index, name = key.split(".")
            if value.dim():  # the fused optimiser needs the parameter's own memory layout
                value = torch.empty_like(parameters[int(index)]).copy_(value)
            saved["state"].setdefault(int(index), {})[name] = value
        self.optimiser.load_state_dict(saved)


class DeepLearner(GradientLearner):
    @staticmethod
    def build(recipe: DeepRecipe) -> DeepNet:
        return DeepNet(**recipe.model.model_dump(exclude_none=True))


class _CurrentObjective(Objective):
    """Mixes in a loss on the output neurons' input: at their floor, spikes pass on no gradient."""

    settings: ConvSpikeLearning

    def forward(self, batch: Images) -> tuple[Tensor, Tensor]:
        net, settings, drives = self.model, self.settings, []
        whole = net.steps
        if settings.train_duration:
            net.steps = min(whole, math.ceil(settings.train_duration / net.dt))
        try:
            with net.get_submodule("output").register_forward_hook(
                lambda *call: drives.append(call[2])
            ):
                on_spikes, right = super().forward(batch)
        finally:
            net.steps = whole
        per_pa = 1 / (net.dt * settings.drive_per_logit)
        on_drive = losses.potential_loss(
            torch.cat(drives), batch.labels, scale=per_pa, smoothing=settings.smoothing
        )
        return torch.lerp(on_drive, on_spikes, settings.spike_share), right


class ConvSpikeLearner(GradientLearner):
    model: ConvSpikeNet

    @staticmethod
    def build(recipe: ConvSpikeGradientRecipe) -> ConvSpikeNet:
        net = NormADLearner.build(recipe)
        net.filters.weight = nn.Parameter(net.filters.weight)
        net.output.weight.requires_grad_()
        for neuron in net.modules():
            if isinstance(neuron, LIF):
                neuron.surrogate = ArcTan(
                    2 / 90
                )  # the usual slope, over the 90 mV to the threshold
        return net

    def _groups(self) -> list[dict[str, Any]]:
        units = {self.model.filters.weight: 2e4, self.model.output.weight: 2e3}  # pA
        decay = self.settings.weight_decay
        return [
            {"params": [p], "unit": unit, "weight_decay": decay / unit} for p, unit in units.items()
        ]

    def _objective(self) -> nn.Module:
        return _CurrentObjective(self.model, self.settings)


def _size(batch: Batch) -> int:
    return batch.labels.shape[-1]


def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return cpu_has_bfloat16()
