"""Following the training of a prior: its validations, its curves, and the state to resume from."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch

from dmvc_torch.learning.settings import Training
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.trainer import Watcher
from dmvc_torch.media.files import write_files
from dmvc_torch.viz.losses import plot_losses

_LOSSES = ("rate", "distortion")


@dataclass(frozen=True)
class Validation:
    """Losses on the held-out scenes. They are estimates, not rates."""

    step: int
    rate: float | None
    distortion: float | None


def curve_files(name: Path) -> list[Path]:
    return [name.with_name(name.name + suffix) for suffix in (".csv", ".png")]


class Progress(Watcher):
    """Sends each step's number and each validation. Of several processes, only the first sends and writes.

    per_step: the optimisers, of which Lightning counts each one's step.
    """

    def __init__(self, training: Training, per_step: int, send: Callable[[int | Validation], None]) -> None:
        super().__init__(training.devices)
        self._training, self._per_step, self._send = training, per_step, send
        self._rows: list[list[Any]] = []  # the step, "training" or "validation", and the losses

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self._rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._rows = state["rows"]

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        """Seed torchvision's crops and a caller's dropout, which know only the global generator."""
        torch.manual_seed(Rng(f"{self._training.seed} {trainer.global_step} {trainer.global_rank}").getrandbits(63))

    def on_train_batch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule, *_: object) -> None:
        step = self._record(trainer, "training", "").step
        validates = step % self._training.validate_every == 0 or step == self._training.steps
        trainer.limit_val_batches = 1.0 if validates else 0  # Lightning's own interval would skip the last step
        if trainer.is_global_zero:
            self._send(step)

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        validation, training = self._record(trainer, "validation", "validation_"), self._training
        if training.state is not None:
            trainer.save_checkpoint(training.state, weights_only=False)
        if trainer.is_global_zero:
            if training.curves is not None:
                plot_losses(self._rows, _LOSSES).savefig(drawing := io.BytesIO(), format="png", dpi=110)
                rows = [["step", "phase", *_LOSSES], *self._rows]
                table = "".join(",".join("" if each is None else str(each) for each in row) + "\n" for row in rows)
                write_files(dict(zip(curve_files(training.curves), (table.encode(), drawing.getvalue()), strict=True)))
            self._send(validation)

    def _record(self, trainer: lightning.Trainer, phase: str, prefix: str) -> Validation:
        step, metrics = trainer.global_step // self._per_step, trainer.callback_metrics
        losses = [float(metrics[prefix + name]) if prefix + name in metrics else None for name in _LOSSES]
        self._rows.append([step, phase, *losses])
        return Validation(step, *losses)
