"""The Lightning module that trains the `pyramid` decoder: through `simulate`, or on cached crops."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from dmvc_torch.codecs.options import as_quality
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.simulation import Simulation, simulate
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.evaluation.similarity import ms_ssim
from dmvc_torch.learning.crop_losses import CropLosses
from dmvc_torch.learning.datasets.crop_batches import CachedBatch
from dmvc_torch.learning.muon import Muon, rate_factor
from dmvc_torch.learning.settings import require_distortion
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.precision import without_autocast

_DISTORTION_WEIGHT = 0.7  # at equal rate, 1% less squared error is worth about 0.7% of the bytes
_LEAST_RATE, _LEAST_DISTORTION = 0.01, 1e-6  # so that an empty crop does not outweigh the others
_VALIDATION_QUALITIES = 3


class PyramidModule(lightning.LightningModule):
    """Lowers log(bits per pixel) + 0.7 log(distortion), so that all rates count alike, as in a BD-rate.

    A batch is (targets, references, ...), each [B, C, H, W] as floats in 0..1 or uint8. Or it comes from a
    `ScenesDataModule`, which draws its own qualities and references. Under mixed precision, the prior and the restorer
    compute in half precision. It logs `loss`, `rate` and `distortion`, and the same after `validation_`. They are
    estimates.

    Args:
        prior: A `PyramidPrior` or one part of it, which is trained in place. The default is a copy of the shipped one.
        quality: One, or the least and the most, between which each step draws its own.
        distortion: "mse", or "ms-ssim" for 1 - MS-SSIM.
        learning_rate: It falls to 0 over the last 60% of the trainer's steps.
        alone: The share of the steps that leave the references out, so that the prior still serves without them.

    Example:
        >>> import lightning, dmvc_torch
        >>> module = dmvc_torch.PyramidModule()
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        >>> trainer = lightning.Trainer(max_steps=1, logger=False, **quiet)
        >>> trainer.fit(module, dmvc_torch.PairsDataModule("scenes", batch_size=1, crop=32))
        >>> dmvc_torch.save_prior(module.prior, "mine.pt")
    """

    def __init__(
        self,
        prior: nn.Module | None = None,
        quality: int | tuple[int, int] = (20, 80),
        distortion: str = "mse",
        learning_rate: float = 1e-3,
        alone: float = 0.1,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["prior"])
        require_distortion(distortion)
        self.prior = PyramidPrior() if prior is None else PyramidPrior.around(prior)
        self.qualities = sorted(map(as_quality, quality if isinstance(quality, Sequence) else [quality]))
        self.distortion, self.learning_rate, self.alone = distortion, learning_rate, alone
        if not any(each.requires_grad for each in self.parameters()):
            raise DmvcError(f"the {type(prior).__name__} has no parameters to train")
        self.train()

    def forward(self, images: Tensor, references: Sequence[Tensor], quality: int) -> Simulation:
        return simulate(images, references, quality, self.prior, mixed_precision=True)

    def losses(self, batch: Any, quality: int, alone: bool = False) -> dict[str, Tensor]:
        if isinstance(batch, CachedBatch):
            refuse("cached crops", distortion=self.distortion != "mse")
            losses = CropLosses(self.prior, batch)()
            weighted = (loss * (_DISTORTION_WEIGHT if name == "distortion" else 1) for name, loss in losses.items())
            return {"loss": torch.stack([*weighted]).sum(), **losses}
        images, *references = _as_floats(batch)
        found = self(images, [] if alone else references, quality)
        with without_autocast():
            error = (found.images - images).square() if self.distortion == "mse" else 1 - ms_ssim(found.images, images)
        rate, distortion = found.bits_per_pixel.mean(), error.mean()
        loss = (rate + _LEAST_RATE).log() + _DISTORTION_WEIGHT * (distortion + _LEAST_DISTORTION).log()
        return {"loss": loss, "rate": rate, "distortion": distortion}

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        rng = Rng(f"{self.current_epoch} {self.global_step} {batch_idx} {self.global_rank}")
        losses = self.losses(batch, rng.randint(self.qualities[0], self.qualities[-1]), rng.happens(self.alone))
        self.log_dict(losses, prog_bar=True)
        # DDP waits for a gradient of every parameter, and a small crop or a step without references leaves some out.
        return losses["loss"] + 0 * sum(each.sum() for each in self.parameters() if each.requires_grad)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        place = (batch_idx + 1) % _VALIDATION_QUALITIES + 0.5
        quality = round(self.qualities[0] + (self.qualities[-1] - self.qualities[0]) * place / _VALIDATION_QUALITIES)
        losses = {f"validation_{name}": value for name, value in self.losses(batch, quality).items()}
        size = 1 if isinstance(batch, CachedBatch) else len(_as_floats(batch)[0])
        self.log_dict(losses, prog_bar=True, batch_size=size, sync_dist=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Stop before a bad gradient reaches the weights. A scaler for float16 skips such steps itself."""
        gradients = [each.grad for each in self.parameters() if each.grad is not None]
        if self.trainer.precision != "16-mixed" and not nn.utils.get_total_norm(gradients).isfinite():
            raise DmvcError(f"the gradient is not finite at step {self.global_step + 1}; lower the learning rate")

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        cached = isinstance(batch, CachedBatch)  # its scenes were cut on that device
        return batch if cached else super().transfer_batch_to_device(batch, device, dataloader_idx)

    def configure_optimizers(self) -> Any:
        optimiser = Muon(
            (each for each in self.parameters() if each.requires_grad),
            self.learning_rate,
            bfloat16=self.trainer.precision == "bf16-mixed",
        )
        steps = self.trainer.max_steps if self.trainer.max_steps > 0 else self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            return optimiser
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: rate_factor(step, steps))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _as_floats(batch: Any) -> list[Tensor]:
    views = list(batch.values()) if isinstance(batch, Mapping) else batch
    if not isinstance(views, list | tuple) or not views or not all(isinstance(each, Tensor) for each in views):
        raise DmvcError("a batch must be (targets, references, ...), each a tensor [B, C, H, W]")
    return [each / 255 if each.dtype == torch.uint8 else each for each in views]
