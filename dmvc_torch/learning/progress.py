"""Following the training of a prior: its validations, its curves, and the state to resume from."""

import csv
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, cast

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger

from dmvc_torch.learning.settings import Training
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.trainer import Watcher
from dmvc_torch.media.staging import write_files

_LOSSES = ("rate", "distortion")


@dataclass(frozen=True)
class Validation:
    """Losses on the held-out scenes. They are estimates, not rates, unlike the bytes."""

    step: int
    rate: float | None
    distortion: float | None
    bytes: int | None = None  # that held-out streams need, before and after a training on streams

    @classmethod
    def of(cls, step: int, metrics: Mapping[str, Any]) -> Self:
        rate, distortion = (metrics.get(f"validation_{name}") for name in _LOSSES)
        return cls(step, None if rate is None else float(rate), None if distortion is None else float(distortion))


class Progress(Watcher):
    """Sends each step's number and each validation. Of several processes, only the first sends and writes.

    The logger's table goes into the state and to the user's file together, so that both end at the same step.
    """

    def __init__(self, training: Training, send: Callable[[int | Validation], None]) -> None:
        super().__init__(training.devices)
        self._training, self._send, self._table = training, send, ""

    def state_dict(self) -> dict[str, Any]:
        return {"table": self._table}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._table = state.get("table", "")

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        """Seed torchvision's crops and a caller's dropout, which know only the global generator."""
        torch.manual_seed(Rng(f"{self._training.seed} {trainer.global_step} {trainer.global_rank}").getrandbits(63))
        for row in _rows(self._table):
            trainer.loggers[0].log_metrics(row, int(row["step"]))

    def on_train_batch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule, *_: object) -> None:
        step = trainer.global_step
        validates = step % self._training.validate_every == 0 or step == self._training.steps
        trainer.limit_val_batches = 1.0 if validates else 0  # Lightning's own interval would skip the last step
        if trainer.is_global_zero:
            self._send(step)

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if trainer.is_global_zero:
            (logger := cast(CSVLogger, trainer.logger)).save()
            self._table = Path(logger.experiment.metrics_file_path).read_text()
        if self._training.state is not None:
            trainer.save_checkpoint(self._training.state, weights_only=False)
        if trainer.is_global_zero:
            if self._training.curves is not None:
                self._write_curves(self._training.curves)
            self._send(Validation.of(trainer.global_step, trainer.callback_metrics))

    def _write_curves(self, name: Path) -> None:
        from dmvc_torch.viz.losses import plot_losses  # with matplotlib, which training does not need

        plot_losses(_rows(self._table), _LOSSES).savefig(drawing := io.BytesIO(), format="png", dpi=110)
        files = {".csv": self._table.encode(), ".png": drawing.getvalue()}
        write_files({name.with_name(name.name + suffix): data for suffix, data in files.items()})


def _rows(table: str) -> list[dict[str, float]]:
    return [{name: float(cell) for name, cell in row.items() if cell} for row in csv.DictReader(io.StringIO(table))]
