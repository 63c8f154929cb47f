"""Byte streams (Annex B) to pictures and back. Whatever `parse` accepts, `write` returns byte for byte."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from dmvc_torch.codecs.multiterminal.h264.cavlc import Reader, Writer, to_bits, to_bytes
from dmvc_torch.codecs.multiterminal.h264.headers import Feature, Headers
from dmvc_torch.codecs.multiterminal.h264.macroblocks import code_slice
from dmvc_torch.codecs.multiterminal.h264.syntax import MalformedError, Picture, Slice, Unit, UnsupportedError
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.h264 import IDR_SLICE, PICTURE_SET, SEQUENCE_SET, SLICE, START

MOST_ZEROS = 2**16  # around a unit
_NEEDS_ESCAPE = re.compile(b"\0\0(?=[\0-\3])")
_SEARCHED_UNITS = 200  # for more features to name


def parse(chunks: Iterable[bytes], name: str) -> Iterator[Picture]:
    """Parse a byte stream, given in chunks that may be cut anywhere, into its pictures."""
    headers, units = Headers(), _units(chunks)
    whole, begun, count, covered = None, Picture([]), 0, 0
    try:
        for lead, data, trail in units:
            content = _parse_unit(data, headers)
            begun.units.append(Unit(lead, content, trail))
            begun.parsed_from += _framed(lead, data, trail)
            if not isinstance(content, Slice):
                continue
            if whole is not None and content.geometry != whole.geometry:
                raise DmvcError(f"{name} changes its size at frame {count}")
            if content.first != covered:
                raise MalformedError("a slice is missing or ends early")
            covered += len(content.macroblocks)
            if covered == content.geometry.columns * content.geometry.rows:
                if whole is not None:
                    yield whole
                whole, begun, count, covered = begun, Picture([]), count + 1, 0
        if covered:
            raise MalformedError("its last picture is incomplete")
    except MalformedError as error:
        raise DmvcError(f"{name} is damaged or cut short at frame {count}: {error}") from None
    except UnsupportedError as error:
        raise DmvcError(_refusal(name, _features(error, units, headers))) from None
    if whole is None:
        raise DmvcError(f"{name} has no frames")
    yield Picture(whole.units + begun.units, whole.parsed_from + begun.parsed_from)


def write(picture: Picture) -> bytes:
    return b"".join(
        _framed(unit.lead, _write_slice(unit.content) if isinstance(unit.content, Slice) else unit.content, unit.trail)
        for unit in picture.units
    )


def _framed(lead: int, data: bytes, trail: int) -> bytes:
    return bytes(lead) + START + data + bytes(trail)


def note_unit(data: bytes, headers: Headers) -> None:
    """Take in a unit that is no slice."""
    if data and data[0] & 31 in (SEQUENCE_SET, PICTURE_SET):
        headers.read_set(unit_reader(data))


def _units(chunks: Iterable[bytes]) -> Iterator[tuple[int, bytes, int]]:
    """Yield each NAL unit with the number of zeros before its start code, and the last also with those after it."""
    rest, lead = b"", None
    for chunk in chain(chunks, [None]):
        pieces = (rest + (chunk or b"")).split(START)
        rest = b"" if chunk is None else pieces.pop()
        for place, piece in enumerate(pieces, start=1):
            data = piece.rstrip(b"\0")
            zeros, is_last = len(piece) - len(data), chunk is None and place == len(pieces)
            if zeros > MOST_ZEROS or (lead is None and data):
                raise MalformedError("it has bytes that are in no unit")
            if lead is not None:
                yield lead, data, zeros * is_last
            lead = zeros


def _parse_unit(data: bytes, headers: Headers) -> Slice | bytes:
    if not data:  # a start code twice over, as some muxers write it
        return data
    if data[0] & 128:
        raise MalformedError("a unit has no valid header")
    if data[0] & 31 in (2, 3, 4):
        raise UnsupportedError(("data partitioning", "--profile baseline"))
    if data[0] & 31 not in (SLICE, IDR_SLICE):
        note_unit(data, headers)
        return data
    piece = headers.read_slice(reader := unit_reader(data))
    code_slice(reader, piece)
    if reader.position != len(reader.bits):
        raise MalformedError("a unit ends early")
    return piece


def unit_reader(data: bytes) -> Reader:
    """Unescape a NAL unit, and read it up to its stop bit."""
    payload = data.replace(b"\0\0\3", b"\0\0")
    if _escaped(payload) != data:
        raise MalformedError("a unit has bytes that an encoder must escape")
    return Reader(to_bits(payload).rstrip("0")[:-1])


def _escaped(payload: bytes) -> bytes:
    return _NEEDS_ESCAPE.sub(b"\0\0\3", payload)


def _write_slice(piece: Slice) -> bytes:
    code_slice(writer := Writer(piece.header, len(piece.macroblocks)), piece)
    return to_unit(writer.finish())


def to_unit(bits: str) -> bytes:
    """Add the stop bit and escape the bytes: the inverse of `unit_reader`."""
    return _escaped(to_bytes(bits + "1" + "0" * (-(len(bits) + 1) % 8)))


def _features(first: UnsupportedError, units: Iterator[tuple[int, bytes, int]], headers: Headers) -> list[Feature]:
    """List the unsupported features of the next units too, so that the user hears of all at once."""
    found = dict.fromkeys(first.args)
    try:
        for _, data, _ in islice(units, _SEARCHED_UNITS):
            try:
                _parse_unit(data, headers)
            except UnsupportedError as error:
                found |= dict.fromkeys(error.args)
    except MalformedError:
        pass
    return sorted(found, key=lambda feature: feature[0].startswith("the profile"))


def _refusal(name: str, features: list[Feature]) -> str:
    *others, last = (feature for feature, _ in features)
    settings = " ".join(dict.fromkeys(setting for _, setting in features))
    used = f"{', '.join(others)} and {last}" if others else last
    return f"{name} uses {used}, but only Constrained Baseline is taken apart: give x264 {settings}"
