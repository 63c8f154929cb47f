"""A header's tags as bits. docs/format.md is their specification."""

import struct
import zlib

from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.media.tags import MOST_TAG_BYTES, SampleRange, Tags
from dmvc_torch.streams.bits import BitReader, BitWriter

_SAMPLES, _CICP, _PROFILE, _GAMMA, _PANORAMA = range(5)
_RAW_DEFLATE = -15


def write_tags(out: BitWriter, tags: Tags) -> None:
    used = tags.samples
    fields = {
        _SAMPLES: used and struct.pack(">hh?" if used.signed else ">HH?", used.low, used.high, used.signed),
        _CICP: tags.cicp and bytes(tags.cicp),
        _PROFILE: tags.profile and zlib.compress(tags.profile, 9, _RAW_DEFLATE),
        _GAMMA: tags.gamma and tags.gamma.to_bytes(4),
        _PANORAMA: tags.panorama and zlib.compress(tags.panorama, 9, _RAW_DEFLATE),
    }
    out.golomb(sum(map(bool, fields.values())))
    for number, content in fields.items():
        if content:
            out.golomb(number)
            out.block(content, 3)


def read_tags(reader: BitReader) -> Tags:
    fields = {reader.golomb(): reader.block(3) for _ in range(reader.golomb())}
    if max(fields, default=0) > _PANORAMA:
        raise DmvcError(f"the stream needs tag number {max(fields)}, which only a newer dmvc-torch has")
    try:
        used = cicp = None
        if (ends := fields.get(_SAMPLES)) is not None:
            used = SampleRange(*struct.unpack(">hh?" if ends[-1:] == b"\1" else ">HH?", ends))
        if _CICP in fields:
            cicp = struct.unpack("BB?", fields[_CICP])
        profile, panorama = (
            zlib.decompressobj(_RAW_DEFLATE).decompress(fields.get(each, b""), MOST_TAG_BYTES)
            for each in (_PROFILE, _PANORAMA)
        )
        (gamma,) = struct.unpack(">I", fields.get(_GAMMA, bytes(4)))
    except (struct.error, zlib.error):
        raise damaged("its tags are malformed") from None
    if used is not None and used.low >= used.high:
        raise damaged("its range of samples is empty")
    return Tags(used, cicp, profile, gamma, panorama)
