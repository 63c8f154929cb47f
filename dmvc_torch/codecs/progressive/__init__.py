"""The `progressive` codec: each decoded stage sharpens the match, and a prior turns that into probabilities.

Frozen: released streams depend on the arithmetic of this folder and on its shipped weights. Do not tune them;
a better model gets a new name.
"""

from dmvc_torch.codecs.codec import Codec
from dmvc_torch.codecs.options import Option, Use

CODEC = Codec(
    name="progressive",
    number=1,
    package=__name__,
    models={"progressive-1": 2, "progressive-clip-1": 6},
    pictures=True,
    clips={"annex-k": 0},
    h264_keys=True,
    batches=True,
    budgets=True,
    priors=True,
    salvage=True,
    own_options=(Option("batch", Use.DECODE_CLIP, "Clips: how many GOPs to decode at once.", int, "GOPS"),),
)
