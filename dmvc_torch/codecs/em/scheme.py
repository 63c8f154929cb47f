"""What an `em` camera sends."""

from dmvc_torch.codecs.wynerziv.layout import Scheme
from dmvc_torch.transform.quantiser import jpeg_quantiser

SCHEME = Scheme("em", jpeg_quantiser, tile_side=64)
