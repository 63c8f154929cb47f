"""Which levels, stages and words a picture has. Only numpy is needed here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import accumulate, pairwise

import numpy as np

from dmvc_torch.codecs.pyramid.generations import OF_THE_CAMERA, Stages
from dmvc_torch.exchange.significance import check_sparse
from dmvc_torch.streams.golomb import Numbers
from dmvc_torch.streams.packing import MOST_SYMBOLS, Sparse, even_runs
from dmvc_torch.streams.stream import Header
from dmvc_torch.transform.lifting import DETAILS

CHANNELS, MID_GREY = 3, 128
BANDS = CHANNELS * DETAILS  # of a level's details: luma's three, and then each chroma's
# Luma is the mean of red, green and blue. With these chromas, an error costs the same in each channel.
CHANNEL_GAINS = (1 / 3, math.sqrt(1 / 6), math.sqrt(1 / 18))
# For Cb and Cr: a rotation to about those chromas, and a gain of 1.25, as in video they get about the step of luma.
FROM_CB_CR = ((-1.0, 0.75), (0.75, 1.0))
QUARTERS = 4
# For each level from the finest that has a secondary transform: the side of its tiles, and the bits that it must save.
TILE_SIDES, MARGINS = (16, 16, 8, 8), (10, 10, 6, 6)

_STEP_AT_0 = 128.0
_SMALLEST_SIDE = 4  # the pyramid ends when no side is longer
_LEVELS_AT_STEP_1 = 6  # more would take the lowest band's indices beyond 15 bits
_CHROMA_APART_FROM = 150_000  # indices of luma in a stage. Chroma's word is often empty then, which costs nothing
_LONGEST_RUN = 2**19  # indices at level 1. It halves with each level, as the range of the indices doubles
_LARGEST_COEFFICIENT = 600  # over 2**level: mid grey times the L1 norm of the longest filter, with some room
_PHASES = ((0, 0), (1, 1), (0, 1), (1, 0))


def step_of(quality: int) -> float:
    """Return the quantiser's step in grey levels. It halves every 20 points."""
    return round(_STEP_AT_0 * 2 ** (-quality / 20) * 64) / 64  # exact in every floating-point format


