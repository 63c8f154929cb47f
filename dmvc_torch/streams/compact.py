"""The framing of a camera's compact file, and the fields that other streams share with it."""

from collections.abc import Sequence

from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.streams.bits import LONGEST_VARINT, BitReader, BitWriter, from_varints, varint
from dmvc_torch.streams.checksums import CHECKSUM_BYTES, is_intact, sealed
from dmvc_torch.streams.declaration import COMPACT_VERSION, MAGIC
from dmvc_torch.streams.stream import SKETCH_SUMS, Sketch

Levels = tuple[bytes | None, ...]

_PREAMBLE = MAGIC + bytes([COMPACT_VERSION])
_CHECKED_EVERY, _MOST_LEVELS = 48, 16  # bytes at least; with the lowest band
_ERROR_ORDER = 15


def pack_parts(header: bytes, levels: Sequence[bytes | None]) -> bytes:
    """Checksums stand between the levels too, so that those before any damage can be trusted."""
    data, checked = _PREAMBLE + bytes([len(levels)]) + varint(len(header)) + header, 0
    for number, level in enumerate((each for each in levels if each is not None), start=1):
        data += varint(len(level)) + level
        if len(data) - checked >= _CHECKED_EVERY or number == len(levels):
            checked = len(data := sealed(data))
    return data


def unpack_parts(data: bytes, salvage: bool) -> tuple[bytes, Levels]:
    """Return the header's bytes and the levels, with None for those that damage took."""
    count, parts, whole, end, checked, cut = data[len(_PREAMBLE)], list[bytes](), 0, len(_PREAMBLE) + 1, 0, True
    while len(parts) <= count <= _MOST_LEVELS:
        sizes, used = from_varints(data[end : end + LONGEST_VARINT], 1)
        if not sizes or (end := end + used + sizes[0]) + CHECKSUM_BYTES > len(data):
            break
        parts.append(data[end - sizes[0] : end])
        if len(parts) > 1 and (end - checked >= _CHECKED_EVERY or len(parts) > count):
            if not (cut := is_intact(data[: (end := end + CHECKSUM_BYTES)])):
                break
            whole, checked = len(parts) - 1, end
    fault = f"the stream is {'cut short or ' * cut}damaged: its checksum does not match"
    if not whole:
        raise DmvcError(fault)
    if not salvage and whole < count:
        raise DmvcError(f"{fault}; --salvage decodes the {whole - 1} of its {count - 1} levels that are whole")
    if not salvage and checked < len(data):
        raise damaged(f"it has {len(data) - checked} stray byte(s); --salvage skips them")
    return parts[0], (*parts[1 : 1 + whole], *[None] * (count - whole))


def write_sketch(out: BitWriter, sketch: Sketch | None) -> None:
    out.unsigned(sketch is not None, 1)
    if sketch is not None:
        out.golomb(sketch.error, _ERROR_ORDER)
        out.golomb(sketch.allowed - sketch.error, _ERROR_ORDER - 4)
        out.unsigned(SKETCH_SUMS.index(sketch.sums), 2)
        out.unsigned(int.from_bytes(sketch.signs), 8 * len(sketch.signs))


def read_sketch(reader: BitReader) -> Sketch | None:
    if not reader.unsigned(1):
        return None
    error, slack, size = (
        reader.golomb(_ERROR_ORDER),
        reader.golomb(_ERROR_ORDER - 4),
        -(-SKETCH_SUMS[reader.unsigned(2)] // 8),
    )
    return Sketch(error + slack, error, reader.unsigned(8 * size).to_bytes(size))


def write_levels(out: BitWriter, levels: Sequence[bytes | None]) -> None:
    out.golomb(len(levels), 2)
    for level in levels:
        out.unsigned(level is not None, 1)
        if level is not None:
            out.block(level, 5)


def read_levels(reader: BitReader) -> Levels:
    if (count := reader.golomb(2)) > _MOST_LEVELS:
        raise damaged(f"it has {count} levels")
    return tuple(reader.block(5) if reader.unsigned(1) else None for _ in range(count))
