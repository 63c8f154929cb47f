"""The `progressive` decoder model for clips."""

import copy
from functools import partial

from dmvc_torch.codecs.options import refuse_options
from dmvc_torch.codecs.progressive.keys import restore_key
from dmvc_torch.codecs.progressive.model import TileDecoder, settle_priors
from dmvc_torch.codecs.progressive.motion import MotionPredictor
from dmvc_torch.codecs.progressive.priors import MOTION
from dmvc_torch.codecs.video.model import ClipInputs, ClipModel
from dmvc_torch.codecs.video.surroundings import Surroundings
from dmvc_torch.codecs.wynerziv.layout import Layout
from dmvc_torch.sideinfo.candidates import Region

MODEL = "progressive-clip-1"


def build_clip_model(inputs: ClipInputs) -> ClipModel:
    """Restored frames become references. So all that leads to them is in float64, and only the prior in float32."""
    refuse_options("the progressive codec", inputs.options)
    prior, restorer, value = settle_priors(MODEL, MOTION, inputs.prior, inputs.header.receipt, inputs.device)
    restorer = copy.deepcopy(restorer).double()

    def for_tile(layout: Layout, around: Surroundings, tile: Region) -> TileDecoder:
        predictor, frames = partial(MotionPredictor, around), len(around.position)
        return TileDecoder(layout, predictor, frames, around.position, prior, restorer, tile)

    return ClipModel(MODEL, for_tile, prior=value, restore_key=partial(restore_key, restorer), batched=True)
