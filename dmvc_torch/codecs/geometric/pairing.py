"""Pairing atoms with the reference's by the shape and epipolar constraints (Tošić and Frossard, eq. 2 and 3)."""

import math

import torch
from torch import Tensor

from dmvc_torch.sphere.atoms import Atoms
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.epipolar import Pose, disparity, jacobian, point_distance, rotate, shape_coherence
from dmvc_torch.sphere.grid import directions

MOST_PAIRED = 64  # atoms of each view; for weaker ones, the warp says more than a partner

# The constraints are soft, so that a near miss still counts for something. All constants are from rendered rooms.
_LEAST_COHERENCE = 0.5  # the paper's s
_OFF_CIRCLE, _OFF_CIRCLE_PER_SIZE = 1.0, 0.15  # its kappa: in pixels, and as a share of the atom's length
_USUAL_DISPARITY, _BEHIND = 0.15, 0.03  # radians
_COEFFICIENT_SPREAD = 0.4  # relative
_LARGEST_COST = 300.0  # nats; it keeps exp from its slow denormal results


class Pairing:
    """The strongest atoms of one reference, turned to the coded camera's axes."""

    def __init__(self, atoms: Atoms, coefficients: Tensor, dictionary: Dictionary, rows: int, pose: Pose) -> None:
        kept = coefficients.any(0)
        self._atoms, self._coefficients = atoms[kept].rotated(pose.rotation.T), coefficients[:, kept]
        self._dictionary, self._rows = dictionary, rows
        upright = torch.eye(3, dtype=pose.rotation.dtype, device=pose.rotation.device)
        self._pose = Pose(upright, rotate(pose.rotation.T, pose.epipole))

    def support(self, candidates: Tensor, coefficients: Tensor) -> Tensor:
        """How well the reference's atoms pair with each candidate, summed over them: 0 for none, 1 for a sure one.

        candidates: numbers [atoms, forms, positions]. coefficients: [channels, atoms].
        """
        forms, positions = (self._dictionary.atoms(part, self._rows) for part in (candidates[..., 0], candidates[:, 0]))
        shape = self._alike(forms[..., None], coefficients[:, :, None, None])
        return shape @ self._on_circle(positions.centre()[..., None, :]).mT

    def parallax(self, atoms: Atoms, coefficients: Tensor, rows: int) -> tuple[Tensor, Tensor]:
        """The disparity map from the pairs' transforms, as baseline over depth, and its weight: [rows, 2 * rows]."""
        rays = directions(rows, coefficients)
        fit = self._alike(atoms[:, None], coefficients[..., None]) * self._on_circle(atoms.centre()[:, None])
        if not fit.numel():
            return torch.zeros_like(rays[..., 0]), torch.zeros_like(rays[..., 0])
        weight, partner = fit.max(1)
        other = self._atoms[partner]
        local = rays.view(-1, 3) @ atoms.projection().mT
        own = (local[..., :2] / (1 + local[..., 2:]).clamp(min=1e-9)).nan_to_num().clamp(-6, 6)
        # Half a turn leaves an atom as it is, so take the transform that turns least. Gaussians do not turn.
        frame = atoms.frame()
        cos, sin = ((other.frame()[:, axis] * frame[:, 0]).sum(-1) for axis in (0, 1))
        angle = torch.where(other.gaussian, torch.atan2(sin, cos), math.pi * (cos < 0))[:, None]
        u, v = own.unbind(-1)
        there = other.points(torch.stack([u * angle.cos() - v * angle.sin(), u * angle.sin() + v * angle.cos()], -1))
        sine = (1 - (there @ self._pose.epipole).square()).clamp(min=1e-2).sqrt()
        found = disparity(there, rays.view(-1, 3), self._pose).sin() / sine
        # An atom fixes the disparity as far as it is narrow along the epipolar circle.
        sharpness = (atoms.projection()[:, :2] @ self._pose.epipole).square().sum(-1) * (math.pi / self._rows) ** 2
        weight = (weight * sharpness)[:, None] * own.square().sum(-1).div(-2).exp() * (local[..., 2] > 0)
        total = weight.sum(0)
        return ((weight * found).sum(0) / (total + 1e-9)).view(rows, -1), total.view(rows, -1)

    def _alike(self, atoms: Atoms, coefficients: Tensor) -> Tensor:
        """The shape constraint, and eq. 7 for the coefficients. The last dimension is over the reference's atoms."""
        coherence = ((shape_coherence(self._atoms, atoms) - _LEAST_COHERENCE) / (1 - _LEAST_COHERENCE)).clamp(min=0)
        known = self._coefficients.view(len(coefficients), *[1] * (coefficients.dim() - 2), -1)
        expected = known * jacobian(self._atoms, atoms).rsqrt()
        if atoms.tables is not None:  # a step pairs only with a step, and half a turn negates it
            odd = self._atoms.odd()
            coherence = coherence * (odd == atoms.odd())
            expected = expected.where(~odd | ((atoms.orientation - self._atoms.orientation).cos() > 0), -expected)
        misfit = (coefficients - expected).square().sum(0) / expected.square().sum(0)
        return coherence * (misfit / (-2 * _COEFFICIENT_SPREAD**2)).exp()

    def _on_circle(self, centres: Tensor) -> Tensor:
        """The epipolar constraint, for directions [..., 1, 3]."""
        here = self._atoms.centre()
        length = 1 / torch.minimum(self._atoms.across, self._atoms.along)
        slack = _OFF_CIRCLE * math.pi / self._rows + _OFF_CIRCLE_PER_SIZE * length
        apart = disparity(here, centres, self._pose)
        angle = (centres[..., 0, :] @ here.T).clamp_(-1, 1).acos_()
        cost = (
            point_distance(here, centres, self._pose).div_(2 * slack.square()).add_(angle, alpha=1 / _USUAL_DISPARITY)
        )
        behind = apart.clamp(max=0).div_(_BEHIND + slack)
        return cost.addcmul_(behind, behind).clamp_(max=_LARGEST_COST).neg_().exp_()
