"""The contexts of the camera's own entropy coder: how large an index should be, from its neighbours. All in integers.

A level is held as cells of 2x2 positions, with one plane for each of their four phases. The phases are coded in turn,
so each sees those before it, and the coarser level.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.codecs.pyramid.layout import unravelled
from dmvc_torch.streams.golomb import Numbers
from dmvc_torch.transform.lifting import DETAILS

Sizes = NDArray[np.uint16]  # [bands, cells]

PHASES, UNIT = 4, 1024  # the second is an expected magnitude of 1
LARGEST_SIZE = 31  # of a neighbour, so that no sum leaves 16 bits
# For each phase and each of its `neighbours`, a weight for each orientation. From training/camera_contexts.py
WEIGHTS = (
    ((101, 103, 62), (17, 16, 17)),
    ((54, 58, 29), (3, 3, 2), (9, 12, 25), (18, 16, 5), (154, 144, 143)),
    ((14, 11, 15), (3, 4, 11), (6, 9, 3), (118, 314, 190), (313, 112, 172)),
    ((9, 12, 13), (3, 3, 9), (8, 3, 1), (112, 326, 186), (315, 116, 169)),
)
_WEIGHTS = [np.array(each, np.uint16)[..., None] for each in WEIGHTS]
_PHASE_AT = np.array([0, 2, 3, 1], np.int32)  # by twice the row's parity, plus the column's


@dataclass(frozen=True)
class Cells:
    """The layout of a level's planes: flat, with a row and a column of zeros between the bands and between the rows."""

    size: tuple[int, int]  # of the level's bands

    @property
    def row(self) -> int:
        return (self.size[1] + 1) // 2 + 1

    @property
    def count(self) -> int:
        return ((self.size[0] + 1) // 2 + 1) * self.row

    @cached_property
    def inside(self) -> NDArray[np.uint16]:
        """Mark with 1 the cells that have a position of each phase, [phases, 1, cells]."""
        found = np.zeros((PHASES, self.count // self.row, self.row), np.uint16)
        for own, (y, x) in zip(_PHASE_AT, np.ndindex(2, 2), strict=True):
            found[own, : (self.size[0] + 1 - y) // 2, : (self.size[1] + 1 - x) // 2] = 1
        return found.reshape(PHASES, 1, -1)

    def places(self, places: Numbers, bands: int) -> Numbers:
        """Convert flat places in [bands, h, w] to those in [phases, bands, cells]."""
        band, y, x = unravelled(places, self.size)
        return (_PHASE_AT.take(2 * (y & 1) + (x & 1)) * bands + band) * self.count + (y >> 1) * self.row + (x >> 1)

    def positions(self, places: Numbers, bands: int) -> Numbers:
        """Invert `places`."""
        plane, y, x = unravelled(places, (self.count // self.row, self.row))
        corner = _PHASE_AT.argsort().take(plane // bands)
        return (plane % bands * self.size[0] + 2 * y + (corner >> 1)) * self.size[1] + 2 * x + (corner & 1)

    def of_parents(self, places: Numbers, values: Numbers, bands: int) -> Sizes:
        """Lay out some indices of the coarser level, which has one position for each cell."""
        band, y, x = unravelled(places, (self.count // self.row - 1, self.row - 1))
        found = np.zeros((bands, self.count), np.uint16)
        found.ravel()[band * self.count + y * self.row + x] = capped(values)
        return found


def capped(values: Numbers) -> Numbers:
    return np.minimum(np.abs(values), LARGEST_SIZE)


def _beside(planes: Sizes, first: int, second: int) -> Sizes:
    """Add the cells that lie so far before and after each."""
    flat, found = planes.ravel(), np.empty_like(planes)
    total = found.ravel()
    np.add(flat[: len(flat) - first - second], flat[first + second :], total[first : len(flat) - second])
    total[:first], total[len(flat) - second :] = flat[second : first + second], flat[-first - second :][:second]
    return found


def _around(planes: Sizes, row: int) -> Sizes:
    """Sum 3x3 cells."""
    rows = _beside(planes, 1, 1)
    rows += planes
    found = _beside(rows, row, row)
    found += rows
    return found


def neighbours(cells: Cells, own: Sizes, parents: Sizes) -> Iterator[list[Sizes]]:
    """Yield for each phase the sums of its known neighbours, by kind.

    own: [phases, bands, cells]. A decoder fills each phase before it takes the next.
    """
    row, around_parent, known = cells.row, _around(parents, cells.row), np.zeros_like(parents)
    yield [parents, around_parent]
    for phase in range(1, PHASES):
        known += own[phase - 1]
        in_cell = np.add.reduce(known.reshape(-1, DETAILS, cells.count), 1, np.uint16)
        near = [_around(known, row), in_cell]
        if phase == 1:
            yield [parents, around_parent, *near, _beside(_beside(own[0], 0, 1), 0, row)]
        elif phase == 2:
            yield [parents, *near, _beside(own[0], 0, 1), _beside(own[1], row, 0)]
        else:
            yield [parents, *near, _beside(own[1], 1, 0), _beside(own[0], 0, row)]


def expected(cells: Cells, own: Sizes, parents: Sizes) -> Iterator[NDArray[np.uint16]]:
    """Yield for each phase the expected magnitudes, flat and in `UNIT`s."""
    channels = len(parents) // DETAILS
    term = np.empty((channels, DETAILS, cells.count), np.uint16)
    for sums, weights, inside in zip(neighbours(cells, own, parents), _WEIGHTS, cells.inside, strict=True):
        total = np.zeros_like(term)
        for each, weight in zip(sums, weights, strict=True):
            total += np.multiply(each.reshape(channels, -1, cells.count), weight, term)
        total *= inside
        yield total.ravel()
