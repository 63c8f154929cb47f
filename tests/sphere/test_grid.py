import math

import pytest
import torch

from dmvc_torch.sphere import area_weights, directions, resize, sample
from dmvc_torch.sphere.blur import blur
from dmvc_torch.sphere.grid import integrate, to_angles

DOUBLE = torch.zeros((), dtype=torch.float64)


def smooth(rays):
    x, y, z = rays.unbind(-1)
    return x + 2 * y * z - z + x * y


@pytest.mark.parametrize("rows", [3, 16, 41])
def test_the_pixels_cover_the_sphere_once(rows):
    assert float(area_weights(rows, DOUBLE).sum()) * 2 * rows == pytest.approx(4 * math.pi)


def test_the_axes_are_x_to_the_right_y_forward_and_z_up():
    rays = directions(64)
    assert torch.allclose(rays[[32, 32, 0], [96, 64, 5]], torch.eye(3), atol=0.03)
    assert integrate(rays[..., 2].square()) == pytest.approx(4 * math.pi / 3, rel=1e-3)


def test_samples_are_right_across_the_seam_and_at_the_poles():
    places = torch.tensor([[0, 0, 1], [0, 0, -1], [0.01, -0.02, 1], [0, -1, 0], [1e-3, -1, 0.3], [-1e-3, -1, 0.3]])
    rays = places / places.norm(dim=-1, keepdim=True)
    assert torch.allclose(sample(smooth(directions(48))[None], 3 * places)[0], smooth(rays), atol=0.015)


def test_a_pole_has_finite_gradients():
    pole = torch.tensor([0.0, 0.0, 1.0], requires_grad=True)
    sum(to_angles(pole)).backward()
    assert pole.grad.isfinite().all()


@pytest.mark.parametrize(("before", "after"), [(96, 24), (24, 60), (50, 33)])
def test_resizing_leaves_no_seam(before, after):
    resized = resize(smooth(directions(before)), after, 2 * after)
    assert (resized - smooth(directions(after))).abs().max() < 4e-3


def test_a_blur_has_its_width_in_radians_at_any_latitude():
    rays = directions(96, DOUBLE)
    for row in (48, 16):
        spot = torch.zeros_like(rays[..., 0])
        spot[row, 0] = 1
        blurred = blur(spot, 0.08)
        squared_distance = (rays - rays[row, 0]).square().sum(-1)
        assert integrate(blurred * squared_distance) / integrate(blurred) == pytest.approx(2 * 0.08**2, rel=0.05)
