"""The data of a slice (clauses 7.3.4 and 7.3.5), written once for reading and writing, and for any entropy code."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

from dmvc_torch.codecs.multiterminal.h264 import syntax
from dmvc_torch.codecs.multiterminal.h264.syntax import PCM, SKIPPED, Macroblock, MalformedError, Slice

_PARTITIONS, _SUB_PARTITIONS = (1, 2, 2, 4, 4), (1, 2, 2, 4)
_MOST_QP_CHANGE = 26
_NO_COUNTS, _PCM_COUNTS = (0,) * 24, (16,) * 24
_ABSENT = Macroblock()
_CHROMA_PLACES = ((0, 0), (1, 0), (0, 1), (1, 1))
# For each block, those to its left and above it: whether they lie in another macroblock, and their numbers.
_BESIDE = tuple(
    (x == 0, first + places.index(((x - 1) % side, y)), y == 0, first + places.index((x, (y - 1) % side)))
    for first, side, places in (
        (0, 4, syntax.LUMA_PLACES),
        (syntax.CHROMA_AC, 2, _CHROMA_PLACES),
        (syntax.CHROMA_AC + 4, 2, _CHROMA_PLACES),
    )
    for x, y in places
)


class Fields(Protocol):
    """Each call takes the value to write, which a reader ignores, and returns the value.

    A context names the field and what is known around it. Only an adaptive code uses it.
    """

    reading: bool

    def has_more(self, count: int) -> bool:
        """Whether the slice goes on after so many macroblocks."""

    def skipped(self, value: bool, context: Hashable) -> bool: ...
    def number(self, value: int, most: int, context: Hashable) -> int: ...
    def signed(self, value: int, most: int, context: Hashable) -> int: ...
    def reference(self, value: int, most: int, context: Hashable) -> int: ...
    def mode(self, value: int, context: Hashable) -> int: ...
    def pattern(self, value: int, kind: int, left: int, above: int) -> int: ...
    def samples(self, value: bytes) -> bytes: ...
    def block(
        self, value: syntax.Block | None, size: int, neighbours: int, context: Hashable
    ) -> syntax.Block | None: ...


@dataclass(frozen=True)
class Withheld:
    """The fields that travel another way."""

    vectors: bool = False
    residual: bool = False  # the luma of inter macroblocks


def code_slice(fields: Fields, piece: Slice, withheld: Withheld = Withheld()) -> None:
    """Write the slice's macroblocks, or read them into it."""
    columns, done = piece.geometry.columns, piece.macroblocks
    room = columns * piece.geometry.rows - piece.first
    counts: list[list[int] | tuple[int, ...]] = []  # of the coefficients in each macroblock's blocks
    while (place := len(counts)) == 0 or fields.has_more(place):
        if place >= room:
            raise MalformedError("a slice reaches past the end of its picture")
        if fields.reading:
            done.append(Macroblock())
        has_left, has_above = place > 0 and (piece.first + place) % columns > 0, place >= columns
        this = done[place]
        left, above = done[place - 1] if has_left else _ABSENT, done[place - columns] if has_above else _ABSENT
        around = _shape(left), _shape(above)
        if not piece.is_intra and fields.skipped(this.kind == SKIPPED, ("skipped", around[0] + around[1])):
            counts.append(_NO_COUNTS)
            continue
        first = syntax.INTRA_4X4 * piece.is_intra
        context = "kind", piece.is_intra, (around[0] + around[1]) // 2, left.is_intra + above.is_intra
        this.kind = first + fields.number(this.kind - first, PCM - first, context)
        if this.kind == PCM:
            this.samples = fields.samples(this.samples)
            counts.append(_PCM_COUNTS)
            continue
        if this.is_intra:
            _code_modes(fields, this, left, above)
        else:
            _code_partitions(fields, this, left, above, piece.references)
            if not withheld.vectors:
                _code_differences(fields, this, left, above)
        if this.kind < syntax.INTRA_16X16:
            this.pattern = fields.pattern(this.pattern, this.kind, left.pattern, above.pattern)
        else:
            this.pattern = 15 * (this.kind >= syntax.INTRA_16X16 + 12) + 16 * (
                (this.kind - syntax.INTRA_16X16) // 4 % 3
            )
        if this.pattern or this.kind >= syntax.INTRA_16X16:
            this.qp_change = fields.signed(this.qp_change, _MOST_QP_CHANGE, ("qp", bool(left.qp_change)))
        beside = counts[place - 1] if has_left else None, counts[place - columns] if has_above else None
        counts.append(_code_blocks(fields, this, *beside, withheld.residual and not this.is_intra))


