"""The `joint` codec of Woo, Ortega and Iwadate (1999), whose encoder sees both views.

Frozen: released streams depend on the syntax and the prediction of this folder. The encoder's search may change.
"""

from dataclasses import dataclass
from typing import Self

from dmvc_torch.codecs.codec import Codec
from dmvc_torch.codecs.options import Option, Use, parse_span
from dmvc_torch.streams.bits import BitReader, BitWriter
from dmvc_torch.streams.stream import FINGERPRINT_BITS


@dataclass(frozen=True)
class TreeSection:
    """The whole stream after its header. Implements `Section`."""

    overlap: bool
    reference: int  # its fingerprint
    coded: bytes
    complete = True

    @classmethod
    def read(cls, reader: BitReader) -> Self:
        return cls(bool(reader.unsigned(1)), reader.unsigned(FINGERPRINT_BITS), reader.block(10))

    def write(self, out: BitWriter) -> None:
        out.unsigned(self.overlap, 1)
        out.unsigned(self.reference, FINGERPRINT_BITS)
        out.block(self.coded, 10)

    def figures(self) -> dict[str, object]:
        return {"references": 1, "overlap": self.overlap}


_SEARCH = "The shifts in x and, after a comma, in y. Default: found from the pair."
CODEC = Codec(
    name="joint",
    number=4,
    package=__name__,
    read_section=TreeSection.read,
    parity=False,
    pictures=True,
    own_options=(
        Option("reference", Use.ENCODE, "The view that the decoder will have.", list[str], "FILE", flag="--ref"),
        Option("method", Use.ENCODE, "One of proposed, mse-vsbm and fixed. Default: proposed."),
        Option("search", Use.ENCODE, _SEARCH, str, "LEAST:MOST", parse=lambda xy: [*map(parse_span, xy.split(","))]),
        Option("block_size", Use.ENCODE, "For the method fixed: 4, 8, 16 or 32. Default: 8.", int, "PIXELS"),
    ),
)
