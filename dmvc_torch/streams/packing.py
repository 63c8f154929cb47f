"""Integer symbols as a camera stores them: the places and the values of those that are not 0, in Elias's gamma code."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import damaged
from dmvc_torch.ldpc.rateless.code import set_bits
from dmvc_torch.streams.bits import from_varints, varint
from dmvc_torch.streams.stream import EMPTY_WORD, StoredWord

MOST_SYMBOLS, MOST_PLANES = 2**20, 32  # of a word


@dataclass(frozen=True)
class Sparse:
    """The symbols of one word."""

    count: int
    places: NDArray[np.int64]
    values: NDArray[np.int64]

    @classmethod
    def of(cls, symbols: NDArray[Any]) -> Self:
        return cls(len(symbols), places := np.flatnonzero(symbols != 0), symbols.take(places).astype(np.int64))

    @property
    def planes(self) -> int:
        """With p planes, the symbols lie from -2**(p - 1) to 2**(p - 1) - 1. Zeros alone need none."""
        return int(np.maximum(self.values, ~self.values).max()).bit_length() + 1 if len(self.values) else 0

    def ones(self) -> NDArray[np.int64]:
        return set_bits(self.places, self.values, self.count, self.planes)

    def dense(self, dtype: type[np.integer] = np.int64) -> NDArray[Any]:
        symbols = np.zeros(self.count, dtype)
        symbols[self.places] = self.values
        return symbols

    def word(self) -> StoredWord:
        """Return the word as a camera's file holds it."""
        return replace(EMPTY_WORD, planes=self.planes, packed=self.pack()) if len(self.values) else EMPTY_WORD

    def pack(self) -> bytes:
        """Write all lengths in unary, and then all bits after the leading ones, so that both are array operations."""
        numbers = np.concatenate([np.diff(self.places, prepend=-1), 2 * np.abs(self.values) - (self.values > 0)])
        lengths = np.frexp(numbers)[1] - 1
        ends = lengths.cumsum()
        bits = np.zeros(len(numbers) + 2 * (total := int(lengths.sum())), np.uint8)
        bits[ends + np.arange(len(numbers))] = 1
        bits[len(numbers) + total :] = numbers.repeat(lengths) >> (ends.repeat(lengths) - np.arange(total) - 1) & 1
        return varint(self.count) + varint(len(self.places)) + np.packbits(bits).tobytes()

    @classmethod
    def unpack(cls, data: bytes, planes: int) -> Self:
        """Invert `pack` for a word of so many planes. It allocates in proportion to the data."""
        sizes, used = from_varints(data, 2)
        if len(sizes) < 2 or not 0 < sizes[1] <= sizes[0] <= MOST_SYMBOLS:
            raise damaged("a word has no valid number of symbols")
        (count, kept), bits = sizes, np.unpackbits(np.frombuffer(data, np.uint8, offset=used))
        stops = np.flatnonzero(bits)[: 2 * kept]
        lengths = np.diff(stops, prepend=-1) - 1
        total = int(lengths.sum())
        if len(stops) < 2 * kept or lengths.max() > MOST_PLANES or not 0 <= len(bits) - 2 * (kept + total) < 8:
            raise damaged("a word does not have the length of its symbols")
        ends = lengths.cumsum()
        terms = bits[2 * kept + total :][:total].astype(np.int64) << ends.repeat(lengths) - np.arange(total) - 1
        numbers = np.diff(np.concatenate([[0], terms.cumsum()])[ends], prepend=0) + (np.int64(1) << lengths)
        found = cls(count, numbers[:kept].cumsum() - 1, (numbers[kept:] + 1 >> 1) * (2 * (numbers[kept:] & 1) - 1))
        if found.places[-1] >= count or found.planes != planes:
            raise damaged("a word's symbols are out of range")
        return found


def holds(word: StoredWord, count: int) -> bool:
    """Tell whether a rateless word can be that of so many symbols."""
    if word.packed:
        return from_varints(word.packed, 1)[0] == [count]
    return max(len(word.plain), len(word.parity)) <= count * word.planes


def even_runs(start: int, stop: int, longest: int) -> list[slice]:
    """Cut a range evenly into the fewest runs of at most `longest` symbols."""
    pieces = -((start - stop) // max(longest, 1))
    return [slice(*(start + (stop - start) * n // pieces for n in (k, k + 1))) for k in range(pieces)]
