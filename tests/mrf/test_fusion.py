"""A slanted, textured plane is ray-traced for both cameras, before and after it moves."""

import math

import pytest
import torch
from scenery import texture

from dmvc_torch import DmvcError, mrf
from dmvc_torch.mrf.rig import to_rectified
from dmvc_torch.transform.resampling import pixel_places, read_at

HEIGHT, WIDTH, FOCAL, CENTRE = 64, 96, 120.0, (47.5, 31.5)
PIXELS = pixel_places(torch.empty(HEIGHT, WIDTH, dtype=torch.float64))
NORMAL, INNER = torch.tensor([0.2, 0.5, 1.0], dtype=torch.float64), (..., slice(10, -10), slice(22, -22))


class Camera:
    def __init__(self, place, distance):
        angle = math.atan2(-place, distance)
        self.place = torch.tensor([place, 0, 0], dtype=torch.float64)
        self.axes = self.place.new_tensor(
            [[math.cos(angle), 0, -math.sin(angle)], [0, 1, 0], [math.sin(angle), 0, math.cos(angle)]]
        )

    def points(self, move=(0, 0, 0)):
        """[H, W, 3]: what each pixel sees of the plane."""
        rays = (
            torch.stack([(PIXELS[0] - CENTRE[0]) / FOCAL, (PIXELS[1] - CENTRE[1]) / FOCAL, 1 + 0 * PIXELS[0]], -1)
            @ self.axes
        )
        return self.place + rays * ((12 + NORMAL @ (NORMAL.new_tensor(move) - self.place)) / (rays @ NORMAL))[..., None]

    def project(self, points):
        x, y, z = ((points - self.place) @ self.axes.T).unbind(-1)
        return torch.stack([FOCAL * x / z + CENTRE[0], FOCAL * y / z + CENTRE[1]])

    def flow(self, move):
        return self.project(self.points() + NORMAL.new_tensor(move)) - PIXELS

    def picture(self, move=(0, 0, 0)):
        on_plane = (self.points(move) - NORMAL.new_tensor(move))[..., :2].movedim(-1, 0)
        return read_at(texture(200, 200).double(), 10 * on_plane + 100, "bicubic")


def scene(distance):
    rig = mrf.Rig() if math.isinf(distance) else mrf.Rig.converging(FOCAL, 1.0, distance, CENTRE)
    left, right = Camera(-0.5, distance), Camera(0.5, distance)
    first, second = to_rectified(rig.left, PIXELS), to_rectified(rig.right, right.project(left.points()))
    assert torch.allclose(first[1], second[1])
    own = (first - second)[:1]
    return rig, left, right, mrf.Rig(rig.left, rig.left).rectify(own, own)[0][0]


@pytest.mark.parametrize("distance", [math.inf, 14, 6])
@pytest.mark.parametrize("move", [(0.3, -0.2, 0), (0.1, 0.1, -1.2)])
def test_fusion_returns_the_true_right_motion(distance, move):
    rig, left, right, disparity = scene(distance)
    depth = left.points()[..., 2]
    approach = depth / (depth + move[2]) if move[2] else None
    assert (mrf.fuse_motion(disparity, left.flow(move), rig, approach) - right.flow(move))[INNER].abs().max() < 0.02


@pytest.mark.parametrize("distance", [math.inf, 10])
def test_fusion_of_fields_that_were_found_in_the_pictures_is_close(distance):
    (rig, left, right, _), move = scene(distance), (0.3, -0.2, 0)
    disparity = mrf.stereo(*rig.rectify(left.picture(), right.picture())).disparity
    fused = mrf.fuse_motion(disparity, mrf.motion(left.picture(), left.picture(move)).flow, rig)
    assert (fused - right.flow(move))[INNER].abs().mean() < 0.06


def test_for_small_moves_the_ratio_is_that_of_equation_10_and_across_its_square():
    rig, left, right, disparity = scene(6)
    x, _, z = right.points().unbind(-1)
    alpha, beta, half = torch.atan2(z, x + 0.5), torch.atan2(z, 0.5 - x), math.atan(0.5 / 6)
    ratio = (alpha + half).sin() * beta.sin() / ((beta + half).sin() * alpha.sin())
    for axis, power in ((0, 2), (1, 1)):
        move = [0.001 * (axis == n) for n in range(3)]
        in_left = read_at(left.flow(move), left.project(right.points()))
        found = mrf.fuse_motion(disparity, left.flow(move), rig)[axis] / in_left[axis]
        assert (found - ratio**power)[INNER].abs().max() < 0.004 < 0.2 * (ratio - 1)[INNER].abs().max()


def test_the_approach_of_a_rig_that_drives_ahead_is_found_despite_a_moving_thing():
    _, left, _, _ = scene(math.inf)
    points = left.points() * (1 + 0.3 * (PIXELS[0] / 7).sin() * (PIXELS[1] / 5).cos())[..., None]
    points[..., 0] += left.place[0] * (1 - points[..., 2] / left.points()[..., 2])
    true = left.project(points + points.new_tensor([0.1, 0, -1.2])) - PIXELS
    flow = true.clone()
    flow[:, 20:40, 30:55] += 6
    rigid, approach = mrf.rigid_motion(FOCAL / points[..., 2], flow)
    assert (rigid - true).abs().max() < 0.05
    assert (approach - points[..., 2] / (points[..., 2] - 1.2)).abs().max() < 0.003


def test_where_points_meet_the_nearer_one_wins_and_gradients_flow():
    disparity, flow = torch.ones(2, 12, 40), torch.zeros(2, 2, 12, 40)
    disparity[..., 20:30], flow[..., 20:30] = 8, 3
    fused = mrf.fuse_motion(disparity, flow.requires_grad_())
    assert (fused[..., 12:22] - 3).abs().max() < 0.01 and fused[..., :11].abs().max() < 0.01
    fused.sum().backward()
    assert flow.grad[..., 20:30].min() > 0.9


@pytest.mark.parametrize(
    "call",
    [
        lambda: mrf.fuse_motion(torch.zeros(4, 4), torch.zeros(2, 4, 5)),
        lambda: mrf.Rig.converging(100, 0, 5, (0, 0)),
        lambda: mrf.Rig.from_cameras(torch.eye(3, 4), torch.eye(3, 4)),
        lambda: mrf.Rig.from_cameras(torch.eye(3, 4), torch.eye(3)),
        lambda: mrf.Rig(left=(0.0,) * 9),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(DmvcError):
        call()
