"""How the encoder chooses its tree: the paper's method and its baselines. Streams do not depend on this."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.joint.window import Matches
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.mrf.compensation import Samples
from dmvc_torch.mrf.quadtree import CELL, QUARTERS, SIDES, Quadtree, Search, grow
from dmvc_torch.sideinfo.candidates import Window
from dmvc_torch.transform.dct import BLOCK, blocks_along, pad_to_blocks
from dmvc_torch.transform.resampling import repeated, summed

_AT_ONCE = 2**22  # pixels of candidates


@dataclass(frozen=True)
class Method:
    """The settings of a search. Costs are in squared quantiser steps, tuned on the training scenes."""

    largest: int = SIDES[0]
    smallest: int = SIDES[-1]
    smoothness: float = 0.0
    per_bit: float | None = None
    threshold: float = 0.012  # per pixel
    rounds: int = 1
    overlap: bool = False
    across: bool = False  # whether a found window has room across the baseline; plain matching only jitters there
    mean: float = 0.29  # the weight of a cell's mean error, which the DC mends cheaply
    saturation: float | None = None  # a cell's error beyond this costs bits, which grow only with its logarithm
    intra: float = 0.53  # the weight of an intra block's variance
    intra_mean: float = 0.06  # and the cost of its mean


METHODS = {
    "proposed": Method(
        smoothness=0.086,
        per_bit=0.19,
        rounds=2,
        overlap=True,
        across=True,
        mean=0.13,
        saturation=2.0,
        intra=0.56,
        intra_mean=0.2,
    ),
    "mse-vsbm": Method(smallest=8),
    "fixed": Method(largest=8, smallest=8, mean=0.22, intra=0.5, intra_mean=0.004),
}


def as_method(name: str | None, block_size: int | None) -> Method:
    if name is not None and name not in METHODS:
        raise DmvcError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    if block_size is None:
        return METHODS[name or "proposed"]
    if name != "fixed":
        refuse(f"the method {name or 'proposed'}, only to fixed", block_size=block_size)
    if block_size not in SIDES:
        raise DmvcError(f"the block size must be one of {', '.join(map(str, SIDES))}, not {block_size!r}")
    return replace(METHODS["fixed"], largest=int(block_size), smallest=int(block_size))


def choose_tree(
    target: Tensor, reference: Tensor, window: Window, best: Matches, step: float, method: Method
) -> Quadtree:
    """Grow the quadtree for uint8 luma [H, W], starting from its `best_blocks`."""
    levels = range(SIDES.index(method.largest), SIDES.index(method.smallest) + 1)
    search = Search(levels, method.smoothness, method.per_bit, method.threshold, method.rounds)
    return grow(_Errors(target, reference, window, best, step, method), search)


class _Errors:
    def __init__(
        self, target: Tensor, reference: Tensor, window: Window, best: Matches, step: float, method: Method
    ) -> None:
        self._samples, self._method = Samples(reference), method
        self._cells = functional.pixel_unshuffle(pad_to_blocks(target.float(), SIDES[0])[None], CELL)
        self._weight = torch.zeros_like(self._cells[0])  # 0 where no block is coded
        self._weight[: 2 * blocks_along(len(target)), : 2 * blocks_along(target.shape[1])] = 1 / step**2
        self._ends = QUARTERS * torch.tensor([window.x, window.y], device=target.device).T[..., None, None]
        self.seeds = [QUARTERS * shifts for shifts, _ in best]
        error = self._cells - repeated(summed(self._cells.sum(0))) / BLOCK**2
        self._alone = self._cost(method.intra * error.square().sum(0)) + method.intra_mean / 4 * (self._weight > 0)

    def allowed(self, candidates: Tensor) -> Tensor:
        return candidates.clamp(*self._ends)

    def inter(self, level: int, candidates: Tensor) -> Tensor:
        cells, costs = SIDES[level] // CELL, []
        for chunk in candidates.split(max(1, _AT_ONCE // self._cells.numel())):
            error = self._samples.cells(repeated(chunk, cells)).float().sub_(self._cells)
            in_mean = error.sum(1).square_() * ((1 - self._method.mean) / CELL**2)
            costs.append(summed(self._cost(error.square_().sum(1) - in_mean), cells))
        return torch.cat(costs)

    def intra(self, level: int) -> Tensor:
        if SIDES[level] < BLOCK:
            return torch.full_like(self._weight, torch.inf)
        return summed(self._alone, SIDES[level] // CELL)

    def _cost(self, squared_error: Tensor) -> Tensor:
        cost, limit = squared_error * self._weight, self._method.saturation
        return cost if limit is None else cost.div_(limit).log1p_().mul_(limit)
