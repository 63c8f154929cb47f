"""Running the training of a prior: `PyramidModule` and its data, from one set of settings."""

import copy
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from dmvc_torch.api.sources import Source
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.devices import training_device
from dmvc_torch.errors import DmvcError, notice, refuse
from dmvc_torch.learning.datasets.pairs import CROP, PairsDataModule, both_ways, split
from dmvc_torch.learning.datasets.recorded_scenes import RecordedScenes
from dmvc_torch.learning.datasets.recordings import find_moments
from dmvc_torch.learning.datasets.scenes_module import CachedDataModule, ScenesDataModule, as_scenes
from dmvc_torch.learning.datasets.stream_folders import holds_recordings
from dmvc_torch.learning.datasets.views import Views
from dmvc_torch.learning.progress import Progress, Validation
from dmvc_torch.learning.pyramid import PyramidModule
from dmvc_torch.learning.settings import PARTS, RATE_FROM_RANDOM, RATE_FROM_TRAINED, Training
from dmvc_torch.learning.trainer import build_trainer, read_state, relay, supervised

_VALIDATION_BATCHES, _STEPS_PER_VALIDATION_BATCH = 32, 50
_UNIT = 96 * 96  # pixels, of `Training.batch_size`
_FEWEST_MOMENTS, _HELD_OUT, _MOST_HELD_OUT, _LEAST_SIDE = 3, 7, 8, 64  # the second: one moment in so many

OnStep = Callable[[int, list[Validation]], None]


def train_prior(
    prior: nn.Module,
    scenes: str | os.PathLike[str] | Sequence[Views],
    training: Training = Training(),
    on_step: OnStep | None = None,
) -> list[Validation]:
    """Train a prior in place.

    Args:
        prior: A `PyramidPrior` or one part of it.
        scenes: A folder as for `dmvc train prior`, with pictures or with `.dmvc` files; or for each scene a list of
            two or more views.
        training: The settings.
        on_step: Called with the number of steps done and the validations so far.

    Returns:
        The validations, in the order of their steps. With `.dmvc` files, the first and the last have the real `bytes`
        of the held-out ones, and the prior keeps its weights unless those fell.

    Raises:
        DmvcError: If there are no scenes, the prior has no parameters, or the state to resume from does not fit.

    Example:
        >>> import dmvc_torch
        >>> training = dmvc_torch.Training(steps=1, batch_size=1)
        >>> dmvc_torch.train_prior(dmvc_torch.PyramidPrior(), "scenes", training)[-1].step
        1
    """
    if isinstance(scenes, str | os.PathLike) and holds_recordings([Path(scenes)]):
        return train_on_streams(prior, [Path(scenes)], training, on_step)
    views, training = as_scenes(scenes, training.motion), replace(training, steps=training.steps_on(streams=False))
    return _fit(prior, partial(_data, views, training), training, on_step, [])


