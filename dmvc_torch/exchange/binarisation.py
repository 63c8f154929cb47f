"""Quantisation indices as the bits of a word.

With p planes, an index lies in -2**(p-1) .. 2**(p-1) - 1. Its bits are the Gray code of the index modulo 2**p,
so an index of 0 has no bit set. The word holds them plane by plane, the least significant first: those are the
bits that a decoder may prefer to get plain.
"""

import zlib

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int16]  # on their way into bits, which is work for a CPU and faster without torch's threads

_PLANES = {size: 1 << np.arange(8 * size, dtype=f"u{size}")[:, None] for size in (1, 2)}


def planes_between(low: int, high: int) -> int:
    return 0 if low == high == 0 else max(high, -low - 1).bit_length() + 1


def to_bits(indices: Indices, planes: int) -> NDArray[np.uint8]:
    """Turn indices [words, symbols] into bits [words, planes * symbols]."""
    level: NDArray[np.unsignedinteger] = indices.astype(np.uint8 if planes <= 8 else np.uint16)
    level &= 2**planes - 1
    level ^= level >> 1
    return (level[:, None] & _PLANES[level.itemsize][:planes] != 0).view(np.uint8).reshape(len(level), -1)


def from_bits(bits: NDArray[np.uint8], planes: int) -> Indices:
    """Invert `to_bits` for one word."""
    level = np.bitwise_xor.accumulate(bits.reshape(planes, -1)[::-1], 0)[::-1].T @ (1 << np.arange(planes))
    return ((level ^ 2 ** (planes - 1)) - 2 ** (planes - 1)).astype(np.int16)


def check_indices(indices: Indices, so_far: int) -> int:
    """Extend the CRC-32 over all indices by one word's, as little-endian 16-bit integers."""
    return zlib.crc32(np.ascontiguousarray(indices, "<i2").ravel().data, so_far)
