import math

import pytest
import torch
from scenery import seeded

from dmvc_torch import DmvcError
from dmvc_torch.sphere import Atoms, Pose, epipolar_distance, jacobian, shape_coherence
from dmvc_torch.sphere.epipolar import disparity, point_distance
from dmvc_torch.sphere.grid import integrate, to_angles

POSE = Pose.of(0.3, -0.1, 0.2, 40, 10, -25)
POINTS = 3 * torch.randn(50, 3, generator=seeded(), dtype=torch.float64)


def seen(points):
    """The directions of points that are given in the first camera's frame, from both cameras."""
    return [each / each.norm(dim=-1, keepdim=True) for each in (points, (points - POSE.translation) @ POSE.rotation)]


def test_yaw_turns_left_pitch_looks_up_and_roll_leans_right():
    def turned(axis, *angles):
        return Pose.of(0, 0, 0, *angles).rotation[:, axis].round().tolist()

    assert (turned(1, 90), turned(1, 0, 90), turned(2, 0, 0, 90)) == ([-1, 0, 0], [0, 0, 1], [1, 0, 0])
    for angles in ((40, 10, -25), (-170, 90, 30)):
        pose = Pose.of(1, 0, 0, *angles)
        assert torch.allclose(Pose.of(1, 0, 0, *pose.angles().tolist()).rotation, pose.rotation)
    with pytest.raises(DmvcError, match="NaN"):
        Pose.of(0, math.nan, 0)


def test_a_true_correspondence_has_zero_epipolar_distance():
    first, second = seen(POINTS)
    assert point_distance(first, second, POSE).max() < 1e-20
    assert point_distance(second, first, POSE.inverse()).max() < 1e-20
    assert disparity(first, second, POSE).min() > 0
    blobs = [Atoms.of(*to_angles(each), 0.0, 9.0, 9.0, True) for each in (first, second)]
    assert epipolar_distance(*blobs, POSE).max() < 1e-20
    far = Atoms.of(*to_angles(first), POINTS[:, 0], 12.0, 4.0)
    assert epipolar_distance(far, far.rotated(POSE.rotation.T), POSE).max() < 1e-20


def test_the_distance_is_the_squared_angle_off_the_circle_and_sees_shapes():
    def distance(**changes):
        own = {"polar": math.pi / 2, "azimuth": 0.5, "orientation": 0.0, "across": 20.0, "along": 10.0}
        return float(epipolar_distance(Atoms.of(**own), Atoms.of(**own | changes), Pose.of(0, 0, -1)))

    assert distance(azimuth=0.52) == pytest.approx(0.02**2, rel=0.01)
    assert max(distance(across=12.0), distance(orientation=math.pi)) < 1e-10  # a stretch along the circle; no change
    assert distance(along=20.0) == pytest.approx((1 / 10 - 1 / 20) ** 2 / 2, rel=0.02)
    assert distance(orientation=0.5) > 1e-4


def test_shape_coherence_is_the_inner_product_of_centred_atoms():
    orientation, across, along = torch.rand(3, 12, generator=seeded())
    atoms = Atoms.of(1.2, 0.0, 3 * orientation, 6 + 12 * across, 6 + 12 * along, torch.arange(12) > 8)
    pictures = atoms.render(96)
    expected = integrate(pictures[:, None] * pictures).abs()
    assert torch.allclose(shape_coherence(atoms[:, None], atoms), expected, atol=0.01)


def test_the_coefficients_of_one_feature_differ_by_the_jacobian():
    first, second = Atoms.of(1.5, 0.0, 0.3, 8.0, 5.0), Atoms.of(1.2, 0.4, 0.8, 14.0, 9.0)
    atoms = [each.render(128) for each in (first, second)]
    here, there = (integrate(atom * atom / atom.max()) for atom in atoms)  # the feature keeps its brightness
    assert torch.isclose(there, here / jacobian(first, second).sqrt(), rtol=0.02)
