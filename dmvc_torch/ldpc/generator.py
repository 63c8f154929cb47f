"""The integer generator behind every graph. Stored streams depend on each value: none may change."""

import numpy as np
from numpy.typing import NDArray

_INDEX_BITS = np.uint64(32)


def mix(values: NDArray[np.integer], *keys: int) -> NDArray[np.uint64]:
    """Hash each value under the keys, by one round of SplitMix64 (Steele, Lea and Flood 2014) per key."""
    state = values.astype(np.uint64)
    for key in keys:
        state += np.uint64((key + 1) * 0x9E3779B97F4A7C15 % 2**64)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return state


def argsort(keys: NDArray[np.integer]) -> NDArray[np.int64]:
    """Stable argsort of 32-bit keys. Sorting key and index as one integer is several times faster than numpy's."""
    tagged = keys.astype(np.uint64) << _INDEX_BITS | np.arange(len(keys), dtype=np.uint64)
    return (np.sort(tagged) & np.uint64(2**32 - 1)).astype(np.int64)


def permutation(count: int, *keys: int) -> NDArray[np.int64]:
    """A pseudo-random order of 0..count-1."""
    return argsort(mix(np.arange(count), *keys) >> _INDEX_BITS)


def reversed_order(count: int) -> NDArray[np.int64]:
    """0..count-1 sorted by their reversed bits, so that every prefix is spread evenly over the range."""
    order = np.zeros(1, dtype=np.int64)
    for level in range((count - 1).bit_length()):
        order = np.stack([order, order + (1 << level)], axis=1).ravel()
    return order[order < count]
