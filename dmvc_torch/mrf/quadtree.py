"""A field of vectors on a quadtree: a hierarchical MRF, pruned by rate and distortion (Woo, Ortega and Iwadate 1999).

Level 0 has the largest blocks. A level's vectors are int64 [2, rows, columns], with x and y in quarters of a pixel.
"""

from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.transform.resampling import repeated, summed

SIDES = (32, 16, 8, 4)  # of the blocks, by level
CELL, QUARTERS = SIDES[-1], 4
_STEPS = (2, 1, 1)  # by which vectors may move, sweep by sweep
# Found on the training scenes.
_EDGE = 2.0  # the squared distance in quarters from which the smoothness grows only with its logarithm
_PARENT = 0.15  # the weight of the parent's vector beside a neighbour's
_SAME_BITS, _OTHER_BITS, _PER_DOUBLING, _INTRA_BITS = 1.0, 0.8, 1.5, 6.0


@dataclass(frozen=True)
class Quadtree:
    """For each cell of 4x4 pixels, the leaf that it lies in. The grid covers whole blocks of 32x32."""

    side: Tensor = field(repr=False)  # int64 [rows, columns], in pixels
    vectors: Tensor = field(repr=False)  # [2, rows, columns]: x and y into the reference, in pixels
    intra: Tensor = field(repr=False)  # bool [rows, columns]: the leaf is coded without the reference


class Errors(Protocol):
    """The distortions that growing a quadtree needs from the pictures."""

    seeds: list[Tensor]  # by level: each block's best whole vector, by its error alone

    def inter(self, level: int, candidates: Tensor) -> Tensor:
        """Each block's distortion with candidates [k, 2, rows, columns]: [k, rows, columns]."""

    def intra(self, level: int) -> Tensor:
        """Each block's distortion without the reference, [rows, columns]; infinite where that is not allowed."""

    def allowed(self, candidates: Tensor) -> Tensor:
        """The nearest vectors inside the search window."""


@dataclass(frozen=True)
class Search:
    """The settings of growing a quadtree. Costs are in units of the distortion."""

    levels: range = range(len(SIDES))
    smoothness: float = 0.0  # eq. 1's alpha / (1 - alpha), per squared quarter. 0 is plain block matching
    per_bit: float | None = None  # eq. 2's lambda. With none, the threshold decides
    threshold: float = 0.0  # a block is split if its distortion per pixel is higher
    rounds: int = 1  # of estimation and pruning


def grow(errors: Errors, search: Search) -> Quadtree:
    vectors = list(errors.seeds)
    split = [
        torch.full_like(each[0], level < search.levels.start, dtype=torch.bool) for level, each in enumerate(vectors)
    ]
    exists = [torch.ones_like(each) for each in split]
    for _ in range(search.rounds):
        distortion, bits, covering = {}, {}, vectors[search.levels.start]
        for level in search.levels:
            parent = repeated(vectors[level - 1]) if level > search.levels.start else None
            outside = covering if parent is None else repeated(covering)
            around = _Neighbourhood(parent, outside, exists[level], split[level])
            vectors[level], distortion[level] = _estimate(errors, level, vectors[level], around, search)
            bits[level] = _bits(vectors[level], around.neighbours(vectors[level]))
            covering = torch.where(exists[level], vectors[level], outside)
        intra = _prune(errors, distortion, bits, split, search)
        for level in range(1, len(SIDES)):
            exists[level] = repeated(exists[level - 1] & split[level - 1])
    side, found, alone = torch.full_like(vectors[0][0], SIDES[0]), vectors[0], intra[0]
    for level in range(1, len(SIDES)):
        own = (torch.full_like(vectors[level][0], SIDES[level]), vectors[level], intra[level])
        side, found, alone = (
            torch.where(exists[level], a, repeated(b)) for a, b in zip(own, (side, found, alone), strict=True)
        )
    return Quadtree(side, found / QUARTERS, alone)


