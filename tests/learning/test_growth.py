"""A larger network starts as the one that it grew from."""

import torch
from scenery import stripes

import dmvc_torch
from dmvc_torch.codecs.pyramid.generations import GENERATIONS
from dmvc_torch.codecs.pyramid.restorer import FrameRestorer, Restorer
from dmvc_torch.learning.growth import grown


def test_a_grown_prior_gives_the_same_picture_and_about_the_same_bits_and_can_learn(monkeypatch):
    old, picture = dmvc_torch.load_prior("pyramid-1"), stripes(64, 520, 3)[None] / 255
    new = grown(old, GENERATIONS["pyramid-2"].configuration)
    monkeypatch.setattr(Restorer, "_towards", FrameRestorer._towards)  # the one step that the new restorer changes
    before, after = (dmvc_torch.simulate(picture, prior=each) for each in (old, new))
    torch.testing.assert_close(after.images, before.images, atol=1e-4, rtol=0)
    torch.testing.assert_close(after.bits, before.bits, atol=0, rtol=0.1)  # its modes and level 1 have other networks
    (after.bits.sum() + after.images.square().sum()).backward()
    assert new.restorer.coarse.after[2].second.taps.weight.grad.any()
    assert new.prior.forecasters[2].hand_over.taps.weight.grad.any()
