"""The container of clips: a header and one record per group, each with its own checksum. See docs/format.md."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import BinaryIO

from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.media.files import explained
from dmvc_torch.media.limits import MOST_FRAMES, MOST_GOP
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.tags import Tags
from dmvc_torch.streams import container, short_words
from dmvc_torch.streams.bits import LONGEST_VARINT, BitReader, BitWriter, from_varints, parse, varint
from dmvc_torch.streams.checksums import CHECKSUM_BYTES, is_intact, sealed
from dmvc_torch.streams.container import lookup, unpack
from dmvc_torch.streams.declaration import CLIP_VERSION, MAGIC, Formats
from dmvc_torch.streams.remote import Link, RemoteRecord
from dmvc_torch.streams.schedule import KEY, Group, Order, chain, hierarchy
from dmvc_torch.streams.stream import FINGERPRINT_BITS, FULL_CRC_BITS, Header, Receipt, Stream

PREAMBLE = MAGIC + bytes([CLIP_VERSION])
_MARKER = b"\xd7\x3c"
_SCAN = 2**12  # bytes at a time, in the search for the next intact record
# A record's number is at most what the bytes before it could hold, with some slack for bytes that were cut out.
_LEAST, _SLACK = 8, 2**10


@dataclass(frozen=True)
class ClipHeader:
    frame: Header  # of every frame, with no index check
    count: int
    gop: int
    playback: Playback
    variant: str  # one of its codec's `clips`
    key_qp: int = 0  # of H.264 key frames; 0 where they are groups like all others
    parameter_sets: bytes = b""
    receipt: Receipt | None = None  # its fingerprints are of each other camera's first frame

    @property
    def form(self) -> str:
        if self.variant == self.frame.codec.complete_variant:
            return "complete"
        if self.variant == self.frame.codec.budgeted_variant:
            return "budgeted"
        return "buffer" if self.receipt is None else "received"

    def groups(self, length: int, last: bool, order: Order | None = None) -> list[Group]:
        """List a GOP's groups in the stream's order, or in a decoder's own."""
        if order is not None:
            return [KEY, *order(length, last)]
        blocks = -(-self.frame.width // 8) * -(-self.frame.height // 8)
        return [KEY, *(hierarchy(length, last, blocks) if self.key_qp else chain(length))]


@dataclass(frozen=True)
class StoredGop:
    first: int  # the number of its key frame
    length: int
    last: bool
    records: dict[tuple[int, ...], bytes]  # the intact ones, by their group's frames
    remotes: dict[tuple[int, ...], RemoteRecord]  # for each of them, if their parity is on a link


def holds_clip(source: Path | bytes) -> bool:
    return container.starts_with(source, PREAMBLE)


@contextmanager
def read_clip(source: Path | bytes, formats: Formats, link: Link | None = None) -> Iterator["ClipReader"]:
    with explained("read", source if isinstance(source, Path) else "the stream"):
        file = source.open("rb") if isinstance(source, Path) else io.BytesIO(source)
    with file:
        try:
            if (start := file.read(len(PREAMBLE))) != PREAMBLE:
                unpack(start + file.read(), formats)
                raise DmvcError("the stream holds a picture, not a clip")
            reader = ClipReader(file if file.seekable() else io.BytesIO(start + file.read()), formats, link)
        except DmvcError as error:
            raise DmvcError(f"{source}: {error}" if isinstance(source, Path) else str(error)) from None
        yield reader


def pack_header(header: ClipHeader) -> bytes:
    """Serialise the header. Its length does not depend on the count, so an encoder can fill that in at the end."""
    out, playback = BitWriter(), header.playback
    container.write_header(out, replace(header.frame, index_check=header.count, tags=playback.tags), header.receipt)
    out.golomb(header.gop - 1, 3)
    for ratio in (playback.frame_rate, playback.pixel_aspect):
        out.golomb(ratio.numerator - 1)
        out.golomb(ratio.denominator - 1)
    for code in (playback.range, playback.matrix, playback.primaries, playback.transfer):
        out.golomb(code, 2)
    out.golomb(header.frame.codec.clips[header.variant])
    out.unsigned(header.key_qp, 6)
    out.block(header.parameter_sets, 5)
    return PREAMBLE + sealed(varint(len(body := out.to_bytes())) + body)


def pack_record(number: int, content: bytes) -> bytes:
    return sealed(_MARKER + varint(number) + varint(len(content)) + content)


def pack_group(stream: Stream, fingerprint: int | None = None) -> bytes:
    """Serialise a group's record. fingerprint: of the other cameras' frames, if it was received with any."""
    out = BitWriter()
    if stream.section is not None:
        stream.section.write(out)
    else:
        out.unsigned(stream.header.quality, 7)
    out.unsigned(stream.header.index_check, 32)
    if stream.receipt is not None:
        out.unsigned(stream.crc_bits == FULL_CRC_BITS, 1)
        if fingerprint is not None:
            out.unsigned(fingerprint, FINGERPRINT_BITS)
    (short_words if _has_short_words(stream.header) else container).write_words(out, stream)
    return out.to_bytes()


def unpack_group(content: bytes, header: ClipHeader, remote: RemoteRecord | None = None) -> tuple[Stream, int | None]:
    """The inverse of `pack_group`."""

    def fields(reader: BitReader) -> tuple[Stream, int | None]:
        section = read(reader) if (read := header.frame.codec.read_section) else None
        quality = container.read_quality(reader) if section is None else header.frame.quality
        frame = replace(header.frame, quality=quality, index_check=reader.unsigned(32))
        receipt = header.receipt
        if receipt is not None and reader.unsigned(1):
            receipt = replace(receipt, crc_bits=FULL_CRC_BITS)
        fingerprint = reader.unsigned(FINGERPRINT_BITS) if receipt is not None and receipt.fingerprints else None
        stream = Stream(frame, (), receipt, section, header.form == "budgeted", remote)
        if _has_short_words(frame):
            return replace(stream, words=short_words.read_words(reader, stream)), fingerprint
        return container.with_words(reader, stream), fingerprint

    return parse(content, fields)


def _has_short_words(header: Header) -> bool:
    return header.codec.short_words and not header.rateless


class ClipReader:
    """Reads a file one GOP at a time, and finds its way past damage."""

    stray_bytes: int  # in no intact record; known once all GOPs are read

    def __init__(self, file: BinaryIO, formats: Formats, link: Link | None = None) -> None:
        self._file, self._link, self.size = file, link, file.seek(0, os.SEEK_END)
        found = self._sealed_at(len(PREAMBLE), 0, 1)
        if found is None:
            raise DmvcError("the stream is cut short or damaged: its header's checksum does not match")
        _, content, self._start = found
        self.header = parse(content, partial(_read_header, formats=formats))

    @property
    def is_remote(self) -> bool:
        """Whether the parity is at the other end of a link."""
        return self._link is not None

    def gops(self) -> Iterator[StoredGop]:
        """Yield the GOPs up to the last one that the file reaches."""
        header, records, number = self.header, self._records(), 0
        ahead = next(records, None)
        for first in range(0, header.count, header.gop):
            length = min(header.gop, header.count - first)
            last, found, remotes = first + length == header.count, {}, {}
            for group in header.groups(length, last):
                if ahead is not None and ahead[0] == number:
                    found[group.frames], ahead = ahead[1], next(records, None)
                    if self._link is not None:
                        remotes[group.frames] = RemoteRecord(self._link, number)
                number += 1
            yield StoredGop(first, length, last, found, remotes)
            if ahead is None:
                return
        raise damaged("it has records after its last frame")

    def _records(self) -> Iterator[tuple[int, bytes]]:
        """Yield the intact records, with rising numbers."""
        position, least = self._start, 0
        self.stray_bytes = 0
        while position < self.size:
            found = self._sealed_at(position, len(_MARKER), 2)
            if found is not None and least <= found[0][0] < min(self.header.count, position // _LEAST + _SLACK):
                (number, _), content, position = found
                least = number + 1
                yield number, content
            else:
                data = self._read(position + 1, _SCAN)
                skipped = 1 + data.find(_MARKER) if _MARKER in data else max(1, len(data))
                position, self.stray_bytes = position + skipped, self.stray_bytes + skipped

    def _sealed_at(self, position: int, skip: int, numbers: int) -> tuple[list[int], bytes, int] | None:
        """Read a checksummed part: its numbers, the last a length; its content; and its end. None if damaged."""
        values, used = from_varints(self._read(position + skip, numbers * LONGEST_VARINT), numbers)
        if len(values) < numbers or (end := position + skip + used + values[-1] + CHECKSUM_BYTES) > self.size:
            return None
        data = self._read(position, end - position)
        return (values, data[skip + used : -CHECKSUM_BYTES], end) if is_intact(data) else None

    def _read(self, position: int, count: int) -> bytes:
        self._file.seek(position)
        return self._file.read(count)


def _read_header(reader: BitReader, formats: Formats) -> ClipHeader:
    frame, receipt = container.read_header(reader, formats)
    count, gop = frame.index_check, reader.golomb(3) + 1
    frame_rate, pixel_aspect = (Fraction(reader.golomb() + 1, reader.golomb() + 1) for _ in range(2))
    codes = [reader.golomb(2) for _ in range(4)]
    variant, key_qp, parameter_sets = reader.golomb(), reader.unsigned(6), reader.block(5)
    name = lookup(
        {number: name for codec in formats.values() for name, number in codec.clips.items()}, variant, "quantiser"
    )
    terms = (*frame_rate.as_integer_ratio(), *pixel_aspect.as_integer_ratio())
    if not 1 <= count <= MOST_FRAMES or gop > MOST_GOP or max(terms) >= 2**31 or max(codes) > 255 or codes[0] > 2:
        raise damaged("its frame count, GOP, frame rate or colour is out of range")
    codec = frame.codec
    if name not in codec.clips or bool(key_qp) != codec.h264_keys or (codec.transcodes and gop > 1):
        raise damaged(f"its key frames or quantiser are not those of a clip in {codec}")
    if name == codec.budgeted_variant and receipt is not None:
        raise damaged("it is budgeted, and has a receipt")
    playback = Playback(frame_rate, codes[0], codes[1], codes[2], codes[3], pixel_aspect, frame.tags)
    frame = replace(frame, index_check=0, tags=Tags())
    return ClipHeader(frame, count, gop, playback, name, key_qp, parameter_sets, receipt)
