"""The `multiterminal` codec (Yang et al. 2007): of two H.264 cameras, one sends syndromes for vectors and residual.

Frozen: released streams depend on the arithmetic of this folder and on its shipped weights. Do not tune them;
a better model gets a new name.
"""

from dataclasses import dataclass
from pathlib import Path

from dmvc_torch.codecs.codec import Codec
from dmvc_torch.codecs.options import Option, Use
from dmvc_torch.streams.bits import BitWriter

ALL, VECTORS, NOTHING = "vectors and residual", "vectors", "nothing"  # what syndromes stand in for


@dataclass(frozen=True)
class SyntaxSection:
    """A picture's H.264 syntax, less what syndromes stand in for. Implements `Section`."""

    coded: bytes
    complete = False

    def write(self, out: BitWriter) -> None:
        out.block(self.coded, 10)

    def figures(self) -> dict[str, object]:
        return {}


_CALIBRATION = "A Middlebury or KITTI calibration. Default: a rectified pair."
CODEC = Codec(
    name="multiterminal",
    number=3,
    package=__name__,
    models={"multiterminal-1": 7},
    read_section=lambda reader: SyntaxSection(reader.block(10)),
    clips={ALL: 3, VECTORS: 4, NOTHING: 5},
    complete_variant=NOTHING,
    transcodes=True,
    own_options=(
        Option("independent", Use.ENCODE_CLIP, "Write a complete stream, which needs no reference.", bool),
        Option("vectors_only", Use.ENCODE_CLIP, "Send syndromes for the motion vectors alone.", bool),
        Option("calibration", Use.DECODE_CLIP, _CALIBRATION, Path, "FILE", flag="--calib"),
    ),
)
