"""The TIFF files that Pillow misreads: a camera's raw file, such as DNG, and those of scientific instruments."""

import io
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from PIL.ExifTags import Base as Field

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.limits import require_size
from dmvc_torch.media.pixels import SIGNED, WHITE_IS_ZERO, Raster, from_array, upright
from dmvc_torch.media.tags import Tags

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_REDUCED, _RGB, _SEPARATE_PLANES, _COLOUR_FILTER_ARRAY = 1, 2, 2, 32803


def first_fields(data: bytes) -> dict[int, Any]:
    """Read the fields of a TIFF's first picture, with the place of the next under -1. Any other file has none."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # Pillow will name the damage
        if data.startswith(TIFF):
            from PIL import TiffImagePlugin  # here, since a camera starts anew for each picture

            fields = TiffImagePlugin.ImageFileDirectory_v2(data[: 16 if b"+" in data[2:4] else 8])
            (file := io.BytesIO(data)).seek(fields.next)
            fields.load(file)
            return dict(fields) | {-1: fields.next}
    return {}


def is_camera_raw(fields: dict[int, Any], data: bytes) -> bool:
    """Recognise such a file, or any other TIFF that begins with a thumbnail."""
    is_mosaic = fields.get(Field.PhotometricInterpretation) == _COLOUR_FILTER_ARRAY or data[8:11] == b"CR\2"
    return bool(fields) and (
        Field.DNGVersion in fields or is_mosaic or bool(fields.get(Field.NewSubfileType, 0) & _REDUCED)
    )


def is_scientific(fields: dict[int, Any]) -> bool:
    """Recognise signed samples, and deep ones that are inverted or have their channels in an unusual layout."""
    photometric, channels = fields.get(Field.PhotometricInterpretation, 1), fields.get(Field.SamplesPerPixel, 1)
    is_apart = channels > 1 and (
        fields.get(Field.PlanarConfiguration) == _SEPARATE_PLANES
        or fields[-1]
        or channels == 2
        or Field.TileWidth in fields
    )
    is_deep = max(fields.get(Field.BitsPerSample, [1])) > 8 and (photometric == WHITE_IS_ZERO or is_apart)
    return photometric <= _RGB and bool(is_deep or SIGNED in fields.get(Field.SampleFormat, ()))


class Pages:
    """The pictures of such a file, by tifffile."""

    def __init__(self, data: bytes) -> None:
        import imagecodecs  # noqa: F401, so that its absence is named
        import tifffile

        self._pages: list[Any] = list(tifffile.TiffFile(io.BytesIO(data)).pages)
        self.count, self.primary = len(self._pages), 0
        self.views = (0, 1) if self.count == 2 and self._pages[0].shape == self._pages[1].shape else None

    def raster(self, number: int, name: str) -> Raster:
        page = self._pages[number]
        require_size(page.imagewidth, page.imagelength, name)
        samples = np.moveaxis(page.asarray(squeeze=False)[:, 0], -1, 1).reshape(-1, page.imagelength, page.imagewidth)
        if page.photometric == WHITE_IS_ZERO:
            samples = 1 - samples if samples.dtype.kind == "f" else ~samples
        samples = upright(samples, page.tags.valueof("Orientation", 1))
        if samples.dtype in (np.int8, np.int16):
            raster = from_array(samples.astype(np.int16).view(np.uint16), name, channels_first=True)
            raster = replace(raster, samples=raster.samples.view(np.int16))
        else:
            raster = from_array(samples, name, channels_first=True)
        info = {"icc_profile": page.tags.valueof("InterColorProfile"), "xmp": page.tags.valueof("XMP")}
        return replace(raster, tags=Tags.of(info, len(raster.samples)))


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
