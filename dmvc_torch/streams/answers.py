"""A camera's answers for rateless words. It holds their symbols, and computes parity when it is asked for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.ldpc.rateless.code import CODES, Encoder, word_check
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.streams.remote import BitRange
from dmvc_torch.streams.stream import EMPTY_WORD, StoredWord

PLAIN, PARITY, GUARDS = range(3)
_PARTS = 1 + 2 * CODES  # of a word
_KEPT = 4  # words whose edges are kept: as many as a decoder has open
_SLACK = 64  # parity bits beyond a word's length, which the grids of counts may reach

Key = TypeVar("Key")
Value = TypeVar("Value")


def part_of(word: int, kind: int, code: int = 0) -> int:
    """Number a word's plain bits, or one line of one of its codes."""
    return 1 + word * _PARTS + (kind and kind + 2 * code)


class Answers:
    """Implements `remote.Link` for the words of one record, in the camera's own process."""

    def __init__(self, planes: Sequence[int], symbols_of: Callable[[int], Sparse]) -> None:
        """planes: of each word. symbols_of: from the number of one that has any."""
        self._planes, self._symbols_of = planes, symbols_of
        self._bits: dict[int, tuple[NDArray[np.int64], int]] = {}
        self._encoders: dict[tuple[int, int], Encoder] = {}

    @staticmethod
    def of(words: Sequence[Sparse]) -> "Answers":
        return Answers([each.planes for each in words], words.__getitem__)

    def outline(self) -> tuple[StoredWord, ...]:
        """Return the words as a decoder first sees them: only their planes and their CRCs."""
        return tuple(
            replace(EMPTY_WORD, planes=planes, crc=planes and word_check(self.bits_of(number)[0]))
            for number, planes in enumerate(self._planes)
        )

    def read(self, ranges: Sequence[BitRange]) -> list[Bits]:
        return [self._read(*span[1:]) for span in ranges]

    def bits_of(self, number: int) -> tuple[NDArray[np.int64], int]:
        """Return a word's set bits, and its length."""
        return (symbols := self._symbols_of(number)).ones(), symbols.count * self._planes[number]

    def kept_bits(self, number: int) -> tuple[NDArray[np.int64], int]:
        return _kept(self._bits, number, lambda: self.bits_of(number))

    def _read(self, part: int, first: int, length: int) -> Bits:
        (number, own), end = divmod(part - 1, _PARTS), first + length
        if not (0 <= number < len(self._planes) and self._planes[number] and length):
            raise DmvcError("the stream has no such bits")
        ones, most = self.kept_bits(number)
        if end > most + _SLACK * bool(own):
            raise DmvcError("the stream has no such bits")
        if own:
            code, line = divmod(own - 1, 2)
            return _kept(self._encoders, (number, code), lambda: Encoder(code, ones)).parity(line, first, end)
        bits = np.zeros(length, np.uint8)
        bits[ones[ones.searchsorted(first) : ones.searchsorted(end)] - first] = 1
        return bits


def _kept(cache: dict[Key, Value], key: Key, make: Callable[[], Value]) -> Value:
    if key not in cache:
        cache[key] = make()
        if len(cache) > _KEPT:
            del cache[next(iter(cache))]
    return cache[key]
