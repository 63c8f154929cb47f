"""Motion vectors from their coded differences, and back (clause 8.4.1)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dmvc_torch.codecs.multiterminal.h264.syntax import QUARTERS, SKIPPED, WHOLE, Macroblock, Picture, Vector

# Partitions as (x, y, width, height) in blocks of 4x4: of a macroblock by its kind, and of a quarter by its split.
_HALVES = (((0, 0, 4, 4),), ((0, 0, 4, 2), (0, 2, 4, 2)), ((0, 0, 2, 4), (2, 0, 2, 4)))
_SPLITS = (
    *(tuple((x // 2, y // 2, w // 2, h // 2) for x, y, w, h in shapes) for shapes in _HALVES),
    tuple((x, y, 1, 1) for y in (0, 1) for x in (0, 1)),
)
NONE = -1  # in place of a partition: an intra block, or none at all. Its vector is 0


@dataclass(frozen=True, slots=True)
class Partition:
    """A rectangle with one vector. Place and size are in blocks of 4x4."""

    x: int
    y: int
    width: int
    height: int
    reference: int
    skipped: bool  # then its vector is its prediction
    sources: tuple[int, int, int]  # the earlier partitions whose median is its prediction
    anchors: tuple[int, ...]  # if one of these has the vector 0, so has the prediction


def partitions_of(picture: Picture) -> list[Partition]:
    """In the order of coding. They do not depend on the vectors."""
    columns, found = picture.geometry.columns, list[Partition]()
    for piece in picture.slices:
        owners: dict[tuple[int, int], int] = {}  # of the slice's blocks so far
        for number, macroblock in enumerate(piece.macroblocks, piece.first):
            left, top = 4 * (number % columns), 4 * (number // columns)
            if macroblock.is_intra:
                owners.update(((left + x, top + y), NONE) for x in range(4) for y in range(4))
                continue
            for x, y, width, height, reference in _shapes(macroblock):
                x, y = left + x, top + y
                a, b = owners.get((x - 1, y)), owners.get((x, y - 1))
                c = owners.get((x + width, y - 1), owners.get((x - 1, y - 1)))
                same = [n for n in (a, b, c) if n is not None and n != NONE and found[n].reference == reference]
                preferred = {(4, 2): a if y > top else b, (2, 4): c if x > left else a}.get((width, height))
                chosen: list[int | None]
                if preferred in same:
                    chosen = [preferred] * 3
                else:
                    chosen = [a] * 3 if b is None and c is None else [*same] * 3 if len(same) == 1 else [a, b, c]
                first, second, third = (NONE if n is None else n for n in chosen)
                skipped, anchors = macroblock.kind == SKIPPED, list[int]()
                if skipped:
                    anchors = [NONE] if a is None or b is None else [n for n in (a, b) if n in same]
                owners.update(((x + i, y + j), len(found)) for i in range(width) for j in range(height))
                found.append(Partition(x, y, width, height, reference, skipped, (first, second, third), (*anchors,)))
    return found


def resolve(partitions: Sequence[Partition], choose: Callable[[int, Vector], Vector]) -> list[Vector]:
    """All vectors. choose(n, prediction) gives that of the n-th partition that is not skipped."""
    vectors, coded = [(0, 0)] * (len(partitions) + 1), 0  # the last is that of NONE
    for number, partition in enumerate(partitions):
        xs, ys = zip(*(vectors[source] for source in partition.sources), strict=True)
        vector = sorted(xs)[1], sorted(ys)[1]
        if not partition.skipped:
            vector, coded = choose(coded, vector), coded + 1
        elif any(vectors[anchor] == (0, 0) for anchor in partition.anchors):
            vector = 0, 0
        vectors[number] = vector
    return vectors[:-1]


def vectors_of(picture: Picture, partitions: Sequence[Partition]) -> list[Vector]:
    differences = [each for macroblock in picture.macroblocks for each in macroblock.differences]
    return resolve(
        partitions, lambda n, predicted: (predicted[0] + differences[n][0], predicted[1] + differences[n][1])
    )


def set_vectors(picture: Picture, partitions: Sequence[Partition], coded: Sequence[Vector]) -> None:
    """Give the partitions that are not skipped these vectors."""
    differences: list[Vector] = []

    def note(number: int, predicted: Vector) -> Vector:
        x, y = coded[number]
        differences.append((x - predicted[0], y - predicted[1]))
        return x, y

    resolve(partitions, note)
    remaining = iter(differences)
    for macroblock in picture.macroblocks:
        if not macroblock.is_intra and macroblock.kind != SKIPPED:
            macroblock.differences = [next(remaining) for _ in _shapes(macroblock)]


def _shapes(macroblock: Macroblock) -> list[tuple[int, int, int, int, int]]:
    """Its partitions, each with its reference."""
    if macroblock.kind == SKIPPED:
        return [(*_HALVES[WHOLE][0], 0)]
    if macroblock.kind < QUARTERS:
        return [(*shape, each) for shape, each in zip(_HALVES[macroblock.kind], macroblock.references, strict=True)]
    return [
        (2 * (quarter % 2) + x, 2 * (quarter // 2) + y, width, height, macroblock.references[quarter])
        for quarter, split in enumerate(macroblock.splits)
        for x, y, width, height in _SPLITS[split]
    ]
