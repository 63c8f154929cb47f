"""Shifted blocks of a reference, in the transform domain.

A shift (x, y) says that the target's pixel at p matches the reference's at p + (x, y).
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.transform.dct import BANDS, BLOCK, basis

_LOBES = 3  # of the Lanczos kernel that interpolates fractional shifts


@dataclass(frozen=True)
class Region:
    """A rectangle of blocks."""

    top: int
    left: int
    rows: int
    columns: int

    def halved(self) -> "Region":
        """The same area of a plane at half the size. Regions begin on even blocks."""
        return Region(self.top // 2, self.left // 2, -(-self.rows // 2), -(-self.columns // 2))

    def of_blocks(self, values: Tensor) -> Tensor:
        return values[..., self.top : self.top + self.rows, self.left : self.left + self.columns]

    def of_pixels(self, planes: Tensor) -> Tensor:
        top, left = self.top * BLOCK, self.left * BLOCK
        return planes[..., top : top + self.rows * BLOCK, left : left + self.columns * BLOCK]


@dataclass(frozen=True)
class Window:
    """All shifts in a rectangle, both ends included, in units of 1 / `fineness` pixel. x varies fastest."""

    x: tuple[int, int] = (0, 0)
    y: tuple[int, int] = (0, 0)
    fineness: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.y[1] - self.y[0] + 1, self.x[1] - self.x[0] + 1

    def shifts(self, like: Tensor) -> Tensor:
        """[candidates, 2]: x and y in pixels."""
        y, x = (torch.arange(low, high + 1, dtype=like.dtype, device=like.device) for low, high in (self.y, self.x))
        return torch.cartesian_prod(y, x).flip(1) / self.fineness

    def refined(self, factor: int) -> "Window":
        """The same rectangle with more candidates per pixel."""
        (left, right), (top, bottom) = self.x, self.y
        return Window((left * factor, right * factor), (top * factor, bottom * factor), self.fineness * factor)

    def halved(self) -> "Window":
        """The same candidates in a plane at half the size."""
        return Window(self.x, self.y, self.fineness * 2)


class Candidates:
    """The overcomplete DCT of a reference [channels, H, W], at every place where a window moves a region's blocks.

    Neighbouring blocks share most places, so the table is far smaller than blocks times candidates.
    Outside the reference, its border repeats. Differentiable in the reference. With a stride, only
    every stride-th block takes part, down and across.
    """

    def __init__(
        self,
        reference: Tensor,
        region: Region,
        window: Window,
        bands: int = BANDS,
        stride: int = 1,
        pixel_domain: bool = False,
    ) -> None:
        self.window = window
        lines, down = _blocks_along(
            reference.mT, range(region.top, region.top + region.rows, stride), window.y, window.fineness
        )
        lines = lines.permute(0, 2, 3, 1)  # [channels, places down, 8, W]
        patches, across = _blocks_along(
            lines, range(region.left, region.left + region.columns, stride), window.x, window.fineness
        )
        pixels = patches.permute(0, 2, 4, 1, 3)  # [channels, 8, 8, places down, places across]
        self._table = basis(reference, pixel_domain)[:bands] @ pixels.reshape(len(reference), BANDS, -1)
        place = down[:, None, :, None] * patches.shape[-2] + across[None, :, None, :]
        self._place = place.flatten(0, 1)  # [candidates, rows, columns]

    def coefficients(self, bands: slice, chosen: Tensor | None = None) -> Tensor:
        """[channels, bands, candidates, rows, columns], of all candidates or those in chosen [k, rows, columns]."""
        place = self._place if chosen is None else self._place.gather(0, chosen)
        table = self._table[:, bands]
        rows = [row.index_select(0, place.flatten()) for row in table.flatten(0, 1)]  # faster than one gather
        return torch.stack(rows).view(*table.shape[:2], *place.shape)


def _blocks_along(values: Tensor, blocks: range, shifts: tuple[int, int], fineness: int) -> tuple[Tensor, Tensor]:
    """Runs of 8 samples along the last dimension, [..., places, 8], and the place of each [shift, block]."""
    starts = np.arange(shifts[0], shifts[1] + 1)[:, None] + np.array(blocks) * BLOCK * fineness
    places, place = np.unique(starts, return_inverse=True)
    origin, end = int(places[0]) // fineness, int(places[-1]) // fineness + BLOCK
    phases = [
        _interpolate(values, origin, end, phase / fineness)
        for phase in range(fineness if (places % fineness).any() else 1)
    ]
    whole, phase = np.divmod(places[:, None] - origin * fineness, fineness)
    index = torch.tensor(phase * (end - origin) + whole + np.arange(BLOCK)).to(values.device)
    samples = torch.cat(phases, dim=-1)
    runs = samples.gather(-1, index.flatten().expand(*samples.shape[:-1], -1)).unflatten(-1, index.shape)
    return runs, torch.tensor(place.reshape(starts.shape), dtype=torch.int32).to(values.device)


def _interpolate(values: Tensor, first: int, end: int, fraction: float) -> Tensor:
    """Samples of the last dimension at first + fraction, ..., end - 1 + fraction."""
    index = torch.arange(first - _LOBES + 1, end + _LOBES, device=values.device).clamp(0, values.shape[-1] - 1)
    padded = values.gather(-1, index.expand(*values.shape[:-1], -1))
    if fraction == 0:
        return padded[..., _LOBES - 1 : -_LOBES]
    distances = np.arange(1 - _LOBES, _LOBES + 1) - fraction
    weights = np.sinc(distances) * np.sinc(distances / _LOBES)
    result = values.new_zeros(*values.shape[:-1], end - first)
    for tap, weight in enumerate(weights / math.fsum(weights)):
        result.add_(padded[..., tap : tap + end - first], alpha=float(weight))
    return result