def train_on_streams(
    prior: nn.Module, folders: Sequence[Path], training: Training, on_step: OnStep | None
) -> list[Validation]:
    """Train the prior on cameras' indices. Undo that unless the last moments, which are held out, need fewer bytes."""
    refuse(
        "streams, which hold no originals",
        **{f"part {training.part}": training.part not in (None, "prior")},
        motion=training.motion,
        textures=bool(training.textures),
        distortion=training.distortion != "mse",
    )
    training = replace(training, part="prior", steps=training.steps_on(streams=True))
    moments = find_moments(folders, prior, device := training_device(training.device))
    if len(moments) < _FEWEST_MOMENTS:
        raise DmvcError(
            f"{len(moments)} moment(s) are too few to learn from: it takes {_FEWEST_MOMENTS}, and dozens to pay"
        )
    count = min(max(1, len(moments) // _HELD_OUT), _MOST_HELD_OUT)
    own, held_out, start = moments[:-count], moments[-count:], copy.deepcopy(prior.state_dict())
    for some in (own, held_out):
        if all(min(Source(each.files[0]).picture().header.shape[1:]) < _LEAST_SIDE for each in some):
            raise DmvcError(f"{some[0].name} is too small to learn from: a side needs {_LEAST_SIDE} pixels")

    def size() -> int:
        return sum(len(each.received) for moment in held_out for each in moment.decoded(prior, device))

    def data(whole: PyramidPrior) -> CachedDataModule:
        return CachedDataModule(
            (RecordedScenes(own), None),
            (RecordedScenes(held_out), None),
            training.batch_size,
            _validation_batches(training),
            training.seed,
        )

    validations = [Validation(0, None, None, before := size())]
    _fit(prior, data, training, on_step, validations)
    trained, after = copy.deepcopy(prior.state_dict()), size()
    # A few moments are soon learned by heart. Half of the way then serves new ones better (Wortsman et al. 2022).
    prior.load_state_dict(
        {name: n.lerp(start[name].to(n), 0.5) if n.is_floating_point() else n for name, n in trained.items()}
    )
    if (halfway := size()) > after:
        prior.load_state_dict(trained)
    validations[-1] = replace(validations[-1], bytes=(after := min(after, halfway)))
    if after >= before:
        prior.load_state_dict(start)
        notice(f"the training did not pay, so the prior stays as it was; it may need more than {len(moments)} moments")
    return validations


def _fit(
    prior: nn.Module,
    data_for: Callable[[PyramidPrior], lightning.LightningDataModule],
    training: Training,
    on_step: OnStep | None,
    validations: list[Validation],
) -> list[Validation]:
    device, steps = training_device(training.device), training.steps_on(streams=False)
    if training.bfloat16 and device.type == "cpu" and not torch.ops.mkldnn._is_mkldnn_bf16_supported():
        raise DmvcError("this processor has no bfloat16, and would train many times slower with it; leave it out")

    def receive(event: int | Validation) -> None:
        if isinstance(event, Validation):
            validations.append(event)
        if on_step is not None:
            on_step(event if isinstance(event, int) else event.step, validations)

    whole = PyramidPrior.around(prior)
    if not any(each.requires_grad for each in prior.parameters()):
        raise DmvcError(f"the prior {type(prior).__name__} has no parameters to train")
    rate = training.learning_rate or (RATE_FROM_TRAINED if whole.is_plain else RATE_FROM_RANDOM)
    with _others_frozen(whole, training), supervised(), torch.random.fork_rng(devices=[]):
        module = PyramidModule(whole, distortion=training.distortion, learning_rate=rate)
        data, precision = data_for(whole), "bf16-mixed" if training.bfloat16 else "32-true"
        state = read_state(training.state, module, "this prior", steps) if training.resume else None
        if state is not None and state["global_step"] == steps:
            module.load_state_dict(state["state_dict"])
            found = build_trainer(device, precision=precision).validate(module, data, verbose=False)[0]
            receive(Validation.of(steps, found))
        else:
            with relay(receive, training.devices) as send, tempfile.TemporaryDirectory() as logs:
                build_trainer(
                    device,
                    training.devices,
                    precision=precision,
                    max_steps=steps,
                    gradient_clip_val=1.0,
                    val_check_interval=1,
                    num_sanity_val_steps=0,
                    logger=CSVLogger(logs, version=0),
                    log_every_n_steps=1,
                    callbacks=[Progress(training, send)],
                ).fit(module, data, ckpt_path=training.state if state else None, weights_only=True)
    prior.eval()
    return validations


@contextmanager
def _others_frozen(whole: PyramidPrior, training: Training) -> Iterator[None]:
    """Keep gradients from the parts that the settings do not train."""
    names = [training.part] if training.part else [name for name in PARTS if name != "motion" or training.motion]
    trained = [whole.serving(name, training.motion) for name in (*names, *["blender"] * ("matcher" in names))]
    others = (each for part in whole.children() if part not in trained for each in part.parameters())
    frozen = [each.requires_grad_(False) for each in others if each.requires_grad]
    try:
        yield
    finally:
        for each in frozen:
            each.requires_grad_()


def _validation_batches(training: Training) -> int:
    return min(_VALIDATION_BATCHES, 1 + training.steps_on(streams=False) // _STEPS_PER_VALIDATION_BATCH)


def _data(scenes: Sequence[Views], training: Training, whole: PyramidPrior) -> lightning.LightningDataModule:
    count = _validation_batches(training)
    if training.cached or training.motion or training.textures:
        refuse("cached crops", distortion=training.distortion != "mse")
        data = ScenesDataModule(scenes, training.textures, training.motion, training.batch_size, count, training.seed)
        data.parts_to_train(whole)  # it refuses before any process starts
        return data
    (kept, held_out), crops = split(scenes, training.seed), -(-training.batch_size * _UNIT // (CROP[0] * CROP[1]))
    return PairsDataModule(both_ways(kept), both_ways(held_out)[: count * crops], crops)
