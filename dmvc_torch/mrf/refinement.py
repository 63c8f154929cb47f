"""Fractions of a pixel: Gauss-Newton steps on a smooth field of shifts."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.transform.resampling import gradient, is_inside, pixel_places, pool, read_at, resize


@dataclass(frozen=True)
class Stiffness:
    cell: int  # pixels that share a shift
    weight: float
    edge: float  # pixels from cell to cell, beyond which the field bends more easily
    noise: float  # grey levels
    steps: int
    sweeps: int


_DAMPING = 0.05
_LONGEST_STEP = 1.0  # pixels; the pictures are linear only so far
_BRIGHTNESS_CELL = 8  # pixels over which the pictures' difference in brightness is taken


def refine(
    first: Tensor, second: Tensor, shift: Tensor, vertical: bool, stiffness: Stiffness, keep: bool = False
) -> Tensor:
    """Better shifts [B, 2, H, W] from first into second, [B, C, H, W]. With keep, only the change is made smooth."""
    first, second = (each.mean(1, keepdim=True) for each in (first, second))
    size, axes, own_slope = first.shape[-2:], 1 + vertical, gradient(first[:, 0])
    field = pool(shift[:, :axes], stiffness.cell) * (not keep)
    rest = shift - functional.pad(resize(field, size), (0, 0, 0, 0, 0, 2 - axes))
    for _ in range(stiffness.steps):
        places = pixel_places(first) + shift
        seen = read_at(second, places, "bicubic")
        inside = is_inside(places, size)
        error = (first - seen) * inside
        error = error - resize(pool(error.clamp(-24, 24), _BRIGHTNESS_CELL), size)
        slope = (own_slope + gradient(seen[:, 0]))[:, :axes] / 2
        weighted = slope * (inside / (stiffness.noise**2 + error.square()))
        terms = [weighted * slope, weighted * error, *([weighted[:, :1] * slope[:, 1:]] if vertical else [])]
        field = field + _step(field, [pool(each, stiffness.cell) * stiffness.cell for each in terms], stiffness)
        shift = rest + functional.pad(resize(field, size), (0, 0, 0, 0, 0, 2 - axes))
    return shift


def _step(field: Tensor, terms: list[Tensor], stiffness: Stiffness) -> Tensor:
    """Jacobi sweeps. terms: the diagonal of each cell's normal equations, their right side, and any other entry."""
    diagonal, pull, *mixed = terms
    across, down = (
        stiffness.weight / (1 + field.diff(dim=dim).square().sum(1, keepdim=True) / stiffness.edge**2)
        for dim in (-1, -2)
    )
    ties = [
        functional.pad(*each)
        for each in ((across, (1, 0)), (across, (0, 1)), (down, (0, 0, 1, 0)), (down, (0, 0, 0, 1)))
    ]
    own = diagonal + _DAMPING
    pull, diagonal = pull + own * field, own + sum(ties)
    if mixed:
        pull = pull + mixed[0] * field.flip(1)
        determinant = diagonal.prod(1, keepdim=True) - mixed[0].square()
        direct, crossed = diagonal.flip(1) / determinant, -mixed[0] / determinant
    moved = field
    for _ in range(stiffness.sweeps):
        padded, total = functional.pad(moved, (1, 1, 1, 1)), pull
        around = padded[..., 1:-1, :-2], padded[..., 1:-1, 2:], padded[..., :-2, 1:-1], padded[..., 2:, 1:-1]
        for tie, neighbour in zip(ties, around, strict=True):
            total = torch.addcmul(total, tie, neighbour)
        moved = torch.addcmul(direct * total, crossed, total.flip(1)) if mixed else total / diagonal
    return (moved - field).clamp(-_LONGEST_STEP, _LONGEST_STEP)
