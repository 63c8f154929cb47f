"""Scenes and footage as cached crops. A scene is matched once and serves many steps, so a CPU gets much further."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import lightning
from torch.utils.data import DataLoader

from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.errors import DmvcError
from dmvc_torch.learning.datasets.crop_batches import CropBatches, Draw
from dmvc_torch.learning.datasets.footage import Footage
from dmvc_torch.learning.datasets.pairs import split
from dmvc_torch.learning.datasets.scenes import Scenes
from dmvc_torch.learning.datasets.views import Views, require_views
from dmvc_torch.learning.settings import PARTS
from dmvc_torch.media.datasets import find_scenes
from dmvc_torch.media.pictures import is_video

Sources = tuple[Draw | None, Footage | None]


class CachedDataModule(lightning.LightningDataModule):
    """Endless batches of crops from some sources, and fixed ones from those that are held out."""

    def __init__(self, own: Sources, others: Sources, batch_size: int, validation_batches: int, seed: int) -> None:
        super().__init__()
        self._own, self._others = own, others
        self.batch_size, self.validation_batches, self.seed = batch_size, validation_batches, seed

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        return DataLoader(self._batches(self._own, f"{self.seed} from {self.trainer.global_step}"), batch_size=None)

    def val_dataloader(self) -> DataLoader:
        fixed = list(itertools.islice(self._batches(self._others, "validation"), self.validation_batches))
        return DataLoader(fixed, batch_size=None)  # type: ignore[arg-type]

    def parts_to_train(self, prior: PyramidPrior) -> list[str]:
        return ["prior"]

    def _batches(self, sources: Sources, seed: str) -> CropBatches:
        assert self.trainer is not None
        prior = cast(PyramidPrior, self.trainer.lightning_module.prior)
        return CropBatches(*sources, prior, self.parts_to_train(prior), self.batch_size, seed)


class ScenesDataModule(CachedDataModule):
    """Endless batches of varied scenes for `PyramidModule`, as the shipped weights saw them. Give a `max_steps`.

    The module's own prior matches the scenes. Each of its parts that is not frozen gets crops, and a loss of its own.

    Args:
        scenes: A folder as for `dmvc train prior`, or for each scene a list of its views. A tenth is held out.
        textures: Further pictures for the rendered scenes, which need no second view.
        motion: Train the motion, and the prior and the restorer of frames. A scene may then be [video file].
        batch_size: In units of 96x96 pixels.
        validation_batches: How many batches of the held-out scenes to keep.
        seed: It fixes the held-out scenes and the examples.

    Example:
        >>> import lightning, dmvc_torch
        >>> module = dmvc_torch.PyramidModule()
        >>> _ = module.requires_grad_(False).prior.restorer.requires_grad_()
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        >>> trainer = lightning.Trainer(max_steps=1, limit_val_batches=0, logger=False, **quiet)
        >>> trainer.fit(module, dmvc_torch.ScenesDataModule("scenes", batch_size=1))
    """

    def __init__(
        self,
        scenes: str | os.PathLike[str] | Sequence[Views],
        textures: Sequence[object] = (),
        motion: bool = False,
        batch_size: int = 16,
        validation_batches: int = 8,
        seed: int = 0,
    ) -> None:
        kept, held_out = split(as_scenes(scenes, motion), seed)
        super().__init__(
            _sources(kept, textures, motion), _sources(held_out, (), motion), batch_size, validation_batches, seed
        )
        self.motion = motion

    def parts_to_train(self, prior: PyramidPrior) -> list[str]:
        if not prior.is_plain:
            raise DmvcError("a module of your own trains on plain pairs, without --cached, --motion and --textures")
        served = {name: prior.serving(name, self.motion) for name in PARTS if name != "motion" or self.motion}
        names = [name for name, part in served.items() if any(each.requires_grad for each in part.parameters())]
        if not names:
            raise DmvcError(f"all parts that {'clips' if self.motion else 'pictures'} use are frozen")
        if "matcher" in names and not (self._own[0] and self._others[0]):
            raise DmvcError("the matcher trains on scenes with two views; without them, choose another --part")
        return names


def as_scenes(scenes: str | os.PathLike[str] | Sequence[Views], motion: bool) -> Sequence[Views]:
    if isinstance(scenes, str | os.PathLike):
        scenes = [scene.views for scene in find_scenes(Path(scenes), clips=motion)]
    require_views(scenes, motion)
    return scenes


def _sources(scenes: Sequence[Views], textures: Sequence[object], clips: bool) -> Sources:
    """Divide the scenes into those of views and video files."""
    videos = [views[0] for views in scenes if is_video(views[0])]
    still = [views for views in scenes if not is_video(views[0])]
    stereo, pictures = [views for views in still if len(views) > 1], [*textures, *(views[0] for views in still)]
    return Scenes(stereo, textures) if stereo else None, Footage(videos, pictures) if clips else None
