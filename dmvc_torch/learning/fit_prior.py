"""Running the training of a prior: `PyramidModule` and its data, from one set of settings."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import lightning
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.devices import training_device
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.learning.datasets.pairs import CROP, PairsDataModule, both_ways, split
from dmvc_torch.learning.datasets.scenes_module import ScenesDataModule, as_scenes
from dmvc_torch.learning.datasets.views import Views
from dmvc_torch.learning.progress import Progress, Validation
from dmvc_torch.learning.pyramid import PyramidModule
from dmvc_torch.learning.settings import PARTS, Training
from dmvc_torch.learning.trainer import build_trainer, read_state, relay, supervised

_VALIDATION_BATCHES, _STEPS_PER_VALIDATION_BATCH = 32, 50
_UNIT = 96 * 96  # pixels, of `Training.batch_size`


def train_prior(
    prior: nn.Module,
    scenes: str | os.PathLike[str] | Sequence[Views],
    training: Training = Training(),
    on_step: Callable[[int, list[Validation]], None] | None = None,
) -> list[Validation]:
    """Train a prior in place.

    Args:
        prior: A `PyramidPrior` or one part of it.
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
        >>> dmvc_torch.train_prior(dmvc_torch.PyramidPrior(), "scenes", training)[-1].step
        1
    """
    scenes, device, validations = as_scenes(scenes, training.motion), training_device(training.device), []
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
    with _others_frozen(whole, training), supervised(), torch.random.fork_rng(devices=[]):
        module = PyramidModule(whole, distortion=training.distortion, learning_rate=training.learning_rate)
        data, precision = _data(scenes, whole, training), "bf16-mixed" if training.bfloat16 else "32-true"
        state = read_state(training.state, module, "this prior", training.steps) if training.resume else None
        if state is not None and state["global_step"] == training.steps:
            module.load_state_dict(state["state_dict"])
            found = build_trainer(device, precision=precision).validate(module, data, verbose=False)[0]
            receive(Validation.of(training.steps, found))
        else:
            with relay(receive, training.devices) as send, tempfile.TemporaryDirectory() as logs:
                build_trainer(
                    device,
                    training.devices,
                    precision=precision,
                    max_steps=training.steps,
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


def _data(scenes: Sequence[Views], whole: PyramidPrior, training: Training) -> lightning.LightningDataModule:
    count = min(_VALIDATION_BATCHES, 1 + training.steps // _STEPS_PER_VALIDATION_BATCH)
    if training.cached or training.motion or training.textures:
        refuse("cached crops", distortion=training.distortion != "mse")
        data = ScenesDataModule(scenes, training.textures, training.motion, training.batch_size, count, training.seed)
        data.parts_to_train(whole)  # it refuses before any process starts
        return data
    (kept, held_out), crops = split(scenes, training.seed), -(-training.batch_size * _UNIT // (CROP[0] * CROP[1]))
    return PairsDataModule(both_ways(kept), both_ways(held_out)[: count * crops], crops)
