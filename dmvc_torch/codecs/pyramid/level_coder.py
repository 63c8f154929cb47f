"""The camera's entropy coder for one level's indices. docs/format.md specifies it.

The positions are sorted into classes by their expected magnitudes. A class is then much like a memoryless source, which
Golomb's code serves within about 1%. Unlike an arithmetic coder, all of that is array operations.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.codecs.pyramid.layout import BANDS, unravelled
from dmvc_torch.codecs.pyramid.neighbourhood import PHASES, Cells, Sizes, capped, expected
from dmvc_torch.codecs.pyramid.quantiser import LARGEST
from dmvc_torch.errors import damaged
from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.streams.bits import BitReader, BitWriter, parse
from dmvc_torch.streams.golomb import ListReader, ListWriter, Numbers, gaps_between
from dmvc_torch.streams.packing import Sparse, read_magnitudes, write_magnitudes
from dmvc_torch.transform.lifting import DETAILS

Shape = tuple[int, int, int]  # bands, rows and columns

# Where each class begins, in expected magnitudes. Class 0 has the positions with no neighbour, which are most.
_CLASS_FROM = (0, 1, 12, 32, 80, 170, 330, 600, 1100, 2000, 3600, 7000, 14000)
_CLASS_OF = np.repeat(np.arange(len(_CLASS_FROM), dtype=np.uint8), np.diff([*_CLASS_FROM, 2**16]))
_ORIENTATIONS = np.arange(BANDS) % DETAILS
_POOLS = (0, 5, 7)  # the classes up to the last hold mostly zeros; those of a pool share a list for their other values
# Contexts pay for their lists and their time from so many indices that are not 0: in a level's luma or chroma, for each
# of their positions, and as a share of the picture's. And from so many positions in a band.
_LEAST_COUNT, _LEAST_DENSITY, _LEAST_SHARE, _LEAST_POSITIONS = 100, 1 / 1500, 0.05, 100
_RARE_CHANGES, _LIST_COSTS = 0.35, 8  # of signs: below this share, less so many, their gaps take fewer bits


def encode_level(level: Sparse, parents: Sparse | None, shape: Shape, in_all: int) -> bytes:
    """Code indices [bands, h, w], given those of any coarser level. in_all: the picture's indices that are not 0."""
    if not len(level.places):
        return b""
    out, groups = BitWriter(), _groups(shape)
    lists, parts = ListWriter(out), [level.between(*each) for each in groups]
    worth = [len(each.places) >= max(_LEAST_COUNT, _LEAST_DENSITY * each.count) for each in parts]
    modelled = [*worth, False].index(False) * (len(level.places) >= _LEAST_SHARE * in_all)
    modelled *= math.prod(shape[1:]) >= _LEAST_POSITIONS
    out.unsigned(modelled, 2)
    if modelled:
        _write_in_classes(lists, level.between(0, groups[modelled - 1][1]), parents, shape[1:])
    for each in parts[modelled:]:
        write_magnitudes(lists, each)
    _write_signs(lists, level, shape)
    return out.to_bytes()


def decode_level(data: bytes, parents: Sparse | None, shape: Shape) -> Sparse:
    """Invert `encode_level`."""

    def fields(reader: BitReader) -> Sparse:
        lists, groups = ListReader(reader), _groups(shape)
        if (modelled := reader.unsigned(2)) > len(groups):
            raise damaged("a level has contexts for channels that it lacks")
        parts = [_read_in_classes(lists, groups[modelled - 1][1], parents, shape[1:])] if modelled else []
        found = Sparse.joined([*parts, *(read_magnitudes(lists, stop - start) for start, stop in groups[modelled:])])
        if found.values.max(initial=0) > LARGEST:
            raise damaged("an index is too large")
        return found.signed(_read_signs(lists, found, shape))

    return parse(data, fields) if data else Sparse.zeros(math.prod(shape))


def encode_lowest(band: Sparse, channels: int) -> bytes:
    """Code the lowest band, by the differences between each channel's indices."""
    lists = ListWriter(BitWriter())
    for own in np.diff(band.dense().reshape(channels, -1), prepend=0):
        lists.write(2 * np.abs(own) - (own < 0), counted=False)
    return lists.out.to_bytes()


