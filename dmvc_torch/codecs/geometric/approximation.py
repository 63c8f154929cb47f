"""The approximation of a panorama by the atoms that are verified so far."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric.span import Span
from dmvc_torch.sphere.atoms import Atoms
from dmvc_torch.sphere.blur import blur
from dmvc_torch.sphere.runs import footprints_of


@dataclass(frozen=True)
class Approximation:
    """The atoms and their sum. Pictures are float64 [channels, rows, 2 * rows], less the coded mean."""

    atoms: Atoms
    span: Span
    coordinates: Tensor  # [channels, atoms]
    picture: Tensor
    coverage: Tensor  # [rows, 2 * rows]: 1 where the camera sees
    detail: float  # the atoms still to come are weaker than this, in grey levels on one pixel

    @staticmethod
    def of(atoms: Atoms, coordinates: Tensor, coverage: Tensor, weakest: float) -> "Approximation":
        rows = len(coverage)
        span = Span(footprints_of(atoms, rows, coverage))
        return Approximation(atoms, span, coordinates, span.picture(coordinates), coverage, weakest * rows / math.pi)

    @property
    def pixel(self) -> float:
        """The height of a pixel, in radians."""
        return math.pi / len(self.coverage)

    def blur(self, picture: Tensor, pixels: float) -> Tensor:
        """Blur a picture on this grid or a coarser one by so many of this grid's pixels."""
        return blur(picture, pixels * self.pixel)

    def complete(self, estimate: Tensor) -> Tensor:
        """The atoms, plus an estimate's projection on their orthogonal complement."""
        return self.picture + (estimate - self.span.project(estimate)) * self.coverage


def pool(picture: Tensor) -> Tensor:
    """[n, H, 2 * H] at half the rows, rounded up."""
    rows = (picture.shape[-2] + 1) // 2
    if picture.shape[-2] % 2 == 0:  # the same, in a third of the time
        pairs = picture[..., ::2, :] + picture[..., 1::2, :]
        return (pairs[..., ::2] + pairs[..., 1::2]).div_(4)
    return torch.nn.functional.adaptive_avg_pool2d(picture, (rows, 2 * rows))
