"""What both objectives of a dictionary's training share: its parameters, its optimiser and its history."""

import math
from dataclasses import asdict, replace
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from dmvc_torch.learning.datasets.panoramas import PosedBatch
from dmvc_torch.learning.settings import DictionaryTraining
from dmvc_torch.sphere.dictionary import SCALE_RANGE, Dictionary

_COOL_DOWN = 0.5  # share of the steps


class DictionaryModule(lightning.LightningModule):
    """Each step is an E-step, a matching pursuit, and an M-step, one step of Adam on the scales and the generator."""

    record: type[Any]  # a dataclass of the step, whether it is a validation, and the terms
    term_names: tuple[str, ...]
    pixels_per_atom = 128  # by default: 256 atoms at 128 rows, which is the codec's middle quality
    paces = (1.0, 0.3)  # shares of the learning rate, for the scales' logarithms and for the generator

    def __init__(self, start: list[Dictionary], training: DictionaryTraining, generator: nn.Module | None) -> None:
        super().__init__()
        self.settings, self.generator, self._start = training, generator, start
        self.register_buffer("start", torch.stack([each.scales for each in start]))
        self.log_scales = nn.Parameter(self.get_buffer("start").log())
        self.history: list[Any] = []
        self._validated: list[Tensor] = []

    def dictionaries(self) -> list[Dictionary]:
        """One for each view, or one for both. They are differentiable."""
        views = zip(self._start, self.log_scales.exp(), strict=True)
        if self.generator is None:
            return [replace(start, scales=scales, odds=None).to(scales) for start, scales in views]
        return [Dictionary.generated(self.generator, scales, start.gaussians) for start, scales in views]

    def terms(self, batch: PosedBatch) -> Tensor:
        """[terms, pairs or pictures]."""
        raise NotImplementedError

    def loss(self, terms: Tensor) -> Tensor:
        raise NotImplementedError

    def expect(self, views: int) -> None:
        """Prepare for so many real pictures, which come again and again. Rendered rooms never repeat."""

    def atom_count(self, batch: PosedBatch) -> int:
        return self.settings.atoms or batch.pictures[0, 0].numel() // self.pixels_per_atom

    def training_step(self, batch: PosedBatch) -> Tensor:
        left = 1 - self.global_step / self.settings.steps
        for group, pace in zip(self.trainer.optimizers[0].param_groups, self.paces, strict=False):
            group["lr"] = pace * self.settings.learning_rate * min(1, left / _COOL_DOWN)
        terms = self.terms(batch)
        self._record(self.global_step + 1, False, terms.detach().mean(1))
        return self.loss(terms)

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
        groups = [[self.log_scales], [] if self.generator is None else list(self.generator.parameters())]
        return torch.optim.Adam(
            [{"params": own} for own in groups if own], self.settings.learning_rate, betas=(0.7, 0.95), eps=1e-12
        )

    def transfer_batch_to_device(self, batch: PosedBatch, device: torch.device, dataloader_idx: int) -> PosedBatch:
        pictures = batch.pictures.to(device)
        return PosedBatch(pictures, batch.pose.to(pictures), batch.mask.to(device))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = [asdict(record) for record in self.history]
        checkpoint["settings"] = self.defining_settings()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = [self.record(**record) for record in checkpoint["history"]]

    def defining_settings(self) -> dict[str, object]:
        """Those that make the objective what it is, so that a resumed run may not change them."""
        chosen = {name: getattr(self.settings, name) for name in ("rho", "anchor", "resolution", "atoms")}
        return chosen | {"gaussians": self._start[0].gaussians}

    def _record(self, step: int, validation: bool, terms: Tensor) -> None:
        values = self.trainer.strategy.reduce(terms).tolist()
        self.history.append(self.record(step, validation, *values))
        prefix = "validation_" * validation
        self.log_dict({prefix + term: value for term, value in zip(self.term_names, values, strict=True)}, batch_size=1)
