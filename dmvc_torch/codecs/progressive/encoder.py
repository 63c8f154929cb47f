"""The `progressive` camera: a flat quantiser in front of the shared encoder."""

from functools import partial

from dmvc_torch.codecs.blocks.encoder import encode_blocks
from dmvc_torch.codecs.blocks.layout import CLIP_STAGES, Scheme
from dmvc_torch.transform.dct import BANDS
from dmvc_torch.transform.quantiser import Quantiser, flat_step

# With good side information, a coefficient near the edge of a bin costs a bit and gains nothing, so the zero bin is
# wide. On the training scenes this needs 7% fewer bytes than 0.35 with references, and 1% more without.
_ROUNDING = 0.15


def flat_quantiser(quality: int, chroma: bool = False) -> Quantiser:
    """One step for all bands, and a dead zone for all but the DC."""
    return Quantiser((flat_step(quality),) * BANDS, (0.5, *(_ROUNDING,) * (BANDS - 1)))


SCHEME = Scheme(flat_quantiser, tile_side=96)
CLIP_SCHEME = Scheme(flat_quantiser, tile_side=80, stages=CLIP_STAGES)


encode_picture = partial(encode_blocks, SCHEME)
