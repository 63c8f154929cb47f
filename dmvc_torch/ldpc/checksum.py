"""The CRC by which a word is accepted."""

import zlib

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.uint8]  # one bit per element
FULL_CRC_BITS = 32


def crc(bits: Bits, length: int = FULL_CRC_BITS) -> int:
    """Compute the low bits of the CRC-32 of a word, packed most significant bit first."""
    return zlib.crc32(np.packbits(bits).data) % 2**length
