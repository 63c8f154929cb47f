"""Flows: a shift for every cell of 4x4 pixels, [..., 2, rows, columns], with x and y in pixels."""

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.transform.constants import constant
from dmvc_torch.transform.dct import BLOCK
from dmvc_torch.transform.resampling import resize

CELL = 4
_TIE = 1e-6  # far above float64's rounding, and far below any difference that matters


def follow(planes: Tensor, flow: Tensor, region: Region, scale: int = 1, mode: str = "bicubic") -> Tensor:
    """Whole planes [..., channels, H, W], seen along a region's flow [..., 2, rows, columns].

    With a scale, the planes and the result are smaller than the flow's picture by that factor.
    """
    grid = places(flow, region, planes.shape[-2:], scale)
    stack = planes.reshape(-1, *planes.shape[-3:])
    seen = functional.grid_sample(
        stack, grid.view(-1, *grid.shape[-3:]).movedim(1, 3), mode, "border", align_corners=False
    )
    return seen.view(*planes.shape[:-2], *seen.shape[-2:])


def places(flow: Tensor, region: Region, size: tuple[int, ...], scale: int) -> Tensor:
    """Where a region's pixels lie in planes of this size, which run from -1 to 1: [..., 2, H / scale, W / scale]."""
    side = BLOCK // scale
    y, x = (
        (2 * torch.arange(first * side, (first + count) * side, dtype=flow.dtype, device=flow.device) + 1) / whole - 1
        for first, count, whole in zip((region.top, region.left), (region.rows, region.columns), size, strict=True)
    )
    unit = constant(tuple(2 / (scale * whole) for whole in size[::-1]), flow)
    grid = resize(flow * unit.view(2, 1, 1), (len(y), len(x)))
    grid[..., 0, :, :] += x
    grid[..., 1, :, :] += y[:, None]
    return grid


def least(cost: Tensor) -> Tensor:
    """Find the cheapest candidate of cost [..., candidates, rows, columns]. Ties go to the first, on any machine."""
    order = torch.arange(cost.shape[-3], dtype=cost.dtype, device=cost.device).view(-1, 1, 1)
    return (cost + _TIE * order).min(-3).indices
