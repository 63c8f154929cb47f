"""Shifted blocks of a reference, in the transform domain.

A shift (x, y) says that the target's pixel at p matches the reference's at p + (x, y).
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.transform.constants import table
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

    def within(self, other: "Window") -> slice:
        """Locate this window's candidates in a window that holds it and lies along the same single axis."""
        first = self.x[0] - other.x[0] + self.y[0] - other.y[0]
        return slice(first, first + max(self.shape))

    def halved(self) -> "Window":
        """The same candidates in a plane at half the size."""
        return Window(self.x, self.y, self.fineness * 2)


@dataclass(init=False, eq=False, repr=False)  # so that `lockstep` finds its table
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
        self.window, self.bands = window, bands
        self._lines = down, across = (
            _Line(range(region.top, region.top + region.rows, stride), window.y, window.fineness),
            _Line(range(region.left, region.left + region.columns, stride), window.x, window.fineness),
        )
        lines = down.runs(reference.mT).permute(0, 2, 3, 1)  # [channels, places down, 8, W]
        pixels = across.runs(lines).permute(0, 2, 4, 1, 3)  # [channels, 8, 8, places down, places across]
        self._table = basis(reference, pixel_domain)[:bands] @ pixels.reshape(len(reference), BANDS, -1)

    def coefficients(self, bands: slice, chosen: Tensor | None = None) -> Tensor:
        """[channels, bands, candidates, rows, columns], of all candidates or those in chosen [k, rows, columns]."""
        down, across = (table(self._table.device, torch.int64, _Line.numbers, line) for line in self._lines)
        down = down * len(_places(self._lines[1])[0])
        if chosen is None:
            place = (down[:, None, :, None] + across[None, :, None, :]).flatten(0, 1)
        else:
            rows, columns = chosen.shape[1:]
            y, x = chosen // len(across), chosen % len(across)
            place = down[..., None].expand(-1, -1, columns).gather(0, y) + across[:, None].expand(-1, rows, -1).gather(
                0, x
            )
        values = self._table[:, bands]
        return values.gather(2, place.flatten().expand(*values.shape[:2], -1)).view(*values.shape[:2], *place.shape)


@dataclass(frozen=True)
class _Line:
    """Where shifted blocks begin along one axis, in units of 1 / fineness pixel."""

    blocks: range
    shifts: tuple[int, int]
    fineness: int

    def numbers(self) -> NDArray[np.intp]:
        """The place of each [shift, block]."""
        return _places(self)[1]

    def runs(self, values: Tensor) -> Tensor:
        """The 8 samples along the last dimension from each place: [..., places, 8]."""
        phases = self.fineness if (_places(self)[0] % self.fineness).any() else 1
        samples = torch.cat([_interpolate(values, *self._ends(), n / self.fineness) for n in range(phases)], dim=-1)
        index = table(values.device, torch.int64, _Line._samples, self)
        return samples.gather(-1, index.flatten().expand(*samples.shape[:-1], -1)).unflatten(-1, index.shape)

    def _ends(self) -> tuple[int, int]:
        places, _ = _places(self)
        return int(places[0]) // self.fineness, int(places[-1]) // self.fineness + BLOCK

    def _samples(self) -> NDArray[np.intp]:
        origin, end = self._ends()
        whole, phase = np.divmod(_places(self)[0][:, None] - origin * self.fineness, self.fineness)
        return phase * (end - origin) + whole + np.arange(BLOCK)


@lru_cache(maxsize=64)
def _places(line: _Line) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    starts = np.arange(line.shifts[0], line.shifts[1] + 1)[:, None] + np.array(line.blocks) * BLOCK * line.fineness
    places, numbers = np.unique(starts, return_inverse=True)
    return places, numbers.reshape(starts.shape)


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
