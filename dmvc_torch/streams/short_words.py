"""The syntax of a frame's words, where most are empty or a few bytes long. docs/format.md specifies it."""

from dmvc_torch.errors import damaged
from dmvc_torch.streams.bits import BitReader, BitWriter
from dmvc_torch.streams.stream import EMPTY_WORD, StoredWord, Stream

_OF_FLAGS, _OF_VALUES = 3, 7  # the first family for words of one plane in odd places, and for those in even ones
_FIRST_ORDER = 4


def write_words(out: BitWriter, stream: Stream) -> None:
    out.golomb(len(stream.words) // 2, 3)
    order = _FIRST_ORDER
    for number, word in enumerate(stream.words):
        out.unsigned(word.planes > 0, 1)
        if word.planes:
            if number % 2:
                out.golomb(word.family - _OF_FLAGS, 1)
            else:
                out.golomb(word.planes - 1, 2)
                out.golomb(word.family - _OF_VALUES)
            out.unsigned(word.crc, stream.crc_bits)
            out.golomb(len(word.parity), order)
            out.bits(word.parity)
            out.golomb(len(word.plain))
            out.bits(word.plain)
            order = _order_after(word)


def read_words(reader: BitReader, stream: Stream) -> tuple[StoredWord, ...]:
    crc_bits, codec, order, words = stream.crc_bits, stream.header.codec, _FIRST_ORDER, []
    for number in range(2 * reader.golomb(3) + 1):
        if not reader.unsigned(1):
            words.append(EMPTY_WORD)
            continue
        if number % 2:
            planes, family = 1, reader.golomb(1) + _OF_FLAGS
        else:
            planes, family = reader.golomb(2) + 1, reader.golomb() + _OF_VALUES
        if planes > codec.most_planes:
            raise damaged(f"a word has {planes} bit planes")
        crc, parity = reader.unsigned(crc_bits), reader.bits(reader.golomb(order))
        words.append(StoredWord(planes, crc, parity, reader.bits(reader.golomb()), family))
        order = _order_after(words[-1])
    return tuple(words)


def _order_after(word: StoredWord) -> int:
    """A word has about as much parity as the one before it."""
    return max(_FIRST_ORDER, len(word.parity).bit_length() - 1)
