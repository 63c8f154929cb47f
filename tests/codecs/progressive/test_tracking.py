import pytest
import torch
from scenery import seeded, texture

from dmvc_torch.codecs.progressive.bins import DecodedBins
from dmvc_torch.codecs.progressive.encoder import flat_quantiser
from dmvc_torch.codecs.progressive.shrinkage import shrink
from dmvc_torch.codecs.progressive.tracking import Tracker
from dmvc_torch.sideinfo.candidates import Region, Window
from dmvc_torch.sideinfo.flow import follow, least
from dmvc_torch.sideinfo.interpolation import interpolate_motion
from dmvc_torch.sideinfo.posterior import initial_motion_prior
from dmvc_torch.transform.dct import dct, inverse_dct

TILE, SCENE, HALFWAY = Region(0, 0, 10, 12), texture(160, 176).double() - 128, torch.tensor([0.5]).double()


def moved(x, y):
    """The target's pixel p is this one's p + (x, y)."""
    return follow(SCENE, torch.tensor([-x, -y]).double().view(2, 1, 1), Region(5, 5, 10, 12))


def tracked(pair, stages=(1, 3, 6, 10)):
    quantiser = flat_quantiser(80)
    bins = quantiser.bin(quantiser.quantise(dct(moved(0, 0))).expand(len(pair), -1, -1, -1))
    known = torch.ones(10, 12).double()
    tracker = Tracker(pair, HALFWAY.expand(len(pair)), TILE, DecodedBins(*bins, 0 * known, 0, 8.0))
    for bands in stages:
        tracker.observe(DecodedBins(*bins, known, bands, 8.0))
    return tracker


def typical(flows):
    return flows.flatten(-2).median(-1).values.flatten().tolist()


def test_interpolation_finds_steady_motion_and_divides_it_by_the_position():
    pair = torch.cat([moved(-4, 2), moved(12, -6)])[None]
    assert typical(interpolate_motion(pair, HALFWAY / 2, TILE)) == pytest.approx([-4, 2, 12, -6], abs=0.1)


def test_the_decoded_bands_reveal_a_jerk_to_a_tenth_of_a_pixel():
    pair = torch.cat([moved(9.25, -3.5), moved(5.75, 4.4)])[None]
    assert typical(tracked(pair).flows) == pytest.approx([9.25, -3.5, 5.75, 4.4], abs=0.1)


def test_a_frames_flow_does_not_depend_on_its_batch():
    pair = torch.stack([torch.cat([moved(2, 1), moved(-3, 0)]), torch.cat([moved(7, 0), moved(0, 5)])])
    assert torch.allclose(tracked(pair).flows[1:], tracked(pair[1:]).flows, atol=1e-9)


def test_rounding_errors_stay_far_below_a_grey_level_and_gradients_reach_the_frames():
    pair = torch.cat([moved(2.5, 1), moved(-3, 0)])[None].clamp(-20, 20)  # flat parts make ties
    noisy = pair + 1e-13 * torch.randn(pair.shape, generator=seeded(), dtype=pair.dtype)
    assert (tracked(pair).pictures - tracked(noisy).pictures).abs().max() < 1e-8
    tracked(pair.requires_grad_(), (3,)).pictures.square().sum().backward()
    assert pair.grad.isfinite().all() and pair.grad.any()


def test_of_costs_that_differ_only_by_rounding_the_first_wins():
    assert least(torch.tensor([2, 1, 1 - 1e-12], dtype=torch.float64).view(3, 1, 1)) == 1


def test_the_initial_prior_is_the_papers():
    prior = initial_motion_prior(Window((-10, 10), (-10, 10)), torch.zeros(())).view(21, 21).exp()
    assert [prior[10, 10], prior[10, 11], prior[9, 11]] == pytest.approx([9 / 16, 3 / 320, 1 / 6400], rel=0.02)
    assert len(prior.unique()) > 430


def test_shrinking_brings_a_quantised_picture_nearer_to_its_original():
    coded = inverse_dct((dct(SCENE) / 40).round() * 40)
    assert (shrink(coded, (14.0,))[0] - SCENE).square().mean() < 0.9 * (coded - SCENE).square().mean()
