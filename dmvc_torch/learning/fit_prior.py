"""Running the training of a prior: the choice of its module and its data, and the trainer."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.table import DEFAULT_CODEC, codec_named
from dmvc_torch.devices import training_device
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.learning.cached_pyramid import CachedTraining
from dmvc_torch.learning.datasets.clip_tiles import ClipTiles
from dmvc_torch.learning.datasets.contexts import ContextBatches, TileSource
from dmvc_torch.learning.datasets.crop_batches import CropBatches
from dmvc_torch.learning.datasets.footage import Footage
from dmvc_torch.learning.datasets.pairs import CROP, PairsDataModule, both_ways, split
from dmvc_torch.learning.datasets.scenes import Scenes
from dmvc_torch.learning.datasets.stereo_tiles import StereoTiles, Views, require_views
from dmvc_torch.learning.prior import MuonTraining, PriorTraining
from dmvc_torch.learning.progress import Progress, Validation
from dmvc_torch.learning.pyramid import PyramidModule
from dmvc_torch.learning.settings import PARTS, Training
from dmvc_torch.learning.trainer import build_trainer, read_state, relay, supervised
from dmvc_torch.media.datasets import find_scenes
from dmvc_torch.media.pictures import is_video

_VALIDATION_BATCHES, _STEPS_PER_VALIDATION_BATCH = 32, 50
_UNIT = 96 * 96  # pixels, of `Training.batch_size`

Module = MuonTraining | PyramidModule


def train_prior(
    prior: nn.Module,
    scenes: str | os.PathLike[str] | Sequence[Views],
    training: Training = Training(),
    on_step: Callable[[int, list[Validation]], None] | None = None,
) -> list[Validation]:
    """Train a prior in place.

    Args:
        prior: A `PyramidPrior` or one part of it; or for `progressive`, any module with its interface.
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
    require_views(scenes, training.motion)
    device, validations = training_device(training.device), []
    if training.bfloat16 and device.type == "cpu" and not torch.ops.mkldnn._is_mkldnn_bf16_supported():
        raise DmvcError("this processor has no bfloat16, and would train many times slower with it; leave it out")

    def receive(event: int | Validation) -> None:
        if isinstance(event, Validation):
            validations.append(event)
        if on_step is not None:
            on_step(event if isinstance(event, int) else event.step, validations)

    with _module_for(prior, training) as module, supervised(), torch.random.fork_rng(devices=[]):
        manual = isinstance(module, MuonTraining)
        per_step = len(module.parameter_groups()) if isinstance(module, MuonTraining) else 1
        state = read_state(training.state, module, "this prior", training.steps, per_step) if training.resume else None
        done = 0 if state is None else state["global_step"] // per_step
        loaders = _loaders(module, training, *split(scenes, training.seed), f"{training.seed} from {done}")
        if state is not None and done == training.steps:
            module.load_state_dict(state["state_dict"])
            found = build_trainer(device).validate(module, loaders[1], verbose=False)[0]
            receive(Validation(done, found.get("validation_rate"), found.get("validation_distortion")))
        else:
            with relay(receive, training.devices) as send:
                build_trainer(
                    device,
                    training.devices,
                    unused=manual,
                    precision="bf16-mixed" if training.bfloat16 else "32-true",
                    max_steps=training.steps * per_step,
                    gradient_clip_val=None if manual else 1.0,
                    val_check_interval=1,
                    num_sanity_val_steps=0,
                    callbacks=[Progress(training, per_step, send)],
                ).fit(module.train(), *loaders, ckpt_path=training.state if state else None, weights_only=True)
    prior.eval()
    return validations


