"""Codes for long words at low rates, whose edges are a hash of their bit's number. They serve paired words.

In `construction`, half of the checks can be twice the size of the others, in a mix that changes with the rate, so no
degrees suit all rates. Here the checks thin out along each block, and the fullest ones are halved first. Their sizes
are then in proportion to 1/x, for x from 1 to 2, at every rate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.construction import Groups
from dmvc_torch.ldpc.generator import reversed_order

PERIOD = 251  # of the bits' degrees: a prime, so that it does not beat with a picture's width
_STRIDE = 97  # about PERIOD / 2.618, which spreads each degree evenly
_BLOCK_BITS, FRACTION_BITS, _GUARD_BITS = 6, 24, 10
_SKEW = 64  # rows that lie a power of two apart would evict each other from the cache
_AT_ONCE = 2**14  # edges, so that the temporary arrays stay in the cache


@dataclass(frozen=True)
class Profile:
    """How many of each `PERIOD` bits have each degree, and the guards' share of the checks in 1024ths."""

    degrees: Groups
    guard: int


@dataclass(frozen=True)
class HashedGraph:
    """The graph of an LDPC-accumulate code. As in `place_edges`, a bit of degree 2 has a third edge, to a guard."""

    length: int
    profile: Profile

    def encode(self, words: NDArray[np.bool_]) -> NDArray[np.uint8]:
        """Compute the parity of words [words, n], in transmission order."""
        return np.stack([self.parity(each) for each in words])

    def parity(self, bits: NDArray[Any]) -> NDArray[np.uint8]:
        numbers = bits.view(np.bool_).nonzero()[0].astype(np.uint32)
        kinds, (firsts, counts, *tables) = self._kinds_of(numbers), self._edge_tables
        own = counts.take(kinds)
        ends = own.cumsum()
        edges = np.arange(ends[-1] if len(ends) else 0) + (firsts.take(kinds) + own - ends).repeat(own)
        hashes, checks = _hash(numbers).repeat(own), np.zeros(self.length // 8 * 8 + 8, np.uint8)
        for part in (slice(first, first + _AT_ONCE) for first in range(0, len(edges), _AT_ONCE)):
            np.add.at(checks[1:], self._checks(hashes[part], *(each.take(edges[part]) for each in tables)), np.uint8(1))
        accumulated = _running_parity(checks)
        accumulated[0] = accumulated[self.length]
        return np.concatenate([*self._in_order(accumulated[: self.length])])

    def cuts(self) -> NDArray[np.int32]:
        """For each parity bit, find the last full-rate check that it accumulates."""
        ends = np.arange(-1, self.length - 1, dtype=np.int32)
        ends[0] += self.length
        return np.concatenate([*self._in_order(ends)])

    def edges(self, bits: NDArray[np.intp]) -> tuple[list[NDArray[np.uint32]], list[NDArray[np.int32]]]:
        """Group some bits by their degree. Returns each group's bits, and their full-rate checks [degree, bits]."""
        numbers, (firsts, counts, *tables) = bits.astype(np.uint32), self._edge_tables
        kinds = self._kinds_of(numbers)
        groups, found = [numbers[kinds == kind] for kind in range(len(counts))], []
        for own, first, count in zip(groups, firsts.tolist(), counts.tolist(), strict=True):
            hashes, step = _hash(own.copy()), max(1, _AT_ONCE // count)
            found.append(checks := np.empty((count, len(own)), np.int32))
            for part in (slice(start, start + step) for start in range(0, len(own), step)):
                checks[:, part] = self._checks(hashes[part], *(each[first : first + count, None] for each in tables))
        return groups, found

    def _kinds_of(self, numbers: NDArray[np.uint32]) -> NDArray[np.uint8]:
        return _kinds(self.profile).take(numbers - numbers // np.uint32(PERIOD) * np.uint32(PERIOD))

    @property
    def _shift(self) -> int:
        """A block has 2**shift full-rate checks, and there are 32 to 63 whole blocks."""
        return max(0, self.length.bit_length() - _BLOCK_BITS)

    @cached_property
    def _edge_tables(self) -> tuple[NDArray[Any], ...]:
        """For each degree, its first edge and their number; for each edge, its key, its span and its start.

        Edge e lies in the e-th of `degree` equal parts of the ordinary checks. The guards follow those.
        """
        guards = self.profile.guard * self.length >> _GUARD_BITS
        ordinary, (counts, keys, degrees, edges) = (
            (self.length - guards) << FRACTION_BITS,
            _edges(self.profile, guards > 0),
        )
        spans = ordinary // degrees
        starts = np.where(edges < degrees, edges * spans, ordinary)
        spans[edges == degrees] = guards << FRACTION_BITS
        return counts.cumsum() - counts, counts, keys, spans >> 16, starts

    def _checks(self, hashes: NDArray[np.uint32], *edges: NDArray[Any]) -> NDArray[np.uint32]:
        """Find the full-rate checks from the bits' hashes and the edges' rows of `_edge_tables`."""
        keys, spans, starts = edges
        uniform = _hash(hashes + keys) * spans
        uniform >>= np.uint64(16)
        uniform += starts
        return self._thinned(uniform)

    def _thinned(self, uniform: NDArray[np.uint64]) -> NDArray[np.uint32]:
        """Move a place u in a whole block to about 2**u - 1, both from 0 to 1. Places have a fraction."""
        shift, plain = self._shift, (uniform >> np.uint64(FRACTION_BITS)).astype(np.uint32)
        within = (uniform >> np.uint64(shift + FRACTION_BITS - 16)).astype(np.uint32) & np.uint32(0xFFFF)
        lag = (within * (np.uint32(0x10000) - within) >> np.uint32(5)) * np.uint32(11)  # 11/32 u (1 - u), of 2**32
        moved = (uniform - (lag.astype(np.uint64) << np.uint64(shift) >> np.uint64(32 - FRACTION_BITS))) >> np.uint64(
            FRACTION_BITS
        )
        return np.where(plain < self.length >> shift << shift, moved.astype(np.uint32), plain)

    def _in_order(self, values: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """Order values on the full-rate checks as the cuts before those checks are sent."""
        size, blocks = 2**self._shift, self.length >> self._shift
        yield values[::size].take(_spread(-(-self.length // size)))
        whole, rest = values[: blocks * size].reshape(blocks, size), values[blocks * size :]
        columns = np.empty((blocks, size + _SKEW), values.dtype)[:, :size].T
        columns.T[:] = whole
        for half in (2**level for level in reversed(range(self._shift))):
            yield columns[half :: 2 * half].ravel()
            yield rest[half :: 2 * half]


_spread = cache(reversed_order)  # for at most 64 blocks


@cache
def _kinds(profile: Profile) -> NDArray[np.uint8]:
    counts = [count for _, count in profile.degrees]
    return np.arange(len(counts), dtype=np.uint8).repeat(counts)[np.arange(PERIOD) * _STRIDE % PERIOD]


@cache
def _edges(profile: Profile, guarded: bool) -> tuple[NDArray[Any], ...]:
    """Count the edges of a bit of each degree, and list for all of those their keys, degrees and numbers."""
    counts = np.array([degree + (degree == 2 and guarded) for degree, _ in profile.degrees])
    edges = np.concatenate([np.arange(count, dtype=np.uint64) for count in counts])
    degrees = np.array([degree for degree, _ in profile.degrees], np.uint64).repeat(counts)
    return counts, ((edges + 1) * 0x9E3779B9).astype(np.uint32), degrees, edges


def _running_parity(counts: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Accumulate modulo 2, in place and eight bytes at a time: a product with ones adds each byte to all after it."""
    words, ones = counts.view("<u8"), np.uint64(0x0101010101010101)
    words &= ones
    words *= ones
    words[1:] ^= (np.bitwise_xor.accumulate(counts[7:-1:8]) & 1) * ones
    words &= ones
    return counts


def _hash(values: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """Scramble in place, by the finaliser of Appleby's MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        values ^= values >> np.uint32(shift)
        values *= np.uint32(factor)
    values ^= values >> np.uint32(16)
    return values
