"""The `geometric` codec: Wyner-Ziv coding of panoramas by atoms on the sphere (Tošić and Frossard).

Frozen: released streams depend on the syntax and the decoder of this folder. Do not tune them;
a better model gets a new name.
"""

from dataclasses import dataclass
from typing import Self

from dmvc_torch.codecs.codec import Codec
from dmvc_torch.codecs.options import POSE, Option, Use
from dmvc_torch.errors import damaged
from dmvc_torch.streams.bits import BitReader, BitWriter

RESOLUTIONS, DEFAULT_RESOLUTION = (16, 256), 128  # rows of the atoms' grid; the table of spectra grows with their cube
MOST_ATOMS = 4096  # their Gram matrix then takes 134 MB
DICTIONARY_BITS = 24


@dataclass(frozen=True)
class AtomSection:
    """The fields that a camera sends without being asked. Implements `Section`."""

    rows: int
    count: int  # of the atoms
    complete: bool  # coded independently: it has no words
    dictionary: int  # its hash
    coded: bytes  # see `syntax`

    @classmethod
    def read(cls, reader: BitReader) -> Self:
        rows, count = reader.unsigned(8) + 1, reader.golomb(8)
        if not RESOLUTIONS[0] <= rows <= RESOLUTIONS[1] or count > MOST_ATOMS:
            raise damaged(f"it has {count} atoms on {rows} rows")
        return cls(rows, count, bool(reader.unsigned(1)), reader.unsigned(DICTIONARY_BITS), reader.block(8))

    def write(self, out: BitWriter) -> None:
        out.unsigned(self.rows - 1, 8)
        out.golomb(self.count, 8)
        out.unsigned(self.complete, 1)
        out.unsigned(self.dictionary, DICTIONARY_BITS)
        out.block(self.coded, 8)

    def figures(self) -> dict[str, object]:
        return {"resolution": self.rows, "atoms": self.count, "dictionary": f"{self.dictionary:06x}"}


_DICTIONARY = "A checkpoint, sphere-1 or uniform. Default: sphere-2; a decoder finds a shipped one itself."
CODEC = Codec(
    name="geometric",
    number=2,
    package=__name__,
    models={"geometric-1": 3},
    read_section=AtomSection.read,
    pictures=True,
    batches=True,
    spherical=True,
    own_options=(
        Option("resolution", Use.ENCODE, f"The rows of the atoms' grid. Default: {DEFAULT_RESOLUTION}.", int, "ROWS"),
        Option("independent", Use.ENCODE, "Write a complete stream, which needs no reference.", bool),
        POSE,
        Option("dictionary", Use.ENCODE | Use.DECODE | Use.EVALUATE, _DICTIONARY, metavar="FILE"),
        Option("mask", Use.ENCODE, "A panorama that is white where the camera sees.", metavar="FILE"),
    ),
)
