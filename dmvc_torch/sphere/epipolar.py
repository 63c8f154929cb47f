"""Two cameras: their pose, and which atoms can show the same feature."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.precision import any_float
from dmvc_torch.sphere.atoms import Atoms

# The mean over an atom's envelope of any cubic in (u, v) is its mean over these points.
ENVELOPE_POINTS = ((1.0, 0.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0))
AT_EPIPOLE = 1e-8


@dataclass(frozen=True)
class Pose:
    """A second camera in the frame of a first: its point p is the first's point rotation @ p + translation.

    rotation: [..., 3, 3]. translation: [..., 3]. The leading dimensions broadcast with those of the atoms.
    """

    rotation: Tensor
    translation: Tensor

    @staticmethod
    def of(x: float, y: float, z: float, yaw: float = 0.0, pitch: float = 0.0, roll: float = 0.0) -> "Pose":
        """From metres and degrees, in float64. Yaw turns left about z, then pitch looks up, then roll leans right."""
        if not all(map(math.isfinite, (x, y, z, yaw, pitch, roll))):
            raise DmvcError("a pose holds NaN or infinity")
        angles = torch.tensor([pitch, roll, yaw], dtype=torch.float64).deg2rad()
        about_x, about_y, about_z = turn(angles.diag())
        return Pose(about_z @ about_x @ about_y, angles.new_tensor([x, y, z]))

    def apply(self, change: Callable[[Tensor], Tensor]) -> "Pose":
        return Pose(change(self.rotation), change(self.translation))

    def to(self, like: Tensor) -> "Pose":
        return self.apply(lambda values: values.to(like))

    def widen(self, dimensions: int) -> "Pose":
        """Add dimensions of size 1 after the pose's own leading ones, for broadcasting."""
        shape = (*self.translation.shape[:-1], *[1] * dimensions)
        return Pose(self.rotation.reshape(*shape, 3, 3), self.translation.reshape(*shape, 3))

    @any_float
    def inverse(self) -> "Pose":
        return Pose(self.rotation.mT, -rotate(self.rotation.mT, self.translation))

    @any_float
    def seen_from(self, other: "Pose") -> "Pose":
        """Express this camera in the frame of another. Both are given in one frame."""
        back = other.rotation.mT
        return Pose(back @ self.rotation, rotate(back, self.translation - other.translation))

    @any_float
    def angles(self) -> Tensor:
        """Yaw, pitch and roll in degrees, [..., 3], as `of` takes them."""
        yaw = torch.atan2(-self.rotation[..., 0, 1], self.rotation[..., 1, 1])
        rest = turn(torch.nn.functional.pad(-yaw[..., None], (2, 0))) @ self.rotation
        pitch, roll = torch.atan2(rest[..., 2, 1], rest[..., 1, 1]), torch.atan2(rest[..., 0, 2], rest[..., 0, 0])
        return torch.stack([yaw, pitch, roll], dim=-1).rad2deg()

    @any_float
    def angles_to(self, other: "Pose") -> Tensor:
        """The degrees by which another pose differs in its rotation and in its direction, [..., 2]."""
        other = other.to(self.rotation)
        cosines = ((self.rotation * other.rotation).sum((-2, -1)) - 1) / 2, _dot(self.epipole, other.epipole)
        return torch.stack(cosines, -1).clamp(-1, 1).acos().rad2deg()

    @property
    def epipole(self) -> Tensor:
        """Where the first camera sees the second, [..., 3]."""
        scaled = self.translation / self.translation.abs().amax(-1, keepdim=True)  # no square over- or underflows
        return scaled / scaled.norm(dim=-1, keepdim=True)


def turn(vector: Tensor) -> Tensor:
    """The rotations [..., 3, 3] about vectors [..., 3] by their length in radians."""
    x, y, z = vector.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.linalg.matrix_exp(torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3)))


def rotate(rotation: Tensor, vector: Tensor) -> Tensor:
    return torch.einsum("...ij,...j->...i", rotation, vector)


def point_distance(first: Tensor, second: Tensor, pose: Pose) -> Tensor:
    """The squared sine of the angle from each of two directions [..., 3] to the other's epipolar plane; their mean."""
    epipole, back = pose.epipole, pose.rotation.mT
    normal = rotate(back, torch.linalg.cross(*torch.broadcast_tensors(epipole, first)))
    cosines = _dot(epipole, first), _dot(rotate(back, epipole), second)
    here, there = (0.5 / (1 - cosine.square()).clamp(min=AT_EPIPOLE) for cosine in cosines)
    return _dot(normal, second).square() * (here + there)


