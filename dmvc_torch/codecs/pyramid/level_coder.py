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
from dmvc_torch.streams.golomb import Lists, Numbers, gaps_between, places_after, write_lists
from dmvc_torch.streams.packing import Sparse, magnitudes_from, magnitudes_in_lists
from dmvc_torch.transform.lifting import DETAILS
from dmvc_torch.transform.secondary import MODES

Shape = tuple[int, int, int]  # bands, rows and columns

# Where each class begins, in expected magnitudes. Class 0 has the positions with no neighbour, which are most.
_CLASS_FROM = (0, 1, 12, 32, 80, 170, 330, 600, 1100, 2000, 3600, 7000, 14000)
_CLASSES = np.arange(len(_CLASS_FROM) + 1, dtype=np.uint8)
_CLASS_OF = np.repeat(_CLASSES[:-1], np.diff([*_CLASS_FROM, 2**16]))
_ORIENTATIONS = np.arange(BANDS, dtype=np.uint8) % DETAILS
_VALUE_BITS = 34  # more than a list can hold
_POOLS = (0, 5, 7)  # the classes up to the last hold mostly zeros; those of a pool share a list for their other values
# Contexts pay for their lists and their time from so many indices that are not 0: in a level's luma or chroma, for each
# of their positions, and as a share of the picture's. And from so many positions in a band.
_LEAST_COUNT, _LEAST_DENSITY, _LEAST_SHARE, _LEAST_POSITIONS = 100, 1 / 1500, 0.05, 100
_RARE_CHANGES, _LIST_COSTS = 0.35, 8  # of signs: below this share, less so many, their gaps take fewer bits


def encode_level(level: Sparse, modes: Sparse | None, parents: Sparse | None, shape: Shape, in_all: int) -> bytes:
    """Code indices [bands, h, w] and any modes, given the coarser level. in_all: the picture's indices but for 0s."""
    if not len(level.places) and (modes is None or not len(modes.places)):
        return b""
    out, groups = BitWriter(), _groups(shape)
    parts = [level.between(*each) for each in groups]
    worth = [len(each.places) >= max(_LEAST_COUNT, _LEAST_DENSITY * each.count) for each in parts]
    modelled = [*worth, False].index(False) * (len(level.places) >= _LEAST_SHARE * in_all)
    modelled *= math.prod(shape[1:]) >= _LEAST_POSITIONS
    lists = _in_classes(level.between(0, groups[modelled - 1][1]), parents, shape[1:]) if modelled else []
    lists += [numbers for each in parts[modelled:] for numbers in magnitudes_in_lists(each)]
    gaps, signs = _signs_of(level, shape)
    out.unsigned(modelled, 2)
    out.unsigned(len(gaps), 1)
    write_lists(out, [*(magnitudes_in_lists(modes) if modes else []), *lists, *gaps])
    out.bits(signs)
    return out.to_bytes()


def decode_level(data: bytes, parents: Sparse | None, shape: Shape, tiles: int | None) -> tuple[Sparse, Sparse | None]:
    """Invert `encode_level`, for a level with so many modes."""

    def fields(reader: BitReader) -> tuple[Sparse, Sparse | None]:
        groups, modelled, listed_signs, lists = _groups(shape), reader.unsigned(2), reader.unsigned(1), Lists(reader)
        if modelled > len(groups):
            raise damaged("a level has contexts for channels that it lacks")
        if (modes := magnitudes_from(lists, tiles) if tiles else None) and modes.values.max(initial=0) >= MODES:
            raise damaged("a tile has an unknown mode")
        parts = [_from_classes(lists, groups[modelled - 1][1], parents, shape[1:])] if modelled else []
        found = Sparse.joined([*parts, *(magnitudes_from(lists, stop - start) for start, stop in groups[modelled:])])
        if found.values.max(initial=0) > LARGEST:
            raise damaged("an index is too large")
        return found.signed(_signs_from(lists.next() if listed_signs else None, reader, found, shape)), modes

    return parse(data, fields) if data else (Sparse.zeros(math.prod(shape)), Sparse.zeros(tiles) if tiles else None)


def encode_lowest(band: Sparse, channels: int) -> bytes:
    """Code the lowest band, by the differences between each channel's indices."""
    steps = band.dense().reshape(channels, -1)
    steps[:, 1:] -= steps[:, :-1].copy()
    write_lists(out := BitWriter(), [*(2 * np.abs(steps) - (steps < 0))])
    return out.to_bytes()


def decode_lowest(data: bytes, count: int, channels: int) -> Sparse:
    """Invert `encode_lowest`."""
    lists = parse(data, Lists)
    own = [lists.next() for _ in range(channels)]
    if any(len(each) * channels != count for each in own):
        raise damaged("its lowest band does not have its size")
    folded = np.stack(own)
    if np.abs(band := (folded >> 1 ^ -(folded & 1)).cumsum(1)).max() > LARGEST:
        raise damaged("an index is too large")
    return Sparse.of(band.ravel())


