"""A camera that chooses a transform for each tile, from its file to the decoded picture."""

import math
from dataclasses import replace

import pytest
import torch
from containers import unpack
from scenery import psnr, stripes

import dmvc_torch
from dmvc_torch import DmvcError, decode, encode, simulate
from dmvc_torch.codecs.pyramid.level_coder import decode_level, encode_level
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.packing import Sparse

SLATS = stripes(70, 105, 3)


@pytest.mark.parametrize(("angle", "share"), [(0.04, 0.8), (math.pi / 2 - 0.03, 0.8), (0.7, 0.95)])
def test_stripes_cost_less_than_in_the_fixed_wavelet(angle, share):
    picture = stripes(96, 128, angle=angle)
    adaptive, fixed = (decode(encode(picture, quality=40, adaptive=each)) for each in (True, False))
    assert len(adaptive.received) < share * len(fixed.received)
    assert psnr(picture, adaptive.image) > psnr(picture, fixed.image) - 0.2


@pytest.mark.parametrize("prior", ["pyramid-1", "pyramid-2"])
def test_modes_are_received_replayed_read_and_simulated_alike(prior):
    file, references, steps = encode(SLATS), [SLATS.roll(3, 2)], []
    result = decode(file, references, prior=prior, on_step=steps.append)
    assert any(step.stage.endswith("modes") and step.bits for step in steps) and result.standalone == file
    assert torch.equal(decode(result.received, references).image, result.image)
    assert psnr(decode(file, references, prior=prior, rate=False).image, result.image) > 60
    found = simulate(SLATS[None] / 255, [references[0][None] / 255], prior=prior)
    assert found.bits.item() == pytest.approx(sum(step.ideal_bits for step in steps), rel=0.05)
    assert psnr(255 * found.images[0].detach(), result.image) > 55


def test_a_batch_of_other_modes_gives_each_pictures_own_result():
    files = [encode(each) for each in (SLATS, stripes(70, 105, 3, angle=1.5), 0 * SLATS)]
    for file, result in zip(files, dmvc_torch.decode_batch(files), strict=True):
        assert psnr(decode(file).image, result.image) > 55 and result.standalone == file


def test_a_limit_may_fall_on_the_modes():
    file, steps = encode(SLATS), []
    whole = len(decode(file, on_step=steps.append).received)
    rest = sum(step.bits for step in steps[[step.stage for step in steps].index("level 1, modes") :]) // 8
    for most in range(whole - rest, whole - rest + 60, 20):
        result = decode(file, max_bytes=most)
        assert len(result.received) <= most and torch.equal(decode(result.received).image, result.image)


def test_a_budget_keeps_the_transform_of_the_stream_that_gives_it():
    earlier = decode(encode(SLATS, adaptive=False)).received
    assert not unpack(encode(SLATS, budget_from=earlier)).header.adaptive
    with pytest.raises(DmvcError, match="the transform is adaptive, but fixed in"):
        encode(SLATS, budget_from=earlier, adaptive=True)


def test_unknown_modes_and_a_wrong_flag_are_damage():
    level, modes = Sparse.zeros(3), Sparse.of(torch.tensor([4]).numpy())
    with pytest.raises(DmvcError, match="unknown mode"):
        decode_level(encode_level(level, modes, None, (3, 1, 1), 0), None, (3, 1, 1), 1)
    stream = unpack(encode(SLATS))
    with pytest.raises(DmvcError, match="damaged"):
        decode(pack(replace(stream, header=replace(stream.header, adaptive=False))))
