"""Training through `simulate`, with a caller's own trainer and with the command."""

import csv
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from scenery import views
from torch import nn
from torch.utils.data import IterableDataset, TensorDataset

from dmvc_torch import (
    DmvcError,
    PairsDataModule,
    PyramidModule,
    PyramidPrior,
    ScenesDataModule,
    load_prior,
    pyramid,
)
from dmvc_torch.media.pixels import to_pillow

PAIRS = [views(40, 48, (2, 0), channels=3, seed=seed) for seed in range(4)]
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
SMALL = pyramid.Configuration(pyramid.Sizes(4, 4, (8, 8, 8), 0, (8, 8), (0, 0)))
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Wide(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_scale = nn.Parameter(torch.tensor(2.0))

    def forward(self, context):
        return pyramid.Mixture.single(context.select(context.predicted), self.log_scale.exp())


def test_a_callers_trainer_logs_accumulates_and_checkpoints(tmp_path):
    data = PairsDataModule(TensorDataset(*map(torch.stack, zip(*PAIRS, strict=True))), batch_size=1, crop=24)
    module, logger = PyramidModule(Wide(), quality=50, learning_rate=0.4), CSVLogger(tmp_path)
    callbacks = [best := ModelCheckpoint(tmp_path, monitor="validation_loss"), LearningRateMonitor()]
    options = {"accumulate_grad_batches": 2, "gradient_clip_val": 1, "log_every_n_steps": 1}
    lightning.Trainer(max_epochs=2, logger=logger, callbacks=callbacks, **options, **QUIET).fit(module, data)
    rows = csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines())
    first, last = (float(row["validation_rate"]) for row in rows if row["validation_rate"])
    again = PyramidModule.load_from_checkpoint(best.best_model_path, prior=Wide(), weights_only=True)
    assert last < first and again.prior.prior.log_scale == module.prior.prior.log_scale < 1.5


def test_ms_ssim_is_a_loss_that_reaches_the_restorer():
    module, batch = PyramidModule(distortion="ms-ssim"), [each[None] for each in PAIRS[0]]
    coarse, fine = (module.losses(batch, quality)["distortion"] for quality in (20, 70))
    coarse.backward()
    assert 0 < fine < coarse < 0.5 and module.prior.restorer.fine.leave.taps.weight.grad.abs().sum() > 0


def test_crops_are_cut_at_one_place_from_any_kind_of_item():
    class Stream(IterableDataset):
        def __iter__(self):
            picture = PAIRS[0][0]
            yield {"target": picture, "reference": to_pillow(picture.numpy())}
            yield picture[:1, :9].numpy()[0], picture[:1, :9] / 255

    data = PairsDataModule(Stream(), crop=(16, 100))
    targets, references = next(iter(data.train_dataloader()))
    assert targets.shape == (2, 3, 16, 48) and torch.equal(targets, references) and data.val_dataloader() == []


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: PairsDataModule([]), "no pairs"),
        (lambda: PairsDataModule([PAIRS[0][0]]), "must be .target, reference"),
        (lambda: PairsDataModule([(PAIRS[0][0], PAIRS[0][1][:, :9])]), "one size, not 48x40 and 48x9"),
        (lambda: PyramidModule(distortion="lpips"), "unknown distortion"),
        (lambda: PyramidModule(nn.Identity()), "Identity has no parameters"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(DmvcError, match=cause):
        call()


@pytest.mark.parametrize("cached", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_mixed_precision_reaches_only_the_prior_and_the_restorer(cached):
    module, seen = PyramidModule(PyramidPrior(generation=SMALL), quality=50, alone=0), {}
    for name in ("matcher.leave", "prior.enter", "restorer.fine.enter"):
        hook = lambda _, __, output, name=name: seen.update({name: output.dtype}) if output.requires_grad else None  # noqa: E731
        module.prior.get_submodule(name).register_forward_hook(hook)
    data = ScenesDataModule(PAIRS, batch_size=1) if cached else PairsDataModule(PAIRS, batch_size=1, crop=16)
    options = {"precision": "bf16-mixed", "limit_val_batches": 0, "logger": False, "enable_checkpointing": False}
    (trainer := lightning.Trainer(max_steps=1, **options, **QUIET)).fit(module, data)
    assert seen == {
        "matcher.leave": torch.float32,
        "prior.enter": torch.bfloat16,
        "restorer.fine.enter": torch.bfloat16,
    }
    assert trainer.callback_metrics["loss"].isfinite()


@pytest.mark.slow
def test_two_processes_train_one_prior_and_only_one_writes(command):
    for number, pair in enumerate(PAIRS):
        Path(f"scenes/{number}").mkdir(parents=True)
        for name, view in zip(("right", "left"), pair, strict=True):
            to_pillow(view.numpy()).save(f"scenes/{number}/{name}.png")
    line = "train prior scenes -o mine.pt --batch-size 1 --validate-every 2"
    status, _, error = command(f"{line} --steps 2 --devices 2")
    assert status == 0 and error.count("step 2:") == 1 and command(f"{line} --steps 3 --resume")[0] == 0
    assert {each.name for each in Path().iterdir()} == {
        "scenes",
        *(f"mine.pt{x}" for x in ("", ".csv", ".png", ".state")),
    }
    rows = csv.DictReader(Path("mine.pt.csv").read_text().splitlines())
    assert [row["step"] + "tv"[bool(row["validation_rate"])] for row in rows] == ["0t", "1t", "1v", "2t", "2v"]
    assert not torch.equal(*(load_prior(each).prior.stages[2].enter.taps.weight for each in ("mine.pt", "pyramid-2")))
