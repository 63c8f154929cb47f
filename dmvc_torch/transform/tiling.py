"""The secondary transform of tiles, as tensor code. `secondary` has its constants and its numpy version."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch import parallel
from dmvc_torch.transform import secondary
from dmvc_torch.transform.constants import table
from dmvc_torch.transform.lifting import DETAILS
from dmvc_torch.transform.secondary import ALONG_X, ALONG_Y, BIT, FRACTION, MODES


@dataclass(frozen=True)
class Tiling:
    """The modes of one level's tiles. Its methods take details [B, 3 C, h, w]; without modes, they change nothing."""

    modes: Tensor | None = None  # integers [B, 3, rows, columns]
    side: int = 1

    @classmethod
    def chosen(cls, luma: Tensor, side: int, margin: int) -> Self:
        """Choose as a camera does, for luma's details [B, 3, h, w]."""
        fixed = (_tiles(luma.detach(), side) * FRACTION).round().double()
        places = (_in_each_mode(fixed).abs() * (secondary.COST_STEPS / FRACTION)).long().clamp(max=secondary.COSTS - 1)
        costs = table(luma.device, torch.int32, _costs)[places].sum((-3, -1))
        costs[1:] += costs[1:] // secondary.SHARE + BIT * margin
        return cls(costs.argmin(0) * (_tiles(luma.detach(), side).abs().amax((-3, -1)) >= secondary.QUIET), side)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        modes = [each.modes for each in parts if each.modes is not None]
        return cls(torch.cat(modes) if modes else None, parts[0].side)

    def part(self, pictures: slice) -> Self:
        return self if self.modes is None else replace(self, modes=self.modes[pictures])

    def coded(self, details: Tensor, exact: bool = False) -> Tensor:
        """Transform. exact: in the camera's integers, which every machine computes alike."""
        return details if self.modes is None else self._apply(details, _basis(self.side, details, exact), exact)

    def spatial(self, details: Tensor, exact: bool = False) -> Tensor:
        """Invert `coded`."""
        return details if self.modes is None else self._apply(details, _basis(self.side, details, exact).T, exact)

    def averaged(self, variances: Tensor) -> Tensor:
        """Find about the variances of the coded values, from those of independent details."""
        if self.modes is None:
            return variances
        return self._apply(variances, variances.new_full((self.side, self.side), 1 / self.side), False)

    def frequencies(self, like: Tensor) -> Tensor:
        """Give each place its frequency along x and along y, from 1, or else 0. Returns [B, 2, 3, h, w]."""
        (height, width), side = like.shape[-2:], self.side
        if self.modes is None:
            return like.new_zeros(len(like), 2, DETAILS, height, width)
        ramp, cell = torch.arange(1, side + 1, device=like.device).to(like.dtype), like.new_ones(side, 1, side)
        planes = self._has(ALONG_X) * (cell * ramp), self._has(ALONG_Y) * (cell * ramp[:, None, None])
        whole = torch.cat(planes, 1).flatten(5).flatten(3, 4)
        return functional.pad(whole, (0, width - whole.shape[4], 0, height - whole.shape[3]))

    def _has(self, bits: int) -> Tensor:
        assert self.modes is not None
        return (self.modes & bits != 0)[:, None, :, :, None, :, None]

    def _apply(self, details: Tensor, basis: Tensor, exact: bool) -> Tensor:
        assert self.modes is not None
        rows, columns = (each * self.side for each in self.modes.shape[2:])
        if (
            not torch.is_grad_enabled() and parallel.is_on()
        ):  # a decoder on a CPU, which gains by looking only at the few tiles that have a mode
            found, (picture, band, row, column) = details.clone(), self.modes.nonzero().unbind(1)
            whole, own = (
                _tiles(found[..., :rows, :columns], self.side).unflatten(1, (-1, DETAILS)),
                self.modes[self.modes != 0],
            )
            chosen = whole[picture, :, band, row, :, column]
            whole[picture, :, band, row, :, column] = _changed(
                chosen[:, :, :, None], own.view(-1, 1, 1, 1, 1), basis, exact
            )[:, :, :, 0]
            return found
        tiles = _tiles(details[..., :rows, :columns], self.side).unflatten(1, (-1, DETAILS))
        tiles = _changed(tiles, self.modes[:, None, :, :, None, :, None], basis, exact)
        inner = tiles.reshape(*details.shape[:2], rows, columns)
        if inner.shape == details.shape:
            return inner
        return torch.cat([torch.cat([inner, details[..., :rows, columns:]], 3), details[..., rows:, :]], 2)


def _changed(given: Tensor, modes: Tensor, basis: Tensor, exact: bool) -> Tensor:
    """Transform tiles [..., side, columns, side] along the axes that their modes name."""
    tiles = given
    if exact:  # the gradient passes the rounding
        tiles = ((tiles.detach() * FRACTION).round() * (1 / FRACTION) + (tiles - tiles.detach())).double()
    tiles = torch.where((modes & ALONG_X).bool(), tiles @ basis.T, tiles)
    tiles = torch.where(modes >= ALONG_Y, _along_y(tiles, basis), tiles)
    return torch.where(modes.bool(), tiles.to(given.dtype), given) if exact else tiles


def mode_costs(luma: Tensor, side: int) -> Tensor:
    """Estimate the bits of luma's details [B, 3, h, w] in each mode. Returns [B, 3, rows, columns, 4]."""
    each = _in_each_mode(_tiles(luma, side))
    return (each.square().mul_(4).add_(1).log2_().sum(-1).sum(-2)).movedim(0, -1)


def _tiles(bands: Tensor, side: int) -> Tensor:
    """View the whole tiles of bands [..., h, w] as [..., rows, side, columns, side]."""
    rows, columns = (each // side for each in bands.shape[-2:])
    return bands[..., : rows * side, : columns * side].unflatten(-1, (columns, side)).unflatten(-3, (rows, side))


def _in_each_mode(tiles: Tensor) -> Tensor:
    basis = _basis(tiles.shape[-1], tiles, False)
    both = torch.stack([tiles, tiles @ basis.T])
    return torch.cat([both, _along_y(both, basis)]).view(MODES, *tiles.shape)


def _along_y(tiles: Tensor, basis: Tensor) -> Tensor:
    return (basis @ tiles.flatten(-2)).view(tiles.shape)


def _basis(side: int, like: Tensor, exact: bool) -> Tensor:
    return table(like.device, torch.float64 if exact else like.dtype, secondary.matrix, side)


def _costs() -> np.ndarray:
    return secondary.cost_table().astype(np.int32)
