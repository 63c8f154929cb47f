import json

import pytest
import torch
from scenery import clip, views, write_video
from torch import nn
from torch.distributions import Laplace

from dmvc_torch import (
    DmvcError,
    LaplacianPrior,
    Training,
    decode,
    decode_clip,
    encode,
    encode_clip,
    load_prior,
    train_prior,
)
from dmvc_torch.cli import main
from dmvc_torch.learning.datasets import clip_tiles, contexts, stereo_tiles
from dmvc_torch.media.display import from_picture
from dmvc_torch.media.frames import to_av
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.sideinfo.candidates import Region

SCENES = [views(112, 128, (3 + seed, 0), channels=3, seed=seed) for seed in range(3)]


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(stereo_tiles, "_TILE", (12, 12))
    monkeypatch.setattr(clip_tiles, "_TILE", Region(0, 0, 12, 12))
    monkeypatch.setattr(clip_tiles, "_SIDE", 96)
    monkeypatch.setattr(contexts, "_CROP", 6)


class PerBand(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_scale = nn.Parameter(torch.full((64, 1, 1), 2.0))

    def forward(self, context):
        return Laplace(context.select(context.mean), context.select(self.log_scale.exp()))


def trained(**settings):
    prior = PerBand()
    return prior, train_prior(prior, SCENES, Training(**{"batch_size": 4, "learning_rate": 0.3} | settings))


def test_training_lowers_the_real_bytes_of_an_unchanged_buffer():
    target, reference = views(32, 48, (2, 0), seed=7)
    buffer = encode(target)
    prior, validations = trained(steps=40, validate_every=20)
    assert [each.step for each in validations] == [20, 40]
    before, after = (len(decode(buffer, [reference], prior=each).received) for each in (PerBand(), prior))
    assert after < 0.7 * before


@pytest.mark.slow
def test_training_for_motion_on_scenes_and_video_files_lowers_a_clips_bytes(tmp_path):
    video = write_video(tmp_path / "clip.mkv", [to_av(from_picture(each)) for each in clip(6, 40, 120).numpy()])
    prior, buffer = PerBand(), encode_clip(clip(2, 32, 48, seed=7), quality=80)
    train_prior(prior, [[video], SCENES[0], [video]], Training(steps=12, batch_size=8, learning_rate=0.6, motion=True))
    assert decode_clip(buffer, prior=prior).received_bytes < 0.9 * decode_clip(buffer, prior=PerBand()).received_bytes


@pytest.mark.slow
def test_the_seed_decides_the_result():
    first, again, other = (trained(steps=3, seed=seed)[0].log_scale for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.slow
def test_an_interrupted_training_goes_on_from_its_last_validation(tmp_path):
    def interrupt(done, _):
        if done == 5:
            raise OSError("the power failed")

    settings = {"steps": 8, "validate_every": 4, "batch_size": 4, "learning_rate": 0.3, "state": tmp_path / "state"}
    with pytest.raises(OSError, match="power"):
        train_prior(PerBand(), SCENES, Training(**settings), interrupt)
    prior, seen = PerBand(), []
    train_prior(prior, SCENES, Training(**settings, resume=True), lambda n, _: seen.append((n, prior.log_scale.min())))
    assert (seen[0][0], seen[-1][0]) == (5, 8)
    assert seen[0][1] < 1.5  # further than one step from the start
    with pytest.raises(DmvcError, match="not a training state of this prior"):
        train_prior(load_prior(), SCENES, Training(**settings, resume=True))


@pytest.mark.slow
def test_the_command_writes_a_checkpoint_that_decodes(tmp_path, capsys):
    for number, scene in enumerate(SCENES):
        for side, view in zip(("right", "left"), scene, strict=True):
            (tmp_path / side).mkdir(exist_ok=True)
            to_pillow(view.numpy()).save(tmp_path / side / f"{number}.png")
    output = tmp_path / "mine.pt"
    line = ["train", "prior", str(tmp_path), "-o", str(output), "--batch-size", "2", "--start", "stereo-1", "--json"]
    assert main([*line, "--steps", "2"]) == main([*line, "--steps", "3", "--resume"]) == 0
    assert json.loads(capsys.readouterr().out.splitlines()[-1]).items() >= {"scenes": 3, "steps": 3}.items()
    target, reference = views(16, 24, (2, 0))
    received = decode(encode(target), [reference], prior=output).received
    with pytest.raises(DmvcError, match="not with stereo-1"):
        decode(received, [reference])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: train_prior(LaplacianPrior(), SCENES), "no parameters"),
        (lambda: train_prior(PerBand(), []), "no scenes"),
        (lambda: train_prior(PerBand(), [SCENES[0][:1]]), "scene 1 is unpaired"),
        (lambda: train_prior(PerBand(), SCENES, Training(resume=True)), "needs the file"),
        (lambda: Training(steps=0), "steps must be above 0"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(DmvcError, match=cause):
        call()
