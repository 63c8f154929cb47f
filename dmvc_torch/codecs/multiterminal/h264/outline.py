"""Coding all of a picture's syntax that is not withheld. Headers stay as they are; macroblocks are coded adaptively."""

from dmvc_torch.codecs.multiterminal.h264.adaptive import Adaptive
from dmvc_torch.codecs.multiterminal.h264.cavlc import Reader
from dmvc_torch.codecs.multiterminal.h264.headers import Headers
from dmvc_torch.codecs.multiterminal.h264.macroblocks import Withheld, code_slice
from dmvc_torch.codecs.multiterminal.h264.stream import MOST_ZEROS, note_unit
from dmvc_torch.codecs.multiterminal.h264.syntax import Geometry, MalformedError, Picture, Slice, Unit, UnsupportedError
from dmvc_torch.errors import damaged
from dmvc_torch.streams.bits import BitReader, BitWriter, parse
from dmvc_torch.streams.entropy import Coder, Counts

_MEMORY = 4096  # a context whose counts have passed this after a picture has them halved


class SyntaxCoder:
    """Writes or reads the pictures of one stream in turn: each goes on with the counts of the one before."""

    def __init__(self) -> None:
        self._counts: Counts = {}
        self._headers = Headers()
        self._geometry: Geometry | None = None

    def write(self, picture: Picture, withheld: Withheld) -> bytes:
        out, coder = BitWriter(), Coder(counts=self._counts)
        out.unsigned(2 * withheld.vectors + withheld.residual, 2)
        out.golomb(len(picture.units) - 1)
        for unit in picture.units:
            out.golomb(unit.lead, 1)
            out.golomb(unit.trail)
            out.unsigned(isinstance(unit.content, Slice), 1)
            if isinstance(piece := unit.content, Slice):
                out.golomb(len(piece.header), 5)
                out.unsigned(int(piece.header, 2), len(piece.header))
                out.golomb(len(piece.macroblocks) - 1, 8)
                code_slice(Adaptive(coder, False, len(piece.macroblocks)), piece, withheld)
            else:
                out.block(piece, 4)
        out.block(coder.to_bytes(), 10)
        self._forget()
        return out.to_bytes()

    def read(self, data: bytes, size: tuple[int, int]) -> tuple[Picture, Withheld]:
        """Parse a picture, which must have this width and height once they are made even."""
        try:
            return parse(data, lambda reader: self._read(reader, (size[0] + size[0] % 2, size[1] + size[1] % 2)))
        except (MalformedError, UnsupportedError) as error:
            raise damaged(f"its H.264 is not valid: {error}") from None

    def _read(self, reader: BitReader, size: tuple[int, int]) -> tuple[Picture, Withheld]:
        withheld, units, counts = Withheld(bool(reader.unsigned(1)), bool(reader.unsigned(1))), [], []
        for _ in range(reader.golomb() + 1):
            lead, trail = reader.golomb(1), reader.golomb()
            if max(lead, trail) > MOST_ZEROS:
                raise MalformedError("it has bytes that are in no unit")
            if reader.unsigned(1):
                header = "".join(map(str, reader.bits(reader.golomb(5))))
                units.append(Unit(lead, self._headers.read_slice(Reader(header)), trail))
                counts.append(reader.golomb(8) + 1)
            else:
                note_unit(content := reader.block(4), self._headers)
                units.append(Unit(lead, content, trail))
        picture, coder, covered = Picture(units), Coder(reader.block(10), self._counts), 0
        for piece, count in zip(picture.slices, counts, strict=True):
            self._geometry = self._geometry or piece.geometry
            if piece.geometry != self._geometry or piece.geometry.size != size or piece.first != covered:
                raise MalformedError("a slice does not fit its picture")
            code_slice(Adaptive(coder, True, count), piece, withheld)
            covered += count
        if not counts or covered != picture.geometry.columns * picture.geometry.rows:
            raise MalformedError("a slice is missing")
        coder.require_end()
        self._forget()
        return picture, withheld

    def _forget(self) -> None:
        for counts in self._counts.values():
            if sum(counts) > _MEMORY:
                counts[:] = [(count + 1) // 2 for count in counts]
