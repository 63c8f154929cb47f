"""Codes for long words at low rates, whose edges are a hash of their bit's number. Only numpy is needed here.

Nothing has to be sorted or stored to build one, so a camera computes the edges of its set bits and no others.

In `construction`, half of the checks can be twice the size of the others, in a mix that changes with the rate, so no
degrees suit all rates. Here the checks thin out along each block, and the fullest ones are halved first. Their sizes
are then in proportion to 1/x, for x from 1 to 2, at every rate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.construction import Groups
from dmvc_torch.ldpc.generator import reversed_order

PERIOD = 251  # of the bits' degrees: a prime, so that it does not beat with a picture's width
_STRIDE = 97  # about PERIOD / 2.618, which spreads each degree evenly
_BLOCK_BITS, _FRACTION_BITS, _GUARD_BITS = 6, 24, 10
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
        return np.stack([self._parity(each) for each in words])

    def _parity(self, bits: NDArray[np.bool_]) -> NDArray[np.uint8]:
        checks = np.zeros(self.length + 1, np.uint8)
        for edges in self.edges(bits.nonzero()[0])[1]:
            np.add.at(checks[1:], edges.ravel(), np.uint8(1))
        accumulated = checks.cumsum(dtype=np.uint8) & 1
        accumulated[0] = accumulated[-1]
        return np.concatenate([*self._in_order(accumulated[:-1])])

    def cuts(self) -> NDArray[np.int32]:
        """For each parity bit, find the last full-rate check that it accumulates."""
        ends = np.arange(-1, self.length - 1, dtype=np.int32)
        ends[0] += self.length
        return np.concatenate([*self._in_order(ends)])

    def edges(self, bits: NDArray[np.intp]) -> tuple[list[NDArray[np.uint32]], list[NDArray[np.int32]]]:
        """Group some bits by their degree. Returns each group's bits, and their full-rate checks [degree, bits]."""
        numbers = bits.astype(np.uint32)
        kinds = self._kinds.take(numbers - numbers // np.uint32(PERIOD) * np.uint32(PERIOD))
        groups = [numbers[kinds == kind] for kind in range(len(self.profile.degrees))]
        return groups, [
            self._checks(own, degree) for own, (degree, _) in zip(groups, self.profile.degrees, strict=True)
        ]

    @cached_property
    def _kinds(self) -> NDArray[np.uint8]:
        counts = [count for _, count in self.profile.degrees]
        return np.arange(len(counts), dtype=np.uint8).repeat(counts)[np.arange(PERIOD) * _STRIDE % PERIOD]

    @property
    def _shift(self) -> int:
        """A block has 2**shift full-rate checks, and there are 32 to 63 whole blocks."""
        return max(0, self.length.bit_length() - _BLOCK_BITS)

    def _checks(self, bits: NDArray[np.uint32], degree: int) -> NDArray[np.int32]:
        """Edge e lies in the e-th of `degree` equal parts of the ordinary checks."""
        guards = self.profile.guard * self.length >> _GUARD_BITS
        ordinary, edges = self.length - guards, np.arange(degree + (degree == 2 and guards > 0), dtype=np.uint64)
        span = np.where(edges < degree, (ordinary << _FRACTION_BITS) // degree, guards << _FRACTION_BITS).astype(
            np.uint64
        )
        start = np.minimum(edges * span[0], np.uint64(ordinary << _FRACTION_BITS))[:, None]
        keys, step = ((edges + 1) * 0x9E3779B9).astype(np.uint32)[:, None], max(1, _AT_ONCE // len(edges))
        checks, scale = np.empty((len(edges), len(bits)), np.int32), span[:, None] >> np.uint64(16)
        for part in (slice(first, first + step) for first in range(0, len(bits), step)):
            uniform = _hash(_hash(bits[part].copy()) + keys) * scale
            uniform >>= np.uint64(16)
            uniform += start
            checks[:, part] = self._thinned(uniform)
        return checks

    def _thinned(self, uniform: NDArray[np.uint64]) -> NDArray[np.uint32]:
        """Move a place u in a whole block to about 2**u - 1, both from 0 to 1. Places have a fraction."""
        shift, plain = self._shift, (uniform >> np.uint64(_FRACTION_BITS)).astype(np.uint32)
        within = (uniform >> np.uint64(shift + _FRACTION_BITS - 16)).astype(np.uint32) & np.uint32(0xFFFF)
        lag = (within * (np.uint32(0x10000) - within) >> np.uint32(5)) * np.uint32(11)  # 11/32 u (1 - u), of 2**32
        moved = (uniform - (lag.astype(np.uint64) << np.uint64(shift) >> np.uint64(32 - _FRACTION_BITS))) >> np.uint64(
            _FRACTION_BITS
        )
        return np.where(plain < self.length >> shift << shift, moved.astype(np.uint32), plain)

    def _in_order(self, values: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """Order values on the full-rate checks as the cuts before those checks are sent."""
        size, blocks = 2**self._shift, self.length >> self._shift
        yield values[::size].take(reversed_order(-(-self.length // size)))
        whole, rest = values[: blocks * size].reshape(blocks, size), values[blocks * size :]
        for half in (2**level for level in reversed(range(self._shift))):
            yield whole[:, half :: 2 * half].T.ravel()
            yield rest[half :: 2 * half]


def _hash(values: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """Scramble in place, by the finaliser of Appleby's MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        values ^= values >> np.uint32(shift)
        values *= np.uint32(factor)
    values ^= values >> np.uint32(16)
    return values
