"""A codec from outside the package: it sends the top bits of each pixel, compressed by zlib."""

from dataclasses import dataclass

from dmvc_torch.codecs.codec import Codec
from dmvc_torch.codecs.options import Option, Use


@dataclass(frozen=True)
class Pixels:
    depth: int
    coded: bytes
    complete = True

    def write(self, out):
        out.unsigned(self.depth, 4)
        out.block(self.coded, 8)

    def figures(self):
        return {"depth": self.depth}


CODEC = Codec(
    name="toy",
    number=100,
    package=__name__,
    read_section=lambda reader: Pixels(reader.unsigned(4), reader.block(8)),
    parity=False,
    pictures=True,
    own_options=(
        Option("depth", Use.ENCODE | Use.EVALUATE, "The bits to keep.", int),
        Option("invert", Use.DECODE, "Decode the negative.", bool),
    ),
)
