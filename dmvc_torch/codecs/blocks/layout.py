"""Which quantisation indices form which word."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.streams.stream import Header
from dmvc_torch.transform.constants import table
from dmvc_torch.transform.dct import BLOCK, bands_of_diagonals, blocks_along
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
        return _lattice(rows, columns, self.stride, self.after)

    def of_blocks(self, values: Tensor) -> Tensor:
        """[..., rows, columns] to [..., the stage's blocks]."""
        if self.stride == 1 and not self.after:
            return values.flatten(-2)
        return values.flatten(-2)[..., self._blocks_of(values)]

    def take(self, values: Tensor) -> Tensor:
        """[..., 64 bands, rows, columns] to [..., the stage's bands, the stage's blocks]."""
        return self.of_blocks(values[..., self.bands, :, :])

    def put(self, values: Tensor, part: Tensor) -> None:
        """Write a stage's values into their place in all bands and blocks: the inverse of `take`."""
        blocks = self._blocks_of(values)
        values.view(*values.shape[:-2], -1)[..., self.bands, blocks] = part.to(values.dtype)

    def _blocks_of(self, values: Tensor) -> Tensor:
        return table(values.device, torch.int64, _lattice, *values.shape[-2:], self.stride, self.after)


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
# A frame has far fewer bits than a view, so each word's CRC and counts weigh more.
CLIP_STAGES = (
    Stage(LUMA, (0, 0), stride=2),
    Stage(LUMA, (0, 0), after=2),
    *(Stage(LUMA, diagonals) for diagonals in ((1, 1), (2, 2), (3, 3), (4, 5), (6, 14))),
    *(Stage(CHROMA, diagonals) for diagonals in ((0, 0), (1, 2), (3, 14))),
)


@dataclass(frozen=True)
class Scheme:
    """A block codec's quantiser, tiles and stages: all that its camera needs to know."""

    quantiser: Callable[[int, bool], Quantiser]  # from the quality, and whether it is for chroma
    tile_side: int  # the most blocks along a side of a tile; tiles bound the decoder's memory
    stages: tuple[Stage, ...] = LUMA_STAGES + CHROMA_STAGES
    pixel_domain: bool = False


class Layout:
    """The words of one picture, or of frames that share them: for each tile, row by row, each stage."""

    def __init__(self, scheme: Scheme, width: int, height: int, colour: bool, quality: int, frames: int = 1) -> None:
        self.scheme, self.width, self.height, self.quality, self.frames = scheme, width, height, quality, frames
        self.stages = tuple(stage for stage in scheme.stages if colour or stage.component == LUMA)
        self.quantisers = [scheme.quantiser(quality, chroma) for chroma in (False, True)[: 1 + colour]]
        self.whole = Region(0, 0, blocks_along(height), blocks_along(width))
        self.tiles = [
            Region(top, left, rows, columns)
            for top, rows in _divide(self.whole.rows, scheme.tile_side)
            for left, columns in _divide(self.whole.columns, scheme.tile_side)
        ]

    @classmethod
    def of(cls, scheme: Scheme, header: Header, frames: int = 1) -> "Layout":
        return cls(scheme, header.width, header.height, header.colour, header.quality, frames)

    @property
    def word_count(self) -> int:
        return len(self.tiles) * len(self.stages)

    def symbols(self) -> list[int]:
        """The number of indices in each word."""
        return [math.prod(self.shape_of(tile, stage)) for tile in self.tiles for stage in self.stages]

    def name_of(self, tile: Region, stage: Stage) -> str:
        """Name a word for a message."""
        x, y = tile.left * BLOCK, tile.top * BLOCK
        right, bottom = min(x + tile.columns * BLOCK, self.width), min(y + tile.rows * BLOCK, self.height)
        return stage.name + f" in x {x}-{right - 1}, y {y}-{bottom - 1}" * (len(self.tiles) > 1)

    def shape_of(self, tile: Region, stage: Stage) -> tuple[int, int, int]:
        """The planes, bands and blocks of a word. Planes are the channels of each frame in turn."""
        region = region_of(tile, stage.component)
        blocks = len(stage.blocks(region.rows, region.columns))
        return self.frames * (1 + stage.component), stage.bands.stop - stage.bands.start, blocks

    def cropped(self, planes: list[Tensor]) -> list[Tensor]:
        """Crop each component's planes from whole blocks to their own size."""
        return [plane[..., : -(-self.height // 2**c), : -(-self.width // 2**c)] for c, plane in enumerate(planes)]


def region_of(tile: Region, component: int) -> Region:
    return tile.halved() if component == CHROMA else tile


@lru_cache(maxsize=64)
def _lattice(rows: int, columns: int, stride: int, after: int) -> NDArray[np.int64]:
    chosen = np.zeros((rows, columns), dtype=bool)
    chosen[::stride, ::stride] = True
    if after:
        chosen[::after, ::after] = False
    return np.flatnonzero(chosen)


def _divide(blocks: int, most: int) -> list[tuple[int, int]]:
    """Divide a side into near-equal parts (first, count), which begin on even blocks so that chroma is not cut."""
    pairs, parts = -(-blocks // 2), -(-blocks // most)
    edges = [min(2 * (pairs * part // parts), blocks) for part in range(parts + 1)]
    return [(first, end - first) for first, end in itertools.pairwise(edges)]