def divided(stages: int) -> tuple[range, ...]:
    """List the quarters in each of a level's 1, 2 or 4 stages."""
    return tuple(range(first, first + QUARTERS // stages) for first in range(0, QUARTERS, QUARTERS // stages))


def phase_of(band: int, quarter: int) -> tuple[int, int]:
    """Return the parity of the rows and of the columns that are in one quarter of a band.

    Bands that share an orientation or a channel differ in it, so that a stage finds the others' values at its place.
    """
    own, shift = _PHASES[quarter], _PHASES[sum(divmod(band, DETAILS)) % QUARTERS]
    return own[0] ^ shift[0], own[1] ^ shift[1]


@dataclass(frozen=True)
class Stage:
    """Some quarters of all bands of one level. Level 1 is the finest. With none, it is the modes of its tiles."""

    level: int
    quarters: range
    size: tuple[int, int]  # of the level's bands, or its rows and columns of tiles
    channels: int

    @property
    def name(self) -> str:
        if not (count := len(self.quarters)):
            return f"level {self.level}, modes"
        return f"level {self.level}, stage {self.quarters.start // count + 1} of {QUARTERS // count}"

    @cached_property
    def parts(self) -> list[tuple[int, int, int]]:
        """List the band, the first row and the first column of each part, in the order of the stage's indices."""
        return [(band, *phase_of(band, each)) for band in range(self.channels * DETAILS) for each in self.quarters]

    @cached_property
    def runs(self) -> list[slice]:
        """Divide the stage's indices into the runs of the index check. With paired words, each run has its pair."""
        if not self.quarters:
            return [slice(0, DETAILS * math.prod(self.size))]
        counts = [((self.size[0] + 1 - row) // 2) * ((self.size[1] + 1 - column) // 2) for _, row, column in self.parts]
        luma, total = sum(counts[: DETAILS * len(self.quarters)]), sum(counts)
        parts = ((0, luma), (luma, total)) if luma >= _CHROMA_APART_FROM else ((0, total),)
        return [run for start, stop in parts for run in even_runs(start, stop, _LONGEST_RUN >> self.level - 1)]

    @cached_property
    def words(self) -> list[slice]:
        """Divide them into rateless words, which are as full as a decoder's memory allows."""
        return even_runs(0, self.runs[-1].stop, MOST_SYMBOLS >> max(0, self.level - 2))

    def check(self, indices: Sparse, so_far: int) -> int:
        """Extend the index check by the stage's indices."""
        return reduce(lambda check, run: check_sparse(indices.between(run.start, run.stop), check), self.runs, so_far)


@dataclass(frozen=True)
class Layout:
    """A picture's words: one for its lowest band, and then those of each stage, from coarse to fine."""

    width: int
    height: int
    colour: bool
    step: float
    subsampled: bool = False  # whether its chroma is 4:2:0. That is the low band of level 1, which has no details then
    splits: tuple[int, ...] = OF_THE_CAMERA.stages.pictures  # see `Stages`
    adaptive: bool = False  # whether its tiles have modes

    @classmethod
    def of(cls, header: Header, stages: Stages = OF_THE_CAMERA.stages) -> "Layout":
        step = step_of(header.quality)
        return _shared(cls(header.width, header.height, header.colour, step, False, stages.pictures, header.adaptive))

    @classmethod
    def of_frame(
        cls,
        width: int,
        height: int,
        colour: bool,
        quality: int,
        key: bool,
        stages: Stages = OF_THE_CAMERA.stages,
        adaptive: bool = True,
    ) -> "Layout":
        """Lay out a clip's frame, with its sides rounded up to even numbers.

        Only a key frame has modes: what a prediction from other frames leaves of an edge is too little to pay for them.
        """
        splits, sides = stages.pictures if key else stages.frames, (width + width % 2, height + height % 2)
        return _shared(cls(*sides, colour, step_of(quality), True, splits, adaptive and key))

    @classmethod
    def of_record(cls, header: Header, key: bool | None, stages: Stages = OF_THE_CAMERA.stages) -> "Layout":
        """key: whether it is a clip's key frame; None for a picture."""
        if key is None:
            return cls.of(header, stages)
        return cls.of_frame(header.width, header.height, header.colour, header.quality, key, stages, header.adaptive)

    @property
    def channels(self) -> int:
        return CHANNELS if self.colour else 1

    def channels_of(self, level: int) -> int:
        """Count the channels that have details on a level."""
        return 1 if self.subsampled and level == 1 else self.channels

    @cached_property
    def levels(self) -> int:
        needed = (-(-max(self.width, self.height) // _SMALLEST_SIDE) - 1).bit_length()
        return max(1, min(needed, _LEVELS_AT_STEP_1 + int(self.step).bit_length() - 1))

    def size(self, level: int) -> tuple[int, int]:
        """Return the rows and columns of a level's bands. Level 0 is the picture."""
        return -(-self.height >> level), -(-self.width >> level)

    def tiles(self, level: int) -> tuple[int, int] | None:
        """Count the rows and columns of a level's tiles, if it has modes."""
        if not self.adaptive or level > len(TILE_SIDES):
            return None
        rows, columns = (side // TILE_SIDES[level - 1] for side in self.size(level))
        return (rows, columns) if rows and columns else None

    def most_planes(self, level: int) -> int:
        """Bound the bit planes of a level's values, so that no stream can make a decoder's tables larger."""
        gain = TILE_SIDES[level - 1] if self.tiles(level) else 1
        return min(15, int(_LARGEST_COEFFICIENT * gain * 2**level / self.step + 1).bit_length() + 1)

    def stages_of(self, level: int) -> list[Stage]:
        """List the stages of a level's details."""
        return [stage for stage in self.stages if stage.level == level and stage.quarters]

    def mode_stage(self, level: int) -> Stage | None:
        return (tiles := self.tiles(level)) and Stage(level, range(0), tiles, 1)

    @cached_property
    def stages(self) -> list[Stage]:
        found: list[Stage] = []
        for level in range(self.levels, 0, -1):
            count = 2 ** sum(math.prod(self.size(level)) >= each for each in self.splits)
            found += filter(None, [self.mode_stage(level)])
            found += [Stage(level, quarters, self.size(level), self.channels_of(level)) for quarters in divided(count)]
        return found

    @cached_property
    def _parts(self) -> dict[int, tuple[Numbers, ...]]:
        return {level: _parts(self.stages_of(level)) for level in range(1, self.levels + 1)}

    def in_stages(self, level: int, indices: Sparse) -> list[Sparse]:
        """Divide a level's indices [bands, h, w] among its stages."""
        stages = self.stages_of(level)
        (band, y, x), (bands, rows, columns, starts, widths) = (
            unravelled(indices.places, self.size(level)),
            self._parts[level],
        )
        part = (
            (QUARTERS * bands + 2 * rows + columns)
            .argsort()
            .astype(np.uint8)
            .take(QUARTERS * band + 2 * (y & 1) + (x & 1))
        )
        places = starts.take(part) + (y >> 1) * widths.take(part) + (x >> 1)
        del band, y, x
        order = part.argsort(kind="stable")
        staged = Sparse(indices.count, places.take(order), indices.values.take(order))
        return [staged.between(*each) for each in pairwise(accumulate((s.runs[-1].stop for s in stages), initial=0))]

    def from_stages(self, level: int, parts: Sequence[Sparse]) -> Sparse:
        """Invert `in_stages`."""
        staged, (bands, rows, columns, starts, widths) = Sparse.joined(parts), self._parts[level]
        part, (height, width) = starts.searchsorted(staged.places, "right") - 1, self.size(level)
        y, x = np.divmod(staged.places - starts.take(part), widths.take(part))
        order = (places := ((bands * height + rows) * width + columns).take(part) + 2 * (y * width + x)).argsort()
        return Sparse(staged.count, places.take(order), staged.values.take(order))

    def shape(self, level: int) -> tuple[int, int, int]:
        """Return the bands, rows and columns of a level's details."""
        return DETAILS * self.channels_of(level), *self.size(level)

    @property
    def lowest(self) -> int:
        """Count the indices of the lowest band."""
        return self.channels * math.prod(self.size(self.levels))

    def word_count(self, rateless: bool, finest: int = 1) -> int:
        """Count the words down to a level."""
        stages = (each for each in self.stages if each.level >= finest)
        return 1 + sum(len(stage.words) if rateless else 2 * len(stage.runs) for stage in stages)


@lru_cache(64)
def _shared(layout: Layout) -> Layout:
    """Equal layouts share their tables, which take a camera a millisecond."""
    return layout


def unravelled(places: Numbers, size: tuple[int, int]) -> tuple[Numbers, Numbers, Numbers]:
    """Split flat places in planes of this size into their planes, rows and columns."""
    rows = places // size[1]
    planes = rows // size[0]
    return planes, rows - planes * size[0], places - rows * size[1]


def _parts(stages: Sequence[Stage]) -> tuple[Numbers, ...]:
    """List for the parts of a level's stages their bands, first rows, first columns, first places and widths."""
    (bands, rows, columns), (height, width) = np.array([n for s in stages for n in s.parts]).T, stages[0].size
    counts = (height + 1 - rows) // 2 * (widths := (width + 1 - columns) // 2)
    return tuple(each.astype(np.int32) for each in (bands, rows, columns, counts.cumsum() - counts, widths))
