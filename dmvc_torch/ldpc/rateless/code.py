"""The codes: each edge has a hashed place on a line, and each parity bit cuts one check, a span of that line, in two.

The checks are the leaves of a binary heap. With m of them they are its nodes m to 2m - 1, and node j has the children
2j and 2j + 1. Places thin out along the line, so node j has edges in proportion to 1/j. That spread of sizes is the
same at every rate, and it lowers the threshold by 2%, since the small checks get belief propagation started.

A bit of degree 2 has a third edge, to a second such line: the guards. Without them, short cycles would be codewords.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.checksum import Bits

PLACE_BITS = 30  # places lie from 2**30 to 2**31; a guard's are stored negative
KINDS = 256  # a bit's kind decides its degree
LOADS, _DESIGNED_LOAD = 64, 31
LEAST_EDGES = 3  # of a bit
GOLDEN, MIXERS, _LOW_32 = 0x9E3779B1, (0x85EBCA6B, 0xC2B2AE35), 0xFFFFFFFF
EDGE_BITS, RECIPROCAL_BITS = 6, 26
CHECK_EDGE = 62  # a number that no edge has
_AT_ONCE = 2**13  # bits, so that the temporary arrays stay in the cache
_USUAL_CHECKS = 2  # for each bit that is set. A decoder seldom asks for more

Integers = Any  # a number, an array or a tensor of 64 bits: the camera, the kernels and the tensor code share formulas


@dataclass(frozen=True)
class Design:
    """The codes for words of one size. Shares are in 256ths of the bits, at load 0 and at load 31, and go on so."""

    degrees: tuple[int, int]  # beside 2 and 3
    twos: tuple[int, int]
    middle: tuple[int, int]
    high: tuple[int, int]


DESIGNS = (  # from the shortest words to the longest; by simulation on words of train/stereo_hd
    Design((8, 26), (70, 0), (12, 50), (6, 34)),
    Design((8, 26), (104, 10), (12, 50), (11, 36)),
    Design((8, 33), (110, 10), (32, 62), (11, 31)),
    Design((8, 40), (116, 18), (34, 68), (9, 26)),
)
_DESIGN_ENDS = (150, 1500, 12000)  # bits of entropy
CODES = len(DESIGNS) * LOADS


def design_for(entropy: float) -> int:
    return bisect_left(_DESIGN_ENDS, entropy)


@cache
def degrees_of(code: int) -> NDArray[np.int64]:
    """List the degree of each kind of bit, without its edge to a guard.

    A code's number is its design's times `LOADS`, plus its load. A higher load has more edges, for a word whose
    entropy is spread thinly over many bits.
    """
    design, load = DESIGNS[code // LOADS], code % LOADS
    twos, middle, high = (
        max(0, a + (b - a) * load // _DESIGNED_LOAD) for a, b in (design.twos, design.middle, design.high)
    )
    return np.repeat([2, 3, *design.degrees], [twos, KINDS - twos - middle - high, middle, high])


class Encoder:
    """Computes any prefix of a word's parity. ones: the numbers of the word's bits that are set."""

    def __init__(self, code: int, ones: NDArray[np.int64]) -> None:
        self._code, self._ones, self._depth = code, ones, -1

    def parity(self, line: int, first: int, end: int) -> Bits:
        """Bit 0 counts all edges of the checks' line (0) or the guards' (1), and bit j those before node j's middle."""
        if end > 2**self._depth or self._depth < 0:
            self._count(max(end - 1, _USUAL_CHECKS * len(self._ones), 1).bit_length())
        return self._lines[line, first:end]

    def _count(self, depth: int) -> None:
        """Compute 2**depth bits of each line. Their middles lie on a grid, so the edges need no sorting."""
        cells = np.zeros(4 << depth, np.uint8)  # from -2**31 to 2**31
        for first in range(0, len(self._ones), _AT_ONCE):
            for places in _places(self._code, self._ones[first : first + _AT_ONCE]):
                np.add.at(cells, (np.abs(places) >> PLACE_BITS - depth) + (places < 0) * (2 << depth), np.uint8(1))
        before = np.bitwise_xor.accumulate(cells.reshape(2, 2, -1)[:, 1], 1) & np.uint8(1)
        middles = (before[:, (1 << level) - 1 :: 2 << level] for level in reversed(range(depth)))
        self._lines, self._depth = np.concatenate([before[:, -1:], *middles], 1), depth


