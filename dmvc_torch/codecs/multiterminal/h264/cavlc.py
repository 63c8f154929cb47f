"""The fields of a slice in the standard's own codes (clause 9).

Bits are strings of 0 and 1: for fields this short, slicing one is several times faster than `streams.bits`.
"""

from collections.abc import Hashable
from itertools import pairwise

from dmvc_torch.codecs.multiterminal.h264 import tables
from dmvc_torch.codecs.multiterminal.h264.syntax import INTRA_4X4, PCM_BYTES, Block, MalformedError

_LONGEST_PREFIX, _ESCAPE, _ESCAPE_BITS = 32, 15, 12


def to_bits(data: bytes) -> str:
    return f"{int.from_bytes(data):0{8 * len(data)}b}" if data else ""


def to_bytes(bits: str) -> bytes:
    return int(bits, 2).to_bytes(len(bits) // 8)


def signed_length(value: int) -> int:
    """The bits of se(v)."""
    return 2 * abs(value).bit_length() + 1


class Reader:
    """Reads `Fields`, and those of headers. It ignores the values that it is given."""

    reading = True

    def __init__(self, bits: str) -> None:
        self.bits, self.position = bits, 0
        self._run = -1  # of skipped macroblocks; -1 where one is due

    def unsigned(self, width: int) -> int:
        self.position += width
        if self.position > len(self.bits):
            raise MalformedError("a unit ends early")
        return int(self.bits[self.position - width : self.position], 2) if width else 0

    def golomb(self, most: int = 2**32) -> int:
        if (value := self.unsigned(self._zeros() + 1) - 1) > most:
            raise MalformedError(f"a field is {value}, above its limit of {most}")
        return value

    def signed_golomb(self, most: int = 2**31) -> int:
        value = self.golomb(2 * most)
        return (value + 1) // 2 if value % 2 else -value // 2

    def has_more(self, count: int) -> bool:
        return self._run > 0 or self.position < len(self.bits)

    def skipped(self, value: bool, context: Hashable) -> bool:
        if self._run < 0:
            self._run = self.golomb()
        self._run -= 1
        return self._run >= 0

    def number(self, value: int, most: int, context: Hashable) -> int:
        return self.golomb(most)

    def signed(self, value: int, most: int, context: Hashable) -> int:
        return self.signed_golomb(most)

    def reference(self, value: int, most: int, context: Hashable) -> int:
        return 1 - self.unsigned(1) if most == 1 else self.golomb(most)

    def mode(self, value: int, context: Hashable) -> int:
        return 0 if self.unsigned(1) else 1 + self.unsigned(3)

    def pattern(self, value: int, kind: int, left: int, above: int) -> int:
        return tables.PATTERNS[kind == INTRA_4X4][self.golomb(47)]

    def samples(self, value: bytes) -> bytes:
        if self.unsigned(-self.position % 8):
            raise MalformedError("the bits before a PCM macroblock are not 0")
        return self.unsigned(8 * PCM_BYTES).to_bytes(PCM_BYTES)

    def block(self, value: Block | None, size: int, neighbours: int, context: Hashable) -> Block | None:
        total, ones = divmod(self._symbol(tables.tokens(size, neighbours)), 4)
        if not total:
            return None
        levels = [1 - 2 * self.unsigned(1) for _ in range(ones)]
        suffix = int(total > 10 and ones < 3)
        for place in range(ones, total):
            prefix = self._zeros()
            if prefix > _ESCAPE:
                raise MalformedError("a level is too large for the profile")
            self.position += 1
            width = _ESCAPE_BITS if prefix == _ESCAPE else 4 if prefix == 14 and not suffix else suffix
            code = (prefix << suffix) + self.unsigned(width) + 15 * (prefix == _ESCAPE and not suffix)
            code += 2 * (place == ones < 3)
            levels.append(-(code + 1) // 2 if code % 2 else code // 2 + 1)
            suffix = _next_suffix(suffix, levels[-1])
        left = self._symbol(tables.zeros(size, total)) if total < size else 0
        if total + left > size:
            raise MalformedError("a block has too many coefficients")
        block = [0] * size
        for level in levels:
            total -= 1
            block[total + left] = level
            if total and left and (left := left - self._symbol(tables.runs(left))) < 0:
                raise MalformedError("a run of zeros is too long")
        return block

    def _zeros(self) -> int:
        """Skips the zeros before the next one."""
        if (one := self.bits.find("1", self.position, self.position + _LONGEST_PREFIX + 1)) < 0:
            raise MalformedError(
                "a unit ends early" if self.position + _LONGEST_PREFIX >= len(self.bits) else "a code is too long"
            )
        count, self.position = one - self.position, one
        return count

    def _symbol(self, table: tables.Table) -> int:
        bits, start = self.bits, self.position
        for length in table.lengths:
            if (symbol := table.symbols.get(bits[start : start + length])) is not None:
                self.position += length
                return symbol
        raise MalformedError("a unit ends early" if start + length > len(bits) else "a code is in no table")


class Writer:
    """Writes `Fields`, for a slice of so many macroblocks that begins with these bits."""

    reading = False

    def __init__(self, header: str, count: int) -> None:
        self._parts, self._count, self._run = [header], count, 0

    def finish(self) -> str:
        if self._run:
            self._golomb(self._run)
        return "".join(self._parts)

    def has_more(self, count: int) -> bool:
        return count < self._count

    def skipped(self, value: bool, context: Hashable) -> bool:
        if not value:
            self._golomb(self._run)
        self._run = (self._run + 1) * value
        return value

    def number(self, value: int, most: int, context: Hashable) -> int:
        self._golomb(value)
        return value

    def signed(self, value: int, most: int, context: Hashable) -> int:
        self._golomb(2 * value - 1 if value > 0 else -2 * value)
        return value

    def reference(self, value: int, most: int, context: Hashable) -> int:
        self._parts.append("10"[value]) if most == 1 else self._golomb(value)
        return value

    def mode(self, value: int, context: Hashable) -> int:
        self._parts.append(f"{value - 1:04b}" if value else "1")
        return value

    def pattern(self, value: int, kind: int, left: int, above: int) -> int:
        self._golomb(tables.PATTERNS[kind == INTRA_4X4].index(value))
        return value

    def samples(self, value: bytes) -> bytes:
        so_far = "".join(self._parts)
        self._parts = [so_far, "0" * (-len(so_far) % 8), to_bits(value)]
        return value

    def block(self, value: Block | None, size: int, neighbours: int, context: Hashable) -> Block | None:
        write, tokens = self._parts.append, tables.tokens(size, neighbours).codes
        if value is None:
            write(tokens[0])
            return None
        places = [place for place in range(size - 1, -1, -1) if value[place]]
        total, ones = len(places), 0
        while ones < min(3, total) and abs(value[places[ones]]) == 1:
            ones += 1
        write(tokens[4 * total + ones] + "".join("01"[value[place] < 0] for place in places[:ones]))
        suffix = int(total > 10 and ones < 3)
        for number in range(ones, total):
            level = value[places[number]]
            write(_level_code(2 * abs(level) - 2 + (level < 0) - 2 * (number == ones < 3), suffix))
            suffix = _next_suffix(suffix, level)
        left = places[0] + 1 - total
        if total < size:
            write(tables.zeros(size, total).codes[left])
        for place, following in pairwise(places):
            if left:
                write(tables.runs(left).codes[place - following - 1])
                left -= place - following - 1
        return value

    def _golomb(self, value: int) -> None:
        self._parts.append(f"{value + 1:0{2 * (value + 1).bit_length() - 1}b}")


def _next_suffix(suffix: int, level: int) -> int:
    suffix = suffix or 1
    return suffix + (suffix < 6 and abs(level) > 3 << (suffix - 1))


def _level_code(code: int, suffix: int) -> str:
    escape = _ESCAPE << suffix if suffix else 30
    if code >= escape:
        prefix, width, rest = _ESCAPE, _ESCAPE_BITS, code - escape
    elif not suffix and code >= 14:
        prefix, width, rest = 14, 4, code - 14
    else:
        prefix, width, rest = code >> suffix, suffix, code % (1 << suffix)
    if rest >> width:
        raise MalformedError("a level is too large for the profile")
    return f"{1 << width | rest:0{prefix + 1 + width}b}"
