import json
from pathlib import Path

import pytest
import torch
from own_priors import Floored
from scenery import clip, views, write_video
from torch import nn

from dmvc_torch import DmvcError, PyramidPrior, Training, decode, encode, load_prior, train_prior
from dmvc_torch.media.display import from_picture
from dmvc_torch.media.frames import to_av
from dmvc_torch.media.pixels import to_pillow

SCENES = [views(16, 24, (1 + seed, 0), seed=seed) for seed in range(3)]


def too_wide():
    prior = Floored()
    prior.floor.data.fill_(4)
    return prior


def trained(**settings):
    prior = too_wide()
    return prior, train_prior(prior, SCENES, Training(**{"batch_size": 1, "learning_rate": 0.5} | settings))


def changed_parts(prior):
    start = load_prior().state_dict()
    return {name.split(".")[0] for name, each in prior.state_dict().items() if not each.equal(start[name])}


def test_training_lowers_the_real_bytes_of_an_unchanged_buffer():
    target, reference = views(32, 48, (2, 0), seed=7)
    buffer = encode(target, quality=70)
    prior, validations = trained(steps=10, validate_every=5)
    assert [each.step for each in validations] == [5, 10]
    before, after = (len(decode(buffer, [reference], prior=each).received) for each in (too_wide(), prior))
    assert after < 0.7 * before


@pytest.mark.slow
def test_training_for_motion_takes_video_files_and_leaves_the_networks_of_pictures(tmp_path):
    video = write_video(tmp_path / "clip.mkv", [to_av(from_picture(each)) for each in clip(6, 40, 120).numpy()])
    train_prior(prior := PyramidPrior(), [[video], [video]], Training(steps=1, batch_size=1, motion=True, part="prior"))
    assert changed_parts(prior) == {"frame_prior"}


@pytest.mark.slow
def test_the_seed_decides_the_result():
    first, again, other = (trained(steps=3, seed=seed)[0].floor for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.slow
def test_an_interrupted_training_goes_on_from_its_last_validation(tmp_path):
    def interrupt(done, _):
        if done == 5:
            raise OSError("the power failed")

    settings = {"steps": 8, "validate_every": 4, "batch_size": 1, "learning_rate": 0.3, "state": tmp_path / "state"}
    with pytest.raises(OSError, match="power"):
        train_prior(too_wide(), SCENES, Training(**settings), interrupt)
    prior, seen = too_wide(), []
    train_prior(prior, SCENES, Training(**settings, resume=True), lambda n, _: seen.append((n, prior.floor.item())))
    assert (seen[0][0], seen[-1][0]) == (5, 8)
    assert seen[0][1] < 3.5  # further than one step from the start
    assert train_prior(too_wide(), SCENES, Training(**settings, resume=True))[-1].step == 8
    with pytest.raises(DmvcError, match="not a training state of this prior"):
        train_prior(load_prior(), SCENES, Training(**settings, resume=True))


@pytest.mark.slow
def test_the_command_starts_from_the_shipped_weights_and_writes_a_checkpoint_that_decodes(command):
    for number, scene in enumerate(SCENES):
        for side, view in zip(("right", "left"), scene, strict=True):
            Path(f"pairs/{side}").mkdir(parents=True, exist_ok=True)
            to_pillow(view.numpy()).save(f"pairs/{side}/{number}.png")
    line = "train prior pairs --batch-size 1 --json --steps 1 -o"
    assert json.loads(command(f"{line} mine.pt")[1]).items() >= {"scenes": 3, "steps": 1}.items()
    assert command(f"{line} random.pt --start random")[0] == 0
    target, reference = views(48, 64, (2, 0), seed=7)
    mine, random, shipped = (decode(encode(target), [reference], prior=each) for each in ("mine.pt", "random.pt", None))
    assert len(mine.received) < 1.2 * len(shipped.received) < len(random.received)
    assert changed_parts(load_prior("mine.pt")) == {"matcher", "blender", "prior", "restorer"}
    with pytest.raises(DmvcError, match="not with pyramid-2"):
        decode(mine.received, [reference])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: train_prior(nn.Identity(), SCENES), "no parameters"),
        (lambda: train_prior(Floored(), []), "no scenes"),
        (lambda: train_prior(Floored(), [SCENES[0][:1]]), "scene 1 is unpaired"),
        (lambda: train_prior(Floored(), SCENES, Training(resume=True)), "needs the file"),
        (lambda: train_prior(Floored(), SCENES, Training(cached=True)), "your own trains on plain pairs"),
        (lambda: train_prior(load_prior("stereo-1"), SCENES), "of the progressive codec"),
        (lambda: train_prior(load_prior(), SCENES, Training(cached=True, distortion="ms-ssim")), "--distortion"),
        (lambda: Training(codec="progressive"), "only pyramid has priors to train"),
        (lambda: Training(steps=0), "steps must be above 0"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(DmvcError, match=cause):
        call()
