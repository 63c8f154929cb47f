import zlib
from dataclasses import replace

import numpy as np
import pytest
from containers import unpack
from hypothesis import given
from hypothesis import strategies as st

from dmvc_torch import DmvcError
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.streams.bits import BitReader, BitWriter
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.stream import EMPTY_WORD, Header, Receipt, StoredWord, Stream

BITS = np.array([1, 0, 1, 1, 0] * 5, dtype=np.uint8)
STREAM = Stream(
    Header(CODECS["em"], 741, 500, True, 50, 0xDEADBEEF),
    (StoredWord(3, 0xABC, BITS, BITS[:0]), EMPTY_WORD, StoredWord(1, 7, BITS[:3], BITS)),
    Receipt("em-1", 12, (1, 65535), (1, -60, 0, 0, 60), prior=9),
)
DATA = pack(STREAM)


def sealed(body):
    return body + zlib.crc32(body).to_bytes(4)


@given(st.integers(-(2**30), 2**30), st.integers(0, 9))
def test_numbers_come_back(value, order):
    out = BitWriter()
    out.signed(value, order)
    out.golomb(abs(value), order)
    reader = BitReader(out.to_bytes())
    assert (reader.signed(order), reader.golomb(order)) == (value, abs(value))


def test_a_stream_comes_back():
    parsed = unpack(DATA)
    assert (parsed.header, parsed.receipt) == (STREAM.header, STREAM.receipt)
    assert [(word.planes, word.crc, len(word.plain)) for word in parsed.words] == [
        (3, 0xABC, 0),
        (0, 0, 0),
        (1, 7, 25),
    ]
    assert np.array_equal(parsed.words[0].parity, BITS)
    assert pack(parsed) == DATA


def test_every_cut_is_named():
    for length in range(1, len(DATA)):
        with pytest.raises(DmvcError, match="cut short"):
            unpack(DATA[:length])


def test_every_flipped_bit_is_refused():
    for bit in range(8 * len(DATA)):
        with pytest.raises(DmvcError):
            unpack((int.from_bytes(DATA) ^ 1 << bit).to_bytes(len(DATA)))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n" + bytes(40), "not a dmvc stream"),
        (sealed(DATA[:4] + b"\x07" + DATA[5:-4]), "version 7, newer"),
        (sealed(DATA[:4] + b"\x06" + DATA[5:-4]), "a request or a reply"),
        (sealed(DATA[:4] + b"\x04" + DATA[5:-4]), "holds symbols"),
        (sealed(DATA[:4] + b"\x03" + DATA[5:-4]), "that of a budget"),
        (sealed(DATA[:-4] + b"\0"), "data after"),
        (pack(replace(STREAM, header=replace(STREAM.header, width=8001, height=8000))), "64 megapixels"),
        (pack(replace(STREAM, header=replace(STREAM.header, quality=0))), "quality is 0"),
    ],
)
def test_other_data_is_refused_by_its_cause(data, cause):
    with pytest.raises(DmvcError, match=cause):
        unpack(data)
