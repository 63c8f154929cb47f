"""Sparse indices as two words: which of them are not 0, and then the values of those. Only numpy is needed here.

The first word has one bit for each index, where bit planes would have several. The second has no bits for zeros. So
both are decoded several times faster, and each gets a code that suits it.
"""

import zlib
from collections.abc import Callable

import numpy as np

from dmvc_torch.codecs.wynerziv.binarisation import Indices, planes_between, to_bits
from dmvc_torch.codecs.wynerziv.families import FAMILIES, family_for_flags, family_for_values
from dmvc_torch.ldpc.checksum import Bits, crc
from dmvc_torch.ldpc.hashed import HashedGraph, Profile
from dmvc_torch.streams.stream import EMPTY_WORD, StoredWord

# With this share of the indices not 0, flags would not pay for their word. Two short words waste more than two long.
_DENSE_FROM, _FEW_DENSE_FROM, _FEW = 0.5, 0.04, 1500


Parity = Callable[[HashedGraph, Bits], Bits]  # `HashedGraph.parity`, or its compiled twin


def encode_indices(indices: Indices, parity: Parity = HashedGraph.parity) -> tuple[StoredWord, StoredWord]:
    """Encode indices [symbols] as flags and values. Without flags, the second word has all indices, zeros too."""
    flags = indices != 0
    if not (significant := int(np.count_nonzero(flags))):
        return EMPTY_WORD, EMPTY_WORD
    if significant >= (_FEW_DENSE_FROM if significant < _FEW else _DENSE_FROM) * len(indices):
        return EMPTY_WORD, encode_values(indices, parity)
    values = indices.take(flags.nonzero()[0])
    first = _protect(flags.view(np.uint8), 1, family_for_flags(significant, len(indices)), parity)
    return first, encode_values(values - (values > 0), parity)  # so the Gray code is a sign and a magnitude


def check_sparse(indices: Indices, so_far: int) -> int:
    """Extend a CRC-32 by some indices: by their flags, packed, and then by those not 0, as 16-bit little-endian."""
    flags = indices != 0
    values = indices.take(flags.nonzero()[0]).astype("<i2")
    return zlib.crc32(values.data, zlib.crc32(np.packbits(flags).data, so_far))


def encode_values(values: Indices, parity: Parity = HashedGraph.parity) -> StoredWord:
    """Encode indices [symbols] as one word of bit planes."""
    if not (planes := planes_between(int(values.min()), int(values.max()))):
        return EMPTY_WORD
    return _protect(to_bits(values[None], planes)[0], planes, family_for_values(len(values)), parity)


def _protect(bits: Bits, planes: int, family: int, parity: Parity) -> StoredWord:
    profile = FAMILIES[family]
    assert isinstance(profile, Profile)
    return StoredWord(planes, crc(bits), parity(HashedGraph(len(bits), profile), bits), bits, family)
