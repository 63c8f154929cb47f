"""The container of a picture, and the fields that clips share with it. docs/format.md is its specification."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.ldpc.method import ENGINES, GAINS, SCHEDULES, Method
from dmvc_torch.media.files import explained
from dmvc_torch.media.limits import MAX_PIXELS, require_size
from dmvc_torch.media.tags import Tags
from dmvc_torch.streams import rateless_words
from dmvc_torch.streams.bits import BitReader, BitWriter, OutOfBitsError, parse
from dmvc_torch.streams.checksums import CHECKSUM_BYTES, is_intact, sealed
from dmvc_torch.streams.compact import pack_parts, read_levels, read_sketch, unpack_parts, write_levels, write_sketch
from dmvc_torch.streams.declaration import (
    BUDGET_VERSION,
    CLIP_VERSION,
    COMPACT_VERSION,
    MAGIC,
    REPLY_VERSION,
    SYMBOLS_VERSION,
    WITH_METHOD,
    WITH_TAGS,
    Formats,
    StreamFormat,
)
from dmvc_torch.streams.stream import (
    EMPTY_WORD,
    FINGERPRINT_BITS,
    MOST_CAMERAS,
    PRIOR_HASH_BITS,
    SCALES,
    Header,
    Membership,
    Receipt,
    StoredWord,
    Stream,
)
from dmvc_torch.streams.tag_fields import read_tags, write_tags

_PREAMBLE = len(MAGIC) + 1
_NONZEROS_FROM, _NONZERO_BITS = 8000, 6  # bits of parity, of which the field then takes under 0.2%

Parsed = TypeVar("Parsed")


def pack(stream: Stream) -> bytes:
    out = BitWriter()
    write_header(out, stream.header, stream.receipt)
    if stream.version == COMPACT_VERSION:
        write_sketch(out, stream.header.sketch)
        return pack_parts(out.to_bytes(), stream.levels)
    if stream.section is not None:
        stream.section.write(out)
    if stream.header.codec.parity:
        write_words(out, stream)
    return sealed(MAGIC + bytes([stream.version]) + out.to_bytes())


def _unpack_compact(data: bytes, formats: Formats, salvage: bool) -> Stream:
    def fields(reader: BitReader) -> Header:
        header, receipt = read_header(reader, formats)
        if receipt is not None or not header.rateless:
            raise damaged("its version is that of a camera's file, and its content is not")
        return replace(header, sketch=read_sketch(reader))

    header, levels = unpack_parts(data, salvage)
    return Stream(parse(header, fields), (), levels=levels)


def starts_with(source: Path | bytes, preamble: bytes) -> bool:
    """Tell a stream's kind. A pipe has none, since it can be read only once."""
    if isinstance(source, bytes):
        return source.startswith(preamble)
    with explained("read", source):
        if not source.is_file():
            return False
        with source.open("rb") as file:
            return file.read(len(preamble)) == preamble


def unpack(data: bytes, formats: Formats, salvage: bool = False) -> Stream:
    """Parse and check a stream. No field can make this allocate more than the data holds.

    salvage: whether to take the whole levels of a camera's file that is damaged.
    """
    if not data:
        raise DmvcError("the stream is empty")
    if not data.startswith(MAGIC[: len(data)]):
        raise DmvcError("this is not a dmvc stream")
    if len(data) <= _PREAMBLE + CHECKSUM_BYTES:
        raise DmvcError("the stream is cut short")
    if (version := data[len(MAGIC)]) > REPLY_VERSION:
        raise DmvcError(f"the stream has format version {version}, newer than the {REPLY_VERSION} of this dmvc-torch")
    if version == COMPACT_VERSION:
        return _unpack_compact(data, formats, salvage)
    if version == REPLY_VERSION:
        raise DmvcError("this is a request or a reply, not a stream; see dmvc reply --help")
    if version == SYMBOLS_VERSION:
        raise DmvcError("the stream holds symbols, not a picture; in Python, use decode_symbols with their model")
    if version == CLIP_VERSION:
        raise DmvcError("the stream holds a clip, not a picture; in Python, use decode_clip")
    body, read = (
        data[_PREAMBLE:-CHECKSUM_BYTES],
        partial(_read_body, formats=formats, budgeted=version == BUDGET_VERSION),
    )
    if not is_intact(data):
        cut = _ends_early(BitReader(body), read)
        raise DmvcError(f"the stream is {'cut short or ' * cut}damaged: its checksum does not match")
    if version < 1:
        raise damaged("it has no valid version")
    return parse(body, read)


def _ends_early(reader: BitReader, read: Callable[[BitReader], Stream]) -> bool:
    try:
        read(reader)
    except (OutOfBitsError, DmvcError) as error:
        return isinstance(error, OutOfBitsError)
    return False