@contextmanager
def _module_for(prior: nn.Module, training: Training) -> Iterator[Module]:
    """Yield the Lightning module. Meanwhile, the parts that `training.part` does not name take no gradient."""
    own = getattr(prior, "dmvc_codec", None)
    if not (codec := codec_named(training.codec or own or DEFAULT_CODEC)).priors:
        raise DmvcError(f"the {codec} codec has no prior to train")
    if own not in (None, codec.name):
        raise DmvcError(f"a {type(prior).__name__} is a prior of the {own} codec, not of {codec}")
    if not any(each.requires_grad for each in prior.parameters()):
        raise DmvcError(f"the prior {type(prior).__name__} has no parameters to train")
    by_ms_ssim = training.distortion != "mse"
    if codec.name != PyramidPrior.dmvc_codec:
        refuse(f"a prior of {codec}", part=training.part, cached=training.cached, distortion=by_ms_ssim)
        yield PriorTraining(prior, training.steps, training.learning_rate)
        return
    refuse("a prior of pyramid", bfloat16=training.bfloat16)
    if training.part == "motion" and not training.motion:
        raise DmvcError("the motion trains on clips, so it needs --motion")
    whole, every = PyramidPrior.around(prior), [name for name in PARTS if name != "motion" or training.motion]
    names = every if training.part is None else [training.part]
    if training.cached:
        refuse("--cached", distortion=by_ms_ssim, prior=not (whole is prior and whole.is_plain))
        yield CachedTraining(whole, names, training.steps, training.learning_rate, training.motion)
        return
    refuse("pyramid without --cached", textures=bool(training.textures), motion=training.motion)
    others = (part for name, part in whole.named_children() if name.replace("blender", "matcher") not in names)
    frozen = [each.requires_grad_(False) for part in others for each in part.parameters() if each.requires_grad]
    try:
        yield PyramidModule(whole, distortion=training.distortion, learning_rate=training.learning_rate)
    finally:
        for each in frozen:
            each.requires_grad_()


def _loaders(
    module: Module, training: Training, kept: Sequence[Views], held_out: Sequence[Views], seed: str
) -> tuple[DataLoader, DataLoader]:
    """Build the loaders for training and for validation."""
    count = min(_VALIDATION_BATCHES, 1 + training.steps // _STEPS_PER_VALIDATION_BATCH)
    if isinstance(module, PyramidModule):
        crops = -(-training.batch_size * _UNIT // (CROP[0] * CROP[1]))
        data = PairsDataModule(both_ways(kept), both_ways(held_out)[: count * crops], crops)
        return data.train_dataloader(), data.val_dataloader()  # type: ignore[return-value]
    batches, endless = _endless(module, training, kept, held_out, seed)
    fixed = list(itertools.islice(endless, count))
    return DataLoader(batches, batch_size=None), DataLoader(fixed, batch_size=None)  # type: ignore[arg-type]


def _endless(
    module: MuonTraining, training: Training, kept: Sequence[Views], held_out: Sequence[Views], seed: str
) -> tuple[IterableDataset, IterableDataset]:
    if isinstance(module, CachedTraining):
        names = [name for name in PARTS if name in module.names]
        crops = partial(CropBatches, parts=module.parts, names=names, batch_size=training.batch_size)
        own, others = _sources(kept, training.textures, training.motion), _sources(held_out, (), training.motion)
        if "matcher" in names and not (own[0] and others[0]):
            raise DmvcError("the matcher trains on scenes with two views; without them, choose another --part")
        return crops(*own, seed=seed), crops(*others, seed="validation")
    assert isinstance(module, PriorTraining)
    sources: tuple[TileSource, TileSource]
    if training.motion:
        sources = ClipTiles(kept, training.textures, module.prior), ClipTiles(held_out, (), None)
    else:
        sources = StereoTiles(kept, training.textures), StereoTiles(held_out)
    size = training.batch_size
    return ContextBatches(sources[0], size, seed), ContextBatches(sources[1], size, "validation", reuse=0.5)


def _sources(scenes: Sequence[Views], textures: Sequence[object], clips: bool) -> tuple[Scenes | None, Footage | None]:
    """Divide the scenes into those of views and video files."""
    videos = [views[0] for views in scenes if is_video(views[0])]
    still = [views for views in scenes if not is_video(views[0])]
    stereo, pictures = [views for views in still if len(views) > 1], [*textures, *(views[0] for views in still)]
    return Scenes(stereo, textures) if stereo else None, Footage(videos, pictures) if clips else None
