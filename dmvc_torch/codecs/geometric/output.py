"""The decoded picture and its disparities, at the size that was coded."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.geometric.model import Model
from dmvc_torch.codecs.geometric.panoramas import from_channels, shrink, stretch_mask, to_channels
from dmvc_torch.codecs.geometric.refinement import Geometry
from dmvc_torch.codecs.geometric.syntax import AtomFields
from dmvc_torch.sphere.grid import directions, resize, sample, to_angles
from dmvc_torch.transform.dct import BLOCK

_FINEST, _MOST_ROWS = 4, 1024  # times the grid's rows: the parallax is too rough to place finer detail
_OFFSETS = (-0.55, 0.0, 0.55)  # of the parallax, in deviations; the best on rendered rooms


def draw(model: Model, fields: AtomFields, references: Sequence[Tensor], height: int, width: int) -> Tensor:
    """uint8 [C, height, width]. Detail that is finer than the grid comes from the references alone."""
    approximation = model.approximation
    planes, rows = model.warp.picture(approximation), len(approximation.coverage)
    planes += fields.mean.to(planes)[:, None, None]
    if fields.mask is not None:  # so that the unseen does not bleed in
        seen = approximation.coverage
        planes = planes.lerp(
            approximation.blur(planes * seen, 1) / approximation.blur(seen, 1).clamp(min=1e-6), 1 - seen
        )
    if references and height > rows:
        fine = min(height, _FINEST * rows, _MOST_ROWS)
        planes = resize(planes.float(), fine, 2 * fine)
        for reference, geometry, share in zip(references, model.geometries, model.warp.shares, strict=True):
            planes += resize(share.float(), fine, 2 * fine) * _detail(reference, geometry, fine)
    pixels = from_channels(planes.float())
    image = torch.stack([resize(each, height, width).round_().clamp_(0, 255).byte() for each in pixels])
    return image if fields.mask is None else image * stretch_mask(fields.mask.to(image.device), height, width)


def _detail(reference: Tensor, geometry: Geometry, rows: int) -> Tensor:
    """What the grid lacks of a reference, warped. Where the parallax is uncertain, its samples cancel."""
    grid = len(geometry.parallax)
    planes = to_channels(shrink(reference, rows).float())
    planes -= resize(resize(planes, grid, 2 * grid), rows, 2 * rows)
    parallax, spread = (resize(each.float(), rows, 2 * rows) for each in (geometry.parallax, geometry.spread))
    fine = Geometry(geometry.pose.to(planes), parallax, spread)
    return torch.stack([sample(planes, fine.rays(offset * spread), "bilinear") for offset in _OFFSETS]).mean(0)


def by_block(model: Model, height: int, width: int) -> tuple[Tensor, Tensor]:
    """Each block's shift into each reference, in the picture's pixels, and the references' shares."""
    like, blocks = model.approximation.coverage, (-(-height // BLOCK), -(-width // BLOCK))
    if not model.geometries:
        return like.new_zeros(0, 2, *blocks).float(), like.new_zeros(0, *blocks).float()
    rays = torch.stack([geometry.rays() for geometry in model.geometries])
    down, across = map(torch.sub, to_angles(rays), to_angles(directions(len(like), like)))
    shifts = torch.stack([((across / math.tau + 0.5) % 1 - 0.5) * width, down / math.pi * height], dim=1)
    disparity, share = (
        functional.interpolate(each.float(), blocks, mode="nearest-exact")
        for each in (shifts, model.warp.shares[:, None])
    )
    return disparity, share[:, 0]
