"""What a camera holds of a stream: its outline, and the bits that can be asked for."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.clip_container import holds_clip, pack_group, pack_header, pack_record, read_clip, unpack_group
from dmvc_torch.formats.container import pack, unpack
from dmvc_torch.formats.damage import require_whole
from dmvc_torch.formats.files import read_file
from dmvc_torch.formats.remote import Piece, parts_of
from dmvc_torch.formats.schedule import KEY
from dmvc_torch.formats.stream import EMPTY_WORD, Stream
from dmvc_torch.link.protocol import IDENTITY_BYTES, MOST_OUTLINE_BYTES, OUTLINE, pack_greeting


class Holding:
    """It is read once and checked, and takes about as much memory as its file."""

    def __init__(self, source: Path | bytes) -> None:
        self._parts: dict[tuple[int, int], tuple[bytes, int]] = {}  # packed, and their number of bits
        data = read_file(source) if isinstance(source, Path) else source
        try:
            outline = self._of_clip(data) if holds_clip(data) else self._of_picture(data)
            if len(outline) > MOST_OUTLINE_BYTES:
                raise DmvcError(f"it has more than {MOST_OUTLINE_BYTES} bytes that are not parity")
        except DmvcError as error:
            raise DmvcError(f"{source}: {error}" if isinstance(source, Path) else str(error)) from None
        identity = hashlib.blake2b(data, digest_size=IDENTITY_BYTES).digest()
        self.greeting = pack_greeting(identity, outline is not data, outline)
        self._parts[0, OUTLINE] = outline, 8 * len(outline)

    def reply(self, pieces: Sequence[Piece]) -> bytes:
        return np.packbits(np.concatenate([self._bits(piece) for piece in pieces])).tobytes()

    def _bits(self, piece: Piece) -> NDArray[np.uint8]:
        packed, count = self._parts.get((piece.record, piece.part), (b"", 0))
        if not piece.length or piece.first + piece.length > count:
            raise DmvcError("the stream has no such bits")
        part = np.frombuffer(packed, np.uint8)[piece.first // 8 : -(-(piece.first + piece.length) // 8)]
        return np.unpackbits(part)[piece.first % 8 :][: piece.length]

    def _of_picture(self, data: bytes) -> bytes:
        stream = unpack(data)
        return pack(self._withhold(stream, 0)) if stream.form == "buffer" else data

    def _of_clip(self, data: bytes) -> bytes:
        with read_clip(data) as reader:
            require_whole(reader)
            if (header := reader.header).form != "buffer":
                return data
            records = [pack_header(header)]
            for gop in reader.gops():
                for frames, content in gop.records.items():
                    if not (header.key_qp and frames == KEY.frames):
                        content = pack_group(self._withhold(unpack_group(content, header)[0], len(records) - 1))
                    records.append(pack_record(len(records) - 1, content))
        return b"".join(records)

    def _withhold(self, stream: Stream, record: int) -> Stream:
        for number, word in enumerate(stream.words):
            for part, bits in zip(parts_of(number), (word.parity, word.plain), strict=True):
                self._parts[record, part] = np.packbits(bits).tobytes(), len(bits)
        words = (replace(word, parity=EMPTY_WORD.parity, plain=EMPTY_WORD.plain) for word in stream.words)
        return replace(stream, words=tuple(words))