def decode_lowest(data: bytes, count: int, channels: int) -> Sparse:
    """Invert `encode_lowest`."""

    def fields(reader: BitReader) -> Numbers:
        lists = ListReader(reader)
        return np.stack([lists.read(count // channels) for _ in range(channels)])

    folded = parse(data, fields)
    if np.abs(band := (folded >> 1 ^ -(folded & 1)).cumsum(1)).max() > LARGEST:
        raise damaged("an index is too large")
    return Sparse.of(band.ravel())


def _along_edges(level: Sparse, shape: Shape) -> tuple[Numbers, NDArray[np.bool_]]:
    """Order the indices along the edges that their bands show. Marks those that follow a neighbour on such an edge.

    Four in five of those have that neighbour's sign.
    """
    band, y, x = unravelled(level.places, shape[1:])
    orientation, side = _ORIENTATIONS.take(band), max(shape[1:]) + 1
    lines = band * side + np.where(upright := orientation == 0, x, y)
    order = lines.astype(np.min_scalar_type(shape[0] * side)).argsort(kind="stable")  # short keys sort in linear time
    return order, (gaps_between((lines * side + np.where(upright, y, x) + 1).take(order)) == 0) & (orientation < 2)


def _write_signs(lists: ListWriter, level: Sparse, shape: Shape) -> None:
    order, follows = _along_edges(level, shape)
    changes = np.diff((level.values < 0).take(order), prepend=False)
    rare = len(places := changes[follows].nonzero()[0]) < _RARE_CHANGES * np.count_nonzero(follows) - _LIST_COSTS
    lists.out.unsigned(bool(rare), 1)
    if rare:
        lists.write(gaps_between(places))
    lists.out.bits((changes[~follows] if rare else changes).view(np.uint8))


def _read_signs(lists: ListReader, level: Sparse, shape: Shape) -> Bits:
    order, follows = _along_edges(level, shape)
    follows &= bool(rare := lists.reader.unsigned(1))
    changes, listed = np.zeros(len(order), np.uint8), follows.nonzero()[0]
    if rare:
        changes[listed.take(lists.read_places(len(listed)))] = 1
    changes[~follows] = lists.reader.bits(len(order) - len(listed))
    changes[order] = np.bitwise_xor.accumulate(changes)
    return changes


def _groups(shape: Shape) -> list[tuple[int, int]]:
    """List where luma's indices begin and end, and chroma's."""
    return [*pairwise(sorted({0, DETAILS * shape[1] * shape[2], math.prod(shape)}))]


def _planes(count: int, parents: Sparse | None, size: tuple[int, int]) -> tuple[Cells, Sizes, Sizes]:
    """Lay out so many indices. Returns empty planes for their sizes, and those of their parents."""
    cells, bands = Cells(size), count // math.prod(size)
    above = (parents or Sparse.zeros(0)).between(0, bands * math.prod((side + 1) // 2 for side in size))
    return cells, np.zeros((PHASES, bands, cells.count), np.uint16), cells.of_parents(above.places, above.values, bands)


def _sorted(
    cells: Cells, sizes: Sizes, parents: Sizes
) -> Iterator[tuple[NDArray[np.uint16], Numbers, Numbers, Numbers]]:
    """Yield for each phase its expected magnitudes, its places outside class 0, their order, and each class's count."""
    for magnitudes in expected(cells, sizes, parents):
        active = (magnitudes != 0).nonzero()[0]
        order = (classes := _CLASS_OF.take(magnitudes.take(active))).argsort(kind="stable")
        counts = np.diff(classes.searchsorted(np.arange(len(_CLASS_FROM) + 1, dtype=np.uint8), sorter=order))
        counts[0] = len(magnitudes) - len(active)
        yield magnitudes, active, order, counts


def _write_in_classes(lists: ListWriter, level: Sparse, parents: Sparse | None, size: tuple[int, int]) -> None:
    cells, sizes, above = _planes(level.count, parents, size)
    places, whole = cells.places(level.places, len(above)), np.zeros((PHASES, above.size), np.int16)
    sizes.ravel()[places], whole.ravel()[places] = capped(level.values), np.abs(level.values)
    lone, classed = [], []
    for own, (magnitudes, active, order, counts) in zip(whole, _sorted(cells, sizes, above), strict=True):
        kept = (own != 0).nonzero()[0]
        kept = kept[magnitudes.take(kept) == 0]
        lone.append(Sparse(int(counts[0]), kept - active.searchsorted(kept), own.take(kept).astype(np.int64)))
        values, ends = own.take(active).take(order), counts[1:].cumsum().tolist()
        classed.append([values[start:stop] for start, stop in pairwise([0, *ends])])
    classes = [np.concatenate(each) for each in zip(*classed, strict=True)]
    sparse = [Sparse.joined(lone), *map(Sparse.of, classes[: _POOLS[-1] - 1])]
    for each in sparse:
        lists.write(gaps_between(each.places))
    for start, stop in pairwise(_POOLS):
        write_magnitudes(lists, Sparse.of(np.concatenate([each.values for each in sparse[start:stop]]) - 1))
    for dense in classes[_POOLS[-1] - 1 :]:
        lists.write(dense.astype(np.int64))


def _read_in_classes(lists: ListReader, count: int, parents: Sparse | None, size: tuple[int, int]) -> Sparse:
    cells, sizes, above = _planes(count, parents, size)
    ranks, values = [lists.read_places(PHASES * above.size) for _ in range(_POOLS[-1])], []
    for start, stop in pairwise(_POOLS):
        values.append(read_magnitudes(lists, sum(map(len, ranks[start:stop]))).dense() + 1)
    for each in (Sparse.of(lists.read()) for _ in _CLASS_FROM[_POOLS[-1] :]):
        ranks.append(each.places)
        values.append(each.values)
    classes = np.repeat(np.arange(len(ranks)), [len(each) for each in ranks])
    left, magnitudes = np.concatenate(ranks), np.concatenate(values)  # the first: the ranks among the positions to come
    places = np.full(len(left), -1)
    for phase, (_, active, order, counts) in enumerate(_sorted(cells, sizes, above)):
        before, left = left, left - counts.take(classes)
        due = ((before >= 0) & (left < 0)).nonzero()[0]
        lone, others = np.split(due, [due.searchsorted(len(ranks[0]))])
        places[lone] = before[lone] + (active - np.arange(len(active))).searchsorted(before[lone], "right")
        places[others] = active.take(order.take(left[others] + (counts.cumsum() - counts[0]).take(classes[others])))
        sizes[phase].ravel()[places[due]] = capped(magnitudes[due])
        places[due] += phase * above.size
    if places.min(initial=0) < 0 or (sizes > cells.inside * sizes).any():
        raise damaged("an index lies outside its level")
    order = (positions := cells.positions(places, len(above))).argsort()
    return Sparse(count, positions.take(order), magnitudes.take(order))
