"""The `em` camera: JPEG's quantiser in front of the shared encoder."""

from functools import partial

from dmvc_torch.codecs.blocks.encoder import encode_blocks
from dmvc_torch.codecs.blocks.layout import CLIP_STAGES, Scheme
from dmvc_torch.transform.dct import BAND_ORDER
from dmvc_torch.transform.quantiser import Quantiser

# ITU-T T.81, Annex K, tables K.1 and K.2.
_JPEG_LUMA = (
    *(16, 11, 10, 16, 24, 40, 51, 61),
    *(12, 12, 14, 19, 26, 58, 60, 55),
    *(14, 13, 16, 24, 40, 57, 69, 56),
    *(14, 17, 22, 29, 51, 87, 80, 62),
    *(18, 22, 37, 56, 68, 109, 103, 77),
    *(24, 35, 55, 64, 81, 104, 113, 92),
    *(49, 64, 78, 87, 103, 121, 120, 101),
    *(72, 92, 95, 98, 112, 100, 103, 99),
)
_JPEG_CHROMA = (
    *(17, 18, 24, 47, 99, 99, 99, 99),
    *(18, 21, 26, 66, 99, 99, 99, 99),
    *(24, 26, 56, 99, 99, 99, 99, 99),
    *(47, 66, 99, 99, 99, 99, 99, 99),
    *(99,) * 32,
)
_FLAT = (24,) * 64  # gives about the PSNR of table K.1


def jpeg_quantiser(quality: int, chroma: bool = False, flat: bool = False) -> Quantiser:
    """The Annex K table, or a flat one, on libjpeg's quality scale: 50 is the table itself."""
    percent = 5000 // quality if quality < 50 else 200 - 2 * quality
    table = _FLAT if flat else _JPEG_CHROMA if chroma else _JPEG_LUMA
    steps = tuple(float(min(max((table[place] * percent + 50) // 100, 1), 255)) for place in BAND_ORDER)
    return Quantiser(steps, (0.5,) * len(steps))


SCHEME = Scheme(jpeg_quantiser, tile_side=64)
CLIP_SCHEMES = {
    "annex-k": Scheme(jpeg_quantiser, 64, CLIP_STAGES),
    "flat": Scheme(partial(jpeg_quantiser, flat=True), 64, CLIP_STAGES),
    "pixel": Scheme(partial(jpeg_quantiser, flat=True), 64, CLIP_STAGES, pixel_domain=True),
}
encode_picture = partial(encode_blocks, SCHEME)
