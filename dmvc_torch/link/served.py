"""A stream as a camera serves it: its outline, which is sent at once, and the bits that can be asked for."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError
from dmvc_torch.link.protocol import IDENTITY_BYTES, MOST_COMPUTED_PARTS, MOST_OUTLINE_BYTES, OUTLINE, pack_greeting
from dmvc_torch.media.files import read_file
from dmvc_torch.streams.answers import Answers
from dmvc_torch.streams.clip_container import holds_clip, pack_group, pack_header, pack_record, read_clip, unpack_group
from dmvc_torch.streams.container import pack, unpack
from dmvc_torch.streams.damage import require_intact
from dmvc_torch.streams.declaration import Formats
from dmvc_torch.streams.remote import BitRange, parts_of
from dmvc_torch.streams.schedule import KEY
from dmvc_torch.streams.stream import EMPTY_WORD, Stream
from dmvc_torch.streams.symbol_container import holds_symbols, pack_symbols, unpack_symbols

_OPEN_RECORDS = 4  # whose indices are kept, at 16 bytes for each that is not 0


class ServedStream:
    """A stream, read and checked once. It holds its file, and the indices of a few records."""

    def __init__(self, source: Path | bytes, formats: Formats) -> None:
        self._parts: dict[tuple[int, int], tuple[bytes, int]] = {}  # packed, and their number of bits
        self._openers: dict[int, Callable[[], Answers]] = {}  # by record, where the words are rateless
        self._answers = lru_cache(_OPEN_RECORDS)(lambda record: self._openers[record]())
        data = read_file(source) if isinstance(source, Path) else source
        try:
            if holds_symbols(data):
                outline = self._of_symbols(data)
            else:
                outline = (self._of_clip if holds_clip(data) else self._of_picture)(data, formats)
            if len(outline) > MOST_OUTLINE_BYTES:
                raise DmvcError(f"it has more than {MOST_OUTLINE_BYTES} bytes that are not parity")
        except DmvcError as error:
            raise DmvcError(f"{source}: {error}" if isinstance(source, Path) else str(error)) from None
        identity = hashlib.blake2b(data, digest_size=IDENTITY_BYTES).digest()
        self.greeting = pack_greeting(identity, outline is not data, outline)
        self._parts[0, OUTLINE] = outline, 8 * len(outline)

    def reply(self, ranges: Sequence[BitRange]) -> bytes:
        computed = {span[:2] for span in ranges if span.record in self._openers}
        if len(computed) > MOST_COMPUTED_PARTS:  # each may take a pass over a word, while other decoders wait
            raise DmvcError(f"a request names at most {MOST_COMPUTED_PARTS} parts of rateless words")
        return np.packbits(np.concatenate([self._bits(span) for span in ranges])).tobytes()

    def _bits(self, span: BitRange) -> NDArray[np.uint8]:
        if span.part != OUTLINE and span.record in self._openers:
            return self._answers(span.record).read([span])[0]
        packed, count = self._parts.get((span.record, span.part), (b"", 0))
        if not span.length or span.first + span.length > count:
            raise DmvcError("the stream has no such bits")
        part = np.frombuffer(packed, np.uint8)[span.first // 8 : -(-(span.first + span.length) // 8)]
        return np.unpackbits(part)[span.first % 8 :][: span.length]

    def _of_symbols(self, data: bytes) -> bytes:
        if (stream := unpack_symbols(data)).form != "buffer":
            return data
        self._openers[0] = stream.answers
        return pack_symbols(replace(stream, form="outline", words=self._answers(0).outline()))

    def _of_picture(self, data: bytes, formats: Formats) -> bytes:
        stream = unpack(data, formats)
        return pack(self._withhold(stream, 0, None)) if stream.form == "buffer" else data

    def _of_clip(self, data: bytes, formats: Formats) -> bytes:
        with read_clip(data, formats) as reader:
            require_intact(reader)
            if (header := reader.header).form != "buffer":
                return data
            records = [pack_header(header)]
            for gop in reader.gops():
                for frames, content in gop.records.items():
                    if not (header.key_qp and frames == KEY.frames):
                        stream, key = unpack_group(content, header)[0], frames == KEY.frames
                        content = pack_group(self._withhold(stream, len(records) - 1, key))
                    records.append(pack_record(len(records) - 1, content))
        return b"".join(records)

    def _withhold(self, stream: Stream, record: int, key: bool | None) -> Stream:
        if stream.header.rateless and (answers_for := stream.header.codec.answers_for) is not None:
            self._openers[record] = partial(answers_for, stream, key)
            return replace(stream, words=self._answers(record).outline(), levels=())
        for number, word in enumerate(stream.words):
            for part, bits in zip(parts_of(number), (word.parity, word.plain), strict=True):
                self._parts[record, part] = np.packbits(bits).tobytes(), len(bits)
        words = (replace(word, parity=EMPTY_WORD.parity, plain=EMPTY_WORD.plain) for word in stream.words)
        return replace(stream, words=tuple(words))
