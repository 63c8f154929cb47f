"""The fields of a slice under adaptive arithmetic coding. Streams depend on every context and count here."""

from collections.abc import Hashable
from functools import cache

from dmvc_torch.codecs.multiterminal.h264 import tables
from dmvc_torch.codecs.multiterminal.h264.syntax import INTRA_4X4, PCM_BYTES, QUARTERS, Block, MalformedError
from dmvc_torch.streams.entropy import Coder

_CROWDS = (0, 1, 2, 3, 4, 5, 5, 6, 6, 6, 7, 7, 7, 7, 8, 8, 8)  # classes of the number of coefficients
_PLACES = (0, 1, 1, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 4, 4)  # and of their place
_SIZES = (36, 12, 5, 3, 2, 1, 1, 2)  # first counts of the sizes 1 to 7, and of all above
_TRUST = 64  # the first counts of a symbol that has a table are this times its probability there


class Adaptive:
    """Reads or writes `Fields`, as its coder does, for a slice of so many macroblocks."""

    def __init__(self, coder: Coder, reading: bool, count: int) -> None:
        self._coder, self.reading, self._count = coder, reading, count

    def has_more(self, count: int) -> bool:
        return count < self._count

    def skipped(self, value: bool, context: Hashable) -> bool:
        return bool(self._symbol(int(value), 2, context))

    def number(self, value: int, most: int, context: Hashable) -> int:
        return self._symbol(value, most + 1, context, (6,) * min(most + 1, 6))

    def signed(self, value: int, most: int, context: Hashable) -> int:
        if abs(value := self._coder.signed(None if self.reading else value, context)) > most:
            raise MalformedError(f"a field is {value}, beyond its limit of {most}")
        return value

    def reference(self, value: int, most: int, context: Hashable) -> int:
        return self._symbol(value, most + 1, context, (6,))

    def mode(self, value: int, context: Hashable) -> int:
        return self._symbol(value, 9, context, (24, *[4] * 8))

    def pattern(self, value: int, kind: int, left: int, above: int) -> int:
        found, shape = 0, (kind > 0) + (kind >= QUARTERS) + (kind == INTRA_4X4)
        for quarter in range(4):
            beside = (found if quarter % 2 else left) >> (quarter ^ 1) & 1
            over = (found if quarter > 1 else above) >> (quarter ^ 2) & 1
            context = "pattern", shape, quarter, beside + over, found > 0
            found |= self._symbol(value >> quarter & 1, 2, context, (2, 2)) << quarter
        return found + 16 * self._symbol(value >> 4, 3, ("chroma", shape == 3, found > 0, (left >> 4) + (above >> 4)))

    def samples(self, value: bytes) -> bytes:
        return bytes(self._coder.uniform(None if self.reading else each, 256) for each in value or bytes(PCM_BYTES))

    def block(self, value: Block | None, size: int, neighbours: int, context: Hashable) -> Block | None:
        given = value or [0] * size
        places = [place for place in range(size - 1, -1, -1) if given[place]]
        crowd = 0 if size == 4 else _CROWDS[neighbours]
        if not (total := self._symbol(len(places), size + 1, ("total", context, crowd), _totals(size, crowd))):
            return None
        places, left = places or [0] * total, 0
        if total < size:
            start = _counts(tables.zeros(size, total))[: size - total + 1]
            left = self._symbol(places[0] + 1 - total, len(start), ("zeros", size, total, context == "inter"), start)
        block, before = [0] * size, 0
        for rest in range(total - 1, -1, -1):
            level, place = given[rest + left], rest + left
            key = "size", size == 4, _PLACES[place + (size == 15)], min(before, 3), (_CROWDS[total] + 1) // 2
            before = 1 + self._symbol(min(abs(level), len(_SIZES)) - 1, len(_SIZES), key, _SIZES)
            if before == len(_SIZES):
                before += self._coder.number(None if self.reading else abs(level) - before, "large")
            block[place] = -before if self._coder.uniform(None if self.reading else int(level < 0), 2) else before
            if rest and left:
                start = _counts(tables.runs(left))[: left + 1]
                left -= self._symbol(place - places[total - rest] - 1, left + 1, ("run", left, min(rest, 4)), start)
        return block

    def _symbol(self, value: int, size: int, context: Hashable, start: tuple[int, ...] = ()) -> int:
        return self._coder.symbol(None if self.reading else value, size, context, start)


@cache
def _counts(table: tables.Table) -> tuple[int, ...]:
    return tuple(1 + (_TRUST >> len(code)) for code in table.codes)


@cache
def _totals(size: int, crowd: int) -> tuple[int, ...]:
    codes = tables.tokens(size, _CROWDS.index(crowd)).codes
    return tuple(1 + sum(_TRUST >> len(code) for code in codes[4 * n : 4 * n + 4] if code) for n in range(size + 1))
