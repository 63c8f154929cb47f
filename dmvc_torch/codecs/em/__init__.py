"""The `em` codec: the decoder of Chen, Varodayan, Flierl and Girod, which learns disparity and motion by EM.

Frozen: released streams depend on the arithmetic of this folder. Do not tune it; a better model gets a new name.
"""

from dmvc_torch.codecs.codec import Codec
from dmvc_torch.codecs.options import DECODING, Option, Use, parse_span

_SEARCH = "The range of shifts: horizontal, for all references or each; for a clip, along both axes."
_HALF_PIXEL = "Where candidates lie. Default: half for views, whole for motion."
CODEC = Codec(
    name="em",
    number=0,
    package=__name__,
    models={"em-1": 0, "em-1-oracle": 1, "em-clip-1": 4, "em-clip-1-oracle": 5},
    pictures=True,
    clips={"annex-k": 0, "flat": 1, "pixel": 2},
    batches=True,
    budgets=True,
    salvage=True,
    own_options=(
        Option("table", Use.ENCODE_CLIP | Use.EVALUATE, "Clips: the quantiser, annex-k or flat. Default: annex-k."),
        Option("domain", Use.ENCODE_CLIP | Use.EVALUATE, "Clips: dct or pixel. Default: dct."),
        Option("search", DECODING, _SEARCH, list[str], "LEAST:MOST", parse=lambda texts: [*map(parse_span, texts)]),
        Option("half_pixel", DECODING, _HALF_PIXEL, bool, flag="--half-pixel/--whole-pixel"),
        Option("reconstruction", DECODING, "One of central, nearest, one and multi. Default: one."),
        Option("oracle", DECODING, "For comparisons only: take the shifts from this original.", metavar="FILE"),
        Option("motion", Use.DECODE_CLIP, "Clips: learned, zero or interpolated. Default: learned."),
    ),
)
