"""The Lightning module that trains a prior."""

from typing import Any

import lightning
import torch
from torch import Tensor, nn

from dmvc_torch.codecs.progressive.rate import Example, information
from dmvc_torch.codecs.wynerziv.layout import LUMA_STAGES
from dmvc_torch.errors import DmvcError
from dmvc_torch.learning.datasets.contexts import Batch
from dmvc_torch.learning.muon import ADAM_BETAS, WEIGHT_DECAY, Muon, is_matrix, rate_factor

_STAGES = len(LUMA_STAGES)  # an example holds one stage, and its weight is for all
DISTORTION_WEIGHT = 0.7  # at equal rate, 1% less squared error is worth about 0.7% of the bytes
_WEIGHTS = {"rate": 1.0, "distortion": DISTORTION_WEIGHT}


class MuonTraining(lightning.LightningModule):
    """Lowers a subclass's `losses`, a rate and a distortion, with Muon and Adam."""

    def __init__(self, steps: int, learning_rate: float) -> None:
        super().__init__()
        self.steps, self.learning_rate = steps, learning_rate
        self.automatic_optimization = False

    def losses(self, batch: Any) -> dict[str, Tensor]:
        raise NotImplementedError

    def trained(self) -> list[nn.Parameter]:
        return list(self.parameters())

    def training_step(self, batch: Any) -> None:
        losses = self.losses(batch)
        self.log_dict(losses, prog_bar=True)
        self.zero_grad()
        self.manual_backward(torch.stack([_WEIGHTS[name] * loss for name, loss in losses.items()]).sum())
        if not nn.utils.clip_grad_norm_(self.parameters(), 1.0).isfinite():
            raise DmvcError(f"the prior's gradient is not finite at step {self.steps_done + 1}")
        factor = rate_factor(self.steps_done, self.steps)
        optimisers = self.optimizers()
        for optimiser in optimisers if isinstance(optimisers, list) else [optimisers]:
            for group in optimiser.param_groups:
                group["lr"] = self.learning_rate * factor
            optimiser.step()

    def validation_step(self, batch: Any) -> None:
        losses = {f"validation_{name}": value for name, value in self.losses(batch).items()}
        self.log_dict(losses, prog_bar=True, batch_size=1, sync_dist=True)

    @property
    def steps_done(self) -> int:
        """The steps of training so far. Lightning's own count has one for each optimiser."""
        return self.global_step // len(self.parameter_groups())

    def parameter_groups(self) -> dict[str, list[nn.Parameter]]:
        groups: dict[str, list[nn.Parameter]] = {}
        for parameter in self.trained():
            if parameter.requires_grad:
                groups.setdefault("muon" if is_matrix(parameter) else "adam", []).append(parameter)
        return groups

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Muon for the large matrices: it needs far fewer steps than Adam, which matters on a CPU."""
        return [
            Muon(parameters, WEIGHT_DECAY)
            if name == "muon"
            else torch.optim.AdamW(parameters, betas=ADAM_BETAS, weight_decay=0, foreach=True)
            for name, parameters in self.parameter_groups().items()
        ]


class PriorTraining(MuonTraining):
    """Lowers the estimated rate of `progressive` and, if the prior can `restore`, the squared error.

    Both are relative to a baseline for the same picture, so that low and high rates count alike, as in a BD-rate.
    """

    def __init__(self, prior: nn.Module, steps: int, learning_rate: float) -> None:
        super().__init__(steps, learning_rate)
        self.prior = prior

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        context = batch.rate.context
        weight = context.select(batch.rate_weight.view(-1, 1, 1, 1))
        losses = {"rate": _STAGES * (information(self.prior, batch.rate) * weight).sum() / context.wanted[:, 0].numel()}
        if callable(restore := getattr(self.prior, "restore", None)):
            error = (restore(batch.restore.context) - batch.restore.coefficients).square().mean((1, 2, 3))
            losses["distortion"] = (error * batch.restore_weight).mean()
        return losses

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        rate, restore = (
            Example(each.context.apply(lambda values: values.to(device)), each.coefficients.to(device))
            for each in (batch.rate, batch.restore)
        )
        return Batch(rate, batch.rate_weight.to(device), restore, batch.restore_weight.to(device))
