"""The references, warped to the coded view and trusted as far as they agree with the atoms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric.approximation import Approximation
from dmvc_torch.codecs.geometric.pairing import MOST_PAIRED, Pairing
from dmvc_torch.codecs.geometric.refinement import Geometry, refine
from dmvc_torch.codecs.geometric.sweep import sweep, sweep_rows
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.sphere.grid import sample

# Constants were tuned on rendered rooms.
_FIRST_PARALLAX, _FIRST_SPREAD = 0.07, 0.05  # before any atom
_SPREAD = 1.2  # three samples of the parallax this many deviations apart have about its variance
_SHADING, _CONTRAST_WINDOW = 24.0, 48.0  # pixels
_MISFIT_WINDOW, _MISFIT = 1.9, 0.18  # pixels, and the share of the sketch's detail at which trust halves
_SURPLUS_SMOOTHING, _SURPLUS_WINDOW, _SURPLUS = 1.0, 1.25, 0.36
_LEAST_UNCERTAINTY = 0.02
_GAINS = (0.25, 4.0)


@dataclass(frozen=True)
class Reference:
    """One reference on the grid, less the coded mean."""

    picture: Tensor  # [channels, rows, 2 * rows]
    seen: Tensor  # [1, rows, 2 * rows]
    pose: Pose  # as given
    pairing: Pairing

    def first_geometry(self) -> Geometry:
        ones = torch.ones_like(self.seen[0])
        return Geometry(self.pose, _FIRST_PARALLAX * ones, _FIRST_SPREAD * ones)

    def paired(self, approximation: Approximation) -> tuple[Tensor, Tensor]:
        """The parallax and its weight, from the strongest atoms' pairs."""
        atoms, coordinates = approximation.atoms[:MOST_PAIRED], approximation.coordinates[:, :MOST_PAIRED]
        return self.pairing.parallax(atoms, coordinates, sweep_rows(self.seen.shape[1]))

    def fit(self, approximation: Approximation, before: Geometry, paired: tuple[Tensor, Tensor]) -> Geometry:
        """Estimate the parallax and the pose: from the atoms' pairs, then by the sweep, then by Gauss-Newton steps."""
        luma = self.picture[:1] * _gain(approximation, sample(self.picture[:1], before.rays()))
        return refine(approximation, luma, self.pose, before.pose, sweep(approximation, luma, before.pose, paired))


@dataclass(frozen=True)
class Warp:
    """What the warped references add to the atoms."""

    residual: Tensor  # [channels, rows, 2 * rows], orthogonal to the atoms and not yet weighted by trust
    uncertainty: Tensor  # [rows, 2 * rows]: the variance of its error, relative to that of the sketch
    shares: Tensor  # [references, rows, 2 * rows]: their trust, which sums to at most 1

    def picture(self, approximation: Approximation) -> Tensor:
        return approximation.complete(self.residual * self.shares.sum(0))


def warp(approximation: Approximation, references: Sequence[Reference], geometries: Sequence[Geometry]) -> Warp:
    if not references:
        return Warp(
            torch.zeros_like(approximation.picture),
            torch.full_like(approximation.coverage, math.inf),
            approximation.picture[:0],
        )
    each = [
        _warp_one(approximation, reference, geometry)
        for reference, geometry in zip(references, geometries, strict=True)
    ]
    residuals, precisions = map(torch.stack, zip(*each, strict=True))
    total = precisions.sum(0)
    weights = precisions / total
    return Warp((weights[:, None] * residuals).sum(0), 1 / total, precisions / (1 + total))


def _warp_one(approximation: Approximation, reference: Reference, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """Warp one reference. Returns its residual beyond the atoms, and the precision of that."""
    offsets = geometry.spread * _SPREAD * geometry.spread.new_tensor([-1, 0, 1])[:, None, None]
    rays = geometry.rays(offsets)
    warped, seen = sample(reference.picture, rays).mean(1), sample(reference.seen, rays[1], "bilinear")[0]
    warped = warped * _gain(approximation, warped[:1])
    error = (approximation.picture - warped) * approximation.coverage * seen
    if approximation.coordinates.numel():
        error = (error - approximation.blur(error, _SHADING)) * approximation.coverage * seen
    misfit = approximation.span.project(error)
    residual = misfit - error
    # Where the atoms measure an error, there is more. And a strong surplus is wrong, or the camera would have sent it.
    # Only luma is judged, so that another white balance costs no trust.
    measured = approximation.blur(misfit[0].square(), _MISFIT_WINDOW) / (_MISFIT * approximation.detail) ** 2
    strong = approximation.blur(approximation.blur(residual[0], _SURPLUS_SMOOTHING).square(), _SURPLUS_WINDOW)
    uncertainty = measured.clamp(min=0) + (strong / (_SURPLUS * approximation.detail) ** 2).square()
    return residual, (seen + 1e-6) / (uncertainty + _LEAST_UNCERTAINTY)


def _gain(approximation: Approximation, luma: Tensor) -> Tensor:
    """The contrast of the coded view over that of a warped reference, by their coordinates. It is 1 without atoms."""
    both = torch.cat([approximation.picture[:1], luma]) * approximation.coverage
    own, other = approximation.span.coordinates(both - approximation.blur(both, _CONTRAST_WINDOW))
    prior = (approximation.detail * approximation.pixel) ** 2
    return (((own * other).sum() + prior) / (other.square().sum() + prior)).clamp(*_GAINS)
