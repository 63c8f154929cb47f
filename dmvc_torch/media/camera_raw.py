"""A camera's raw file, such as DNG. It is a TIFF whose first picture may be a thumbnail."""

import io
import warnings
from contextlib import suppress

from PIL import ExifTags, Image

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.limits import require_size
from dmvc_torch.media.pixels import Raster

TIFF = (b"II*\0", b"MM\0*")
_REDUCED, _COLOUR_FILTER_ARRAY = 1, 32803


def is_camera_raw(data: bytes) -> bool:
    """Recognise such a file, or any other TIFF that begins with a thumbnail."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # Pillow will name the damage
        if data.startswith(TIFF):
            (fields := Image.Exif()).load(data)
            is_mosaic = fields.get(ExifTags.Base.PhotometricInterpretation) == _COLOUR_FILTER_ARRAY
            is_thumbnail = bool(fields.get(ExifTags.Base.NewSubfileType, 0) & _REDUCED)
            return ExifTags.Base.DNGVersion in fields or data[8:11] == b"CR\2" or is_mosaic or is_thumbnail
    return False


def developed(data: bytes, name: str) -> Raster:
    """Develop it by LibRaw, with the camera's white balance. Its exposure stays, so that views and frames agree."""
    import rawpy

    try:
        with rawpy.imread(io.BytesIO(data)) as raw:
            require_size(raw.sizes.width, raw.sizes.height, name)
            pixels = raw.postprocess(use_camera_wb=True, no_auto_bright=True, gamma=(2.4, 12.92))
    except rawpy.LibRawError:
        raise DmvcError(
            f"{name} is a raw file that LibRaw cannot develop, or begins with a thumbnail; export it"
        ) from None
    notice(f"{name}: developed its raw samples to 8-bit sRGB, with the camera's white balance")
    return Raster(pixels.transpose(2, 0, 1), name)
