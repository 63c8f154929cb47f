"""Parameter sets and slice headers (clauses 7.3.2 and 7.3.3), as far as the slices' data depend on them."""

from dataclasses import dataclass

from dmvc_torch.codecs.multiterminal.h264.cavlc import Reader
from dmvc_torch.codecs.multiterminal.h264.syntax import SIDE, Geometry, MalformedError, Slice, UnsupportedError
from dmvc_torch.media.h264 import IDR_SLICE, SEQUENCE_SET
from dmvc_torch.media.limits import MAX_PIXELS

_BASELINE = 66
_PROFILES = {77: "Main", 88: "Extended", 100: "High", 110: "High 10", 122: "High 4:2:2", 244: "High 4:4:4"}
_WITH_CHROMA_FORMAT = (44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244)
_TO_BASELINE = "--profile baseline"
_LONGEST_LIST = 32  # of references

Feature = tuple[str, str]  # and the setting that avoids it


@dataclass(frozen=True)
class _Sequence:
    geometry: Geometry
    frame_number_bits: int
    order_type: int
    order_bits: int  # with type 1: 0 if the slices have no deltas
    beyond: tuple[Feature, ...]


@dataclass(frozen=True)
class _PictureSet:
    sequence: int
    two_orders: bool
    references: int
    qp: int
    filter_control: bool
    beyond: tuple[Feature, ...]


class Headers:
    """Keeps a stream's parameter sets, and reads slice headers with them."""

    def __init__(self) -> None:
        self._sequences: dict[int, _Sequence] = {}
        self._pictures: dict[int, _PictureSet] = {}

    def read_set(self, reader: Reader) -> None:
        if reader.unsigned(8) & 31 == SEQUENCE_SET:
            profile, _ = reader.unsigned(8), reader.unsigned(16)
            number = reader.golomb(31)
            self._sequences[number] = _read_sequence(reader, profile)
        else:
            number = reader.golomb(255)
            self._pictures[number] = _read_picture_set(reader)

    def read_slice(self, reader: Reader) -> Slice:
        """From the NAL unit's first bit up to the slice's data."""
        kind = reader.unsigned(8)
        is_idr, is_reference = kind & 31 == IDR_SLICE, bool(kind >> 5 & 3)
        first, slice_type, picture = reader.golomb(), reader.golomb(9) % 5, self._pictures.get(reader.golomb(255))
        if picture is None or (sequence := self._sequences.get(picture.sequence)) is None:
            raise MalformedError("a slice comes before its parameter sets")
        beyond = [*picture.beyond, *sequence.beyond]
        if slice_type not in (0, 2):
            beyond.insert(0, ("B-frames", "--bframes 0") if slice_type == 1 else ("switching slices", _TO_BASELINE))
        if beyond:
            raise UnsupportedError(*beyond)
        is_intra, references = slice_type == 2, picture.references
        reader.unsigned(sequence.frame_number_bits)
        if is_idr:
            reader.golomb()
        if sequence.order_type == 0:
            reader.unsigned(sequence.order_bits)
        if sequence.order_bits:
            _skip(reader, (sequence.order_type == 1) + picture.two_orders)
        if not is_intra:
            if reader.unsigned(1):
                references = reader.golomb(_LONGEST_LIST - 1) + 1
            if reader.unsigned(1):  # the list is reordered
                while reader.golomb(3) != 3:
                    reader.golomb()
        if is_reference and is_idr:
            reader.unsigned(2)
        elif is_reference and reader.unsigned(1):  # pictures are marked by hand
            while operation := reader.golomb(6):
                _skip(reader, 2 if operation == 3 else operation != 5)
        qp = picture.qp + reader.signed_golomb()
        if picture.filter_control and reader.golomb(2) != 1:
            _skip(reader, 2)
        if not 0 <= qp <= 51:
            raise MalformedError(f"a slice has the QP {qp}")
        return Slice(reader.bits[: reader.position], sequence.geometry, first, is_intra, references, qp)


def _skip(reader: Reader, count: int) -> None:
    for _ in range(count):
        reader.golomb()


def _read_sequence(reader: Reader, profile: int) -> _Sequence:
    beyond: list[Feature] = []
    if profile in _WITH_CHROMA_FORMAT:
        beyond += _read_sampling(reader)
    frame_number_bits, order_type, order_bits = reader.golomb(12) + 4, reader.golomb(2), 0
    if order_type == 0:
        order_bits = reader.golomb(12) + 4
    elif order_type == 1:
        order_bits = 1 - reader.unsigned(1)
        _skip(reader, 2)
        _skip(reader, reader.golomb(255))
    reader.golomb()
    reader.unsigned(1)
    columns, rows = reader.golomb() + 1, reader.golomb() + 1
    if not reader.unsigned(1):
        beyond.append(("interlace", "--no-interlaced"))
        reader.unsigned(1)
    reader.unsigned(1)
    crop = [2 * reader.golomb() for _ in range(4)] if reader.unsigned(1) else [0] * 4
    geometry = Geometry(columns, rows, (crop[0], crop[1], crop[2], crop[3]))
    if columns * rows * SIDE**2 > MAX_PIXELS or (min(geometry.size) < 1 and not beyond):
        raise MalformedError(f"its pictures have {columns}x{rows} macroblocks, cropped to {geometry.size}")
    if profile != _BASELINE:
        beyond.append((f"the profile {_PROFILES.get(profile, profile)}", _TO_BASELINE))
    return _Sequence(geometry, frame_number_bits, order_type, order_bits, tuple(beyond))


def _read_sampling(reader: Reader) -> list[Feature]:
    """The fields that only the High profiles have."""
    beyond = []
    if (chroma := reader.golomb(3)) != 1:
        beyond.append(("no chroma" if chroma == 0 else "chroma finer than 4:2:0", "--output-csp i420"))
    reader.unsigned(chroma == 3)
    if reader.golomb() + reader.golomb():
        beyond.append(("more than 8 bits", "--output-depth 8"))
    if reader.unsigned(1):
        beyond.append(("lossless coding", "--qp 1"))
    for number in range((12 if chroma == 3 else 8) * reader.unsigned(1)):  # scaling lists
        scale = 8
        for _ in range((16 if number < 6 else 64) * reader.unsigned(1)):
            if not (scale := (scale + reader.signed_golomb()) % 256):
                break
    return beyond


def _read_picture_set(reader: Reader) -> _PictureSet:
    sequence, cabac, two_orders = reader.golomb(31), reader.unsigned(1), bool(reader.unsigned(1))
    beyond = [("CABAC", "--no-cabac")] * cabac
    if reader.golomb():
        return _PictureSet(sequence, two_orders, 1, 0, False, (*beyond, ("slice groups", _TO_BASELINE)))
    references, _ = reader.golomb(_LONGEST_LIST - 1) + 1, reader.golomb()
    beyond += [("weighted prediction", "--weightp 0")] * reader.unsigned(1)
    reader.unsigned(2)
    qp = 26 + reader.signed_golomb()
    _skip(reader, 2)
    filter_control, _ = bool(reader.unsigned(1)), reader.unsigned(1)
    beyond += [("redundant pictures", _TO_BASELINE)] * reader.unsigned(1)
    if reader.has_more(0) and reader.unsigned(1):
        beyond.append(("the 8x8 transform", "--no-8x8dct"))
    return _PictureSet(sequence, two_orders, references, qp, filter_control, tuple(beyond))