def write_header(out: BitWriter, header: Header, receipt: Receipt | None) -> None:
    if header.tags:
        out.golomb(WITH_TAGS, 1)
        write_tags(out, header.tags)
    out.golomb(header.codec.rateless_number or 0 if header.rateless else header.codec.number, 1)
    if header.rateless:
        out.unsigned(header.adaptive, 1)
    out.unsigned(receipt is not None, 1)
    out.golomb(header.width - 1, 9)
    out.golomb(header.height - 1, 9)
    out.unsigned(header.colour, 1)
    out.unsigned(header.quality, 7)
    out.unsigned(header.index_check, 32)
    if receipt is not None:
        _write_receipt(out, receipt, header.codec)
        if header.rateless:
            out.golomb(2 * SCALES.index(receipt.scale) + receipt.limited)
            for number in (len(mounts := receipt.mounts or ()), *mounts):
                out.golomb(number)


def read_header(reader: BitReader, formats: Formats) -> tuple[Header, Receipt | None]:
    number, tags = reader.golomb(1), Tags()
    if number == WITH_TAGS:
        tags, number = read_tags(reader), reader.golomb(1)
    numbers = {n: each for each in formats.values() for n in (each.number, each.rateless_number) if n is not None}
    codec = lookup(numbers, number, "codec")
    adaptive, received = number != codec.number and bool(reader.unsigned(1)), reader.unsigned(1)
    width, height = reader.golomb(9) + 1, reader.golomb(9) + 1
    require_size(width, height, "the stream's picture")
    header = Header(codec, width, height, bool(reader.unsigned(1)), read_quality(reader), reader.unsigned(32), tags)
    header = replace(header, rateless=number != codec.number, adaptive=adaptive)
    receipt = _read_receipt(reader, formats, codec) if received else None
    if receipt is not None and header.rateless:
        scale, limited = divmod(reader.golomb(), 2)
        receipt = replace(receipt, scale=lookup(dict(enumerate(SCALES)), scale, "scale"), limited=bool(limited))
        receipt = replace(receipt, mounts=tuple(reader.golomb() for _ in range(reader.golomb())))
    return header, receipt


def read_quality(reader: BitReader) -> int:
    if not 1 <= (quality := reader.unsigned(7)) <= 100:
        raise damaged(f"its quality is {quality}")
    return quality


def write_words(out: BitWriter, stream: Stream) -> None:
    out.golomb(len(stream.words), 4)
    if not stream.header.rateless:
        for word in stream.words:
            _write_word(out, word, stream.crc_bits)
        return
    write_sketch(out, stream.header.sketch)
    rateless_words.write_words(out, stream.words, None if stream.form == "buffer" else stream.crc_bits)
    if stream.receipt is None:
        write_levels(out, stream.levels)
    elif _keeps_nonzeros(stream.words):
        shift = max(0, (count := stream.nonzeros or 0).bit_length() - _NONZERO_BITS)
        out.golomb(shift, 3)
        out.unsigned(count >> shift, _NONZERO_BITS)


def _keeps_nonzeros(words: Sequence[StoredWord]) -> bool:
    return sum(len(word.parity) for word in words) >= _NONZEROS_FROM


def with_words(reader: BitReader, stream: Stream) -> Stream:
    """Read the words of a stream whose other fields are known, and any levels."""
    count, most = reader.golomb(4), stream.header.codec.most_planes
    if not stream.header.rateless:
        return replace(stream, words=tuple(_read_word(reader, stream.crc_bits, most) for _ in range(count)))
    stream = replace(stream, header=replace(stream.header, sketch=read_sketch(reader)))
    words = rateless_words.read_words(reader, count, None if stream.form == "buffer" else stream.crc_bits, most)
    levels = read_levels(reader) if stream.receipt is None else ()
    if any(word.packed for word in words) or (
        stream.form == "buffer" and (bool(words) == bool(levels) or None in levels)
    ):
        raise damaged("it has neither the levels of a camera's file nor the words of an outline")
    if stream.receipt is None or not _keeps_nonzeros(words):
        return replace(stream, words=words, levels=levels)
    if (shift := reader.golomb(3)) > MAX_PIXELS.bit_length():
        raise damaged("its number of indices is out of range")
    return replace(stream, words=words, nonzeros=(reader.unsigned(_NONZERO_BITS) << shift) + (1 << shift >> 1))


def _read_body(reader: BitReader, formats: Formats, budgeted: bool) -> Stream:
    header, receipt = read_header(reader, formats)
    if not (codec := header.codec).pictures:
        raise damaged(f"it is a picture, and {codec} has only clips")
    if receipt is not None and not codec.parity:
        raise damaged(f"it has a receipt, and {codec} asks for nothing")
    section = codec.read_section(reader) if codec.read_section else None
    stream = Stream(header, (), receipt, section, budgeted)
    if budgeted and (receipt is not None or stream.form != "budgeted" or not codec.budgets):
        raise damaged("its version is that of a budget, and its content is not")
    return with_words(reader, stream) if codec.parity else stream


