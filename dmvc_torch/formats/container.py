"""The container of a picture, and the fields that clips share with it. docs/format.md is its specification."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.bits import BitReader, BitWriter, OutOfBitsError
from dmvc_torch.formats.files import read_file
from dmvc_torch.formats.limits import MOST_ATOMS, RESOLUTIONS, require_size
from dmvc_torch.formats.stream import (
    BUDGET_VERSION,
    CLIP_VERSION,
    CODECS,
    DICTIONARY_BITS,
    EMPTY_WORD,
    FINGERPRINT_BITS,
    FULL_CRC_BITS,
    GEOMETRIC,
    JOINT,
    MAX_PLANES,
    MODELS,
    MULTITERMINAL,
    AtomSection,
    Header,
    Receipt,
    StoredWord,
    Stream,
    TreeSection,
    damaged,
)

MAGIC = b"DMVC"
_PREAMBLE, CHECKSUM_BYTES = len(MAGIC) + 1, 4

Parsed = TypeVar("Parsed")


def pack(stream: Stream) -> bytes:
    out = BitWriter()
    write_header(out, stream.header, stream.receipt)
    if stream.atoms is not None:
        _write_atoms(out, stream.atoms)
    if stream.tree is None:
        write_words(out, stream)
    else:
        out.unsigned(stream.tree.overlap, 1)
        out.unsigned(stream.tree.reference, FINGERPRINT_BITS)
        out.block(stream.tree.coded, 10)
    return sealed(MAGIC + bytes([stream.version]) + out.to_bytes())


def sealed(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(CHECKSUM_BYTES)


def is_intact(data: bytes) -> bool:
    """Whether it ends with the checksum that `sealed` gave it."""
    return zlib.crc32(data[:-CHECKSUM_BYTES]) == int.from_bytes(data[-CHECKSUM_BYTES:])


def unpack(data: bytes) -> Stream:
    """Parse and check a stream. No field can make this allocate more than the data holds."""
    if not data:
        raise DmvcError("the stream is empty")
    if not data.startswith(MAGIC[: len(data)]):
        raise DmvcError("this is not a dmvc stream")
    if len(data) <= _PREAMBLE + CHECKSUM_BYTES:
        raise DmvcError("the stream is cut short")
    if (version := data[len(MAGIC)]) > BUDGET_VERSION:
        raise DmvcError(f"the stream has format version {version}, newer than the {BUDGET_VERSION} of this dmvc-torch")
    if version == CLIP_VERSION:
        raise DmvcError("the stream holds a clip, not a picture; in Python, use decode_clip")
    body = data[_PREAMBLE:-CHECKSUM_BYTES]
    if not is_intact(data):
        cut = _ends_early(BitReader(body))
        raise DmvcError(f"the stream is {'cut short or ' * cut}damaged: its checksum does not match")
    if version < 1:
        raise damaged("it has no valid version")
    stream = parse(body, _read_body)
    if version == BUDGET_VERSION and (stream.form != "buffer" or stream.atoms is not None):
        raise damaged("its version is that of a budget, and its content is not")
    return replace(stream, budgeted=version == BUDGET_VERSION)


def parse(data: bytes, fields: Callable[[BitReader], Parsed]) -> Parsed:
    """The fields must fill the data."""
    reader = BitReader(data)
    try:
        parsed = fields(reader)
    except OutOfBitsError:
        raise damaged("a field reaches past its end") from None
    if reader.remaining >= 8 or reader.unsigned(reader.remaining):
        raise damaged("it has data after its last word")
    return parsed


def read_stream(path: Path) -> tuple[Stream, int]:
    """A file's stream, and its size in bytes."""
    data = read_file(path)
    try:
        return unpack(data), len(data)
    except DmvcError as error:
        raise DmvcError(f"{path}: {error}") from None


def _ends_early(reader: BitReader) -> bool:
    try:
        _read_body(reader)
    except (OutOfBitsError, DmvcError) as error:
        return isinstance(error, OutOfBitsError)
    return False


def write_header(out: BitWriter, header: Header, receipt: Receipt | None) -> None:
    out.golomb(CODECS.index(header.codec), 1)
    out.unsigned(receipt is not None, 1)
    out.golomb(header.width - 1, 9)
    out.golomb(header.height - 1, 9)
    out.unsigned(header.colour, 1)
    out.unsigned(header.quality, 7)
    out.unsigned(header.index_check, 32)
    if receipt is not None:
        _write_receipt(out, receipt)


def read_header(reader: BitReader) -> tuple[Header, Receipt | None]:
    codec = named(CODECS, reader.golomb(1), "codec")
    received = reader.unsigned(1)
    width, height = reader.golomb(9) + 1, reader.golomb(9) + 1
    require_size(width, height, "the stream's picture")
    header = Header(codec, width, height, bool(reader.unsigned(1)), read_quality(reader), reader.unsigned(32))
    return header, _read_receipt(reader) if received else None


