"""A second generation is a row of data, and a hash names weights."""

import pytest
import torch
from own_priors import Floored
from scenery import clip, views
from torch import nn

from dmvc_torch import (
    DmvcError,
    PyramidModule,
    PyramidPrior,
    Training,
    decode,
    decode_batch,
    decode_clip,
    decode_rig,
    encode,
    encode_clip,
    load_prior,
    save_prior,
    serve,
    simulate,
    train_prior,
)
from dmvc_torch.codecs.multiterminal import priors
from dmvc_torch.codecs.pyramid.checkpoints import prior_hash
from dmvc_torch.codecs.pyramid.generations import GENERATIONS, Generation
from dmvc_torch.pyramid import Configuration, Sizes, Stages
from dmvc_torch.streams.hashes import weights_hash

TARGET, LEFT = views(37, 50, (3, 0), channels=3)
BUFFER = encode(TARGET, quality=70)
TINY = Configuration(Sizes(4, 4, (8, 8, 8), 1, (8, 8), (0, 1)), Stages((20, 100), (50,)))


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    torch.manual_seed(0)
    save_prior(prior := PyramidPrior(generation=TINY).eval(), path := tmp_path / "tiny.pt")
    monkeypatch.setitem(GENERATIONS, "tiny", Generation(str(path), prior_hash(prior), TINY))
    return prior


def test_a_second_generation_decodes_an_unchanged_buffer_in_its_own_stages(tiny):
    steps = []
    result = decode(BUFFER, [LEFT], prior="tiny", on_step=steps.append)
    assert {"level 1, stage 4 of 4", "level 2, stage 4 of 4", "level 3, stage 2 of 2"} <= {each.stage for each in steps}
    estimate = simulate(TARGET[None] / 255, [LEFT[None] / 255], 70, tiny)
    assert (255 * estimate.images[0] - result.image).abs().max() < 0.6


def test_a_replay_takes_the_generation_that_its_receipt_names(tiny):
    results = [decode(BUFFER, [LEFT], prior=name) for name in ("tiny", "pyramid-1")]
    for result, again in zip(results, decode_batch([each.received for each in results], [[LEFT]] * 2), strict=True):
        assert torch.equal(result.image, again.image)
    with pytest.raises(DmvcError, match="with the prior tiny, not with pyramid-1"):
        decode(results[0].received, [LEFT], prior="pyramid-1")
    beside_tiny = decode(BUFFER, [LEFT], prior=PyramidPrior(prior=Floored(), generation="tiny"))
    assert torch.equal(decode(beside_tiny.received, [LEFT], prior=Floored()).image, beside_tiny.image)


def test_it_serves_rigs_and_clips_too(tiny):
    rig = decode_rig([BUFFER, encode(LEFT)], prior="tiny")
    assert torch.equal(decode_rig([each.received for each in rig])[1].image, rig[1].image)
    live = decode_clip(encode_clip(clip(3, 24, 32), quality=80, gop=2), prior="tiny")
    assert torch.equal(decode_clip(live.received).frames, live.frames)


def test_other_stages_need_the_cameras_whole_file(tiny):
    with serve({"a": BUFFER}) as camera, pytest.raises(DmvcError, match="other stages than the camera"):
        decode(camera.urls["a"], [LEFT], prior="tiny")


@pytest.mark.parametrize("cached", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_public_trainer_trains_it_and_the_checkpoint_carries_its_configuration(tiny, tmp_path, cached):
    before = prior_hash(tiny)
    train_prior(tiny, [[TARGET, LEFT]], Training(steps=2, batch_size=1, cached=cached, part="prior"))
    save_prior(tiny, tmp_path / "mine.pt")
    assert (again := load_prior(tmp_path / "mine.pt")).configuration == TINY
    assert prior_hash(again) == prior_hash(tiny) != before


@pytest.mark.parametrize(
    ("configuration", "cause"),
    [
        ({"sizes": {"prior": (8, 10**6, 8)}}, "1 to 512 channels"),
        ({"stages": {"pictures": (1, 2, 3)}}, "up to two numbers"),
        ({"sizes": {"attention": 4}}, "only a newer"),
        ({"sizes": {"matcher": 8}}, "do not fit"),
        ("text", "damaged"),
    ],
)
def test_a_bad_configuration_gets_one_line(tiny, tmp_path, configuration, cause):
    torch.save(torch.load(path := tmp_path / "tiny.pt") | {"configuration": configuration}, path)
    with pytest.raises(DmvcError, match=f"tiny.pt.*{cause}"):
        load_prior(path)


@pytest.mark.parametrize("name", GENERATIONS)
def test_each_row_describes_its_checkpoint(name):
    prior, row = load_prior(name), GENERATIONS[name]
    assert (prior_hash(prior), prior.configuration) == (row.hash, row.configuration)


def test_the_multiterminal_weights_have_their_hash():
    assert weights_hash(priors.shipped_priors(torch.device("cpu"))) == priors.HASH


def test_a_hash_follows_the_numbers_and_not_the_names():
    class Renamed(nn.Module):
        def __init__(self, fraction=0.25, least=0.3):
            super().__init__()
            self.fraction, self.least = fraction, nn.Parameter(torch.tensor(least))

    assert weights_hash(Renamed()) == weights_hash(Floored())
    assert len({weights_hash(each) for each in (Renamed(), Renamed(0.5), Renamed(least=0.4))}) == 3
    assert weights_hash(nn.ReLU()) != weights_hash(nn.SiLU())
    assert prior_hash(PyramidPrior()) != prior_hash(with_stages(PyramidPrior()))


def with_stages(prior):
    prior.configuration = Configuration(stages=Stages((100,)))
    return prior


def test_weights_saved_from_the_first_generation_open_in_a_new_prior(tmp_path):
    old = PyramidPrior(prior=Floored(), generation="pyramid-1")
    save_prior(old, path := tmp_path / "mine.pt")
    assert prior_hash(load_prior(path, into=PyramidPrior(prior=Floored()))) == prior_hash(old)
    module = PyramidModule()
    module.load_state_dict(PyramidModule(load_prior("pyramid-1")).state_dict())
    assert prior_hash(module.prior) == GENERATIONS["pyramid-1"].hash
