"""What an `em` camera sends."""

from functools import partial

from dmvc_torch.codecs.wynerziv.layout import CLIP_STAGES, Scheme
from dmvc_torch.transform.quantiser import jpeg_quantiser

SCHEME = Scheme("em", jpeg_quantiser, tile_side=64)
CLIP_SCHEMES = {
    "annex-k": Scheme("em", jpeg_quantiser, 64, CLIP_STAGES),
    "flat": Scheme("em", partial(jpeg_quantiser, flat=True), 64, CLIP_STAGES),
    "pixel": Scheme("em", partial(jpeg_quantiser, flat=True), 64, CLIP_STAGES, pixel_domain=True),
}
