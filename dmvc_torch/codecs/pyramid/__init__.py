"""The `pyramid` codec: wavelet levels from coarse to fine, each predicted from a dense match of the one before."""

from dmvc_torch.codecs.codec import Codec
from dmvc_torch.codecs.options import POSE, Option, Use

MODEL = "pyramid-1"  # and the name of its shipped weights
RIG_MODEL = "pyramid-rig-1"

_CALIBRATION = "A calibration: Middlebury, KITTI, EuRoC, Kalibr, OpenCV or COLMAP. It is never needed."
CODEC = Codec(
    name="pyramid",
    number=5,
    package=__name__,
    models={MODEL: 8, RIG_MODEL: 9},
    rig_model=RIG_MODEL,
    pictures=True,
    batches=True,
    budgets=True,
    priors=True,
    salvage=True,
    torch_free=True,
    full_colour=True,
    any_reference_size=True,
    most_planes=15,
    own_options=(Option("calibration", Use.DECODE | Use.EVALUATE, _CALIBRATION, metavar="FILE", flag="--calib"), POSE),
)