def _shape(macroblock: Macroblock) -> int:
    """How finely it is split, from 0 if skipped to 3."""
    kind = macroblock.kind
    return (
        0
        if kind == SKIPPED
        else 3
        if syntax.QUARTERS <= kind <= syntax.INTRA_4X4
        else 2
        if 0 < kind < syntax.QUARTERS
        else 1
    )


def _code_modes(fields: Fields, this: Macroblock, left: Macroblock, above: Macroblock) -> None:
    if this.kind == syntax.INTRA_4X4:
        modes = this.modes = this.modes or [0] * 16
        for block in range(16):
            to_left, at_left, to_above, at_above = _BESIDE[block]
            beside = (left.modes if to_left else modes, at_left), (above.modes if to_above else modes, at_above)
            modes[block] = fields.mode(modes[block], ("mode", sum(bool(each and each[at]) for each, at in beside)))
    this.chroma_mode = fields.number(this.chroma_mode, 3, ("chroma mode", bool(left.chroma_mode or above.chroma_mode)))


def _code_partitions(fields: Fields, this: Macroblock, left: Macroblock, above: Macroblock, references: int) -> None:
    if this.kind >= syntax.QUARTERS:
        this.splits = [fields.number(split, 3, "split") for split in this.splits or [0] * 4]
    chosen = this.references = this.references or [0] * _PARTITIONS[this.kind]
    if references > 1 and this.kind != syntax.QUARTERS_OF_LATEST:
        older = any(left.references) + any(above.references)
        for place, value in enumerate(chosen):
            context = "reference", references, this.kind == syntax.QUARTERS and place, any(chosen[:place]), older
            chosen[place] = fields.reference(value, references - 1, context)


def _code_differences(fields: Fields, this: Macroblock, left: Macroblock, above: Macroblock) -> None:
    count = sum(_SUB_PARTITIONS[split] for split in this.splits) or _PARTITIONS[this.kind]
    differences = this.differences = this.differences or [(0, 0)] * count
    before, over = (each.differences[-1] if each.differences else (0, 0) for each in (left, above))
    for place, (x, y) in enumerate(differences):
        sizes = [min(6, (abs(before[axis]) + abs(over[axis])).bit_length()) for axis in (0, 1)]
        x = fields.signed(x, syntax.MOST_DIFFERENCE, ("x", sizes[0]))
        y = fields.signed(y, syntax.MOST_DIFFERENCE, ("y", (sizes[1] + 1) // 2, min(3, (abs(x).bit_length() + 1) // 2)))
        differences[place] = before = x, y


def _code_blocks(
    fields: Fields,
    this: Macroblock,
    left: list[int] | tuple[int, ...] | None,
    above: list[int] | tuple[int, ...] | None,
    without_luma: bool,
) -> list[int]:
    """Returns the number of coefficients in each block, from which the neighbours choose their codes."""
    counts = [0] * 24

    def code(number: int, place: int, size: int, kind: str) -> int:
        to_left, at_left, to_above, at_above = _BESIDE[place]
        first, second = left if to_left else counts, above if to_above else counts
        if first is None or second is None:
            neighbours = first[at_left] if first else second[at_above] if second else 0
        else:
            neighbours = (first[at_left] + second[at_above] + 1) >> 1
        if (block := fields.block(this.blocks.get(number), size, neighbours, kind)) is None:
            return 0
        this.blocks[number] = block
        return size - block.count(0)

    separate_dc = this.kind >= syntax.INTRA_16X16
    if separate_dc:
        code(syntax.LUMA_DC, 0, 16, "luma DC")
    kind = "luma AC" if separate_dc else "intra" if this.is_intra else "inter"
    for number in range(0 if without_luma else 16):
        if this.pattern >> (number >> 2) & 1:
            counts[number] = code(number, number, 16 - separate_dc, kind)
    if this.pattern >= 16:
        for plane in (0, 1):
            code(syntax.CHROMA_DC + plane, syntax.CHROMA_AC + 4 * plane, 4, "chroma DC")
    if this.pattern >= 32:
        for number in range(syntax.CHROMA_AC, syntax.CHROMA_AC + 8):
            counts[number] = code(number, number, 15, "chroma AC")
    return counts
