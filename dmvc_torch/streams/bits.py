"""Bit strings, most significant bit first."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import damaged

Parsed = TypeVar("Parsed")

_LONGEST_PREFIX = 40  # no number in a stream comes near 2**40
_USUAL_UNARY = 4  # bits: more than the mean in a Golomb code
LONGEST_VARINT = 5  # bytes


class OutOfBitsError(Exception):
    """A field reaches past the end of the data."""


class BitWriter:
    def __init__(self) -> None:
        self._parts: list[NDArray[np.uint8]] = []
        self._value = self._width = 0  # the fields since the last part, as one number

    def __len__(self) -> int:
        return sum(map(len, self._parts)) + self._width

    def bits(self, bits: NDArray[np.uint8]) -> None:
        if self._width:
            fields = np.frombuffer(self._value.to_bytes(self._width // 8 + 1), np.uint8)
            self._parts.append(np.unpackbits(fields)[8 - self._width % 8 :])
            self._value = self._width = 0
        self._parts.append(bits)

    def unsigned(self, value: int, width: int) -> None:
        if not 0 <= value < 1 << width:
            raise OverflowError(f"{value} does not fit {width} bits")
        self._value, self._width = self._value << width | value, self._width + width

    def fields(self, values: NDArray[np.int64], widths: NDArray[np.int64]) -> None:
        """Write each value in its width of at most 32 bits, the least significant bit first."""
        starts = (ends := widths.cumsum()) - widths
        words = np.zeros((int(ends[-1]) >> 5) + 2, np.uint64)
        np.add.at(words, starts >> 5, (values << (starts & 31)).view(np.uint64))
        words[1:] += words[:-1] >> np.uint64(32)
        self.bits(np.unpackbits(words.astype("<u4").view(np.uint8), count=ends[-1], bitorder="little"))

    def golomb(self, value: int, order: int = 0) -> None:
        """Exponential Golomb code: value + 2**order, after as many zeros as it has bits beyond order + 1."""
        shifted = value + 2**order
        self.unsigned(shifted, 2 * shifted.bit_length() - order - 1)

    def signed(self, value: int, order: int = 0) -> None:
        self.golomb(2 * value if value >= 0 else -2 * value - 1, order)

    def block(self, data: bytes, order: int) -> None:
        """Write bytes, after their number."""
        self.golomb(len(data), order)
        self.bits(np.unpackbits(np.frombuffer(data, np.uint8)))

    def to_bytes(self) -> bytes:
        """Return all bits, filled up with zeros to a whole byte."""
        self.bits(np.zeros(0, np.uint8))
        return np.packbits(np.concatenate(self._parts).view(bool)).tobytes()


class BitReader:
    def __init__(self, data: bytes) -> None:
        self._bits = np.unpackbits(np.frombuffer(data, np.uint8))
        self._data, self._position = data, 0

    @property
    def remaining(self) -> int:
        return len(self._bits) - self._position

    def bits(self, count: int) -> NDArray[np.uint8]:
        if count > self.remaining:
            raise OutOfBitsError
        self._position += count
        return self._bits[self._position - count : self._position]

    def unsigned(self, width: int) -> int:
        if width > self.remaining:
            raise OutOfBitsError
        value, self._position = self._peek(width), self._position + width
        return value

    def fields(self, widths: NDArray[np.int64]) -> NDArray[np.int64]:
        """Invert `BitWriter.fields`."""
        starts = (ends := widths.cumsum()) - widths
        packed = np.packbits(self.bits(int(ends[-1])), bitorder="little").tobytes()
        words = np.frombuffer(packed + bytes(8 - len(packed) % 4), "<u4").astype(np.int64)
        return (words[:-1] | words[1:] << 32).take(starts >> 5) >> (starts & 31) & (1 << widths) - 1

    def golomb(self, order: int = 0) -> int:
        if not (start := self._peek(width := min(_LONGEST_PREFIX, self.remaining))):
            raise OutOfBitsError
        return self.unsigned(2 * (width - start.bit_length()) + order + 1) - 2**order

    def _peek(self, width: int) -> int:
        end = self._position + width
        return int.from_bytes(self._data[self._position >> 3 : end + 7 >> 3]) >> -end % 8 & (1 << width) - 1

    def unary(self, count: int) -> NDArray[np.int64]:
        """Read so many numbers, each as that many zeros and a one."""
        rest = self._bits[self._position :].view(bool)
        if len(ends := rest[: _USUAL_UNARY * count].nonzero()[0]) < count and len(ends := rest.nonzero()[0]) < count:
            raise OutOfBitsError
        self._position += int(ends[count - 1]) + 1
        ends[1:count] -= ends[: count - 1] + 1
        return ends[:count]

    def block(self, order: int) -> bytes:
        return np.packbits(self.bits(8 * self.golomb(order))).tobytes()

    def signed(self, order: int = 0) -> int:
        value = self.golomb(order)
        return value // 2 if value % 2 == 0 else -(value + 1) // 2


def parse(data: bytes, fields: Callable[[BitReader], Parsed]) -> Parsed:
    """Read fields from data, which they must fill."""
    reader = BitReader(data)
    try:
        parsed = fields(reader)
    except OutOfBitsError:
        raise damaged("a field reaches past its end") from None
    if reader.remaining >= 8 or reader.unsigned(reader.remaining):
        raise damaged("it has data after its last word")
    return parsed


def varint(value: int) -> bytes:
    """Write a number with seven bits to a byte, the highest first. Every byte but the last has its top bit set."""
    parts = [value >> shift & 127 for shift in range(0, max(1, value.bit_length()), 7)]
    return bytes([*(part | 128 for part in parts[:0:-1]), parts[0]])


def from_varints(data: bytes, most: int) -> tuple[list[int], int]:
    """Read up to so many whole varints from the beginning of the data. Returns them and the bytes used."""
    values: list[int] = []
    value = used = 0
    for end, byte in enumerate(data, start=1):
        if len(values) == most or end - used > LONGEST_VARINT:
            break
        value = value << 7 | byte & 127
        if byte < 128:
            values.append(value)
            value, used = 0, end
    return values, used
