"""Running a training: the split, validation, progress, and the state to resume from."""

import itertools
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader

from dmvc_torch.codecs.inputs import as_device
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.checkpoints import read_tensors
from dmvc_torch.learning.chance import Chance
from dmvc_torch.learning.dataset import ContextBatches, Views, require_views
from dmvc_torch.learning.prior import PriorTraining
from dmvc_torch.learning.scenes import find_scenes
from dmvc_torch.learning.settings import Training

_HELD_OUT = 10  # one scene in this many
_VALIDATION_BATCHES, _STEPS_PER_VALIDATION_BATCH = 32, 50


@dataclass(frozen=True)
class Validation:
    """Losses on the held-out scenes, relative to the Laplacian prior and to clamping the mean. Estimates, not rates."""

    step: int
    rate: float
    distortion: float | None


def train_prior(
    prior: nn.Module,
    scenes: str | os.PathLike[str] | Sequence[Views],
    training: Training = Training(),
    on_step: Callable[[int, list[Validation]], None] | None = None,
) -> list[Validation]:
    """Train a prior in place, and return its validations.

    scenes: a folder as for `dmvc train prior`, or for each scene a list of two or more views.
    on_step gets the number of steps done, and the validations so far.
    """
    views = find_scenes(Path(scenes)) if isinstance(scenes, str | os.PathLike) else scenes
    require_views(views)
    module = PriorTraining(prior, training.steps, training.learning_rate)
    if not module.parameter_groups():
        raise DmvcError(f"the prior {type(prior).__name__} has no parameters to train")
    device = as_device(training.device, [])
    if training.bfloat16 and device.type == "cpu" and not torch.ops.mkldnn._is_mkldnn_bf16_supported():
        raise DmvcError("this processor has no bfloat16, and would train many times slower with it; leave it out")
    done = _steps_done(training, module) if training.resume else 0

    shuffled = Chance(training.seed).sample(list(views), len(views))
    count = max(1, len(views) // _HELD_OUT)
    held_out, kept = shuffled[:count], shuffled[count:] or shuffled  # a single scene has to serve for both
    batches = ContextBatches(kept, training.textures, training.batch_size, f"{training.seed} from {done}")
    fixed = ContextBatches(held_out, (), training.batch_size, "validation", reuse=0.5)
    validation = list(
        itertools.islice(fixed, min(_VALIDATION_BATCHES, 1 + training.steps // _STEPS_PER_VALIDATION_BATCH))
    )

    watcher = _Watcher(training, on_step)
    with _quiet():
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            precision="bf16-mixed" if training.bfloat16 else "32-true",
            max_steps=training.steps * len(module.parameter_groups()),
            val_check_interval=min(training.validate_every, training.steps),
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            callbacks=[watcher],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        module.train()
        validation_loader = DataLoader(validation, batch_size=None)  # type: ignore[arg-type, var-annotated]
        resume_from = training.state if training.resume else None
        trainer.fit(
            module, DataLoader(batches, batch_size=None), validation_loader, ckpt_path=resume_from, weights_only=True
        )
        if not watcher.validations or watcher.validations[-1].step < training.steps:
            trainer.validate(module, validation_loader, verbose=False)
    prior.eval()
    return watcher.validations


class _Watcher(lightning.Callback):
    def __init__(self, training: Training, on_step: Callable[[int, list[Validation]], None] | None) -> None:
        self._state, self._on_step = training.state, on_step
        self.validations: list[Validation] = []

    def on_train_batch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule, *_: object) -> None:
        self._report(module)

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        assert isinstance(module, PriorTraining)
        self.validations.append(
            Validation(module.steps_done, metrics["validation_rate"], metrics.get("validation_distortion"))
        )
        if self._state is not None and trainer.state.fn == "fit":
            trainer.save_checkpoint(self._state, weights_only=False)  # Lightning writes it atomically
        self._report(module)

    def _report(self, module: lightning.LightningModule) -> None:
        assert isinstance(module, PriorTraining)
        if self._on_step is not None:
            self._on_step(module.steps_done, self.validations)


def _steps_done(training: Training, module: PriorTraining) -> int:
    if training.state is None:
        raise DmvcError("resuming needs the file of a training state")
    state = read_tensors(training.state)
    shapes = {name: value.shape for name, value in module.state_dict().items()}
    if "optimizer_states" not in state or {n: v.shape for n, v in state.get("state_dict", {}).items()} != shapes:
        raise DmvcError(f"{training.state} is not a training state of this prior")
    done = int(state["global_step"]) // len(module.parameter_groups())
    if done > training.steps:
        raise DmvcError(f"{training.state} is already at step {done}, beyond the {training.steps} asked for")
    return done


@contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's advice and adverts."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
