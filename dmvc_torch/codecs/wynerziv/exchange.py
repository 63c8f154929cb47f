"""A decoder's side of a stream: the source of parity, the second try with long CRCs, and the received stream."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from dmvc_torch.codecs.wynerziv.words import FAMILIES
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.container import EMPTY_WORD, Receipt, StoredWord, Stream, damaged, pack
from dmvc_torch.ldpc import Camera
from dmvc_torch.ldpc.feedback import ParitySource, Recording, Reply
from dmvc_torch.ldpc.requests import UndecodableError

Decoded = TypeVar("Decoded")

# A wrong word has the syndrome in about one trial per picture. With these many CRC bits beyond log2(words),
# it then also has the CRC in about one picture of 1000; the check over all indices sees that, and we start again.
_CRC_MARGIN = 8


@dataclass(frozen=True)
class Exchange(Generic[Decoded]):
    decoded: Decoded
    received: bytes
    requests: int


def exchange(
    stream: Stream, receipt: Callable[[int], Receipt], decode: Callable[[ParitySource, bool], Decoded | None]
) -> Exchange[Decoded]:
    """decode takes a source and whether to be careful, and returns None if the indices do not have their checksum.

    receipt gives the decoder's receipt for a number of CRC bits.
    """
    held = [Reply(word.crc, word.parity, word.plain) for word in stream.words]
    short_crc_bits = _CRC_MARGIN + (len(held) - 1).bit_length()
    source = Camera(held, short_crc_bits) if stream.form == "buffer" else Recording(held, stream.crc_bits)
    try:
        if (decoded := decode(source, False)) is None:
            source.crc_bits = stream.crc_bits
            decoded = decode(source, True)
    except UndecodableError as error:
        raise DmvcError(f"the stream is damaged, or was received with other references: {error}") from None
    if decoded is None:
        raise damaged("its indices do not have their checksum")
    if not isinstance(source, Camera):
        return Exchange(decoded, pack(stream), 0)
    words = tuple(_as_sent(word, source.sent(number)) for number, word in enumerate(stream.words))
    return Exchange(decoded, pack(replace(stream, words=words, receipt=receipt(source.crc_bits))), source.round_trips)


def require_words(stream: Stream, symbols: Sequence[int]) -> None:
    """That the stream has a word for each of these numbers of indices, and that each can be decoded."""
    if len(stream.words) != len(symbols):
        raise damaged(f"it has {len(stream.words)} words where its picture has {len(symbols)}")
    for number, (word, count) in enumerate(zip(stream.words, symbols, strict=True)):
        length = count * word.planes
        sizes = len(word.parity), len(word.plain)
        fits = sizes == (length, length) if stream.receipt is None else max(sizes) <= length
        if word.planes and not (length and fits):
            raise damaged(f"word {number} does not have the length of its indices")
        if word.family >= len(FAMILIES):
            raise DmvcError(f"the stream needs code family number {word.family}, which only a newer dmvc-torch has")


def bits_sent(stream: Stream, source: ParitySource, number: int) -> int:
    """Of one word, with its CRC."""
    return source.sent(number).size + source.crc_bits if stream.words[number].planes else 0


def _as_sent(word: StoredWord, sent: Reply) -> StoredWord:
    return replace(word, crc=sent.crc, parity=sent.parity, plain=sent.plain) if word.planes else EMPTY_WORD
