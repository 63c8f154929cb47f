"""Adaptive entropy coding, on constriction's ANS and range coders.

A syntax is written once, for both directions: each call takes the value to write, or None to read, and returns it.
All models are ratios of integers, so every machine forms the same ones.
"""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from itertools import accumulate
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import damaged

Counts = dict[Hashable, list[int]]

_STEP = 3  # what a symbol adds to its count, which starts at 1
_DIRECT, _CLASSES = 6, 20  # numbers below the first have a class each, and the others one for each doubling


class _Syntax:
    """The symbols that both coders have. counts: those of an earlier coder, which this one goes on updating."""

    def __init__(self, counts: Counts | None = None) -> None:
        self._counts = {} if counts is None else counts

    def _code(self, value: int | None, model: Any) -> int:
        raise NotImplementedError

    def uniform(self, value: int | None, size: int) -> int:
        """One of 0 .. size - 1, all equally likely."""
        import constriction

        return self._code(value, constriction.stream.model.Uniform(size)) if size > 1 else 0

    def symbol(self, value: int | None, size: int, context: Hashable, start: Sequence[int] = ()) -> int:
        """One of 0 .. size - 1, as likely as it has been in its context. start: the first counts, where not 1."""
        if (counts := self._counts.get(context)) is None:
            counts = self._counts[context] = [*start, *[1] * (size - len(start))]
        value = self._code(value, _categorical(counts)) if size > 1 else 0
        counts[value] += _STEP
        return value

    def number(self, value: int | None, context: Hashable, start: Sequence[int] = ()) -> int:
        """From 0 to about 16,000: its class as a `symbol`, and its place in the class."""
        known = None if value is None else class_of(value)
        kind = self.symbol(known, _CLASSES, context, start or [4] * (_DIRECT + 4))
        size = 2 ** max(kind - _DIRECT, 0)
        first = min(kind, _DIRECT) + size - 1
        return first + self.uniform(None if value is None else value - first, size)

    def signed(self, value: int | None, context: Hashable, start: Sequence[int] = ()) -> int:
        size = self.number(None if value is None else abs(value), context, start)
        return -size if size and self.uniform(None if value is None else int(value < 0), 2) else size

    def points(
        self, points: Sequence[tuple[int, int]] | None, count: int, shape: tuple[int, int], evenness: int
    ) -> list[tuple[int, int]]:
        """A set of points on a grid, which may repeat, at no cost for their order. Returns them as `tree_order` sorts.

        The grid is halved again and again, and the number in each first half follows an urn that starts with
        `evenness` balls for each half: few balls expect clusters.
        """

        def halve(corner: list[int], size: list[int], inside: Any, count: int) -> list[tuple[int, int]]:
            if not count or size == [1, 1]:
                return [(corner[0], corner[1])] * count
            axis = int(size[1] > size[0])
            cut = size[axis] // 2
            halves = inside and [[p for p in inside if (p[axis] >= corner[axis] + cut) == far] for far in (False, True)]
            first = self._code(len(halves[0]) if halves else None, _urn(count, evenness))
            near, far, rest = list(size), list(corner), list(size)
            near[axis], far[axis], rest[axis] = cut, corner[axis] + cut, size[axis] - cut
            return halve(corner, near, halves and halves[0], first) + halve(
                far, rest, halves and halves[1], count - first
            )

        return halve([0, 0], list(shape), points, count)


class Coder(_Syntax):
    """ANS, which wastes least on a short stream. Without data it writes, and with data it reads."""

    def __init__(self, data: bytes | None = None, counts: Counts | None = None) -> None:
        import constriction

        super().__init__(counts)
        self._written: list[tuple[int, Any]] = []
        if data and not data[-1]:
            raise damaged("its entropy-coded part ends with a zero")
        self._stack = constriction.stream.stack.AnsCoder(_words(data or b""))

    def to_bytes(self) -> bytes:
        for value, model in reversed(self._written):
            self._stack.encode_reverse(value, model)
        return bytes(self._stack.get_compressed().astype("<u4").tobytes().rstrip(b"\0"))

    def require_end(self) -> None:
        if not self._stack.is_empty():
            raise damaged("its entropy-coded part has data left over")

    def _code(self, value: int | None, model: Any) -> int:
        if value is None:
            return int(self._stack.decode(model))
        self._written.append((value, model))
        return value


class RangeCoder(_Syntax):
    """A range coder, which needs no memory of what it wrote, and takes arrays. Without data it writes."""

    def __init__(self, data: bytes | None = None) -> None:
        import constriction

        super().__init__()
        queue = constriction.stream.queue
        self._queue = queue.RangeEncoder() if data is None else queue.RangeDecoder(_words(data))

    def symbols(self, values: NDArray[np.int64] | None, counts: NDArray[np.int64], rows: NDArray[np.int64]) -> Any:
        """Code an array of symbols, each under its row of counts."""
        import constriction

        family = constriction.stream.model.Categorical(perfect=False)
        return self._many(values, family, (counts / counts.sum(1, keepdims=True))[rows])

    def flags(self, values: NDArray[np.bool_] | None, count: int) -> Any:
        """Code so many flags, each as likely true as false."""
        import constriction

        return self._many(values, constriction.stream.model.Uniform(2), *([count] if values is None else []))

    def to_bytes(self) -> bytes:
        return bytes(self._queue.get_compressed().astype("<u4").tobytes())

    def _many(self, values: NDArray[Any] | None, *model: Any) -> Any:
        if values is None:
            return self._read(*model)
        self._queue.encode(values.astype(np.int32), *model)
        return values

    def _code(self, value: int | None, model: Any) -> int:
        if value is None:
            return int(self._read(model))
        self._queue.encode(value, model)
        return value

    def _read(self, *model: Any) -> Any:
        try:
            return self._queue.decode(*model)
        except (AssertionError, ValueError):
            raise damaged("its range-coded part is not valid") from None


def class_of(number: int) -> int:
    return number if number < _DIRECT else _DIRECT - 1 + (number - _DIRECT + 1).bit_length()


def _words(data: bytes) -> NDArray[np.uint32]:
    return np.frombuffer(data + bytes(-len(data) % 4), "<u4").astype(np.uint32)


def tree_order(point: tuple[int, int], shape: tuple[int, int]) -> list[bool]:
    """A key that sorts points as `Coder.points` returns them."""
    place, size, turns = list(point), list(shape), []
    while size != [1, 1]:
        axis = int(size[1] > size[0])
        cut = size[axis] // 2
        turns.append(place[axis] >= cut)
        place[axis], size[axis] = (place[axis] - cut, size[axis] - cut) if turns[-1] else (place[axis], cut)
    return turns


def _categorical(weights: Sequence[int]) -> Any:
    import constriction

    total = sum(weights)
    return constriction.stream.model.Categorical(np.array([weight / total for weight in weights]), perfect=False)


@lru_cache(maxsize=256)
def _urn(count: int, balls: int) -> Any:
    """The beta-binomial distribution."""
    ways = list(accumulate(range(count), lambda before, k: before * (k + balls) // (k + 1), initial=1))
    return _categorical(list(map(mul, ways, reversed(ways))))
