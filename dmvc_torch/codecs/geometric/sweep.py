"""A first parallax for every direction: try walls and floors at all distances, and let neighbours vote.

Parallax is the baseline over the depth, so no scale is needed. Constants were tuned on rendered rooms.
"""

import math

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric.approximation import Approximation, pool
from dmvc_torch.codecs.geometric.refinement import rays_at
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.sphere.grid import directions, resize, sample

_WALL_ANGLE, _FLOOR_ANGLE = 0.75, 0.95  # the largest disparities, in radians
_WALL_SPREAD = 0.5  # the nearer the walls, the further apart
_WALL_PENALTY, _FLOOR_PENALTY = 5.0, 3.5  # nats against each unit of parallax
_SMOOTHING, _SHADING = 1.0, 20.0  # pixels: finer differences are not in the atoms, and coarser ones are the lighting
_NOISE = 0.12  # of the sketch's detail
_TEXTURE_ALLOWANCE = 0.25
_WINDOWS = ((3.0, 10.0), (12.0, 20.0))  # pixels, and weight
_VOTES, _VOTE_WINDOW, _VOTE_WEIGHT, _DISSENT = 3, 10.0, 1.7, 0.003
_PAIR_WEIGHT, _PAIR_HALF, _PAIR_ERROR = 2.0, 0.1, 2.0


def sweep_rows(rows: int) -> int:
    return (rows + 3) // 4


def sweep(
    approximation: Approximation, luma: Tensor, pose: Pose, paired: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """The mean and the variance of the parallax, on a grid of `sweep_rows`.

    luma: the reference's [1, rows, 2 * rows]. paired: the parallax from the atoms' pairs, and its weight.
    """
    coverage = pool(approximation.coverage[None])
    rays = directions(coverage.shape[1], luma)
    parallax, log_prior = _surfaces(rays, approximation.pixel)
    warped = sample(approximation.blur(luma, _SMOOTHING), rays_at(pose, parallax), "bilinear")
    both = torch.cat([resize(approximation.picture[:1], *rays.shape[:2]), warped[0]]).mul_(coverage)
    both = both.sub_(approximation.blur(both, _SHADING)).mul_(coverage / (_NOISE * approximation.detail))
    # Any texture differs from the sketch, which has little. Taking part of that off keeps smooth warps from winning.
    cost = pool(_robust(both[1:] - both[:1]).sub_(_robust(both[1:]), alpha=_TEXTURE_ALLOWANCE))
    parallax = pool(parallax)

    evidence = log_prior - sum(weight * approximation.blur(cost, pixels) for pixels, weight in _WINDOWS)
    apart = (parallax - paired[0]) / (_PAIR_ERROR * approximation.pixel)
    evidence -= _PAIR_WEIGHT * paired[1] / (paired[1] + _PAIR_HALF) * _robust(apart)
    posterior = evidence.softmax(0)
    for _ in range(_VOTES):
        votes = approximation.blur(posterior, _VOTE_WINDOW).clamp(min=0)
        votes = 0.6 * votes + 0.2 * (votes.roll(1, 0) + votes.roll(-1, 0))
        posterior = (evidence + _VOTE_WEIGHT * (votes + _DISSENT).log()).softmax(0)
    mean = (posterior * parallax).sum(0)
    return mean, (posterior * (parallax - mean).square()).sum(0)


def _robust(error: Tensor) -> Tensor:
    """Cauchy's loss."""
    return error.square().add_(1).log_()


def _surfaces(rays: Tensor, pixel: float) -> tuple[Tensor, Tensor]:
    """Upright cylinders, then level planes, about a pixel of disparity apart: [surfaces, H, W], with log priors."""
    pixel = max(pixel, math.pi / 128)  # a finer grid is left to the refinement
    steps = torch.arange(0, _FLOOR_ANGLE, pixel, dtype=rays.dtype, device=rays.device)[:, None, None]
    walls = steps + _WALL_SPREAD * steps.square()
    walls, floors = walls[walls[:, 0, 0] < _WALL_ANGLE].tan(), steps[1:].tan()
    parallax = torch.cat([walls * rays[..., :2].norm(dim=-1), floors * rays[..., 2].abs()])
    return parallax, -torch.cat([_WALL_PENALTY * walls, _FLOOR_PENALTY * floors])
