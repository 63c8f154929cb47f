"""The pose of two panoramas from their matched rays: the eight-point method in RANSAC, and then Gauss-Newton steps."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from dmvc_torch.errors import DmvcError
from dmvc_torch.sphere.epipolar import Pose, turn

_SAMPLES, _AT_ONCE, _POLISHED, _STEPS = 6000, 1000, 6, 12
_TOLERANCE = 1.0  # pixels from an epipolar circle
_LEAST_MATCHES, _LEAST_SHARE = 25, 0.15  # that fit. Unrelated panoramas of train/ reach 6
_MOVED, _LEAST_MOVED = 1.0, 0.15  # so many pixels of parallax, in this share of the matches, tell a baseline
_CARRIER_BELOW = -0.5  # the z of rays that may see the camera's own tripod or carrier


class UnrelatedError(DmvcError):
    """Two panoramas share nothing."""


class OnlyTurnedError(DmvcError):
    """Two panoramas were taken at one place."""

    rotation: Tensor


@dataclass(frozen=True)
class RelativePose:
    """A second camera at the distance 1 from a first, and what supports that."""

    pose: Pose
    fitting: Tensor  # bool [matches]
    depths: Tensor  # [2, matches]: from each camera; NaN where the parallax is too small to tell


def relative_pose(first: Tensor, second: Tensor, pixel: float) -> RelativePose:
    """Find the pose from rays [matches, 3] in float64, of which many may be wrong. pixel: their precision."""
    free = ((first - second).norm(dim=1) > _MOVED * pixel) | (first[:, 2] > _CARRIER_BELOW)
    if free.sum() < _LEAST_MATCHES:
        raise UnrelatedError(f"only {int(free.sum())} of their features match")
    a, b, tolerance = first[free], second[free], _TOLERANCE * pixel
    poses = [_refined(_decomposed(each, a, b, tolerance), a, b, tolerance) for each in _candidates(a, b, tolerance)]
    pose = max(poses, key=lambda each: float(_support(_distances(_essential(each), a, b), tolerance)))
    depths, parallax = _triangulated(pose, first, second)
    near = free & (_distances(_essential(pose), first, second).abs() < 2 * tolerance)
    moved = parallax > _MOVED * pixel
    if 2 * (near & moved & (depths < 0).all(0)).sum() > (near & moved).sum():
        pose, depths = Pose(pose.rotation, -pose.translation), -depths
    fitting = near & ((depths > 0).all(0) | ~moved)
    enough = max(_LEAST_MATCHES, _LEAST_SHARE * len(a))
    rotation, still = _turn_alone(a, b, _MOVED * pixel)
    if still >= max(enough, (1 - _LEAST_MOVED) * int(fitting.sum())):
        (error := OnlyTurnedError("the camera only turned between them")).rotation = rotation
        raise error
    if fitting.sum() < enough:
        raise UnrelatedError(f"only {int(fitting.sum())} of their {len(a)} matches fit one pose")
    return RelativePose(pose, fitting, depths.where(fitting & moved, torch.nan))


def _draws(count: int, size: int, samples: int) -> Tensor:
    return torch.randint(count, (samples, size), generator=torch.Generator().manual_seed(0))


def _candidates(first: Tensor, second: Tensor, tolerance: float) -> Tensor:
    """Return the best essential matrices [n, 3, 3] from random samples: first @ matrix @ second is 0."""
    rows = (first[:, :, None] * second[:, None]).flatten(1)[_draws(len(first), 8, _SAMPLES)]
    left, _, right = torch.linalg.svd(torch.linalg.eigh(rows.mT @ rows).eigenvectors[..., 0].view(-1, 3, 3))
    matrices = left[..., :2] @ right[..., :2, :]
    support = [_support(_distances(each, first, second), 3 * tolerance) for each in matrices.split(_AT_ONCE)]
    return matrices[torch.cat(support).topk(_POLISHED).indices]


def _essential(pose: Pose) -> Tensor:
    return torch.linalg.cross(pose.translation[:, None].expand(3, 3), pose.rotation, dim=0)


def _distances(matrix: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Approximate each match's signed angle to its epipolar circles, [..., matches], as Sampson does."""
    here, there = second @ matrix.mT, first @ matrix
    return (first * here).sum(-1) * (here.square().sum(-1) + there.square().sum(-1) + 1e-6).rsqrt()


def _support(distances: Tensor, tolerance: float) -> Tensor:
    return (1 - (distances / tolerance).square()).clamp(min=0).sum(-1)


def _decomposed(matrix: Tensor, first: Tensor, second: Tensor, tolerance: float) -> Pose:
    """Of a matrix's four poses, choose that which has most points in front of both cameras."""
    left, _, right = torch.linalg.svd(matrix)
    quarter = matrix.new_tensor([[0, -1, 0], [1, 0, 0], [0, 0, 1]]) * torch.linalg.det(left @ right)
    near = _distances(matrix, first, second).abs() < 3 * tolerance
    poses = [Pose(left @ each @ right, sign * left[:, 2]) for each in (quarter, quarter.T) for sign in (1, -1)]
    return max(poses, key=lambda each: int((_triangulated(each, first[near], second[near])[0] > 0).all(0).sum()))


def _triangulated(pose: Pose, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Return the depths [2, matches] at which the rays pass nearest, and the sine of the angle between them."""
    second = second @ pose.rotation.T
    cosine, along_first, along_second = (first * second).sum(1), first @ pose.translation, second @ pose.translation
    square = (1 - cosine.square()).clamp(min=1e-12)
    depths = torch.stack([along_first - cosine * along_second, cosine * along_first - along_second]) / square
    return depths, square.sqrt()


def _refined(pose: Pose, first: Tensor, second: Tensor, tolerance: float) -> Pose:
    """Lower Cauchy's loss of the distances, whose width shrinks to half of the tolerance."""
    for step in range(_STEPS):
        rotation, translation = pose.rotation, pose.translation
        turned = second @ rotation.T
        here, there = (torch.linalg.cross(translation[None], each) for each in (turned, first))
        scale = (here.square().sum(1) + there.square().sum(1) + 1e-6).rsqrt()[:, None]
        error = (first * here).sum(1, keepdim=True) * scale
        by_direction = torch.linalg.cross(turned, first)
        by_direction -= (by_direction @ translation)[:, None] * translation
        jacobian = torch.cat([torch.linalg.cross(there, turned), by_direction], 1) * scale
        weighted = jacobian / (1 + (error / (tolerance * max(0.5, 3 * 0.7**step))).square()).square()
        change = -torch.linalg.solve(weighted.T @ jacobian + 1e-6 * torch.eye(6), weighted.T @ error)[:, 0]
        pose = Pose(turn(change[:3]) @ rotation, normalize(translation + change[3:], dim=0))
    return pose


def _turn_alone(first: Tensor, second: Tensor, tolerance: float) -> tuple[Tensor, int]:
    """Find the rotation that explains most matches with no baseline, and their number."""

    def fitted(products: Tensor) -> Tensor:
        left, _, right = torch.linalg.svd(products)
        left[..., 2] *= torch.linalg.det(left @ right)[..., None]
        return left @ right

    products = first[:, :, None] * second[:, None]
    rotations = fitted(products[_draws(len(first), 2, 300)].sum(1))
    fitting = (second @ rotations.mT - first).norm(dim=-1) < tolerance
    rotation = fitted(products[fitting[fitting.sum(1).argmax()]].sum(0))
    return rotation, int(((second @ rotation.T - first).norm(dim=-1) < tolerance).sum())
