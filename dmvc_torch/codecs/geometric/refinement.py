"""Gauss-Newton steps on the parallax and the pose together, until the warped reference agrees with the atoms.

The parallax is a Gaussian process around the sweep's result, on a coarse grid. Constants were tuned on rendered rooms.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric.approximation import Approximation
from dmvc_torch.sphere.epipolar import Pose, turn
from dmvc_torch.sphere.grid import area_weights, directions, resize, sample

_NODE_ROWS = 20
_SMOOTHINGS = (2.5, 1.4, 0.8)  # pixels, for each step
_LEAST_SPREAD, _REACH, _FAR_SHARE = 0.5, 0.2, 0.3  # of the process: pixels, radians, and a part with thrice the reach
_TURN_ERROR, _EPIPOLE_ERROR = math.radians(1.5), math.radians(3)  # of a rig's given pose
_SHADING, _NOISE_WINDOW = 12.0, 3.0  # pixels
_WEIGHT, _NOISE = 0.08, 0.1  # of a pixel, as its neighbours' errors are like its own; and of the sketch's detail
_MISFIT_WEIGHT, _MISFIT_NOISE = 0.024, 0.03  # the same for the part of the error that the atoms measure
_SPANNED = 0.1  # about the share of the warp's slope that the atoms span
_CERTAINTY_WINDOW, _CERTAINTY = 5.0, 4.0
_NUDGE = 1e-5  # for differences


@dataclass(frozen=True)
class Geometry:
    """The decoder's estimate of one reference's pose and parallax."""

    pose: Pose
    parallax: Tensor  # [rows, 2 * rows], for each direction of the coded view
    spread: Tensor  # its standard deviation

    def rays(self, offset: Tensor | float = 0.0) -> Tensor:
        """Where the reference sees each pixel's point, [..., rows, 2 * rows, 3], for a parallax that much higher."""
        return rays_at(self.pose, self.parallax + offset)


def rays_at(pose: Pose, parallax: Tensor) -> Tensor:
    """Where the reference sees points with a parallax [..., rows, 2 * rows]. The three axes lead in memory."""
    own = pose.rotation @ directions(parallax.shape[-2], parallax).view(-1, 3).T
    rays = torch.addcmul(own[:, None], parallax.reshape(-1, own.shape[1]), pose.epipole[:, None, None])
    return rays.view(3, *parallax.shape).movedim(0, -1)


def refine(
    approximation: Approximation, luma: Tensor, given: Pose, pose: Pose, first: tuple[Tensor, Tensor]
) -> Geometry:
    """luma: the reference's [1, rows, 2 * rows]. pose: the best so far. first: the sweep's mean and variance."""
    rows = luma.shape[1]
    nodes = _Nodes(min(_NODE_ROWS, len(first[0])), rows, luma)
    start, variance = (resize(each, nodes.rows, 2 * nodes.rows).flatten() for each in first)
    spread = (variance.clamp(min=0) + (_LEAST_SPREAD * approximation.pixel) ** 2).sqrt()
    covariance = nodes.correlation().mul_(spread[:, None]).mul_(spread)
    stiffness = luma.new_tensor([_TURN_ERROR] * 3 + [_EPIPOLE_ERROR] * 3) ** -2
    parallax = start
    for smoothing in _SMOOTHINGS:
        geometry = Geometry(pose, nodes.up(parallax), spread)
        slopes, weight, pull = _linearise(approximation, luma, geometry, smoothing)
        # A node's row of the normal equations is summed onto its diagonal.
        coupling = nodes.down(weight * slopes[0] * slopes)
        precision, coupling = coupling[0], coupling[1:]
        targets = torch.cat([(nodes.down(pull * slopes[0]) + precision * (parallax - start))[None], coupling]).T
        responses = _solve(covariance, precision, targets)
        moves = slopes[1:].flatten(1)
        matrix = (moves * weight.flatten()) @ moves.T - coupling @ responses[:, 1:] + stiffness.diag()
        vector = (
            moves @ pull.flatten() - coupling @ (start - parallax + responses[:, 0]) - stiffness * _gap(pose, given)
        )
        step = torch.linalg.solve(matrix, vector)
        parallax = start + responses[:, 0] - responses[:, 1:] @ step
        pose = Pose(turn(step[:3]) @ pose.rotation, pose.epipole + step[3:])
    certainty = (
        _CERTAINTY * approximation.blur(precision.view(nodes.rows, -1), _CERTAINTY_WINDOW).clamp(min=0).flatten()
    )
    return Geometry(pose, nodes.up(parallax), nodes.up((spread**-2 + certainty).rsqrt()))


