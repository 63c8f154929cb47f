"""A camera's answers for rateless words. It holds their symbols, and computes parity when it is asked for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError
from dmvc_torch.ldpc.checksum import Bits
from dmvc_torch.ldpc.rateless.code import CODES, Encoder, word_crc
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.streams.remote import BitRange
from dmvc_torch.streams.stream import StoredWord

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

    def __init__(self, words: Sequence[StoredWord]) -> None:
        self._words = words
        self._bits: dict[int, tuple[NDArray[np.int64], int]] = {}
        self._encoders: dict[tuple[int, int], Encoder] = {}

    def forget(self) -> None:
        self._bits, self._encoders = {}, {}

    def outline(self) -> tuple[StoredWord, ...]:
        """Return the words as a decoder first sees them: only their planes and their CRCs."""
        crcs = [word.planes and word_crc(self.bits_of(number)[0]) for number, word in enumerate(self._words)]
        self.forget()
        return tuple(replace(word, crc=crc, packed=b"") for word, crc in zip(self._words, crcs, strict=True))

    def read(self, ranges: Sequence[BitRange]) -> list[Bits]:
        return [self._read(*span[1:]) for span in ranges]

    def bits_of(self, number: int) -> tuple[NDArray[np.int64], int]:
        """Return a word's set bits, and its length."""
        symbols = Sparse.unpack((word := self._words[number]).packed, word.planes)
        return symbols.ones(), symbols.count * word.planes

    def kept_bits(self, number: int) -> tuple[NDArray[np.int64], int]:
        return _kept(self._bits, number, lambda: self.bits_of(number))

    def _read(self, part: int, first: int, length: int) -> Bits:
        (number, own), end = divmod(part - 1, _PARTS), first + length
        if not (0 <= number < len(self._words) and self._words[number].planes and length):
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
