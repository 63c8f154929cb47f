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

from dmvc_torch import DmvcError, PairsDataModule, PyramidModule, Training, load_prior, pyramid, train_prior
from dmvc_torch.learning.muon import Muon, MuonAndAdam
from dmvc_torch.media.pixels import to_pillow

PAIRS = [views(40, 48, (2, 0), channels=3, seed=seed) for seed in range(4)]
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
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
        (lambda: train_prior(load_prior(), PAIRS, Training(distortion="ms-ssim")), "--distortion does not apply"),
        (lambda: train_prior(load_prior(), PAIRS, Training(codec="pyramid")), "of the progressive codec"),
        (lambda: train_prior(Wide(), PAIRS, Training(codec="pyramid", cached=True)), "does not apply to --cached"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(DmvcError, match=cause):
        call()


def test_the_single_optimiser_takes_the_steps_of_muon_and_of_adam_and_resumes():
    first, second = nn.Linear(32, 32), nn.Linear(32, 32)
    second.load_state_dict(first.state_dict())
    apart = Muon([second.weight], 0.05), torch.optim.AdamW([second.bias], 0.1, (0.9, 0.99), weight_decay=0)
    apart[0].param_groups[0]["lr"], together = 0.1, MuonAndAdam(first.parameters(), 0.1)
    for _ in range(2):
        for layer, optimisers in ((first, [together]), (second, apart)):
            layer.zero_grad()
            layer(torch.eye(32)).pow(4).sum().backward()
            for each in optimisers:
                each.step()
        state, together = together.state_dict(), MuonAndAdam(first.parameters(), 0.1)
        together.load_state_dict(state)
    torch.testing.assert_close(first.state_dict(), second.state_dict())


@pytest.mark.slow
def test_two_processes_train_one_prior_and_only_one_writes(command):
    for number, pair in enumerate(PAIRS):
        Path(f"scenes/{number}").mkdir(parents=True)
        for name, view in zip(("right", "left"), pair, strict=True):
            to_pillow(view.numpy()).save(f"scenes/{number}/{name}.png")
    line = "train prior scenes -o mine.pt --start pyramid-1 --batch-size 1 --validate-every 2"
    status, _, error = command(f"{line} --steps 2 --devices 2")
    assert status == 0 and error.count("step 2:") == 1 and command(f"{line} --steps 3 --resume")[0] == 0
    assert {each.name for each in Path().iterdir()} == {
        "scenes",
        *(f"mine.pt{x}" for x in ("", ".csv", ".png", ".state")),
    }
    rows = [row[:2] for row in csv.reader(Path("mine.pt.csv").read_text().splitlines())][1:]
    assert [step + phase[0] for step, phase in rows] == ["1t", "2t", "2v", "3t", "3v"]
    assert not load_prior("mine.pt").prior.enter.taps.weight.equal(load_prior("pyramid-1").prior.enter.taps.weight)
