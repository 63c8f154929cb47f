"""Counting how a dictionary's atoms are used, and the bits that those counts imply."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from dmvc_torch.sphere.dictionary import ORIENTATIONS, Dictionary, shape_and_turn
from dmvc_torch.sphere.usage_counts import BANDS, DEPTHS, RANKS, SIZES, TOTAL, UsageCounts, band_areas, depths, ranks
from dmvc_torch.streams.entropy import class_of

_MEMORY = 0.98  # for each step: the counts follow the shapes as those change
_CARRIED = 0.9
_PRIOR, _START = 20.0, 200.0  # atoms in each row: for flat counts, and for those of the start


@dataclass(frozen=True)
class Use:
    """The atoms of one picture, the strongest first, as indices into the tables of `UsageCounts`."""

    places: dict[str, tuple[Tensor, ...]]
    plain_bits: float  # of what no counts predict, less those of the atoms' order

    @staticmethod
    def of(number: Tensor, levels: Tensor, dictionary: Dictionary, rows: int) -> "Use":
        """number: [atoms]. levels: [2, atoms], with a reference and without. Both are on the CPU."""
        count, edges = len(number), len(dictionary.scales)
        shape, turn = shape_and_turn(number // rows**2, edges)
        sizes = torch.tensor([[min(class_of(level), SIZES - 1) for level in own] for own in levels.abs().tolist()])
        places = {
            "shapes": (ranks(count, rows), shape),
            "turns": (shape[shape < edges], turn[shape < edges]),
            "latitudes": (shape, number // rows % rows * BANDS // rows),
            "sizes": (torch.arange(2)[:, None].expand(-1, count), depths(count).expand(2, -1), sizes.long()),
        }
        within_class = (levels[1].abs() - 5).clamp(min=1).float().log2().floor().sum()
        plain = count * math.log2(rows**2 / BANDS) + float(within_class + levels[1].count_nonzero())
        return Use(places, plain - math.lgamma(count + 1) / math.log(2))

    def bits(self, usage: UsageCounts) -> float:
        """Estimate the size of the atoms in an independent stream."""
        surprise = {
            name: -(counts / counts.sum(-1, keepdim=True))[self.places[name]].log2()
            for name, counts in usage.tables().items()
        }
        surprise["sizes"] = surprise["sizes"][1]
        return self.plain_bits + sum(float(each.sum()) for each in surprise.values())


class Tally(nn.Module):
    """Running counts, in buffers with the names and the shapes of the tables of `UsageCounts`."""

    def __init__(self, start: Dictionary) -> None:
        super().__init__()
        edges, shapes = len(start.scales), len(start.scales) + len(start.gaussians)
        self._flat = {
            "shapes": torch.ones(RANKS, shapes),
            "turns": torch.ones(edges, ORIENTATIONS),
            "latitudes": band_areas(torch.zeros(())).expand(shapes, -1),
            "sizes": (0.5 ** (torch.arange(SIZES) - 9).clamp(min=0)).expand(2, DEPTHS, -1),
        }
        self._start = {} if start.odds is None else {name: _shares(own) for name, own in start.odds.tables().items()}
        self._worth = 1.0
        for name, flat in self._flat.items():
            self.register_buffer(name, torch.zeros(flat.shape))

    def expect(self, views: int, each_step: int) -> None:
        """Where so few views come again and again, let each count only once in all: a repeat is no evidence."""
        self._worth = min(1.0, views * (1 - _MEMORY) / each_step)

    def count(self, uses: list[Use]) -> dict[str, Tensor]:
        found = {name: torch.zeros(flat.shape) for name, flat in self._flat.items()}
        for use in uses:
            for name, counts in found.items():
                counts.index_put_(use.places[name], torch.ones(()), accumulate=True)
        return found

    def add(self, name: str, counts: Tensor) -> None:
        self.get_buffer(name).mul_(_MEMORY).add_(counts, alpha=self._worth)

    def usage_counts(self) -> UsageCounts:
        counts = {name: self.get_buffer(name).cpu() for name in self._flat}
        counts |= {name: counts[name] + _START * known for name, known in self._start.items()}
        counts["turns"] = (counts["turns"] + counts["turns"].flip(-1).roll(1, -1)) / 2  # a scene's mirror is as likely
        tables = {}
        for name, own in counts.items():
            shares = [_shares(self._flat[name][..., 0, :])]
            for row in own.unbind(-2):  # a rank or a depth that was seldom seen goes on as the one before it
                prior = shares[0].lerp(shares[-1], _CARRIED if name in ("shapes", "sizes") else 0.0)
                shares.append(_shares(row + _PRIOR * prior))
            tables[name] = (torch.stack(shares[1:], dim=-2) * TOTAL).round().clamp(min=1).long()
        return UsageCounts(**tables)


def _shares(counts: Tensor) -> Tensor:
    return counts / counts.sum(-1, keepdim=True)