def checks_at(step: int) -> int:
    """List the numbers of checks that a stream can hold. They lie a third of their root apart."""
    return max(step, step * step >> 5)


def guards_at(step: int) -> int:
    """List the numbers of guards in the same way: 1, 2, 3, 4, 6, 8, 12 and so on."""
    return 2 + (step + 1) % 2 << (step + 1) // 2 >> 1


def step_for(count: float, grid: Callable[[int], int]) -> int:
    """Find the first step of a grid that reaches a count."""
    return bisect_left(range(MOST_STEPS[grid]), count, key=grid)


MOST_STEPS: dict[Callable[[int], int], int] = {checks_at: 2**16, guards_at: 48}


def set_bits(places: NDArray[np.int64], values: NDArray[np.int64], count: int, planes: int) -> NDArray[np.int64]:
    """Number the set bits of a word of so many symbols, from the places and the values of those that are not 0.

    The word holds the Gray codes of its symbols modulo 2**planes, plane by plane, the least significant first.
    """
    level = values & 2**planes - 1
    level ^= level >> 1
    return np.concatenate([places[:0], *(places.compress(level & 1 << n != 0) + n * count for n in range(planes))])


def word_check(ones: NDArray[np.int64]) -> int:
    """Hash a word's set bits to 32 bits. It is a sum, so that a GPU takes them in any order."""
    return int(hashed(ones, CHECK_EDGE).sum()) & _LOW_32


def syndrome_of(sent: Bits) -> Bits:
    """Undo the accumulation on one line. The edge before node j is the middle of its first ancestor on the left."""
    nodes = np.arange(len(sent), 2 * len(sent) + 1)
    ancestors = nodes // (nodes & -nodes) >> 1
    return (sent[ancestors[:-1]] & (ancestors[:-1] > 0)) ^ sent[ancestors[1:]]


def shift_for(checks: int) -> int:
    """Find the shift from places to the nodes of a line with so many checks."""
    return PLACE_BITS + 1 - (2 * checks - 1).bit_length()


def kind_of(bit: Integers) -> Integers:
    """Spread the kinds evenly over any run of bits, by the golden ratio."""
    return (bit * GOLDEN & _LOW_32) >> 24


def edges_of(degree: Integers) -> Integers:
    return degree + (degree == 2)


def width_of(degree: Integers) -> Integers:
    """The share of the line for each edge of a bit, in fixed point."""
    return 2**RECIPROCAL_BITS // degree


def hashed(bit: Integers, edge: Integers) -> Integers:
    """Give an edge 32 random bits, by the finaliser of Appleby's MurmurHash3."""
    mixed = (bit << EDGE_BITS) + edge + 1
    mixed = (mixed ^ mixed >> 16) * MIXERS[0] & _LOW_32
    mixed = (mixed ^ mixed >> 13) * MIXERS[1] & _LOW_32
    return mixed ^ mixed >> 16


def place_of(random: Integers, edge: Integers, degree: Integers, width: Integers) -> Integers:
    """Place an edge by its hash in its own of `degree` equal parts of the line, or the one beyond among the guards."""
    mixed, guard = random >> 2, (edge == degree) * 1
    even = ((edge * (1 - guard) << PLACE_BITS) + mixed) * width >> RECIPROCAL_BITS - guard
    lag = 11 * (even * (2**PLACE_BITS - even) >> PLACE_BITS) >> 5  # 1 + u - 11/32 u (1 - u) is about 2**u
    return (2**PLACE_BITS + even - lag) * (1 - 2 * guard)


def _places(code: int, bits: NDArray[np.int64]) -> Iterator[NDArray[np.int64]]:
    degrees = degrees_of(code).take(kind_of(bits))
    for degree in set(degrees_of(code).tolist()):
        edges = np.arange(edges_of(degree))[:, None]
        yield place_of(hashed(bits.compress(degrees == degree), edges), edges, degree, width_of(degree)).ravel()
