"""Lists of whole numbers in Golomb's code. The codewords' parts lie apart, so that both ways are array operations."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import damaged
from dmvc_torch.streams.bits import BitReader, BitWriter

Numbers = NDArray[np.signedinteger[Any]]  # a picture's are no wider than they must be, for the camera's memory

_DIVISORS = (1, *(each << shift for shift in range(30) for each in (2, 3)))
# For each: itself, the bits of a short remainder, and how many remainders are short. The others have one bit more.
_CODES = np.array([(each, each.bit_length() - 1, 2 ** each.bit_length() - each) for each in _DIVISORS]).T
_MOST_LISTS, _COUNT_ORDER, _LARGEST = 32, 6, 2**33  # the last: of a number
_AT_ONCE = 2**16  # numbers, so that the memory does not grow with them


def write_lists(out: BitWriter, lists: Sequence[Numbers]) -> None:
    """Each list has its own divisor: about ln 2 times its mean."""
    steps, before = [], 0
    out.golomb(len(lists), 2)
    for numbers in lists:
        out.unsigned((count := len(numbers)) > 0, 1)
        wanted = count and (19 * int(numbers.sum()) + 9 * count) / (32 * count)
        steps.append(bisect_left(_DIVISORS, wanted, hi=len(_DIVISORS) - 1))
        if count:
            out.golomb(count - 1, _COUNT_ORDER)
            out.signed(steps[-1] - before, 1)
            before = steps[-1]
    everything, counts = np.concatenate(lists), [len(each) for each in lists]
    for start in range(0, len(everything), _AT_ONCE):
        numbers = everything[start : start + _AT_ONCE]
        divisors, widths, short = _codes(steps, counts, start)
        quotients = (numbers / divisors).astype(np.int64)  # exact for numbers of this size, and faster
        rest, stops = numbers - quotients * divisors, (quotients + 1).cumsum()
        unary, longer = np.zeros(stops[-1], np.uint8), rest + short
        unary[stops - 1] = 1
        out.bits(unary)
        out.fields(np.minimum(rest, longer >> 1), widths)
        out.bits(longer.astype(np.uint8).compress(rest >= short) & np.uint8(1))


class Lists:
    """Inverts `write_lists`, and gives them out in turn. It allocates in proportion to the data."""

    def __init__(self, reader: BitReader) -> None:
        self._left = iter(_read(reader))

    def next(self) -> Numbers:
        if (numbers := next(self._left, None)) is None:
            raise damaged("it lacks a list of numbers")
        return numbers


def _read(reader: BitReader) -> list[Numbers]:
    counts, steps, step, parts = [], [], 0, [np.zeros(0, np.int64)]
    if (number := reader.golomb(2)) > _MOST_LISTS:
        raise damaged(f"it has {number} lists of numbers")
    for _ in range(number):
        counts.append(reader.unsigned(1) and reader.golomb(_COUNT_ORDER) + 1)
        steps.append(step := step + (counts[-1] and reader.signed(1)))
        if not 0 <= step < len(_DIVISORS):
            raise damaged("a list of numbers has no valid divisor")
    for start in range(0, sum(counts), _AT_ONCE):
        divisors, widths, short = _codes(steps, counts, start)
        quotients, rest = reader.unary(len(divisors)), reader.fields(widths)
        long = (rest >= short).nonzero()[0]
        rest[long] += rest.take(long) + reader.bits(len(long)) - short.take(long)
        parts.append(quotients * divisors + rest)
        if max(quotients.max() << 2, parts[-1].max()) > _LARGEST:  # the first, since their product may have overflowed
            raise damaged("a number is too large")
    everything = np.concatenate(parts)
    return [everything[start:stop] for start, stop in pairwise(accumulate(counts, initial=0))]


def _codes(steps: Sequence[int], counts: Sequence[int], start: int) -> Numbers:
    """Give each number from `start` on the code of its list."""
    within = [min(max(end - start, 0), _AT_ONCE) for end in accumulate(counts, initial=0)]
    return _CODES.take(steps, 1).repeat([after - before for before, after in pairwise(within)], 1)


def gaps_between(places: Numbers) -> Numbers:
    """Count the places that are left out before each of some rising ones."""
    gaps = places.copy()
    gaps[1:] -= places[:-1] + 1
    return gaps


def places_after(gaps: Numbers, count: int) -> Numbers:
    """Invert `gaps_between`, for places below a count."""
    if len(places := (gaps + 1).cumsum() - 1) and not 0 <= places[-1] < count:
        raise damaged("a place lies beyond its symbols")
    return places
