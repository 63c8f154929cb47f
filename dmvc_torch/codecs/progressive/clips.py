"""Clips in `progressive`: the camera's qualities, and the decoder model."""

import copy
from functools import partial

from dmvc_torch.codecs.blocks.clips.encoder import encode_groups
from dmvc_torch.codecs.blocks.clips.model import ClipModel
from dmvc_torch.codecs.blocks.clips.references import ReferenceFrames
from dmvc_torch.codecs.blocks.clips.streaming import decode_groups
from dmvc_torch.codecs.blocks.layout import Layout
from dmvc_torch.codecs.clip_streams import ClipStreamInput
from dmvc_torch.codecs.progressive.checkpoints import MOTION, resolve_priors
from dmvc_torch.codecs.progressive.encoder import CLIP_SCHEME
from dmvc_torch.codecs.progressive.keys import restore_key
from dmvc_torch.codecs.progressive.motion import MotionPredictor
from dmvc_torch.codecs.progressive.tile import TileDecoder
from dmvc_torch.sideinfo.candidates import Region

CLIP_MODEL = "progressive-clip-1"
# What a frame passes on is worth more than what it shows, so the more are predicted from it, the finer it is coded.
# In points of quality, by height. Found on rendered clips with a GOP of 8, where the optimum is flat.
_CASCADE = (-29, -16, -5, 0, 3, 5, 6)
_KEY_LEAD = 5  # points above the clip's quality


def group_quality(quality: int, height: int, gop: int) -> int:
    """Choose the quality of a clip's frames by their height in the hierarchy. Streams store the result."""
    own, key = (_CASCADE[min(each, len(_CASCADE) - 1)] for each in (height, (gop - 1).bit_length()))
    return min(max(quality + _KEY_LEAD + own - key, 1), 100)


def build_clip_model(inputs: ClipStreamInput, prior: object = None) -> ClipModel:
    """Set up the decoder model for a clip.

    Restored frames become references, so all that leads to them runs in float64. Only the prior runs in float32.
    """
    module, restorer, value = resolve_priors(CLIP_MODEL, MOTION, prior, inputs.reader.header.receipt, inputs.device)
    restorer = copy.deepcopy(restorer).double()

    def for_tile(layout: Layout, neighbours: ReferenceFrames, tile: Region) -> TileDecoder:
        predictor, frames = partial(MotionPredictor, neighbours), len(neighbours.position)
        return TileDecoder(layout, predictor, frames, neighbours.position, module, restorer, tile)

    restore = partial(restore_key, restorer)
    return ClipModel(CLIP_MODEL, CLIP_SCHEME, for_tile, prior=value, restore_key=restore, batched=True)


encode_clip = partial(encode_groups, variant="annex-k", scheme=CLIP_SCHEME, cascade=group_quality)
decode_clip = partial(decode_groups, build_clip_model)
