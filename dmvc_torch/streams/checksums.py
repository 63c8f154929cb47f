"""The checksum that ends a stream, or a part of one."""

import zlib

CHECKSUM_BYTES = 4


def sealed(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(CHECKSUM_BYTES)


def is_intact(data: bytes) -> bool:
    """Tell whether data ends with the checksum that `sealed` gave it."""
    return zlib.crc32(data[:-CHECKSUM_BYTES]) == int.from_bytes(data[-CHECKSUM_BYTES:])
