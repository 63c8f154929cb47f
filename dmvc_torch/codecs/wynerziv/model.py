"""What a codec brings to the decoder's loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

from dmvc_torch.codecs.wynerziv.layout import Stage
from dmvc_torch.codecs.wynerziv.words import Probabilities
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.sideinfo.posterior import Match, Shifts


@dataclass(frozen=True)
class Reconstruction:
    """Of a tile, or of all tiles together. Planes are by component, [frames * channels, H, W], in whole blocks."""

    planes: list[Tensor]
    shifts: Shifts
    central: list[Tensor] = field(default_factory=list)  # the centres of the bins, if later frames refer to those


class TileModel(Protocol):
    """A decoder's knowledge of one tile. Between stages it must depend on verified indices only, or replays drift."""

    def side_information(self, stage: Stage, levels: Sequence[int]) -> Sequence[Probabilities | None]:
        """For each stream, of the stage's indices in the order [planes, bands, blocks]. 0 levels ask for none."""

    def update(self, stage: Stage, indices: Tensor) -> None:
        """Learn from the stage's verified indices, [planes, bands, blocks]."""

    def matches(self) -> list[Match]:
        """The first stream's posterior so far, for each reference."""

    def reconstruct(self) -> Reconstruction:
        """After the last stage."""


ForTile = Callable[[Region], TileModel]


@dataclass(frozen=True)
class Model:
    """A decoder model with its references, and how a received stream names it."""

    name: str
    for_tile: ForTile
    settings: tuple[int, ...] = ()
    prior: int | None = None
