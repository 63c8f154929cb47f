"""The feedback channel of a stream: its source of parity, a second pass with long CRCs, and the received stream."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from dmvc_torch.errors import DamagedError, DmvcError, damaged
from dmvc_torch.exchange.families import FAMILIES
from dmvc_torch.exchange.lazy_camera import LazyCamera
from dmvc_torch.ldpc import Camera
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.ldpc.feedback import ParitySource, Recording, Reply, Request
from dmvc_torch.ldpc.method import Method
from dmvc_torch.ldpc.rate_control import UndecodableError
from dmvc_torch.streams.remote import RemoteRecord, fetch, parts_of
from dmvc_torch.streams.stream import EMPTY_WORD, Receipt, StoredWord, Stream

Decoded = TypeVar("Decoded")

# A wrong word has the syndrome in about one trial per picture. With these many CRC bits beyond log2(words),
# it then also has the CRC in about one picture of 1000; the check over all indices sees that, and we start again.
_CRC_MARGIN = 8


@dataclass(frozen=True)
class Transmission(Generic[Decoded]):
    """What was decoded, with what it took."""

    decoded: Decoded
    received: list[Stream]
    requests: int


def exchange(
    streams: Sequence[Stream],
    receipt: Receipt,
    decode: Callable[[ParitySource], Decoded | None],
    source: ParitySource | None = None,
) -> Transmission[Decoded]:
    """Run a decoder against the streams' source of parity, and record what it asked for.

    The streams have one form, CRC length and number of words, and the source numbers their words in turn.
    decode returns None if the indices do not have their checksum, which means that a wrong word passed a short CRC.
    It then runs again: with whole CRCs, or for a recording on another path.
    """
    source = source or source_for(streams, receipt.crc_bits)
    try:
        if (decoded := decode(source)) is None:
            source.crc_bits = streams[0].crc_bits
            if isinstance(source, Recording):
                source.second_pass = True
            decoded = decode(source)
    except UndecodableError as error:
        raise explained_failure(error, streams[0]) from None
    if decoded is None:
        raise damaged("its indices do not have their checksum")
    return transmission_of(decoded, streams, source, receipt)


def method_for(link: bool) -> Method:
    """Say how words will be decoded."""
    return Method("compiled" if runs_compiled() else "tensor", "layered", link)


def explained_failure(error: DmvcError, stream: Stream) -> DmvcError:
    """Say what it means for this stream that a word does not decode. Other errors stay as they are."""
    if not isinstance(error, UndecodableError):
        return error
    if stream.budgeted:
        return DmvcError(
            f"the budget holds too little parity for these references: {error}; "
            "--salvage writes the best picture, and a larger --margin sends more"
        )
    return DmvcError(f"the stream is damaged, or was received with other references: {error}")


def source_for(streams: Sequence[Stream], crc_bits: int, retries: bool = True) -> ParitySource:
    """Open a camera that sends so many bits of each CRC, or a recording. retries: see `Recording`."""
    first = streams[0]
    if first.remote is not None and first.header.rateless:
        return LazyCamera(first.words, first.remote, crc_bits)
    held = [as_reply(word) for stream in streams for word in stream.words]
    if first.form != "buffer" or first.levels:
        method = None if first.receipt is None else first.receipt.method
        return Recording(held, first.crc_bits, method, retries and (first.header.rateless or not first.budgeted))
    remotes = [stream.remote for stream in streams if stream.remote is not None]
    return _LinkSource(held, crc_bits, remotes) if remotes else Camera(held, crc_bits)


def transmission_of(
    decoded: Decoded, streams: Sequence[Stream], source: ParitySource, receipt: Receipt
) -> Transmission[Decoded]:
    """Build the received streams from what the source has given out."""
    if not isinstance(source, Camera | LazyCamera):
        return Transmission(decoded, list(streams), 0)
    received = []
    for place, stream in enumerate(streams):
        numbered = enumerate(stream.words, place * len(stream.words))
        words = tuple(as_sent(word, source.sent(number)) for number, word in numbered)
        received.append(replace(stream, words=words, receipt=replace(receipt, crc_bits=source.crc_bits), remote=None))
    return Transmission(decoded, received, source.round_trips)


class _LinkSource(Camera):
    """A camera at the other end of a link. Its words start empty, and grow by what arrives."""

    remote = True

    def __init__(self, words: list[Reply], crc_bits: int, records: Sequence[RemoteRecord]) -> None:
        super().__init__(words, crc_bits)
        self._growing, self._records = words, records

    def fetch(self, requests: Sequence[Request]) -> list[Reply]:
        places = [divmod(request.word, len(self._growing) // len(self._records)) for request in requests]
        wanted = [
            (self._records[record], part, count)
            for request, (record, word) in zip(requests, places, strict=True)
            for part, count in zip(parts_of(word), (request.parity, request.plain), strict=True)
        ]
        fetch(wanted)
        for request, (record, word) in zip(requests, places, strict=True):
            parity, plain = map(self._records[record].held, parts_of(word))
            self._growing[request.word] = Reply(self._growing[request.word].crc, parity, plain)
        return super().fetch(requests)


def short_crc_bits(words: int) -> int:
    return _CRC_MARGIN + (words - 1).bit_length()


def require_words(stream: Stream, symbols: Sequence[int]) -> None:
    """Check that the stream has a word for each of these numbers of indices, and that each has its length."""
    if len(stream.words) != len(symbols):
        raise damaged(f"it has {len(stream.words)} words where its picture has {len(symbols)}")
    for number, (word, count) in enumerate(zip(stream.words, symbols, strict=True)):
        length = count * word.planes
        sizes = len(word.parity), len(word.plain)
        fits = sizes == (length, length) if stream.form == "buffer" and stream.remote is None else max(sizes) <= length
        if word.planes and not (length and fits):
            raise damaged(f"word {number} does not have the length of its indices")
    require_families(stream)


def require_families(stream: Stream) -> None:
    if (family := max((word.family for word in stream.words), default=0)) >= len(FAMILIES):
        raise DamagedError(f"the stream needs code family number {family}, which only a newer dmvc-torch has")


def bits_sent(stream: Stream, source: ParitySource, number: int) -> int:
    """Count the bits that were sent of one word, with its CRC."""
    if not stream.words[number].planes:
        return 0
    sent = source.sent(number)
    return bits_of(sent, source.crc_bits) if stream.header.rateless else sent.size + source.crc_bits


def bits_of(sent: Reply, crc_bits: int) -> int:
    """Count the bits of a rateless word. One that is all plain has no CRC."""
    return sent.size + crc_bits * (len(sent.parity) > 0 or not len(sent.plain))


def as_reply(word: StoredWord) -> Reply:
    return Reply(word.crc, word.parity, word.plain, word.guards, word.family)


def as_sent(word: StoredWord, sent: Reply) -> StoredWord:
    """A rateless word has the code that its decoder chose, and any other the camera's."""
    family = sent.family if len(sent.guards) else word.family
    return (
        StoredWord(word.planes, sent.crc, sent.parity, sent.plain, family, sent.guards) if word.planes else EMPTY_WORD
    )
