"""Sparse indices as two words: which of them are not 0, and then the values of those. Only numpy is needed here.

The first word has one bit for each index, where bit planes would have several. The second has no bits for zeros. So
both are decoded several times faster, and each gets a code that suits it.
"""

import zlib
from collections.abc import Callable

import numpy as np

from dmvc_torch.errors import damaged
from dmvc_torch.exchange.binarisation import Indices, from_bits, planes_between, to_bits
from dmvc_torch.exchange.families import FAMILIES, FamilyChoice
from dmvc_torch.ldpc.checksum import Bits, crc
from dmvc_torch.ldpc.hashed import HashedGraph, Profile
from dmvc_torch.streams.stream import EMPTY_WORD, StoredWord

# With this share of the indices not 0, flags would not pay for their word. Two short words waste more than two long.
_DENSE_FROM, _FEW_DENSE_FROM, _FEW = 0.5, 0.04, 1500


Parity = Callable[[HashedGraph, Bits], Bits]  # `HashedGraph.parity`, or its compiled version


def encode_indices(
    indices: Indices, families: FamilyChoice, parity: Parity = HashedGraph.parity
) -> tuple[StoredWord, StoredWord]:
    """Encode indices [symbols] as flags and values. Without flags, the second word has all indices, zeros too."""
    flags = indices != 0
    if not (significant := int(np.count_nonzero(flags))):
        return EMPTY_WORD, EMPTY_WORD
    if significant >= (_FEW_DENSE_FROM if significant < _FEW else _DENSE_FROM) * len(indices):
        return EMPTY_WORD, encode_values(indices, families, parity)
    values = indices.take(flags.nonzero()[0])
    first = _protect(flags.view(np.uint8), 1, families.for_flags(significant, len(indices)), parity)
    return first, encode_values(values - (values > 0), families, parity)  # so the Gray code is a sign and a magnitude


def plain_indices(flags: StoredWord, values: StoredWord, count: int) -> Indices:
    """Invert `encode_indices` at the camera, which holds all plain bits."""
    places, found = flags.plain.nonzero()[0] if flags.planes else np.arange(count), np.zeros(count, np.int16)
    if len(values.plain) != len(places) * values.planes:
        raise damaged("a word does not have the length of its indices")
    if len(values.plain):
        found[places] = from_bits(values.plain, values.planes)
    found[places] += (found[places] >= 0) & bool(flags.planes)
    return found


def check_sparse(indices: Indices, so_far: int) -> int:
    """Extend a CRC-32 by some indices: by their flags, packed, and then by those not 0, as 16-bit little-endian."""
    flags = indices != 0
    values = indices.take(flags.nonzero()[0]).astype("<i2")
    return zlib.crc32(values.data, zlib.crc32(np.packbits(flags).data, so_far))


def encode_values(values: Indices, families: FamilyChoice, parity: Parity) -> StoredWord:
    """Encode indices [symbols] as one word of bit planes."""
    if not (planes := planes_between(int(values.min()), int(values.max()))):
        return EMPTY_WORD
    return _protect(to_bits(values[None], planes)[0], planes, families.for_values(len(values)), parity)


def _protect(bits: Bits, planes: int, family: int, parity: Parity) -> StoredWord:
    profile = FAMILIES[family]
    assert isinstance(profile, Profile)
    return StoredWord(planes, crc(bits), parity(HashedGraph(len(bits), profile), bits), bits, family)
