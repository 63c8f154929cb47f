"""The indices in a camera's paired words, and the check over all indices. Only numpy is needed here."""

import zlib

import numpy as np

from dmvc_torch.errors import damaged
from dmvc_torch.exchange.binarisation import Indices, from_bits
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.streams.stream import StoredWord


def plain_indices(flags: StoredWord, values: StoredWord, count: int) -> Indices:
    """Read a run from all its plain bits. After flags, the positive values are stored less 1."""
    places, found = flags.plain.nonzero()[0] if flags.planes else np.arange(count), np.zeros(count, np.int16)
    if len(flags.plain) != count * flags.planes or len(values.plain) != len(places) * values.planes:
        raise damaged("a word does not have the length of its indices")
    if len(values.plain):
        found[places] = from_bits(values.plain, values.planes)
    found[places] += (found[places] >= 0) & bool(flags.planes)
    return found


def check_sparse(indices: Sparse, so_far: int) -> int:
    """Extend a CRC-32 by some indices: by their flags, packed, and then by those not 0, as 16-bit little-endian."""
    flags = np.zeros(indices.count, bool)
    flags[indices.places] = True
    return zlib.crc32(indices.values.astype("<i2").data, zlib.crc32(np.packbits(flags).data, so_far))
