"""What is known of a batch of words before any parity. It stays on its device, but for a small summary."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from dmvc_torch.ldpc.rateless.units import ENTROPY_UNIT, KNOWN

SPARE = -1  # a member of a node that is no bit


@dataclass(frozen=True)
class Nodes:
    """Symbol nodes of one width. Each holds the joint distribution of some bits of one word, its members."""

    members: Tensor  # int32 [width, nodes]: the bits' numbers in their word
    tables: Tensor  # float32 [2**width, nodes]: probabilities; member j is bit j of the row's number
    ranges: Tensor  # int64 [words, 2]: where each word's nodes begin and end

    @classmethod
    def joined(cls, parts: Sequence["Nodes"]) -> "Nodes":
        width, firsts = (
            max(len(each.members) for each in parts),
            accumulate((n.members.shape[1] for n in parts), initial=0),
        )
        return cls(
            torch.cat([functional.pad(n.members, (0, 0, 0, width - len(n.members)), value=SPARE) for n in parts], 1),
            torch.cat([functional.pad(n.tables, (0, 0, 0, 2**width - len(n.tables))) for n in parts], 1),
            torch.cat([each.ranges + first for each, first in zip(parts, firsts, strict=False)]),
        )


@dataclass(frozen=True)
class Summary:
    """What the host knows of a word, to choose its requests."""

    counts: NDArray[np.int64]  # of the bits that are not known, by the size of their LLR
    entropy: float  # in bits
    planes: NDArray[np.float64]  # for each, the sum of its bits' own entropies


@dataclass(frozen=True)
class SideInformation:
    llrs: Tensor  # int16 [bits of all words], in `units`
    spans: Sequence[slice]  # of each word in those
    nodes: tuple[Nodes, ...]  # narrow ones, and wide ones
    # int64 [words, ...]: the fields of `Summary`, with the entropies in `units`
    statistics: Tensor

    @classmethod
    def joined(cls, parts: Sequence["SideInformation"]) -> "SideInformation":
        if len(parts) == 1:
            return parts[0]
        firsts, width = accumulate((len(n.llrs) for n in parts), initial=0), max(n.statistics.shape[1] for n in parts)
        return cls(
            torch.cat([each.llrs for each in parts]),
            [slice(at + own.start, at + own.stop) for n, at in zip(parts, firsts, strict=False) for own in n.spans],
            tuple(map(Nodes.joined, zip(*(each.nodes for each in parts), strict=True))),
            torch.cat([functional.pad(each.statistics, (0, width - each.statistics.shape[1])) for each in parts]),
        )

    @cached_property
    def on_host(self) -> Tensor:
        """The statistics, which waits for the device."""
        return self.statistics.cpu()

    def summary(self, word: int) -> Summary:
        row = self.on_host.numpy()[word]
        return Summary(row[:KNOWN], float(row[KNOWN]) / ENTROPY_UNIT, row[KNOWN + 1 :] / ENTROPY_UNIT)
