"""Running the training of two dictionaries, in one process or several."""

import copy
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import lightning
import torch

from dmvc_torch.codecs.geometric.dictionaries import DEFAULT, NAMES, UNIFORM, as_dictionary, load_dictionary
from dmvc_torch.codecs.geometric.panoramas import as_rows
from dmvc_torch.codecs.inputs import Picture, PoseSource
from dmvc_torch.devices import training_device
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.learning.byte_learning import ByteLearning, Estimate
from dmvc_torch.learning.datasets.panorama_module import PanoramaDataModule
from dmvc_torch.learning.dictionary import DictionaryLearning, Record
from dmvc_torch.learning.dictionary_module import DictionaryModule
from dmvc_torch.learning.dictionary_report import TRAINED, Report, score
from dmvc_torch.learning.hermite import ridges_and_steps
from dmvc_torch.learning.settings import DictionaryTraining
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.trainer import Watcher, build_trainer, process_rank, read_state, relay, supervised
from dmvc_torch.sphere.dictionary import GAUSSIANS, SCALE_RANGE, Dictionary

_RANDOM_SCALES = (5.0, 15.0)  # the range of the first columns in the paper's Table 1
_DEFAULT_PAIRS = 5
# Shapes refined on a short walk fit its own views, and gain nothing on the next ones. The limit itself is a guess.
_VIEWS_FOR_SHAPES = 20
_MOST_SCORED, _STEPS_PER_CASE = 8, 15
_VALIDATION_BATCHES, _STEPS_PER_VALIDATION_BATCH = 4, 25


@dataclass(frozen=True)
class TrainedDictionaries:
    """The result of `train_dictionary`. Each pair holds the first view's dictionary and the second's."""

    before: tuple[Dictionary, Dictionary]
    after: tuple[Dictionary, Dictionary]
    history: list[Record | Estimate]  # from step 0, also after a resumption
    pictures: int
    pairs: int  # 0 if they were rendered
    report: Report | None = None  # None if no case was scored


