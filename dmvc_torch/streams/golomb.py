"""Lists of whole numbers in Golomb's code, with each list's parts apart, so that both ways are array operations."""

from bisect import bisect_left

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import damaged
from dmvc_torch.streams.bits import BitReader, BitWriter

Numbers = NDArray[np.int64]

_DIVISORS = (1, *(each << shift for shift in range(33) for each in (2, 3)))
_LARGEST, _COUNT_ORDER = 2**34, 6  # the first: of a number


class ListWriter:
    """Each list names its own divisor, as a step from that of the list before."""

    def __init__(self, out: BitWriter) -> None:
        self.out, self._step = out, 0

    def write(self, numbers: Numbers, counted: bool = True) -> None:
        """counted: whether to write how many they are, since the reader does not know."""
        out, count = self.out, len(numbers)
        if counted:
            out.unsigned(count > 0, 1)
            if count:
                out.golomb(count - 1, _COUNT_ORDER)
        if not count:
            return
        step = bisect_left(_DIVISORS, (19 * int(numbers.sum()) + 9 * count) / (32 * count))  # about ln 2 times the mean
        out.signed(step - self._step, 1)
        self._step, divisor = step, _DIVISORS[step]
        quotients = numbers // divisor
        ends = (quotients + 1).cumsum()
        unary = np.zeros(ends[-1], np.uint8)
        unary[ends - 1] = 1
        out.bits(unary)
        if not step:
            return
        rest, (width, short) = numbers - quotients * divisor, _truncated(divisor)
        lowest = (rest + short)[rest >= short] & 1 if short < divisor else rest[:0]
        heads = np.minimum(rest, rest + short >> 1) if short < divisor else rest
        out.bits((heads >> np.arange(width)[:, None] & 1).astype(np.uint8).ravel())
        out.bits(lowest.astype(np.uint8))


class ListReader:
    """Inverts `ListWriter`. It allocates in proportion to the data."""

    def __init__(self, reader: BitReader) -> None:
        self.reader, self._step = reader, 0

    def read(self, count: int | None = None) -> Numbers:
        reader = self.reader
        if count is None:
            count = reader.unsigned(1) and reader.golomb(_COUNT_ORDER) + 1
        if not count:
            return np.zeros(0, np.int64)
        self._step += reader.signed(1)
        if not 0 <= self._step < len(_DIVISORS):
            raise damaged("a list of numbers has no valid divisor")
        quotients, divisor = reader.unary(count), _DIVISORS[self._step]
        if int(quotients.max()) * divisor > _LARGEST:
            raise damaged("a number is too large")
        if not self._step:
            return quotients
        width, short = _truncated(divisor)
        rest = (1 << np.arange(width)) @ reader.bits(width * count).reshape(width, count)
        if len(long := (rest >= short).nonzero()[0]):
            rest[long] = 2 * rest[long] + reader.bits(len(long)) - short
        return quotients * divisor + rest

    def read_places(self, count: int) -> Numbers:
        """Read a list of `gaps_between` places, of which there are so many."""
        if len(gaps := self.read()) + gaps.sum(dtype=float) > count:
            raise damaged("a place lies beyond its symbols")
        return (gaps + 1).cumsum() - 1


def _truncated(divisor: int) -> tuple[int, int]:
    """Return the bits of a short remainder, and how many remainders are short. The others have one bit more."""
    return divisor.bit_length() - 1, 2 ** divisor.bit_length() - divisor


def gaps_between(places: Numbers) -> Numbers:
    """Count the places that are left out before each of some rising ones."""
    gaps = places.copy()
    gaps[1:] -= places[:-1] + 1
    return gaps
