"""The interface between a block codec's model and the decoder's loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from dmvc_torch.codecs.blocks.layout import Stage
from dmvc_torch.exchange.nodes import Probabilities
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Match, Shifts

Batch = TypeVar("Batch")


@dataclass(frozen=True)
class Reconstruction:
    """The decoded planes of a tile or a picture, by component: [frames * channels, H, W], in whole blocks."""

    planes: list[Tensor]
    shifts: Shifts
    central: list[Tensor] = field(default_factory=list)  # the centres of the bins, if later frames refer to those


class TileModel(Protocol):
    """A decoder's knowledge of one tile. It must learn from verified indices only, or a replay would drift."""

    def side_information(self, stage: Stage, levels: Sequence[int]) -> Sequence[Probabilities | None]:
        """Give each stream's probabilities for the stage's indices, ordered [planes, bands, blocks].

        levels: for each stream, the number of values that an index can have; with 0, it needs none.
        """

    def update(self, stage: Stage, indices: Tensor) -> None:
        """Learn from the stage's verified indices, [planes, bands, blocks]."""

    def matches(self) -> list[Match]:
        """The first stream's posterior so far, for each reference."""

    def reconstruct(self) -> Reconstruction:
        """Return the decoded tile, after the last stage."""


ForTile = Callable[[Region], TileModel]


@dataclass(frozen=True)
class Model:
    """A decoder model with its references, and how a received stream names it."""

    name: str
    for_tile: ForTile
    settings: tuple[int, ...] = ()
    prior: int | None = None


def concatenate(batches: Sequence[Batch]) -> Batch:
    """Concatenate dataclasses whose fields are tensors with the batch first."""
    parts = zip(*(vars(each).values() for each in batches), strict=True)
    return batches[0] if len(batches) == 1 else type(batches[0])(*map(torch.cat, parts))
