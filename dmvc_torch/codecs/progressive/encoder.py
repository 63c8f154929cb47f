"""The `progressive` camera: a flat quantiser in front of the shared encoder."""

from functools import partial

from dmvc_torch.codecs.wynerziv.clips.encoder import encode_groups
from dmvc_torch.codecs.wynerziv.encoder import encode_blocks
from dmvc_torch.codecs.wynerziv.layout import CLIP_STAGES, Scheme
from dmvc_torch.transform.dct import BANDS
from dmvc_torch.transform.quantiser import Quantiser, flat_step

# With good side information, a coefficient near the edge of a bin costs a bit and gains nothing, so the zero bin is
# wide. On the training scenes this needs 7% fewer bytes than 0.35 with references, and 1% more without.
_ROUNDING = 0.15
# What a frame passes on is worth more than what it shows, so the more frames lean on it, the finer it is coded.
# In points of quality, by height. Found on rendered clips with a GOP of 8, where the optimum is flat.
_CASCADE = (-29, -16, -5, 0, 3, 5, 6)
_KEY_LEAD = 5  # points above the clip's quality


def flat_quantiser(quality: int, chroma: bool = False) -> Quantiser:
    """One step for all bands, and a dead zone for all but the DC."""
    return Quantiser((flat_step(quality),) * BANDS, (0.5, *(_ROUNDING,) * (BANDS - 1)))


SCHEME = Scheme(flat_quantiser, tile_side=96)
CLIP_SCHEME = Scheme(flat_quantiser, tile_side=80, stages=CLIP_STAGES)


def group_quality(quality: int, height: int, gop: int) -> int:
    """Choose the quality of a clip's frames by their height in the hierarchy. Streams store the result."""
    own, key = (_CASCADE[min(each, len(_CASCADE) - 1)] for each in (height, (gop - 1).bit_length()))
    return min(max(quality + _KEY_LEAD + own - key, 1), 100)


encode_picture = partial(encode_blocks, SCHEME)
encode_clip = partial(encode_groups, variant="annex-k", scheme=CLIP_SCHEME, cascade=group_quality)
