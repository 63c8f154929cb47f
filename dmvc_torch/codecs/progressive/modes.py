"""The peaks of a posterior of shifts, as flows with a sub-pixel shift for every pixel."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.sideinfo.posterior import Match
from dmvc_torch.transform.dct import BLOCK


@dataclass(frozen=True)
class Modes:
    flow: Tensor  # [modes, 2, H, W]: x and y in pixels
    mass: Tensor  # [modes, rows, columns]: the posterior around each peak
    peak: Tensor  # [modes, rows, columns]: its candidate


def find_modes(match: Match, count: int, own: Tensor | None = None) -> Modes:
    """Each block's strongest peaks, each with the candidates within a pixel of it.

    A peak's flow is interpolated between the block and the neighbours that have mass at the same shifts, so it
    follows a slanted surface and does not cross a depth edge. own: see `neighbour_prior`.
    """
    posterior, window = match.posterior, match.window
    _, rows, columns = posterior.shape
    device = posterior.device
    shifts = window.shifts(posterior)
    reach_y, reach_x = (window.fineness * (size > 1) for size in window.shape)
    steps = torch.cartesian_prod(*(torch.arange(-r, r + 1, device=device) for r in (reach_y, reach_x)))[..., None, None]
    around = torch.arange(-1, 2, device=device)
    row = (torch.arange(rows, device=device) + around[:, None]).clamp(0, rows - 1)
    column = (torch.arange(columns, device=device) + around[:, None]).clamp(0, columns - 1)
    neighbours = (row[:, None, :, None] * columns + column[None, :, None, :]).view(9, 1, rows, columns)

    left = posterior if own is None else posterior + (own - 1)
    peaks, masses, moments = [], [], []
    for _ in range(count):
        peak = left.max(0).indices
        y, x = peak // window.shape[1] + steps[:, 0], peak % window.shape[1] + steps[:, 1]
        inside = (y >= 0) & (y < window.shape[0]) & (x >= 0) & (x < window.shape[1])
        near = torch.where(inside, y * window.shape[1] + x, peak)
        if own is not None:
            inside = inside & (own.flatten()[near] > 0)
            near = torch.where(inside, near, peak)
        places = near * (rows * columns) + neighbours  # [9, near, rows, columns]
        weight = posterior.flatten().index_select(0, places.flatten()).view(places.shape) * inside + 1e-12
        peaks.append(peak)
        masses.append((left.gather(0, near) * inside).sum(0))
        moments.append(torch.stack([weight.sum(1), *((weight * shifts[near, axis]).sum(1) for axis in (0, 1))]))
        left = left.scatter(0, near, 0)
    per_pixel = _interpolation(posterior) @ torch.stack(moments).flatten(-2)  # [modes, 3, 64, blocks]
    flow = (per_pixel[:, 1:] / per_pixel[:, :1]).view(count, -1, rows, columns)
    return Modes(functional.pixel_shuffle(flow, BLOCK), torch.stack(masses), torch.stack(peaks))


def _interpolation(like: Tensor) -> Tensor:
    """Bilinear weights, [64 pixels, 9 blocks]."""
    pixel = (torch.arange(BLOCK, dtype=like.dtype, device=like.device) + 0.5) / BLOCK - 0.5
    block = torch.arange(-1, 2, dtype=like.dtype, device=like.device)
    line = (1 - (pixel[:, None] - block).abs()).clamp(min=0)
    return torch.kron(line, line)
