"""The request of a decoder whose budget fell short, and the camera's reply. docs/format.md specifies both.

A level's side information needs the levels before it, so nobody can tell whether the parity of the later ones will do.
A reply therefore holds all levels from the first that failed, and cannot fall short itself.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.streams.bits import BitReader, BitWriter, parse
from dmvc_torch.streams.checksums import CHECKSUM_BYTES, is_intact, sealed
from dmvc_torch.streams.clip_container import holds_clip, pack_group, pack_header, pack_record, read_clip, unpack_group
from dmvc_torch.streams.compact import read_levels, write_levels
from dmvc_torch.streams.container import pack, unpack
from dmvc_torch.streams.declaration import MAGIC, REPLY_VERSION, Formats
from dmvc_torch.streams.stream import FULL_CRC_BITS, Stream

PREAMBLE = MAGIC + bytes([REPLY_VERSION])
FORMS = ("request", "reply")
REQUEST_SUFFIX, REPLY_SUFFIX = (f".{each}" for each in FORMS)


@dataclass(frozen=True)
class Gap:
    """What a picture or a frame lacks."""

    record: int  # a frame's number, or 0
    index_check: int
    first: int  # its place among `Stream.levels`
    levels: tuple[bytes | None, ...] = ()  # in a reply: those from the first on


def pack_gaps(form: str, gaps: Sequence[Gap]) -> bytes:
    out, record = BitWriter(), -1
    out.unsigned(FORMS.index(form), 1)
    out.golomb(len(gaps) - 1)
    for gap in sorted(gaps, key=lambda each: each.record):
        out.golomb(gap.record - record - 1)
        out.unsigned(gap.index_check, FULL_CRC_BITS)
        out.golomb(gap.first, 2)
        if form == "reply":
            write_levels(out, gap.levels)
        record = gap.record
    return sealed(PREAMBLE + out.to_bytes())


def unpack_gaps(data: bytes, wanted: str | None = None) -> tuple[str, list[Gap]]:
    """Invert `pack_gaps`. wanted: the form that it must have."""

    def fields(reader: BitReader) -> tuple[str, list[Gap]]:
        form, gaps = FORMS[reader.unsigned(1)], list[Gap]()
        for _ in range(reader.golomb() + 1):
            record = reader.golomb() + (gaps[-1].record + 1 if gaps else 0)
            gap = Gap(record, reader.unsigned(FULL_CRC_BITS), reader.golomb(2))
            gaps.append(replace(gap, levels=read_levels(reader)) if form == "reply" else gap)
        return form, gaps

    if not data.startswith(PREAMBLE):
        raise DmvcError(f"this is no {wanted or 'request or reply'}")
    if not is_intact(data):
        raise DmvcError(f"the {wanted or 'file'} is cut short or damaged: its checksum does not match")
    form, gaps = parse(data[len(PREAMBLE) : -CHECKSUM_BYTES], fields)
    if wanted not in (form, None):
        raise DmvcError(f"this is a {form}, not a {wanted}")
    return form, gaps


def gap_in(stream: Stream, first: int = 0, record: int = 0) -> Gap | None:
    """Name what a budgeted stream needs if its parity serves only up to a level's place. Whole levels need nothing."""
    lacking = (place for place, level in enumerate(stream.levels) if place >= first and level is None)
    return next((Gap(record, stream.header.index_check, place) for place in lacking), None)


class Records:
    """A picture as one record, or a clip's intact frames."""

    def __init__(self, data: bytes, formats: Formats) -> None:
        self._data, self._formats = data, formats
        if holds_clip(data):
            with read_clip(data, formats) as reader:
                self.form = reader.header.form
        else:
            self.form = unpack(data, formats).form
        self._checks = {number: stream.header.index_check for number, stream in self._streams() if stream.levels}

    def has(self, gaps: Sequence[Gap]) -> bool:
        """Tell whether these gaps are about this very picture or clip."""
        return all(self._checks.get(gap.record) == gap.index_check for gap in gaps)

    def reply(self, gaps: Sequence[Gap]) -> bytes:
        wanted = {gap.record: gap for gap in gaps}
        filled = [
            replace(gap, levels=each.levels[gap.first :]) for n, each in self._streams() if (gap := wanted.get(n))
        ]
        return pack_gaps("reply", filled)

    def completed(self, gaps: Sequence[Gap]) -> bytes:
        """Put a reply's levels into the stream."""
        given = {gap.record: gap for gap in gaps}

        def filled(number: int, stream: Stream) -> Stream:
            if (gap := given.get(number)) is None:
                return stream
            if gap.first + len(gap.levels) != len(stream.levels) or None in gap.levels:
                raise damaged("its reply does not have its levels")
            return replace(stream, levels=stream.levels[: gap.first] + gap.levels)

        return self._rewritten(filled)

    def _streams(self) -> Iterator[tuple[int, Stream]]:
        if not holds_clip(self._data):
            yield 0, unpack(self._data, self._formats)
            return
        with read_clip(self._data, self._formats) as reader:
            for gop in reader.gops() if reader.header.frame.rateless else ():
                for (frame,), content in gop.records.items():
                    yield gop.first + frame, unpack_group(content, reader.header)[0]

    def _rewritten(self, change: Callable[[int, Stream], Stream]) -> bytes:
        if not holds_clip(self._data):
            return pack(change(*next(self._streams())))
        with read_clip(self._data, self._formats) as reader:
            records = (pack_record(number, pack_group(change(number, each))) for number, each in self._streams())
            return b"".join([pack_header(reader.header), *records])
