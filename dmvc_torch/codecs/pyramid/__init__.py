"""The `pyramid` codec: wavelet levels from coarse to fine, each predicted from a dense match of the one before.

Released streams depend on the arithmetic of this folder and on the shipped weights. Do not tune them: a better model
is a new row of `generations`.
"""

from dmvc_torch.codecs.codec import Codec
from dmvc_torch.codecs.options import ENCODING, POSE, Option, Use
from dmvc_torch.codecs.pyramid.clips.schedule import order_for
from dmvc_torch.streams.stream import Stream

MODEL = "pyramid-1"  # the decoder's arithmetic, which all generations of weights share
RIG_MODEL = "pyramid-rig-1"
VARIANT, BUDGETED = "wavelet", "wavelet-budgeted"  # of its clips


def _answers_for(buffer: Stream, key: bool | None) -> object:
    from dmvc_torch.codecs.pyramid.camera_file import answers_for

    return answers_for(buffer, key)


_CALIBRATION = "A calibration, a reconstruction or a file of poses. It is never needed."
_LOW_DELAY = "Clips: predict only from earlier frames, and write each frame as it comes."
_ADAPTIVE = "Choose a transform for each tile. Without, the camera is faster, and suits priors from pyramid-1."
CODEC = Codec(
    name="pyramid",
    number=5,
    rateless_number=6,
    answers_for=_answers_for,
    least_bytes_per_pixel=230,  # measured on black pictures of 0.8 and 2.6 megapixels
    package=__name__,
    models={MODEL: 8, RIG_MODEL: 9},
    rig_model=RIG_MODEL,
    pictures=True,
    clips={VARIANT: 6, BUDGETED: 7},
    budgeted_variant=BUDGETED,
    short_words=True,
    order_of=order_for,
    clip_rigs=True,
    float64_clips=False,
    batches=True,
    budgets=True,
    priors=True,
    salvage=True,
    torch_free=True,
    full_colour=True,
    any_reference_size=True,
    most_planes=15,
    own_options=(
        Option("calibration", Use.DECODE | Use.EVALUATE, _CALIBRATION, metavar="FILE", flag="--calib"),
        POSE,
        Option("adaptive", ENCODING | Use.EVALUATE, _ADAPTIVE, bool, flag="--adaptive/--no-adaptive"),
        Option("low_delay", Use.DECODE_CLIP | Use.EVALUATE, _LOW_DELAY, bool),
    ),
)
