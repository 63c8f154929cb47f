"""The references, warped to the coded view and trusted as far as they agree with the atoms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric.pairing import MOST_PAIRED, Pairing
from dmvc_torch.codecs.geometric.refinement import Geometry, refine
from dmvc_torch.codecs.geometric.sketch import Sketch
from dmvc_torch.codecs.geometric.sweep import sweep, sweep_rows
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.sphere.grid import sample

# Constants were tuned on rendered rooms.
_FIRST_PARALLAX, _FIRST_SPREAD = 0.07, 0.05  # before any atom
_SPREAD = 1.2  # three samples of the parallax this many deviations apart have about its variance
_SHADING, _CONTRAST_WINDOW = 24.0, 48.0  # pixels
_MISFIT_WINDOW, _MISFIT = 1.9, 0.18  # pixels, and the share of the sketch's detail at which trust halves
_SURPLUS_SMOOTHING, _SURPLUS_WINDOW, _SURPLUS = 1.0, 1.25, 0.36
_LEAST_DOUBT = 0.02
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

    def fit(self, sketch: Sketch, before: Geometry) -> Geometry:
        """From the pairs' transforms, by way of the sweep, to a refined parallax and pose."""
        paired = self.pairing.parallax(
            sketch.atoms[:MOST_PAIRED], sketch.coordinates[:, :MOST_PAIRED], sweep_rows(self.seen.shape[1])
        )
        luma = self.picture[:1] * _gain(sketch, sample(self.picture[:1], before.rays()))
        return refine(sketch, luma, self.pose, before.pose, sweep(sketch, luma, before.pose, paired))


@dataclass(frozen=True)
class Warp:
    """What the references say beyond the atoms."""

    surplus: Tensor  # [channels, rows, 2 * rows], orthogonal to the atoms and not yet weighted by trust
    doubt: Tensor  # [rows, 2 * rows]: the variance of its error, relative to that of the sketch
    shares: Tensor  # [references, rows, 2 * rows]: their trust, which sums to at most 1

    def picture(self, sketch: Sketch) -> Tensor:
        return sketch.complete(self.surplus * self.shares.sum(0))


def warp(sketch: Sketch, references: Sequence[Reference], geometries: Sequence[Geometry]) -> Warp:
    if not references:
        return Warp(torch.zeros_like(sketch.picture), torch.full_like(sketch.coverage, math.inf), sketch.picture[:0])
    each = [_warp_one(sketch, reference, geometry) for reference, geometry in zip(references, geometries, strict=True)]
    surpluses, odds = map(torch.stack, zip(*each, strict=True))
    total = odds.sum(0)
    weights = odds / total
    return Warp((weights[:, None] * surpluses).sum(0), 1 / total, odds / (1 + total))


def _warp_one(sketch: Sketch, reference: Reference, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """The surplus, and the odds that it is right."""
    offsets = geometry.spread * _SPREAD * geometry.spread.new_tensor([-1, 0, 1])[:, None, None]
    rays = geometry.rays(offsets)
    warped, seen = sample(reference.picture, rays).mean(1), sample(reference.seen, rays[1], "bilinear")[0]
    warped = warped * _gain(sketch, warped[:1])
    error = (sketch.picture - warped) * sketch.coverage * seen
    if sketch.coordinates.numel():
        error = (error - sketch.blur(error, _SHADING)) * sketch.coverage * seen
    misfit = sketch.span.project(error)
    surplus = misfit - error
    # Where the atoms measure an error, there is more. And a strong surplus is wrong, or the camera would have sent it.
    # Only luma is judged, so that another white balance costs no trust.
    measured = sketch.blur(misfit[0].square(), _MISFIT_WINDOW) / (_MISFIT * sketch.detail) ** 2
    strong = sketch.blur(sketch.blur(surplus[0], _SURPLUS_SMOOTHING).square(), _SURPLUS_WINDOW)
    doubt = measured.clamp(min=0) + (strong / (_SURPLUS * sketch.detail) ** 2).square()
    return surplus, (seen + 1e-6) / (doubt + _LEAST_DOUBT)


def _gain(sketch: Sketch, luma: Tensor) -> Tensor:
    """The contrast of the coded view over that of a warped reference, by their coordinates. It is 1 without atoms."""
    both = torch.cat([sketch.picture[:1], luma]) * sketch.coverage
    own, other = sketch.span.coordinates(both - sketch.blur(both, _CONTRAST_WINDOW))
    prior = (sketch.detail * sketch.pixel) ** 2
    return (((own * other).sum() + prior) / (other.square().sum() + prior)).clamp(*_GAINS)
