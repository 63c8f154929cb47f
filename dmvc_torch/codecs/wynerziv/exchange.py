"""A decoder's side of a stream: the source of parity, the second try with long CRCs, and the received stream."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from dmvc_torch.codecs.wynerziv.words import FAMILIES
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.container import EMPTY_WORD, Receipt, StoredWord, Stream, damaged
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
    received: list[Stream]
    requests: int


def exchange(
    streams: Sequence[Stream],
    receipt: Callable[[int], Receipt],
    decode: Callable[[ParitySource, bool], Decoded | None],
    crc_bits: int | None = None,
) -> Exchange[Decoded]:
    """decode takes a source and whether to be careful, and returns None if the indices do not have their checksum.

    The streams have one form, CRC length and number of words, and the source numbers their words in turn.
    receipt gives the decoder's receipt for a number of CRC bits, which at first are crc_bits, or as few as suffice.
    """
    first, count = streams[0], len(streams[0].words)
    held = [Reply(word.crc, word.parity, word.plain) for stream in streams for word in stream.words]
    source = (
        Camera(held, crc_bits or short_crc_bits(count)) if first.form == "buffer" else Recording(held, first.crc_bits)
    )
    try:
        if (decoded := decode(source, False)) is None:
            source.crc_bits = first.crc_bits
            decoded = decode(source, True)
    except UndecodableError as error:
        raise DmvcError(f"the stream is damaged, or was received with other references: {error}") from None
    if decoded is None:
        raise damaged("its indices do not have their checksum")
    if not isinstance(source, Camera):
        return Exchange(decoded, list(streams), 0)
    received = []
    for place, stream in enumerate(streams):
        words = tuple(_as_sent(word, source.sent(number)) for number, word in enumerate(stream.words, place * count))
        received.append(replace(stream, words=words, receipt=receipt(source.crc_bits)))
    return Exchange(decoded, received, source.round_trips)


def short_crc_bits(words: int) -> int:
    return _CRC_MARGIN + (words - 1).bit_length()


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