def disparity(first: Tensor, second: Tensor, pose: Pose) -> Tensor:
    """The angle between two directions along their epipolar circle: 0 at infinity, and negative for no real point."""
    cosines = _dot(pose.epipole, first), _dot(rotate(pose.rotation.mT, pose.epipole), second)
    here, there = (cosine.clamp(-1, 1).acos() for cosine in cosines)
    return there - here


@any_float
def epipolar_distance(first: Atoms, second: Atoms, pose: Pose) -> Tensor:
    """Compute the paper's D_E: how far atoms of two cameras lie from each other's epipolar circles.

    It is a mean over the atoms' envelope, for the points that their transform pairs. A Gaussian has no orientation by
    which to pair points, so only its centre counts.

    Args:
        first: Atoms of the first camera, [...].
        second: Atoms of the second, in a shape that broadcasts.
        pose: Of the second camera.

    Returns:
        Squared radians, [...].

    Example:
        >>> from dmvc_torch import sphere
        >>> above, below = (sphere.Atoms.of(polar, 0.0, 0.0, 8.0, 8.0, True) for polar in (1.5, 1.6))
        >>> float(sphere.epipolar_distance(above, below, sphere.Pose.of(0, 0, 0.2))) < 1e-6
        True
    """
    own = first.polar.new_tensor(ENVELOPE_POINTS)
    pose = pose.to(own)
    ranks = (pose.rotation.dim() - 2, pose.translation.dim() - 1, len(first.shape), len(second.shape))
    here, there = (_points_first(each.points(own), max(ranks)) for each in (first, second))
    upright, turned = (point_distance(each, there, pose).mean(0) for each in (here, here.roll(2, 0)))
    centres = point_distance(first.centre(), second.centre(), pose)
    return torch.where(first.gaussian | second.gaussian, centres, torch.minimum(upright, turned))


@any_float
def jacobian(first: Atoms, second: Atoms) -> Tensor:
    """Compute J of eq. 6: the first atom's area over the second's. A feature's coefficients differ by 1 / sqrt(J).

    Args:
        first: Atoms [...].
        second: Atoms in a shape that broadcasts.

    Returns:
        The ratios, [...].

    Example:
        >>> from dmvc_torch import sphere
        >>> float(sphere.jacobian(sphere.Atoms.of(1.5, 0, 0, 4.0, 2.0), sphere.Atoms.of(1.5, 0, 0, 8.0, 4.0)))
        4.0
    """
    return second.across * second.along / (first.across * first.along)


@any_float
def shape_coherence(first: Atoms, second: Atoms) -> Tensor:
    """Compute the paper's mu: the inner product of two atoms moved to one place, on the tangent plane.

    Args:
        first: Atoms [...].
        second: Atoms in a shape that broadcasts.

    Returns:
        Values from 0 to 1, [...].

    Example:
        >>> from dmvc_torch import sphere
        >>> atom = sphere.Atoms.of(1.5, 0.0, 0.0, 4.0, 2.0)
        >>> round(float(sphere.shape_coherence(atom, atom)), 3)
        1.0
    """
    return _overlap(first, second).abs() * (_overlap(first, first) * _overlap(second, second)).rsqrt()


def _points_first(points: Tensor, dimensions: int) -> Tensor:
    """[..., points, 3] to [points, so many dimensions, 3]. Short dimensions lead in memory, which is much faster."""
    padded = points[(None,) * (dimensions + 2 - points.dim())]
    return padded.movedim((-1, -2), (0, 1)).contiguous().movedim(0, -1)


def _overlap(first: Atoms, second: Atoms) -> Tensor:
    """Compute the inner product up to a constant. Under the product of the envelopes, the two u are jointly normal."""
    angle = second.orientation - first.orientation
    cos, sin = angle.cos(), angle.sin()
    a, b, c, d = first.across.square(), first.along.square(), second.across.square(), second.along.square()
    determinant = a * b + c * d + cos.square() * (a * d + b * c) + sin.square() * (a * c + b * d)
    own = a * (b + c * sin.square() + d * cos.square()) / determinant * ~first.gaussian  # twice the variance of u
    other = c * (d + a * sin.square() + b * cos.square()) / determinant * ~second.gaussian
    shared = a * c * ((b + d) * cos / determinant).square() * ~(first.gaussian | second.gaussian)
    return ((1 - own) * (1 - other) + 2 * shared) * determinant.rsqrt()


def _dot(first: Tensor, second: Tensor) -> Tensor:
    (a, b, c), (x, y, z) = first.unbind(-1), second.unbind(-1)
    return (a * x).addcmul(b, y).addcmul(c, z)