def read_quality(reader: BitReader) -> int:
    if not 1 <= (quality := reader.unsigned(7)) <= 100:
        raise damaged(f"its quality is {quality}")
    return quality


def write_words(out: BitWriter, stream: Stream) -> None:
    out.golomb(len(stream.words), 4)
    for word in stream.words:
        _write_word(out, word, stream.crc_bits)


def read_words(reader: BitReader, receipt: Receipt | None) -> tuple[StoredWord, ...]:
    crc_bits = FULL_CRC_BITS if receipt is None else receipt.crc_bits
    return tuple(_read_word(reader, crc_bits) for _ in range(reader.golomb(4)))


def _read_body(reader: BitReader) -> Stream:
    header, receipt = read_header(reader)
    if header.codec == MULTITERMINAL:
        raise damaged(f"it is a picture, and {MULTITERMINAL} has only clips")
    if header.codec == JOINT:
        if receipt is not None:
            raise damaged(f"it has a receipt, and {JOINT} asks for nothing")
        tree = TreeSection(bool(reader.unsigned(1)), reader.unsigned(FINGERPRINT_BITS), reader.block(10))
        return Stream(header, (), tree=tree)
    atoms = _read_atoms(reader) if header.codec == GEOMETRIC else None
    return Stream(header, read_words(reader, receipt), receipt, atoms)


def _write_atoms(out: BitWriter, atoms: AtomSection) -> None:
    out.unsigned(atoms.rows - 1, 8)
    out.golomb(atoms.count, 8)
    out.unsigned(atoms.independent, 1)
    out.unsigned(atoms.dictionary, DICTIONARY_BITS)
    out.block(atoms.coded, 8)


def _read_atoms(reader: BitReader) -> AtomSection:
    rows, count = reader.unsigned(8) + 1, reader.golomb(8)
    if not RESOLUTIONS[0] <= rows <= RESOLUTIONS[1] or count > MOST_ATOMS:
        raise damaged(f"it has {count} atoms on {rows} rows")
    independent, dictionary = bool(reader.unsigned(1)), reader.unsigned(DICTIONARY_BITS)
    return AtomSection(rows, count, independent, dictionary, reader.block(8))


def _write_receipt(out: BitWriter, receipt: Receipt) -> None:
    out.golomb(MODELS.index(receipt.model), 2)
    out.unsigned(receipt.crc_bits - 1, 5)
    out.golomb(len(receipt.fingerprints), 1)
    for fingerprint in receipt.fingerprints:
        out.unsigned(fingerprint, FINGERPRINT_BITS)
    out.golomb(len(receipt.settings))
    for setting in receipt.settings:
        out.signed(setting, 2)
    out.unsigned(receipt.prior is not None, 1)
    if receipt.prior is not None:
        out.unsigned(receipt.prior, 32)


def _read_receipt(reader: BitReader) -> Receipt:
    model = named(MODELS, reader.golomb(2), "decoder model")
    crc_bits = reader.unsigned(5) + 1
    fingerprints = tuple(reader.unsigned(FINGERPRINT_BITS) for _ in range(reader.golomb(1)))
    settings = tuple(reader.signed(2) for _ in range(reader.golomb()))
    return Receipt(model, crc_bits, fingerprints, settings, reader.unsigned(32) if reader.unsigned(1) else None)


def _write_word(out: BitWriter, word: StoredWord, crc_bits: int) -> None:
    out.unsigned(word.planes, 4)
    if word.planes:
        out.golomb(word.family, 1)
        out.unsigned(word.crc, crc_bits)
        out.golomb(len(word.parity), 9)
        out.bits(word.parity)
        out.golomb(len(word.plain))
        out.bits(word.plain)


def word_bits(word: StoredWord, crc_bits: int) -> int:
    """All that it takes in a stream."""
    _write_word(out := BitWriter(), word, crc_bits)
    return len(out)


def _read_word(reader: BitReader, crc_bits: int) -> StoredWord:
    planes = reader.unsigned(4)
    if planes > MAX_PLANES:
        raise damaged(f"a word has {planes} bit planes")
    if not planes:
        return EMPTY_WORD
    family, crc, parity = reader.golomb(1), reader.unsigned(crc_bits), reader.bits(reader.golomb(9))
    return StoredWord(planes, crc, parity, reader.bits(reader.golomb()), family)


def named(names: tuple[str, ...], number: int, what: str) -> str:
    if number >= len(names):
        raise DmvcError(f"the stream needs {what} number {number}, which only a newer dmvc-torch has")
    return names[number]
