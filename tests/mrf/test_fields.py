from dataclasses import replace

import pytest
import torch
from scenery import seeded, texture, views

from dmvc_torch import DmvcError, mrf
from dmvc_torch.mrf import fields
from dmvc_torch.transform.resampling import read_along


def box_before_a_wall(near=9, far=3):
    """Left, right, and the left view's disparity."""
    left, right = views(48, 80, (-far, 0), channels=3)
    box = texture(24, 24, 3, seed=5)
    left[:, 12:36, 36:60], right[:, 12:36, 36 - near : 60 - near] = box, box
    truth = torch.full((48, 80), float(far))
    truth[12:36, 36:60] = near
    return left, right, truth


def test_dissimilarity_is_blind_to_half_a_pixel_of_sampling():
    ramp = 10 * torch.arange(8.0).expand(1, 8, 8)
    assert mrf.dissimilarity(ramp, ramp + 5).max() == 0
    assert (mrf.dissimilarity(ramp, ramp + 12) == 7).all()
    assert (mrf.dissimilarity(ramp.mT, ramp.mT + 5) == 5).all()
    assert mrf.dissimilarity(ramp.mT, ramp.mT + 5, vertical=True).max() == 0


@pytest.mark.parametrize("energy", [mrf.Energy(), mrf.PAPER], ids=["default", "paper"])
def test_stereo_finds_both_depths_and_what_the_box_hides(energy):
    left, right, truth = box_before_a_wall()
    found = mrf.stereo(left, right, energy=energy)
    assert found.span[0] <= 3 and 9 <= found.span[1] < 16
    assert ((found.disparity - truth).abs() > 1).float().mean() < 0.03
    assert found.occluded[14:34, 30:36].float().mean() > 0.7 and found.occluded[:, :2].all()
    assert found.occluded[:, 62:].float().mean() < 0.04


@pytest.mark.parametrize("disparity", [2.3, -4.6])
def test_disparity_has_fractions_of_a_pixel_and_either_sign(disparity):
    left = texture(32, 64).float()
    right = read_along(left, torch.tensor([disparity, 0]).view(2, 1, 1).expand(2, 32, 64), "bicubic")
    assert (mrf.stereo(left, right).disparity - disparity)[:, 8:-8].abs().median() < 0.1


def test_a_pair_beyond_the_budget_is_matched_from_a_smaller_copy(monkeypatch):
    monkeypatch.setattr(fields, "STEREO_BUDGET", 20_000)
    left, right, truth = box_before_a_wall()
    assert ((mrf.stereo(left, right).disparity - truth).abs() > 1).float().mean() < 0.06


def test_a_batch_of_pairs_equals_its_members():
    pairs = torch.stack([torch.stack(views(24, 40, (-shift, 0), seed=shift)) for shift in (2, 5)])
    together = mrf.stereo(pairs[:, 0], pairs[:, 1], (0, 7))
    assert torch.allclose(together.disparity[1], mrf.stereo(*pairs[1], (0, 7)).disparity, atol=1e-3)


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (7, 1), (2, 3)])
def test_the_smallest_pictures_have_fields(size):
    first, second = torch.rand(2, 3, *size, generator=seeded()) * 255
    assert mrf.stereo(first, second).disparity.shape == size
    assert mrf.motion(first, second).flow.isfinite().all()


def test_motion_has_two_dimensions():
    first, second = views(48, 64, (5, -3))
    found = mrf.motion(first, second)
    assert (found.flow - torch.tensor([5, -3]).view(2, 1, 1))[:, 8:, :-8].abs().max() < 0.3
    assert found.occluded[:2].float().mean() > 0.9 and not found.occluded[8:-4, 4:-8].any()


def test_the_smoothness_is_learned_by_gradient():
    left, right, truth = box_before_a_wall()
    noisy = (left + 14 * torch.randn(left.shape, generator=seeded())).requires_grad_()
    weight = torch.tensor(0.02, requires_grad=True)

    def error(weight):
        energy = replace(mrf.PAPER, smoothness=mrf.Robust(0.6, 0.05, weight), temperature=0.3, iterations=1)
        return (mrf.stereo(noisy, right, (0, 11), energy).disparity - truth).abs().mean()

    (before := error(weight)).backward()
    assert weight.grad < 0 and noisy.grad.abs().sum() > 0
    assert error(weight.detach() - 0.3 * weight.grad.sign()) < 0.7 * before


def test_segments_are_connected_regions_of_one_colour():
    picture = torch.full((3, 20, 30), 60.0)
    picture[:, :, 10:14] = 180
    found = mrf.segments(picture + torch.randn(1, 20, 30, generator=seeded()))
    assert found.unique().tolist() == [0, 10, 14] and (found == found[0]).all()


def test_a_jump_follows_the_edge_of_a_segment_where_the_data_are_silent():
    left, right = torch.full((2, 1, 24, 48), 70.0)
    left[..., 30:], right[..., 26:] = 170, 170
    left[..., :8] = right[..., :8] = texture(24, 8)
    left[..., 42:] = right[..., 38:44] = texture(24, 6, seed=1)
    found = mrf.stereo(left, right, (0, 5)).disparity
    assert found[:, 10:24].abs().max() < 1 and (found[:, 31:] - 4).abs().max() < 1


@pytest.mark.parametrize(
    "call",
    [
        lambda a: mrf.stereo(a, a[..., 1:]),
        lambda a: mrf.stereo(a[0], a[0]),
        lambda a: mrf.stereo(a.numpy(), a),
        lambda a: mrf.stereo(a, a, (4, 2)),
        lambda a: mrf.stereo(a, a, (40, 50)),
        lambda a: mrf.motion(a, a, reach=0),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(DmvcError):
        call(texture(8, 8))
