"""The counts that the entropy coder starts a stage with, from a dictionary's usage. All arithmetic is on integers."""

from dataclasses import dataclass

from torch import Tensor

from dmvc_torch.codecs.geometric import AtomSection
from dmvc_torch.codecs.geometric.cosets import Cosets
from dmvc_torch.sphere.usage_counts import BANDS, UsageCounts, depths, ranks

_WEIGHT = 240  # of the usage counts in a context, where a coded symbol adds 3


@dataclass(frozen=True)
class FirstCounts:
    """The starts of one stage's contexts."""

    shapes: list[list[int]]  # by band of latitude in an independent stream; a coset tells no latitude
    turns: list[list[int]]  # by edge
    sizes: list[int]

    @staticmethod
    def of(usage: UsageCounts, section: AtomSection, stage: slice, cosets: Cosets) -> "FirstCounts":
        shapes = usage.shapes[ranks(section.count, section.rows)[stage]].sum(0)
        return FirstCounts(
            _scaled(shapes * usage.latitudes.T if section.complete else shapes[None]),
            _scaled(usage.turns.unflatten(1, (-1, cosets.turns)).sum(1)),
            _scaled(usage.sizes[int(section.complete), depths(section.count)[stage]].sum(0)[None])[0],
        )

    def band(self, row: int, rows: int) -> int:
        return row * BANDS // rows if len(self.shapes) > 1 else 0


def _scaled(counts: Tensor) -> list[list[int]]:
    return list((counts * _WEIGHT // counts.sum(1, keepdim=True) + 1).tolist())