def train_dictionary(
    data: object,
    training: DictionaryTraining = DictionaryTraining(),
    *,
    pose: PoseSource | None = None,
    poses: str | os.PathLike[str] | None = None,
    mask: Picture | None = None,
    on_step: Callable[[Any], None] | None = None,
) -> TrainedDictionaries:
    """Learn one dictionary for both views of a pair of panoramas, or with the objective "energy" one for each.

    Args:
        data: A folder as for `dmvc train dictionary`; a list of (first, second, pose); a list of single panoramas,
            from which pairs are rendered; or a `PanoramaDataModule`.
        training: The settings.
        pose: The second view's pose, for pairs that have none.
        poses: A pose table, a reconstruction or a trajectory.
        mask: A panorama that is white where the cameras see.
        on_step: Called with the record of each step and of each validation.

    Returns:
        Both dictionaries before and after, the history of the objective, and whether the training paid.

    Raises:
        DmvcError: If a picture is no panorama, the poses name other pictures, or the state to resume from does not fit.

    Example:
        >>> import dmvc_torch
        >>> training = dmvc_torch.DictionaryTraining(steps=1, resolution=16)
        >>> dmvc_torch.train_dictionary("panoramas", training).after[0].scales.shape
        torch.Size([10, 2])
    """
    rows, device = as_rows(training.resolution), training_device(training.device)
    module = _module(training)
    if not isinstance(data, PanoramaDataModule):
        data = PanoramaDataModule(
            data, rows, training.batch_size, pose=pose, poses=poses, mask=mask, seed=training.seed
        )
    elif (data.resolution, data.batch_size) != (rows, training.batch_size) or any(
        each is not None for each in (pose, poses, mask)
    ):
        raise DmvcError(
            "a PanoramaDataModule has its own poses and mask, and needs the training's resolution and batch size"
        )
    data, collection = copy.copy(data), data.panoramas.collection
    if not collection.textures:
        views = len({picture for item in data.kept for picture in collection.pairs[item][:2]})
        if views < _VIEWS_FOR_SHAPES and _refines_latest(training):
            notice(f"{views} views are too few to improve the atoms of {DEFAULT}, so only their usage is learned")
            module = _module(replace(training, fixed=True))
        module.expect(views)
    before = _finished(module)
    done = _resume(training, module) if training.resume else 0
    starts = zip(before, module.get_buffer("start").expand(2, -1, -1), strict=True)  # those of a resumed run too
    first, second = (replace(own, scales=scales.clone()) for own, scales in starts)
    data.first_step = done
    data.validation_batches = min(_VALIDATION_BATCHES, 1 + training.steps // _STEPS_PER_VALIDATION_BATCH)
    history = list(module.history)

    def receive(record: Record | Estimate) -> None:
        history.append(record)
        if on_step is not None:
            on_step(record)

    with supervised(), relay(receive, training.devices) as send:
        trainer = build_trainer(
            device,
            training.devices,
            max_steps=training.steps,
            val_check_interval=1,
            num_sanity_val_steps=-1,  # the validation at step 0
            callbacks=[_Watcher(training, send, len(history))],
        )
        if done < training.steps:
            loaders = data.train_dataloader(), data.val_dataloader()
            trainer.fit(module, *loaders, ckpt_path=training.state if training.resume else None, weights_only=True)
    after, report = _finished(module), None
    cases = min(_MOST_SCORED, training.steps // _STEPS_PER_CASE) if training.scored is None else training.scored
    if cases and not process_rank():
        try:
            report = score({TRAINED: after[0]} | {name: load_dictionary(name) for name in NAMES}, data, cases, rows)
        except ModuleNotFoundError as error:
            notice(f"the dictionary was not scored in real bytes, since that needs {error.name}")
    return TrainedDictionaries((first, second), after, history, len(collection.pictures), len(collection.pairs), report)


class _Watcher(Watcher):
    """Reports the records and saves the state, which is so small that every step does."""

    def __init__(self, training: DictionaryTraining, send: Callable[[Any], None], sent: int) -> None:
        super().__init__(training.devices)
        self._training, self._send, self._sent = training, send, sent

    def on_train_batch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule, *_: object) -> None:
        step, training = trainer.global_step, self._training
        validates = step % training.validate_every == 0 or step == training.steps
        trainer.limit_val_batches = 1.0 if validates else 0  # Lightning's own interval would skip the last step
        if not validates:
            self._keep(trainer, module)

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self._keep(trainer, module)

    def _keep(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        assert isinstance(module, DictionaryModule)
        if self._training.state is not None and not trainer.sanity_checking:
            trainer.save_checkpoint(self._training.state, weights_only=False)
        for record in module.history[self._sent :] if trainer.is_global_zero else ():
            self._send(record)
        self._sent = len(module.history)


def _module(training: DictionaryTraining) -> DictionaryModule:
    if training.generator is not None and not isinstance(training.generator, torch.nn.Module):
        raise DmvcError(f"a generator is a torch.nn.Module, not a {type(training.generator).__name__}")
    start, gaussians = _start(training), GAUSSIANS * training.gaussians
    if training.scales not in (None, len(start[0].scales)):
        raise DmvcError(f"the dictionary to start from has {len(start[0].scales)} scale pairs, not {training.scales}")
    start = [own if own.gaussians == gaussians else replace(own, gaussians=gaussians, odds=None) for own in start]
    return ByteLearning(start[0], training) if training.objective == "bytes" else DictionaryLearning(start, training)


def _refines_latest(training: DictionaryTraining) -> bool:
    """Tell whether the atoms are the latest shipped ones only because the user chose no others."""
    chosen = any(each is not None for each in (training.start, training.generator, training.scales))
    return training.objective == "bytes" and training.gaussians and not (chosen or training.fixed)


def _start(training: DictionaryTraining) -> list[Dictionary]:
    pairs, source = training.scales or _DEFAULT_PAIRS, training.start
    if source is None and training.objective == "bytes":
        if training.generator is None and training.scales is not None:
            return [ridges_and_steps(pairs)]
        source = DEFAULT if training.generator is None else UNIFORM
    if source is None:
        rng = Rng(training.seed)
        scales = [torch.tensor([rng.uniform(*_RANDOM_SCALES) for _ in range(2 * pairs)]).view(-1, 2) for _ in "12"]
        return [Dictionary(each[each[:, 0].argsort()]) for each in scales]
    if isinstance(source, str | os.PathLike):
        return [Dictionary.uniform(pairs) if source == UNIFORM else load_dictionary(source, view) for view in (0, 1)]
    return [as_dictionary(source)] * 2


@torch.no_grad()
def _finished(module: DictionaryModule) -> tuple[Dictionary, Dictionary]:
    """The module's dictionaries as a file would hold them."""
    views = [as_dictionary(replace(own, scales=own.scales.clamp(*SCALE_RANGE))) for own in module.dictionaries()]
    return views[0], views[-1]


def _resume(training: DictionaryTraining, module: DictionaryModule) -> int:
    """Load the state, and return the number of steps done."""
    state = read_state(training.state, module, "these dictionaries", training.steps)
    for name, value in module.defining_settings().items():
        if (stored := state["settings"][name]) != value:
            raise DmvcError(f"{training.state} was trained with {name} {stored}, not {value}")
    module.load_state_dict(state["state_dict"])
    module.on_load_checkpoint(state)
    return int(state["global_step"])
