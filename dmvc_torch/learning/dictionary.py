"""The Lightning module that learns the scales of two dictionaries (Tošić and Frossard, section 4)."""

import math
from dataclasses import asdict, dataclass, fields
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from dmvc_torch.learning.datasets.panoramas import PosedBatch
from dmvc_torch.learning.settings import DictionaryTraining
from dmvc_torch.sphere.dictionary import SCALE_RANGE, Dictionary
from dmvc_torch.sphere.energy import Energy, Weights, stereo_energy
from dmvc_torch.sphere.stereo import stereo_pursuit

TERMS = tuple(field.name for field in fields(Energy))
_PIXELS_PER_PAIR = 128  # of atoms, by default: 256 pairs at 128 rows, which is the codec's middle quality
_COOL_DOWN = 0.5  # share of the steps
# With its atoms held fixed, the energy always falls a little as edges widen, though the next pursuit gains nothing by
# it. Left alone, the scales drift until the fine ones are gone. So a prior ties them to the uniform dictionary's, with
# this stiffness per squared logarithm, relative to the approximation term. Lengths do not drift, and are nearly free.
_STIFFNESS = (1.0, 0.1)
_LEAST_APPROXIMATION = 1e-3


@dataclass(frozen=True)
class Record:
    """The terms of eq. 13 per pixel, averaged over the pairs of a step or of a validation."""

    step: int
    validation: bool
    approximation: float
    epipolar: float
    coefficient: float
    sparsity: float

    @property
    def energy(self) -> float:
        return self.approximation + self.epipolar + self.coefficient + self.sparsity

    def __str__(self) -> str:
        return f"energy {self.energy:.4f} = " + " + ".join(f"{term} {getattr(self, term):.4f}" for term in TERMS)


class DictionaryLearning(lightning.LightningModule):
    """Each step is an E-step, stereo matching pursuit, and an M-step, one step of Adam on the scales' logarithms."""

    def __init__(self, start: tuple[Dictionary, Dictionary], training: DictionaryTraining) -> None:
        super().__init__()
        self.settings, self.gaussians = training, start[0].gaussians
        self.register_buffer("start", torch.stack([each.scales for each in start]))
        self.log_scales = nn.Parameter(self.get_buffer("start").log())
        ladder = Dictionary.uniform(len(start[0].scales)).scales.log()
        self.register_buffer("anchor", ladder[self.log_scales[..., 0].argsort().argsort()])
        self.history: list[Record] = []
        self._validated: list[Tensor] = []

    def dictionaries(self) -> tuple[Dictionary, Dictionary]:
        first, second = self.log_scales.exp()
        return Dictionary(first, self.gaussians), Dictionary(second, self.gaussians)

    def terms(self, batch: PosedBatch) -> Tensor:
        """The four terms per pixel, [4, batch]."""
        pixels, weights = batch.pictures[0, 0].numel(), Weights(rho=self.settings.rho)
        count = self.settings.atoms or pixels // _PIXELS_PER_PAIR
        pairs = stereo_pursuit(batch.pictures, self.dictionaries(), batch.pose, count, weights=weights, mask=batch.mask)
        energy = stereo_energy(batch.pictures, pairs, batch.pose, weights, batch.mask)
        return torch.stack([getattr(energy, term) for term in TERMS]) / pixels

    def training_step(self, batch: PosedBatch) -> Tensor:
        left = 1 - self.global_step / self.settings.steps
        self.trainer.optimizers[0].param_groups[0]["lr"] = self.settings.learning_rate * min(1, left / _COOL_DOWN)
        terms = self.terms(batch)
        self._record(self.global_step + 1, False, terms.detach().mean(1))
        # Relative to what is left of each pair, so that busy and plain pictures count alike, as in a mean PSNR.
        energy = (terms.sum(0) / terms[0].detach().clamp(min=_LEAST_APPROXIMATION)).mean()
        strain = (self.log_scales - self.get_buffer("anchor")).square() * terms.new_tensor(_STIFFNESS)
        return energy + self.settings.anchor * strain.sum() / (2 * len(strain))

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        super().optimizer_step(*arguments, **options)
        self.log_scales.data.clamp_(*(math.log(end) for end in SCALE_RANGE))

    def validation_step(self, batch: PosedBatch) -> None:
        self._validated.append(self.terms(batch).mean(1))

    def on_validation_epoch_end(self) -> None:
        if self._validated:
            self._record(self.global_step, True, torch.stack(self._validated).mean(0))
        self._validated.clear()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam([self.log_scales], self.settings.learning_rate, betas=(0.7, 0.95), eps=1e-12)

    def transfer_batch_to_device(self, batch: PosedBatch, device: torch.device, dataloader_idx: int) -> PosedBatch:
        pictures = batch.pictures.to(device)
        return PosedBatch(pictures, batch.pose.to(pictures), batch.mask.to(device))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = [asdict(record) for record in self.history]
        checkpoint["settings"] = self.defining_settings()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = [Record(**record) for record in checkpoint["history"]]

    def defining_settings(self) -> dict[str, object]:
        """Those that make the energy what it is, so that a resumed run may not change them."""
        chosen = {name: getattr(self.settings, name) for name in ("rho", "anchor", "resolution", "atoms")}
        return chosen | {"gaussians": self.gaussians}

    def _record(self, step: int, validation: bool, terms: Tensor) -> None:
        values = self.trainer.strategy.reduce(terms).tolist()
        self.history.append(Record(step, validation, *values))
        prefix = "validation_" * validation
        self.log_dict({prefix + term: value for term, value in zip(TERMS, values, strict=True)}, batch_size=1)
