"""Predicting the right camera's motion from the left camera's and the disparity.

Pictures are [1, C, H, W] and shifts [1, 2, H, W]. All is in float64 or integers, so that no rounding flips a label.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dmvc_torch.mrf.energy import Energy, Robust
from dmvc_torch.mrf.fields import as_shift, both_views, find_span, flow_between
from dmvc_torch.mrf.fusion import follow_points, rigid_motion
from dmvc_torch.mrf.refinement import Stiffness, refine
from dmvc_torch.mrf.rig import Rig, from_rectified, to_rectified
from dmvc_torch.transform import resampling
from dmvc_torch.transform.resampling import gradient, is_inside, pixel_places, read_along, read_at, splat

# Received streams depend on all of these. They were chosen on rendered rigs, for the error of the fused motion.
_ENERGY = Energy(
    pixel=Robust(8.0, 0.1, 0.5),
    pattern=Robust(0.12, 0.05),
    smoothness=Robust(2.0, 0.002),
    across_segments=1.0,
    iterations=2,
)
_FINEST = 1  # decoded frames have too little detail for labels at their full size
_SURVEY_WIDTH, _MOTION_LABELS_PER_PIXEL = 100, 12
_FIELD = Stiffness(cell=4, weight=3.0, edge=0.5, noise=6.0, steps=2, sweeps=12)
_CORRECTION = Stiffness(cell=4, weight=2.5, edge=1.0, noise=8.0, steps=2, sweeps=12)
_RIGID_LEAD, _DECISIVE = 0.35, 0.05  # in the logarithm of the error


@dataclass(frozen=True)
class MatchedPair:
    """Both cameras' frames of one instant, matched."""

    left: Tensor
    disparity: Tensor  # [1, H, W], of the rectified left frame
    confirmed: Tensor  # [1, H, W], 0 where that is occluded
    to_left: Tensor  # for each pixel of the right frame
    seen: Tensor  # [1, 1, H, W], 0 where that is occluded


@dataclass(frozen=True)
class FusedMotion:
    """The predicted geometry of each pixel of the right camera's next frame."""

    flow: Tensor  # into the frame before
    to_left: Tensor
    seen: Tensor  # [1, 1, H, W], from 0 to 1: whether the left camera showed its point
    miss: Tensor  # [1, 1, H, W]: the left frames' difference along their motion, in grey levels


def match_pair(left: Tensor, right: Tensor, rig: Rig) -> MatchedPair:
    first, second = rig.rectify(left, right)
    disparity, occluded = both_views(first, second, find_span(first, second, _ENERGY, _SURVEY_WIDTH), _ENERGY, _FINEST)
    sign = left.new_tensor([-1, 1]).view(2, 1, 1)
    shifts = refine(
        torch.cat([first, second]), torch.cat([second, first]), as_shift(sign * disparity[:, 0]), False, _FIELD
    )
    rectified = to_rectified(rig.right, places := pixel_places(right)[None])
    shift, seen = read_at(torch.cat([shifts[1:], ~occluded[1:]], 1), rectified).split([2, 1], 1)
    to_left = align(right, left, from_rectified(rig.left, rectified + shift) - places)
    return MatchedPair(left, -shifts[:1, 0], (~occluded[0]).to(left.dtype), to_left, seen)


def fuse(before: MatchedPair, left: Tensor, rig: Rig) -> FusedMotion:
    """Predict the right camera's next frame from the earlier pair and the left camera's next frame."""
    size, places = left.shape[-2:], pixel_places(left)
    free = flow_between(before.left, left, None, _ENERGY, _MOTION_LABELS_PER_PIXEL * size.numel(), _FINEST, _FIELD)

    def miss(flow: Tensor) -> Tensor:
        return (read_along(left, flow) - before.left).abs()

    texture = torch.hypot(*gradient(before.left[:, 0]).unbind(1))
    free_miss = miss(free)
    trust = before.confirmed * is_inside(places + free, size)[:, 0] * texture / (texture + 4 + 2 * free_miss[:, 0])
    rigid, approach = rigid_motion(before.disparity, free, rig, trust)
    rigid = align(before.left, left, rigid)
    # Where the rigid move explains the frames as well, it is the safer one: in flat parts, and beyond the border.
    stays = is_inside(places + rigid, size)
    errors = [(_blurred(each * stays) + 1).log() for each in (free_miss, miss(rigid))]
    is_rigid = ((errors[0] - errors[1] + _RIGID_LEAD) / _DECISIVE).sigmoid()
    flow = free.lerp(rigid, is_rigid)
    tracks = follow_points(before.disparity[:, None], flow, rig, 1 + (approach[:, None] - 1) * is_rigid)
    seen = before.confirmed[:, None] * is_inside(places + flow, size)
    carried = torch.cat([tracks.before - tracks.after, places + flow - tracks.after, seen, miss(flow)], 1)
    fused = FusedMotion(*splat(carried, tracks.after, tracks.priority, size).split([2, 2, 1, 1], 1))
    return replace(fused, seen=fused.seen * is_inside(places + fused.to_left, size))


def align(target: Tensor, source: Tensor, shift: Tensor) -> Tensor:
    """The shift from target into source, with a smooth correction."""
    return refine(target, source, shift, True, _CORRECTION, keep=True)


def _blurred(values: Tensor) -> Tensor:
    return resampling.resize(resampling.smooth(resampling.pool(values, 2), 1.0), values.shape[-2:])
