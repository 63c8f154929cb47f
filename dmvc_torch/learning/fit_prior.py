"""Running the training of a prior: the split, validation, progress, and the state to resume from."""

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from dmvc_torch.codecs.pyramid.model import PyramidPrior
from dmvc_torch.devices import training_device
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.learning.datasets.clip_tiles import ClipTiles
from dmvc_torch.learning.datasets.contexts import ContextBatches, TileSource
from dmvc_torch.learning.datasets.crop_batches import CropBatches
from dmvc_torch.learning.datasets.scenes import Scenes
from dmvc_torch.learning.datasets.stereo_tiles import StereoTiles, Views, require_views
from dmvc_torch.learning.prior import MuonTraining, PriorTraining
from dmvc_torch.learning.pyramid import PyramidTraining
from dmvc_torch.learning.settings import PARTS, Training
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.trainer import build_trainer, read_state, supervised
from dmvc_torch.media.datasets import find_scenes

_HELD_OUT = 10  # one scene in this many
_VALIDATION_BATCHES, _STEPS_PER_VALIDATION_BATCH = 32, 50


@dataclass(frozen=True)
class Validation:
    """Losses on the held-out scenes, relative to plain baselines. They are estimates, not rates."""

    step: int
    rate: float | None
    distortion: float | None


def train_prior(
    prior: nn.Module,
    scenes: str | os.PathLike[str] | Sequence[Views],
    training: Training = Training(),
    on_step: Callable[[int, list[Validation]], None] | None = None,
) -> list[Validation]:
    """Train a prior in place.

    Args:
        prior: A `PyramidPrior`; or for `progressive` a `LearnedPrior`, or any module with its interface.
        scenes: A folder as for `dmvc train prior`, or for each scene a list of two or more views.
        training: The settings.
        on_step: Called with the number of steps done and the validations so far.

    Returns:
        The validations, in the order of their steps.

    Raises:
        DmvcError: If there are no scenes, the prior has no parameters, or the state to resume from does not fit.

    Example:
        >>> import dmvc_torch
        >>> training = dmvc_torch.Training(steps=1, batch_size=1)
        >>> dmvc_torch.train_prior(dmvc_torch.LearnedPrior(), "scenes", training)[-1].step
        1
    """
    if isinstance(scenes, str | os.PathLike):
        scenes = [scene.views for scene in find_scenes(Path(scenes), clips=training.motion)]
    views = scenes
    require_views(views, training.motion)
    module = _module_for(prior, training)
    if not module.parameter_groups():
        raise DmvcError(f"the prior {type(prior).__name__} has no parameters to train")
    device = training_device(training.device)
    if training.bfloat16 and device.type == "cpu" and not torch.ops.mkldnn._is_mkldnn_bf16_supported():
        raise DmvcError("this processor has no bfloat16, and would train many times slower with it; leave it out")
    done = _steps_done(training, module) if training.resume else 0

    shuffled = Rng(training.seed).sample(list(views), len(views))
    count = max(1, len(views) // _HELD_OUT)
    held_out, kept = shuffled[:count], shuffled[count:] or shuffled  # a single scene has to serve for both
    batches, fixed = _datasets(prior, training, kept, held_out, f"{training.seed} from {done}")
    validation = list(
        itertools.islice(fixed, min(_VALIDATION_BATCHES, 1 + training.steps // _STEPS_PER_VALIDATION_BATCH))
    )

    watcher = _Watcher(training, on_step)
    with supervised():
        trainer = build_trainer(
            device,
            precision="bf16-mixed" if training.bfloat16 else "32-true",
            max_steps=training.steps * len(module.parameter_groups()),
            val_check_interval=min(training.validate_every, training.steps),
            num_sanity_val_steps=0,
            callbacks=[watcher],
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


def _module_for(prior: nn.Module, training: Training) -> MuonTraining:
    if not isinstance(prior, PyramidPrior):
        refuse("a prior of progressive", part=training.part)
        return PriorTraining(prior, training.steps, training.learning_rate)
    refuse("a prior of pyramid", motion=training.motion, bfloat16=training.bfloat16)
    return PyramidTraining(prior, _parts(training), training.steps, training.learning_rate)


def _parts(training: Training) -> Sequence[str]:
    return PARTS if training.part is None else [training.part]


def _datasets(
    prior: nn.Module, training: Training, kept: Sequence[Views], held_out: Sequence[Views], seed: str
) -> tuple[IterableDataset, IterableDataset]:
    """Build the endless datasets for training and for validation."""
    if isinstance(prior, PyramidPrior):
        crops = partial(CropBatches, parts=prior, names=_parts(training), batch_size=training.batch_size)
        return crops(Scenes(kept, training.textures), seed=seed), crops(Scenes(held_out), seed="validation")
    sources: tuple[TileSource, TileSource]
    if training.motion:
        sources = ClipTiles(kept, training.textures, prior), ClipTiles(held_out, (), None)
    else:
        sources = StereoTiles(kept, training.textures), StereoTiles(held_out)
    size = training.batch_size
    return ContextBatches(sources[0], size, seed), ContextBatches(sources[1], size, "validation", reuse=0.5)


class _Watcher(lightning.Callback):
    def __init__(self, training: Training, on_step: Callable[[int, list[Validation]], None] | None) -> None:
        self._state, self._on_step = training.state, on_step
        self.validations: list[Validation] = []

    def on_train_batch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule, *_: object) -> None:
        self._report(module)

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        assert isinstance(module, MuonTraining)
        self.validations.append(
            Validation(module.steps_done, metrics.get("validation_rate"), metrics.get("validation_distortion"))
        )
        if self._state is not None and trainer.state.fn == "fit":
            trainer.save_checkpoint(self._state, weights_only=False)
        self._report(module)

    def _report(self, module: lightning.LightningModule) -> None:
        assert isinstance(module, MuonTraining)
        if self._on_step is not None:
            self._on_step(module.steps_done, self.validations)


def _steps_done(training: Training, module: MuonTraining) -> int:
    per_step = len(module.parameter_groups())
    return int(read_state(training.state, module, "this prior", training.steps, per_step)["global_step"]) // per_step