@dataclass(frozen=True)
class _Neighbourhood:
    """The parents and neighbours of one level's blocks, in the tree as it stands."""

    parent: Tensor | None
    outside: Tensor  # the vector of the leaf that covers a block which does not exist
    exists: Tensor
    split: Tensor

    def neighbours(self, vectors: Tensor) -> Tensor:
        """Left, above, right and below: [4, 2, rows, columns]. A block's siblings would exist if it did."""
        own, shown = _beside(vectors), _beside(torch.where(self.exists, vectors, self.outside))
        row, column = (torch.arange(size, device=vectors.device) % 2 == 1 for size in vectors.shape[1:])
        siblings = torch.broadcast_tensors(column, row[:, None], ~column, ~row[:, None])
        return torch.where(torch.stack(siblings)[:, None], own, shown)


def _beside(grid: Tensor) -> Tensor:
    """Stack each block's four neighbours. At the border, a block is its own neighbour."""
    padded = functional.pad(grid[None], (1, 1, 1, 1), "replicate")[0]
    return torch.stack([padded[:, 1:-1, :-2], padded[:, :-2, 1:-1], padded[:, 1:-1, 2:], padded[:, 2:, 1:-1]])


def _estimate(
    errors: Errors, level: int, vectors: Tensor, around: _Neighbourhood, search: Search
) -> tuple[Tensor, Tensor]:
    """Eq. 1 by iterated conditional modes. Returns the vectors and their distortion."""
    moves = vectors.new_tensor([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])[..., None, None]
    row, column = (torch.arange(size, device=vectors.device) for size in vectors.shape[1:])
    # A neighbour that is split lies on an edge, and says less.
    weights = 1 - 0.5 * _beside((around.split & around.exists)[None].float())[:, 0]
    for step in _STEPS:
        others = [errors.seeds[level][None], *([] if around.parent is None else [around.parent[None]])]
        hints = [*others, around.neighbours(vectors)] if search.smoothness else []
        candidates = errors.allowed(torch.cat([vectors + step * moves, *hints]))
        distortion = errors.inter(level, candidates)
        chosen = distortion.min(0, keepdim=True).indices
        # Neighbours take turns, so that no two swap their vectors.
        for colour in range(2 if search.smoothness else 0):
            energy = (weights * _penalty(candidates[:, None] - around.neighbours(vectors), search)).sum(1)
            if around.parent is not None:
                energy += _PARENT * _penalty(candidates - around.parent, search)
            best = (distortion + energy).min(0, keepdim=True).indices
            chosen = torch.where((row[:, None] + column) % 2 == colour, best, chosen * colour)
            vectors = candidates.gather(0, chosen.expand(1, 2, -1, -1))[0]
        vectors = candidates.gather(0, chosen.expand(1, 2, -1, -1))[0]
    return vectors, distortion.gather(0, chosen)[0]


def _penalty(difference: Tensor, search: Search) -> Tensor:
    x, y = difference.float().unbind(-3)
    return (x * x + y * y).div_(_EDGE).log1p_().mul_(search.smoothness * _EDGE)


def _bits(vectors: Tensor, neighbours: Tensor) -> Tensor:
    """An estimate of what DPCM takes for each vector."""
    distance = (vectors - neighbours[:2]).abs().float()
    return (_SAME_BITS + _PER_DOUBLING * distance.log1p().sum(1) + _OTHER_BITS * (distance.sum(1) > 0)).amin(0)


def _prune(
    errors: Errors, distortion: dict[int, Tensor], bits: dict[int, Tensor], split: list[Tensor], search: Search
) -> list[Tensor]:
    """Eq. 2 from the leaves up, into `split`. Returns, by level, which blocks would be intra."""
    intra, below = [torch.zeros_like(each) for each in split], None
    for level in reversed(search.levels):
        per_bit = search.per_bit or 0.0
        inter, alone = distortion[level] + per_bit * bits[level], errors.intra(level) + per_bit * _INTRA_BITS
        intra[level], cost = alone < inter, torch.minimum(inter, alone)
        if below is not None:
            children = summed(below) + per_bit
            split[level] = cost > (search.threshold * SIDES[level] ** 2 if search.per_bit is None else children)
            cost = torch.minimum(cost, children)
        below = cost
    return intra
