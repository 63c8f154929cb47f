"""Integer symbols as a camera holds them: the places and the values of those that are not 0."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import damaged
from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.ldpc.rateless.code import set_bits
from dmvc_torch.streams.bits import BitReader, BitWriter, from_varints, parse, varint
from dmvc_torch.streams.golomb import Lists, Numbers, gaps_between, places_after, write_lists
from dmvc_torch.streams.stream import EMPTY_WORD, StoredWord

_DENSE_FROM = 0.38  # the share of symbols that are not 0, from which their gaps save nothing
MOST_SYMBOLS, MOST_PLANES = 2**20, 32  # of a word


@dataclass(frozen=True)
class Sparse:
    """A run of symbols. Its places rise."""

    count: int
    places: Numbers
    values: Numbers

    @classmethod
    def of(cls, symbols: NDArray[Any]) -> Self:
        return cls(len(symbols), places := (symbols != 0).nonzero()[0], symbols.take(places).astype(np.int64))

    @classmethod
    def zeros(cls, count: int) -> Self:
        return cls(count, np.zeros(0, np.int64), np.zeros(0, np.int64))

    @classmethod
    def joined(cls, parts: Sequence["Sparse"]) -> Self:
        *starts, count = itertools.accumulate((each.count for each in parts), initial=0)
        places = np.concatenate([each.places + start for each, start in zip(parts, starts, strict=True)])
        return cls(count, places, np.concatenate([each.values for each in parts]))

    def between(self, start: int, stop: int) -> "Sparse":
        first, end = self.places.searchsorted(np.array([start, stop], self.places.dtype))
        return Sparse(
            stop - start, self.places[first:end] - start if start else self.places[:end], self.values[first:end]
        )

    def signed(self, negative: Bits) -> "Sparse":
        return Sparse(self.count, self.places, self.values * (1 - 2 * negative.view(np.int8)))

    @property
    def planes(self) -> int:
        """With p planes, the symbols lie from -2**(p - 1) to 2**(p - 1) - 1. Zeros alone need none."""
        return int(np.maximum(self.values, ~self.values).max()).bit_length() + 1 if len(self.values) else 0

    def ones(self) -> NDArray[np.int64]:
        return set_bits(self.places.astype(np.int64), self.values.astype(np.int64), self.count, self.planes)

    def dense(self, dtype: type[np.integer] = np.int64) -> NDArray[Any]:
        symbols = np.zeros(self.count, dtype)
        symbols[self.places] = self.values
        return symbols

    def word(self) -> StoredWord:
        """Return the word as a camera's file holds it."""
        return replace(EMPTY_WORD, planes=self.planes, packed=self.pack()) if len(self.values) else EMPTY_WORD

    def pack(self) -> bytes:
        write_lists(out := BitWriter(), magnitudes_in_lists(self))
        out.bits((self.values < 0).view(np.uint8))
        return varint(self.count) + out.to_bytes()

    @staticmethod
    def unpack(data: bytes, planes: int) -> "Sparse":
        """Invert `pack` for a word of so many planes. It allocates in proportion to the data."""

        def fields(reader: BitReader) -> Sparse:
            sizes = magnitudes_from(Lists(reader), counts[0])
            return sizes.signed(reader.bits(len(sizes.values)))

        counts, used = from_varints(data, 1)
        if not counts or counts[0] > MOST_SYMBOLS:
            raise damaged("a word has no valid number of symbols")
        if (found := parse(data[used:], fields)).planes != planes:
            raise damaged("a word's symbols are out of range")
        return found


def magnitudes_in_lists(symbols: Sparse, depth: int = 2) -> list[Numbers]:
    """List them all; or the gaps between those that are not 0, and then those less 1 in the same way."""
    if not (depth and len(symbols.places) < _DENSE_FROM * symbols.count):
        return [np.abs(symbols.dense(symbols.values.dtype.type))] * bool(symbols.count)
    return [gaps_between(symbols.places), *magnitudes_in_lists(Sparse.of(np.abs(symbols.values) - 1), depth - 1)]


def magnitudes_from(lists: Lists, count: int) -> Sparse:
    """Invert `magnitudes_in_lists` for so many symbols. Only their gaps are fewer than they."""
    if not count or len(numbers := lists.next()) == count:
        return Sparse.of(numbers) if count else Sparse.zeros(0)
    places = places_after(numbers, count)
    return Sparse(count, places, magnitudes_from(lists, len(places)).dense() + 1)


def holds(word: StoredWord, count: int) -> bool:
    """Tell whether a rateless word can be that of so many symbols."""
    if word.packed:
        return from_varints(word.packed, 1)[0] == [count]
    return max(len(word.plain), len(word.parity)) <= count * word.planes


def even_runs(start: int, stop: int, longest: int) -> list[slice]:
    """Cut a range evenly into the fewest runs of at most `longest` symbols."""
    pieces = -((start - stop) // max(longest, 1))
    return [slice(*(start + (stop - start) * n // pieces for n in (k, k + 1))) for k in range(pieces)]
