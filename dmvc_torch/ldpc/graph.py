"""A Tanner graph, laid out for tensor operations."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.ldpc.construction import Groups


@dataclass(frozen=True)
class Graph:
    """Bits sorted by degree; the edges of each degree form one dense [degree, bits] table.

    So a bit node is a sum over rows, and only the checks need an index. Values on nodes and edges have the
    batch last: [bits, ...], [edges, ...], [checks, ...].
    """

    groups: Groups
    check: Tensor  # [edges], the check at the other end of each edge

    def split_bits(self, values: Tensor) -> tuple[Tensor, ...]:
        """[bits, ...] as one view per degree."""
        return values.split([count for _, count in self.groups])

    def split_edges(self, values: Tensor) -> list[Tensor]:
        """[edges, ...] as one [degree, bits, ...] view per degree."""
        parts = values.split([degree * count for degree, count in self.groups])
        return [part.unflatten(0, group) for part, group in zip(parts, self.groups, strict=True)]

    def sum_by_bit(self, values: Tensor) -> Tensor:
        """[edges, ...] to [bits, ...]."""
        return join([table.sum(0) for table in self.split_edges(values)])

    def to_edges(self, values: Tensor) -> Tensor:
        """[bits, ...] to [edges, ...], a new tensor with each bit's value on its edges."""
        parts = zip(self.split_bits(values), self.groups, strict=True)
        return torch.cat([part for part, (degree, _) in parts for _ in range(degree)])

    def reduce_by_check(self, start: Tensor, values: Tensor, reduce: str) -> Tensor:
        """Fold [edges, ...] into `start`, [checks, ...], by "sum" or "prod"."""
        index = self.check.view(-1, *[1] * (values.dim() - 1)).expand_as(values)
        return start.scatter_reduce(0, index, values, reduce)

    def syndrome(self, bits: Tensor, checks: int) -> Tensor:
        """The parity of each check. bits: uint8 [bits, ...]. Returns uint8 [checks, ...]."""
        return self.reduce_by_check(bits.new_zeros(checks, *bits.shape[1:]), self.to_edges(bits), "sum") & 1

    def restrict(self, keep: Tensor) -> tuple["Graph", Tensor, Tensor]:
        """The graph of the bits where `keep` is true, with the indices of its bits and edges in this graph."""
        bits, counts = _places(keep, tuple(itertools.accumulate(count for _, count in self.groups)))
        groups, edges, start = [], [], 0  # the first edge of a degree, less its first bit
        for (degree, count), chosen in zip(self.groups, bits.split(counts), strict=True):
            rows = torch.arange(start, start + degree * count, count, device=keep.device)
            groups.append((degree, len(chosen)))
            edges.append((rows[:, None] + chosen).flatten())
            start += (degree - 1) * count
        kept_edges = join(edges)
        return Graph(tuple(groups), self.check.index_select(0, kept_edges)), bits, kept_edges


def _places(mask: Tensor, ends: tuple[int, ...]) -> tuple[Tensor, list[int]]:
    """Find where a mask [n] is true, and count that between the ends. On a CPU, numpy is several times faster."""
    if mask.device.type == "cpu":
        found = mask.numpy().nonzero()[0]
        return torch.from_numpy(found), np.diff(found.searchsorted(ends), prepend=0).tolist()
    counts = torch.stack([part.sum() for part in mask.tensor_split(ends[:-1])]).tolist()
    return mask.nonzero()[:, 0], counts


def join(parts: list[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat`, without a copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)
