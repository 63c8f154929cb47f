"""The integer generator behind every graph. Stored streams depend on each value: none may change."""

import numpy as np
from numpy.typing import NDArray

_INDEX_BITS = np.uint64(32)
_FINALISER = ((np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB)))


def mix(values: NDArray[np.integer], *keys: int) -> NDArray[np.uint64]:
    """Hash each value under the keys, by one round of SplitMix64 (Steele, Lea and Flood 2014) per key."""
    state, shifted = values.astype(np.uint64), np.empty(values.shape, np.uint64)
    for key in keys:
        state += np.uint64((key + 1) * 0x9E3779B97F4A7C15 % 2**64)
        for shift, factor in _FINALISER:
            state ^= np.right_shift(state, shift, out=shifted)
            state *= factor
        state ^= np.right_shift(state, np.uint64(31), out=shifted)
    return state


def argsort(keys: NDArray[np.integer]) -> NDArray[np.int64]:
    """Stable argsort of 32-bit keys. Sorting key and index as one integer is several times faster than numpy's."""
    return order_of(keys.astype(np.uint64) << _INDEX_BITS)


def permutation(count: int, *keys: int) -> NDArray[np.int64]:
    """A pseudo-random order of 0..count-1."""
    return order_of(mix(np.arange(count), *keys))


def order_of(hashes: NDArray[np.uint64]) -> NDArray[np.int64]:
    """Sort places by the high 32 bits of their hashes, stably. Overwrites its argument."""
    hashes &= ~np.uint64(2**32 - 1)
    hashes |= np.arange(len(hashes), dtype=np.uint64)
    hashes.sort()
    hashes &= np.uint64(2**32 - 1)
    return hashes.view(np.int64)


def reversed_order(count: int) -> NDArray[np.int64]:
    """0..count-1 sorted by their reversed bits, so that every prefix is spread evenly over the range."""
    order = np.zeros(1, dtype=np.int64)
    for level in reversed(range((count - 1).bit_length())):
        order = np.concatenate([order, order + (1 << level)])
    return order[order < count]
