"""Rendered stereo clips with depth: a rig that moves among textured planes, such as ground, walls and cut-outs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.learning.synthetic.clips import walk
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.transform.resampling import pixel_places, pool

_FINE = 2  # frames are rendered at this multiple of their size, so that they alias as a camera's do
_LEVELS = 4  # of a texture's pyramid


@dataclass(frozen=True)
class _Plane:
    """In units of the baseline, with x to the right, y down and z ahead."""

    origin: Tensor  # [frames, 3]
    axes: Tensor  # [2, 3]
    extent: float  # of a cut-out, from its origin; infinite for ground and walls


def render_drive(texture: Callable[[], Tensor], size: tuple[int, int], frames: int, rng: Rng) -> Tensor:
    """[2 cameras, frames, H, W] in 0..255, the left camera first. texture() gives a float picture [1, h, w]."""
    height, width = (_FINE * side for side in size)
    focal, near = _FINE * rng.log_uniform(200, 750), rng.log_uniform(7, 40)
    centre = torch.tensor([width * rng.uniform(0, 1), height * rng.uniform(0.25, 0.7)]).view(2, 1, 1)
    across = (pixel_places(torch.empty(height, width)) - centre) / focal
    rays = torch.cat([across, torch.ones(1, height, width)]).flatten(1)
    speed = near * rng.choice([0, *[rng.log_uniform(0.01, 0.1)] * 2, *[rng.uniform(0.06, 0.22)] * 4])
    heading = torch.tensor([rng.gauss(0, 0.03), rng.gauss(0, 0.01), rng.choice([1, 1, 1, 1, -1])])
    heading = heading if rng.happens(0.8) else rng.noise(3) / 6
    time = torch.arange(frames)[:, None] - (frames - 1.0)
    turns = walk(frames, rng, 3) * torch.tensor([0.5, 1, 0.4]) * rng.log_uniform(0.0003, 0.012)
    skew = torch.linalg.cross(torch.eye(3)[None], turns[:, None].expand(-1, 3, -1))
    rotations = torch.linalg.matrix_exp(skew).repeat(2, 1, 1)
    places = (speed * heading * time).repeat(2, 1)
    places[frames:] += rotations[frames:, :, 0]
    top, bottom = float(across[1, 0, 0]), float(across[1, -1, 0])
    planes = _surroundings(near, bottom, frames, rng)
    for _ in range(rng.randint(3, 9)):
        depth, turn = near * rng.log_uniform(1, 8), rng.gauss(0, 0.6)
        origin = depth * torch.tensor([float(across[0, 0, rng.randrange(width)]), rng.uniform(top, bottom / 2), 1])
        velocity = rng.noise(3) * torch.tensor([0.012, 0.003, 0.04]) * depth * rng.happens(0.2)
        axes = torch.tensor([[math.cos(turn), 0, math.sin(turn)], [0, 1, rng.gauss(0, 0.1)]])
        planes.append(_Plane(origin + velocity * time, axes, depth * rng.log_uniform(15, 90) * _FINE / focal))
    colours, nearest = torch.zeros(2 * frames, height, width), torch.full((2 * frames, height, width), torch.inf)
    for plane in planes:
        frame = torch.cat([plane.axes, torch.linalg.cross(*plane.axes)[None]])
        eye = (places - plane.origin.repeat(2, 1)) @ frame.T
        along = (frame @ rotations @ rays).unflatten(2, (height, width))
        depth = (-eye[:, 2, None, None] / along[:, 2]).nan_to_num(0, 0, 0).clamp(-1e5, 1e5)
        spots = torch.addcmul(eye[:, :2, None, None], along[:, :2], depth[:, None])
        shown = (depth > 0) & (depth < nearest) & (spots.abs().amax(1) < plane.extent)
        if not shown.any():
            continue
        texel = float(depth[shown].quantile(0.15)) / focal * rng.log_uniform(0.5, 1.7)
        spots = spots.movedim(1, 3)[shown]
        footprint = depth[shown] / (focal * texel * along[:, 2][shown].abs().clamp(min=0.01) ** 0.3)
        values = _textured(texture(), spots / texel, footprint) * rng.log_uniform(0.5, 1.5) + rng.gauss(0, 20)
        if math.isfinite(plane.extent):
            is_solid = _solid(spots / plane.extent, plane.extent / texel, rng)
            shown, values = shown.masked_scatter(shown, is_solid), values[is_solid]
        colours, nearest = colours.masked_scatter(shown, values), torch.where(shown, depth, nearest)
    colours = colours.clamp(0, 255)[:, None]
    if rng.happens(0.4):
        return pool(colours, _FINE).view(2, frames, *size)
    return functional.interpolate(colours, size, mode="bicubic", antialias=True).view(2, frames, *size)


def _surroundings(near: float, bottom: float, frames: int, rng: Rng) -> list[_Plane]:
    """A backdrop, and perhaps the ground and walls. bottom: the slope of the lowest ray."""
    right, down, ahead = torch.eye(3)
    found = [(ahead * near * rng.log_uniform(3, 60), right, down)]
    if rng.happens(0.8):
        found.append((down * near * bottom, right, ahead))
    for side in (-1, 1):
        if rng.happens(0.45):
            found.append((right * side * near * rng.uniform(0.5, 2), ahead + right * rng.gauss(0, 0.05), down))
    return [_Plane(origin.expand(frames, 3), torch.stack(axes), math.inf) for origin, *axes in found]


def _textured(picture: Tensor, spots: Tensor, footprint: Tensor) -> Tensor:
    """A picture's values at spots [n, 2], in its pixels, blurred to about their footprint [n]."""
    grid = (2 * spots / torch.tensor(picture.shape[:0:-1]))[None, None]
    level, values = footprint.clamp(1, 2 ** (_LEVELS - 1)).log2(), torch.zeros(len(spots))
    for number in range(_LEVELS):
        if (weight := (1 - (level - number).abs()).relu()).any():
            smaller = pool(picture[None], 2**number)
            values += weight * functional.grid_sample(smaller, grid, "bilinear", "reflection", False).flatten()
    return values


def _solid(spots: Tensor, texels: float, rng: Rng) -> Tensor:
    """Which spots [n, 2], from -1 to 1, belong to a board, a pole, a blob or a bush."""
    if rng.happens(0.4):
        return spots[:, 0].abs() < rng.choice([1, rng.log_uniform(0.02, 0.3)])
    level = 0.7 - spots.square().sum(1)
    for cells, height in ((4, 0.25), (max(4, round(texels / rng.log_uniform(1.5, 6))), rng.choice([0.05, 0.6]))):
        level += (
            height
            * functional.grid_sample(rng.noise(1, 1, cells, cells), spots[None, None], align_corners=True).flatten()
        )
    return level > 0