def _write_receipt(out: BitWriter, receipt: Receipt, codec: StreamFormat) -> None:
    out.golomb(codec.models[receipt.model] if receipt.method is None else WITH_METHOD, 2)
    if (method := receipt.method) is not None:
        out.unsigned([*codec.models].index(receipt.model), 2)
        out.unsigned(ENGINES.index(method.engine), 2)
        out.unsigned(SCHEDULES.index(method.schedule), 2)
        out.unsigned(method.link, 1)
        out.golomb(GAINS.index(method.gains))
    out.unsigned(receipt.crc_bits - 1, 5)
    out.golomb(len(receipt.fingerprints), 1)
    for fingerprint in receipt.fingerprints:
        out.unsigned(fingerprint, FINGERPRINT_BITS)
    out.golomb(len(receipt.settings))
    for setting in receipt.settings:
        out.signed(setting, 2)
    out.unsigned(receipt.prior is not None, 1)
    if receipt.prior is not None:
        out.unsigned(receipt.prior, 32 if method is None else PRIOR_HASH_BITS)
    if receipt.rig is not None:
        _write_membership(out, receipt.rig)


def _read_receipt(reader: BitReader, formats: Formats, codec: StreamFormat) -> Receipt:
    def named(names: Iterable[str], number: int, what: str) -> str:
        return lookup(dict(enumerate(names)), number, what)

    if (number := reader.golomb(2)) == WITH_METHOD:
        model, engine, schedule = (
            named(names, reader.unsigned(2), what)
            for names, what in ((codec.models, "decoder model"), (ENGINES, "engine"), (SCHEDULES, "schedule"))
        )
        method = Method(engine, schedule, bool(reader.unsigned(1)), named(GAINS, reader.golomb(), "gains"))
    else:
        models = {own: name for each in formats.values() for name, own in each.models.items()}
        model, method = lookup(models, number, "decoder model"), None
    crc_bits = reader.unsigned(5) + 1
    fingerprints = tuple(reader.unsigned(FINGERPRINT_BITS) for _ in range(reader.golomb(1)))
    settings = tuple(reader.signed(2) for _ in range(reader.golomb()))
    prior = reader.unsigned(32 if method is None else PRIOR_HASH_BITS) if reader.unsigned(1) else None
    rig = _read_membership(reader) if any(each.rig_model == model for each in formats.values()) else None
    return Receipt(model, crc_bits, fingerprints, settings, prior, rig, method)


def _write_membership(out: BitWriter, rig: Membership) -> None:
    out.golomb(len(rig.names) - 2)
    out.golomb(rig.place)
    out.unsigned(rig.check, FINGERPRINT_BITS)
    before = b""
    for name in (each.encode(errors="surrogateescape") for each in rig.names):
        shared = next(n for n in range(len(name) + 1) if n == len(name) or before[n : n + 1] != name[n : n + 1])
        out.golomb(shared, 1)
        out.golomb(len(name) - shared, 1)
        for byte in name[shared:]:
            out.unsigned(byte, 8)
        before = name


def _read_membership(reader: BitReader) -> Membership:
    count, place, check, names = reader.golomb() + 2, reader.golomb(), reader.unsigned(FINGERPRINT_BITS), [b""]
    if not place < count <= MOST_CAMERAS:
        raise damaged(f"it is camera {place + 1} of {count}")
    for _ in range(count):
        names.append(names[-1][: reader.golomb(1)] + bytes(reader.unsigned(8) for _ in range(reader.golomb(1))))
    return Membership(tuple(each.decode(errors="surrogateescape") for each in names[1:]), place, check)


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
    """Count the bits that a word takes in a stream."""
    _write_word(out := BitWriter(), word, crc_bits)
    return len(out)


def _read_word(reader: BitReader, crc_bits: int, most_planes: int) -> StoredWord:
    planes = reader.unsigned(4)
    if planes > most_planes:
        raise damaged(f"a word has {planes} bit planes")
    if not planes:
        return EMPTY_WORD
    family, crc, parity = reader.golomb(1), reader.unsigned(crc_bits), reader.bits(reader.golomb(9))
    return StoredWord(planes, crc, parity, reader.bits(reader.golomb()), family)


def lookup(known: Mapping[int, Parsed], number: int, what: str) -> Parsed:
    """Return what a number in a stream stands for, or refuse the stream as one from a newer release."""
    if number not in known:
        raise DmvcError(f"the stream needs {what} number {number}, which only a newer dmvc-torch has")
    return known[number]