def _along_edges(level: Sparse, shape: Shape) -> tuple[Numbers, NDArray[np.bool_]]:
    """Order the indices along the edges that their bands show. Marks those that follow a neighbour on such an edge.

    Four in five of those have that neighbour's sign.
    """
    lines, y, x = unravelled(level.places, shape[1:])
    orientation, side = _ORIENTATIONS.take(lines), max(shape[1:])
    y, x = np.where(upright := orientation == 0, x, y), np.where(upright, y, x)  # so that all edges lie along x
    lines = (lines * side + y).astype(np.min_scalar_type(shape[0] * side))  # short keys sort in linear time
    del y
    lines, x, follows = lines.take(order := lines.argsort(kind="stable")), x.take(order), orientation < 2
    follows[:1] = False
    follows[1:] &= (lines[1:] == lines[:-1]) & (x[1:] - x[:-1] == 1)
    return order, follows


def _signs_of(level: Sparse, shape: Shape) -> tuple[list[Numbers], Bits]:
    """Find where the sign changes in that order: as a list of gaps for those that follow, if that pays, and as bits."""
    order, follows = _along_edges(level, shape)
    changes = (level.values < 0).take(order)
    changes[1:] ^= changes[:-1].copy()
    if len(places := changes.compress(follows).nonzero()[0]) < _RARE_CHANGES * np.count_nonzero(follows) - _LIST_COSTS:
        return [gaps_between(places)], changes.compress(~follows).view(np.uint8)
    return [], changes.view(np.uint8)


def _signs_from(gaps: Numbers | None, reader: BitReader, level: Sparse, shape: Shape) -> Bits:
    """Invert `_signs_of`. Returns 1 for each negative index."""
    order, follows = _along_edges(level, shape)
    follows &= gaps is not None
    changes, listed = np.zeros(len(order), np.uint8), follows.nonzero()[0]
    if gaps is not None:
        changes[listed.take(places_after(gaps, len(listed)))] = 1
    changes[(~follows).nonzero()[0]] = reader.bits(len(order) - len(listed))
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
        counts = (starts := classes.searchsorted(_CLASSES, sorter=order))[1:] - starts[:-1]
        counts[0] = len(magnitudes) - len(active)
        yield magnitudes, active, order, counts


def _in_classes(level: Sparse, parents: Sparse | None, size: tuple[int, int]) -> list[Numbers]:
    cells, sizes, above = _planes(level.count, parents, size)
    places, whole = cells.places(level.places, len(above)), np.zeros((PHASES, above.size), np.int16)
    sizes.ravel()[places], whole.ravel()[places] = capped(level.values), np.abs(level.values)
    lone, classed = [], []
    del places
    for own, (magnitudes, active, order, counts) in zip(whole, _sorted(cells, sizes, above), strict=True):
        kept = (own != 0).nonzero()[0]
        kept = kept[magnitudes.take(kept) == 0]
        lone.append(Sparse(int(counts[0]), kept - active.searchsorted(kept), own.take(kept)))
        values, ends = own.take(active).take(order), counts[1:].cumsum().tolist()
        classed.append([values[start:stop] for start, stop in pairwise([0, *ends])])
    classes = [np.concatenate(each) for each in zip(*classed, strict=True)]
    sparse = [Sparse.joined(lone), *map(Sparse.of, classes[: _POOLS[-1] - 1])]
    pools = (np.concatenate([each.values for each in sparse[start:stop]]) - 1 for start, stop in pairwise(_POOLS))
    return [
        *(gaps_between(each.places) for each in sparse),
        *(numbers for pool in pools for numbers in magnitudes_in_lists(Sparse.of(pool))),
        *classes[_POOLS[-1] - 1 :],
    ]


def _from_classes(lists: Lists, count: int, parents: Sparse | None, size: tuple[int, int]) -> Sparse:
    cells, sizes, above = _planes(count, parents, size)
    ranks, values = [places_after(lists.next(), sizes.size) for _ in range(_POOLS[-1])], []
    for start, stop in pairwise(_POOLS):
        values.append(magnitudes_from(lists, sum(map(len, ranks[start:stop]))).dense() + 1)
    for each in (Sparse.of(lists.next()) for _ in _CLASS_FROM[_POOLS[-1] :]):
        ranks.append(each.places)
        values.append(each.values)
    classes = np.repeat(np.arange(len(ranks)), [len(each) for each in ranks])
    left, magnitudes = np.concatenate(ranks), np.concatenate(values)  # the first: the ranks among the positions to come
    places = np.full(len(left), -1)
    for phase, (_, active, order, counts) in enumerate(_sorted(cells, sizes, above)):
        before, left = left, left - counts.take(classes)
        due = ((before >= 0) & (left < 0)).nonzero()[0]
        lone, others = due[: (split := due.searchsorted(len(ranks[0])))], due[split:]
        places[lone] = before[lone] + (active - np.arange(len(active))).searchsorted(before[lone], "right")
        places[others] = active.take(order.take(left[others] + (counts.cumsum() - counts[0]).take(classes[others])))
        sizes[phase].ravel()[places[due]] = capped(magnitudes[due])
        places[due] += phase * above.size
    if places.min(initial=0) < 0 or (sizes > cells.inside * sizes).any():
        raise damaged("an index lies outside its level")
    (keys := cells.positions(places, len(above)) << _VALUE_BITS | magnitudes).sort()  # faster than an argsort
    return Sparse(count, keys >> _VALUE_BITS, keys & 2**_VALUE_BITS - 1)
