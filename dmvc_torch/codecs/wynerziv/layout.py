"""Which indices form which word. Stored streams depend on all of this."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.formats.container import Header
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.transform.dct import bands_of_diagonals, blocks_along
from dmvc_torch.transform.quantiser import Quantiser

LUMA, CHROMA = 0, 1  # components; chroma has two channels at half the size


@dataclass(frozen=True)
class Stage:
    """The indices of a tile that are decoded together, as one word."""

    component: int
    diagonals: tuple[int, int]
    stride: int = 1  # only every stride-th block, down and across,
    after: int = 0  # less those that a stage with this stride had

    @property
    def bands(self) -> slice:
        return bands_of_diagonals(*self.diagonals)

    @property
    def name(self) -> str:
        first, last = self.diagonals
        bands = "DC" if last == 0 else f"diagonal {first}" if first == last else f"diagonals {first}-{last}"
        return "chroma " * self.component + bands + (f", 1 block in {self.stride**2}" if self.stride > 1 else "")

    def blocks(self, rows: int, columns: int) -> NDArray[np.int64]:
        """The stage's blocks, numbered row by row."""
        chosen = np.zeros((rows, columns), dtype=bool)
        chosen[:: self.stride, :: self.stride] = True
        if self.after:
            chosen[:: self.after, :: self.after] = False
        return np.flatnonzero(chosen)

    def of_blocks(self, values: Tensor) -> Tensor:
        """[..., rows, columns] to [..., the stage's blocks]."""
        if self.stride == 1 and not self.after:
            return values.flatten(-2)
        return values.flatten(-2)[..., torch.tensor(self.blocks(*values.shape[-2:])).to(values.device)]

    def take(self, values: Tensor) -> Tensor:
        """[..., 64 bands, rows, columns] to [..., the stage's bands, the stage's blocks]."""
        return self.of_blocks(values[..., self.bands, :, :])

    def put(self, values: Tensor, part: Tensor) -> None:
        """The inverse of `take`, in place."""
        blocks = torch.tensor(self.blocks(*values.shape[-2:])).to(values.device)
        values.view(*values.shape[:-2], -1)[..., self.bands, blocks] = part.to(values.dtype)


LUMA_STAGES = (
    Stage(LUMA, (0, 0), stride=4),
    Stage(LUMA, (0, 0), stride=2, after=4),
    Stage(LUMA, (0, 0), after=2),
    *(Stage(LUMA, diagonals) for diagonals in ((1, 1), (2, 2), (3, 3), (4, 4), (5, 6), (7, 14))),
)
CHROMA_STAGES = (
    Stage(CHROMA, (0, 0), stride=4),  # few, since they go before the white balance is known
    Stage(CHROMA, (0, 0), stride=2, after=4),
    Stage(CHROMA, (0, 0), after=2),
    Stage(CHROMA, (1, 2)),
    Stage(CHROMA, (3, 14)),
)


@dataclass(frozen=True)
class Scheme:
    """All that a Wyner-Ziv camera needs to know of its codec."""

    name: str
    quantiser: Callable[[int, bool], Quantiser]  # from the quality, and whether it is for chroma
    tile_side: int  # the most blocks along a side of a tile; tiles bound the decoder's memory


class Layout:
    """The words of one picture: for each tile, row by row, each stage."""

    def __init__(self, scheme: Scheme, width: int, height: int, colour: bool, quality: int) -> None:
        self.scheme, self.width, self.height = scheme, width, height
        self.stages = LUMA_STAGES + CHROMA_STAGES * colour
        self.quantisers = [scheme.quantiser(quality, chroma) for chroma in (False, True)[: 1 + colour]]
        self.whole = Region(0, 0, blocks_along(height), blocks_along(width))
        self.tiles = [
            Region(top, left, rows, columns)
            for top, rows in _divide(self.whole.rows, scheme.tile_side)
            for left, columns in _divide(self.whole.columns, scheme.tile_side)
        ]

    @classmethod
    def of(cls, scheme: Scheme, header: Header) -> "Layout":
        return cls(scheme, header.width, header.height, header.colour, header.quality)

    @property
    def word_count(self) -> int:
        return len(self.tiles) * len(self.stages)


def region_of(tile: Region, component: int) -> Region:
    return tile.halved() if component == CHROMA else tile


def shape_of(tile: Region, stage: Stage) -> tuple[int, int, int]:
    """The channels, bands and blocks of a word."""
    region = region_of(tile, stage.component)
    return 1 + stage.component, stage.bands.stop - stage.bands.start, len(stage.blocks(region.rows, region.columns))


def _divide(blocks: int, most: int) -> list[tuple[int, int]]:
    """Near-equal parts as (first, count). They begin on even blocks, so that chroma blocks are not cut."""
    pairs, parts = -(-blocks // 2), -(-blocks // most)
    edges = [min(2 * (pairs * part // parts), blocks) for part in range(parts + 1)]
    return [(first, end - first) for first, end in itertools.pairwise(edges)]