def _linearise(
    approximation: Approximation, luma: Tensor, geometry: Geometry, smoothing: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The warp's slopes [7, H, W] by parallax, turn and epipole; each pixel's weight; and its weighted error."""
    rays, epipole, parallax = geometry.rays().movedim(-1, 0), geometry.pose.epipole[:, None, None], geometry.parallax
    nudges = torch.nn.functional.pad(_NUDGE * torch.eye(3, dtype=rays.dtype, device=rays.device), (1, 0))
    (samples,) = sample(luma, (rays[:, None] + nudges[..., None, None]).movedim(0, -1))
    warped, gradient = samples[0], (samples[1:] - samples[0]) / _NUDGE
    along = (gradient * epipole).sum(0, keepdim=True)
    by_turn = torch.linalg.cross(rays - parallax * epipole, gradient, dim=0)
    slopes = torch.cat([along, by_turn, parallax * (gradient - along * epipole)])

    error = (approximation.picture[0] - warped) * approximation.coverage
    error = (error - approximation.blur(error, _SHADING)) * approximation.coverage
    errors = torch.stack([approximation.blur(error, smoothing), approximation.span.project(error)])
    floors = (errors.new_tensor([_NOISE, _MISFIT_NOISE]) * approximation.detail).square()[:, None, None]
    area = area_weights(len(error), error) / approximation.pixel**2 * approximation.coverage
    dense, measured = area / (floors + approximation.blur(errors.square(), _NOISE_WINDOW).clamp(min=0))
    weight = _WEIGHT * dense + _MISFIT_WEIGHT * _SPANNED * measured
    return (
        approximation.blur(slopes, smoothing),
        weight,
        _WEIGHT * dense * errors[0] + _MISFIT_WEIGHT * measured * errors[1],
    )


def _solve(covariance: Tensor, precision: Tensor, targets: Tensor) -> Tensor:
    """(covariance^-1 + diag(precision))^-1 @ targets, by Woodbury's identity."""
    inner = covariance.clone()
    inner.diagonal().add_(1 / precision.clamp(min=1e-30))
    factor, spread = torch.linalg.cholesky(inner.T), covariance @ targets  # LAPACK works on columns
    half = torch.linalg.solve_triangular(factor, spread, upper=False)
    return spread - covariance @ torch.linalg.solve_triangular(factor.T, half, upper=True)


def _gap(pose: Pose, given: Pose) -> Tensor:
    """The small turn and the step of the epipole that lead from the given pose to this one."""
    skew = pose.rotation @ given.rotation.T
    skew = (skew - skew.T) / 2
    return torch.cat([torch.stack([skew[2, 1], skew[0, 2], skew[1, 0]]), pose.epipole - given.epipole])


class _Nodes:
    """A coarse grid, interpolated linearly. Its values are flat, [..., nodes]."""

    def __init__(self, rows: int, fine_rows: int, like: Tensor) -> None:
        self.rows, self._like = rows, like
        coarse, fine = (torch.arange(2 * count, dtype=like.dtype, device=like.device) for count in (rows, fine_rows))
        place = ((fine + 0.5) * rows / fine_rows - 0.5)[:, None]
        self._down = (1 - (place[:fine_rows].clamp(0, rows - 1) - coarse[:rows]).abs()).clamp(min=0)
        self._across = (1 - ((place - coarse + rows) % (2 * rows) - rows).abs()).clamp(min=0)

    def up(self, values: Tensor) -> Tensor:
        return self._down @ values.unflatten(-1, (self.rows, -1)) @ self._across.T

    def down(self, pictures: Tensor) -> Tensor:
        """The adjoint of `up`."""
        return (self._down.T @ pictures @ self._across).flatten(-2)

    def correlation(self) -> Tensor:
        """[nodes, nodes]. It depends on two nodes' rows, and on how many columns lie between them."""
        rays, columns = directions(self.rows, self._like), 2 * self.rows
        apart = (rays[:, None, :1] - rays).norm(dim=-1) / _REACH
        first = (1 + apart) * (-apart).exp() + _FAR_SHARE * (apart / -3).exp()
        shifted = first.repeat(1, 1, 2).unfold(2, columns, 1)[:, :, 1:].flip(2)
        return shifted.transpose(1, 2).reshape(self.rows * columns, -1)
